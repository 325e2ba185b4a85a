"""The latency of one live `update` and `predict`."""

import jax
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload
from benchmarks.workloads.filtering import Problem, Size, make, model_of

SIZE = Size(None, None)
# Through the readings, in one timed call.
PASSES = 10


def ours(wrap) -> Entry:
    problem = make(SIZE)
    model, readings = model_of(problem), np.asarray(problem.y)
    prior, step = (
        model.prior,
        wrap(lambda belief, y: kf.predict(model, kf.update(model, belief, y))),
    )

    def run():
        belief = prior
        for y in readings:
            belief = step(belief, y)
            mean = np.asarray(belief.mean)
        return mean

    return Entry(run, SIZE.steps)


def live_filter() -> Entry:
    """Like filterpy's, the filter is built once. Each pass goes on where the last one ended."""
    problem = make(SIZE)
    live, readings = kf.LiveFilter(model_of(problem)), np.asarray(problem.y)

    def run():
        for y in np.tile(readings, (PASSES, 1)):
            live.update(y)
            live.predict()
            mean = live.mean
        return mean

    return Entry(run, PASSES * SIZE.steps)


def filterpy() -> Entry:
    from filterpy.kalman import KalmanFilter

    p, peer = Problem(*map(np.array, make(SIZE))), KalmanFilter(SIZE.states, SIZE.readings)
    peer.F, peer.H, peer.Q, peer.R = p.A, p.C, p.Q, p.R

    def run():
        peer.x, peer.P = np.zeros(SIZE.states), p.AAt + p.Q
        for y in np.tile(p.y, (PASSES, 1)):
            peer.update(y)
            peer.predict()
        return peer.x

    return Entry(run, PASSES * SIZE.steps)


PEERS = {"filterpy": filterpy}
WORKLOADS = [
    Workload(
        "live", "one update and one predict of a LiveFilter", "step", live_filter, PEERS, 3, 15
    ),
    Workload(
        "live-pure",
        "the same by kf.update and kf.predict",
        "step",
        lambda: ours(lambda f: f),
        PEERS,
    ),
    Workload(
        "live-jit", "the same, with that pair under one jit", "step", lambda: ours(jax.jit), PEERS
    ),
]
