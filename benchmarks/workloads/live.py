"""The latency of one live `update` and `predict`."""

import jax
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload
from benchmarks.workloads.filtering import Inputs, Size, make, model_of

SIZE = Size(None, None)
# Through the readings, in one timed call.
PASSES = 10
TRACKS, BANK_STEPS = 5000, 20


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

    p, peer = Inputs(*map(np.array, make(SIZE))), KalmanFilter(SIZE.states, SIZE.readings)
    peer.F, peer.H, peer.Q, peer.R = p.A, p.C, p.Q, p.R

    def run():
        peer.x, peer.P = np.zeros(SIZE.states), p.AAt + p.Q
        for y in np.tile(p.y, (PASSES, 1)):
            peer.update(y)
            peer.predict()
        return peer.x

    return Entry(run, PASSES * SIZE.steps)


def _bank_readings() -> np.ndarray:
    """A tenth of the tracks have no reading at each step."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(BANK_STEPS, TRACKS, SIZE.readings))
    return np.where(rng.random((BANK_STEPS, TRACKS, 1)) < 0.1, np.nan, y)


def live_bank() -> Entry:
    bank, readings = kf.LiveFilter(model_of(make(SIZE)), tracks=TRACKS), _bank_readings()

    def run():
        bank.reset()
        for y in readings:
            bank.update(y)
            bank.predict()
            means = bank.mean
        return means

    return Entry(run, BANK_STEPS)


def numpy_bank() -> Entry:
    """The standard form. With the tracks in the last axis, each product is one call of BLAS or a
    few over long rows, and the 2 by 2 inverse is written out: several times faster than the usual
    stacks of small matrices."""
    p, readings = Inputs(*map(np.array, make(SIZE))), _bank_readings()
    n = SIZE.states
    CC, AA, CI = np.kron(p.C, p.C), np.kron(p.A, p.A), np.kron(p.C, np.eye(n))

    def run():
        x, P = np.zeros((n, TRACKS)), np.repeat((p.AAt + p.Q).reshape(-1, 1), TRACKS, axis=1)
        for y in readings:
            seen = ~np.isnan(y[:, 0])
            a, b, _, d = CC @ P + p.R.reshape(-1, 1)
            inverse = np.array([[d, -b], [-b, a]]) * (seen / (a * d - b * b))
            CP = (CI @ P).reshape(2, n, TRACKS)
            K = np.einsum("ijt,jkt->ikt", inverse, CP)
            x = p.A @ (x + np.einsum("it,ikt->kt", np.nan_to_num(y.T) - p.C @ x, K))
            P = AA @ (P - np.einsum("ijt,ikt->jkt", K, CP).reshape(-1, TRACKS)) + p.Q.reshape(-1, 1)
        return x.T

    return Entry(run, BANK_STEPS)


def numpy_stacks() -> Entry:
    """As it is usually written: on stacks of matrices, with the tracks in the first axis."""
    p, readings = Inputs(*map(np.array, make(SIZE))), _bank_readings()

    def run():
        x, P = np.zeros((TRACKS, SIZE.states)), np.tile(p.AAt + p.Q, (TRACKS, 1, 1))
        for y in readings:
            seen = ~np.isnan(y[:, 0])
            CP = p.C @ P
            K = np.linalg.solve(CP @ p.C.T + p.R, CP).mT * seen[:, None, None]
            x = (x + (K @ (np.nan_to_num(y) - x @ p.C.T)[..., None])[..., 0]) @ p.A.T
            P = p.A @ (P - K @ CP) @ p.A.T + p.Q
        return x

    return Entry(run, BANK_STEPS)


PEERS = {"filterpy": filterpy}
WORKLOADS = [
    Workload(
        "live", "one update and one predict of a LiveFilter", "step", live_filter, PEERS, 3, 15
    ),
    Workload(
        "live-bank",
        "the same for 5,000 tracks at once",
        "step",
        live_bank,
        {"NumPy": numpy_stacks},
        5,
        20,
    ),
    Workload(
        "live-bank-by-hand",
        "the same, beside NumPy that is written for these very sizes",
        "step",
        live_bank,
        {"NumPy": numpy_bank},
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
