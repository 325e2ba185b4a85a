"""Beyond one Gaussian: a gate, the multiple model filter, and particles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload
from benchmarks.workloads import filtering
from benchmarks.workloads.filtering import SYSTEMS

KEY = jax.random.key(0)
SERIES, STEPS, PEER_SERIES = 4096, 200, 4
TRANSITIONS = np.array([[0.95, 0.05], [0.1, 0.9]])
PARTICLES, PERSISTENCE, DEVIATION = 10_000, 0.95, 0.3


def gated(gate: kf.Gate | None) -> Entry:
    """The readings come from the models, since most of any others would be rejected."""
    model = filtering.model_of(filtering.make(SYSTEMS))
    y = kf.simulate(KEY, model, SYSTEMS.steps).observations
    return Entry(lambda: kf.log_likelihood(model, y, outliers=gate), filtering.count(SYSTEMS))


@functools.cache
def switching() -> tuple[kf.Switching, jax.Array]:
    quiet = filtering.model_of(filtering.make(filtering.Size(None, None)))
    model = kf.Switching([quiet, quiet.replace(A=0.8 * quiet.A, Q=10 * quiet.Q)], TRANSITIONS)
    return model, kf.simulate(KEY, model, STEPS, runs=SERIES).observations


def our_imm() -> Entry:
    model, y = switching()

    def run():
        result = kf.filter(model, y, covariances=False)
        return result.means, result.probabilities

    return Entry(run, SERIES * STEPS)


def filterpy_imm() -> Entry:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    model, y = jax.tree.map(np.array, switching())

    def one(y):
        filters = [KalmanFilter(4, 2) for _ in model.models]
        for own, mode in zip(filters, model.models, strict=True):
            own.F, own.H, own.Q, own.R, own.x, own.P = (
                mode.A,
                mode.C,
                mode.Q,
                mode.R,
                mode.m0,
                mode.P0,
            )
        imm, rows = IMMEstimator(filters, model.initial, TRANSITIONS), []
        imm.cbar = model.initial  # which is for the first reading
        for reading in y:
            imm.update(reading)
            rows.append([*imm.x, *imm.mu])
            imm.predict()
        return rows

    return Entry(
        lambda: np.split(np.array(list(map(one, y[:PEER_SERIES]))), [4], -1), PEER_SERIES * STEPS
    )


def first_volatility(key):
    return DEVIATION / np.sqrt(1 - PERSISTENCE**2) * jax.random.normal(key)


def next_volatility(key, x, *_):
    return PERSISTENCE * x + DEVIATION * jax.random.normal(key, x.shape)


def log_density(y, x, *_):
    return -(np.log(2 * np.pi) + x + y**2 * jnp.exp(-x)) / 2


def volatility() -> tuple[kf.NonGaussian, jax.Array]:
    model = kf.NonGaussian(
        initial=first_volatility,
        transition=next_volatility,
        log_density=log_density,
        observation=lambda key, x, u, t: jnp.exp(x / 2) * jax.random.normal(key),
    )
    return model, kf.simulate(KEY, model, STEPS).observations[:, 0]


def our_particles() -> Entry:
    (model, y), particles = volatility(), kf.Particles(KEY, PARTICLES)
    return Entry(lambda: kf.log_likelihood(model, y, approximation=particles), STEPS)


def cuthbert_particles() -> Entry:
    """It moves before its first reading, which leaves a stationary prior as it is."""
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    resampling = adaptive.ess_decorator(systematic.resampling, 0.5)
    peer = particle_filter.build_filter(
        first_volatility, next_volatility, lambda _, x, y: log_density(y, x), PARTICLES, resampling
    )

    @jax.jit
    def run(key, y):
        first, rest = jax.random.split(key)
        states = cuthbert.filter(peer, y, peer.init_prepare(key=first), key=rest)
        return states.log_normalizing_constant[-1]

    return Entry(functools.partial(run, KEY, volatility()[1]), STEPS)


WORKLOADS = [
    Workload(
        "gated",
        "`systems` with a gate",
        "step",
        lambda: gated(kf.Gate()),
        {"jaxkf without the gate": lambda: gated(None)},
        0.6,
        0.9,
        # Inside the gate and at its edge the densities are the same.
        agree=lambda ours, theirs: np.median(np.abs(ours - theirs)) < 1e-9,
    ),
    Workload(
        "imm", f"{SERIES:,} series, 2 modes", "step", our_imm, {"filterpy": filterpy_imm}, 500, 2000
    ),
    Workload(
        "particles",
        f"{PARTICLES:,} particles, stochastic volatility",
        "step",
        our_particles,
        {"cuthbert": cuthbert_particles},
        1.5,
        5,
        # Each estimate has a standard deviation of about 0.1.
        agree=lambda ours, theirs: abs(ours - theirs) < 0.6,
    ),
]
