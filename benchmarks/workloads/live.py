"""The latency of one live `update` and `predict`."""

import jax
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload
from benchmarks.workloads.filtering import Problem, Size, make, model_of

SIZE = Size(None, None)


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


def filterpy() -> Entry:
    from filterpy.kalman import KalmanFilter

    p, peer = Problem(*map(np.array, make(SIZE))), KalmanFilter(SIZE.states, SIZE.readings)
    peer.F, peer.H, peer.Q, peer.R = p.A, p.C, p.Q, p.R

    def run():
        peer.x, peer.P = np.zeros(SIZE.states), p.AAt + p.Q
        for y in p.y:
            peer.update(y)
            peer.predict()
        return peer.x

    return Entry(run, SIZE.steps)


WORKLOADS = [
    Workload(name, summary, "step", lambda wrap=wrap: ours(wrap), {"filterpy": filterpy})
    for name, summary, wrap in [
        ("live", "one update and one predict, called from Python", lambda step: step),
        ("live-jit", "the same, with the pair under one jit", jax.jit),
    ]
]
