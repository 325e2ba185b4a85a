"""Likelihoods, their gradients and smoothers of dense, stable linear models."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload, close


class Size(NamedTuple):
    models: int | None
    """None is one model for all series."""
    series: int | None
    steps: int = 200
    states: int = 4
    readings: int = 2
    dtype: type = np.float64
    missing: float = 0.0


class Inputs(NamedTuple):
    """kalman-py predicts before its first reading, so the prior is one step on from N(0, I)."""

    A: jax.Array
    C: jax.Array
    Q: jax.Array
    R: jax.Array
    AAt: jax.Array
    y: jax.Array


def make(size: Size) -> Inputs:
    rng, n, m = np.random.default_rng(0), size.states, size.readings
    lead = () if size.models is None else (size.models,)

    def covariance(k):
        root = rng.normal(size=(*lead, k, k))
        return root @ root.mT / k + 0.1 * np.eye(k)

    A = rng.normal(size=(*lead, n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max(axis=-1)[..., None, None]
    y = rng.normal(size=(*([size.series] if size.series else []), size.steps, m))
    if size.missing:
        y[rng.random(y.shape) < size.missing] = np.nan
    arrays = (A, rng.normal(size=(*lead, m, n)), covariance(n), covariance(m), A @ A.mT, y)
    return Inputs(*(jnp.asarray(array, size.dtype) for array in arrays))


def model_of(p: Inputs) -> kf.LinearGaussian:
    return kf.LinearGaussian(A=p.A, C=p.C, Q=p.Q, R=p.R, P0=p.AAt + p.Q)


def ours(p: Inputs):
    return kf.log_likelihood(model_of(p), p.y)


def kalman_py(p: Inputs):
    from kalman_py.backends.jax_backend import _kalman_filter

    start = jnp.zeros_like(p.A[0]), jnp.eye(len(p.A), dtype=p.A.dtype)
    return _kalman_filter(p.A, p.C, p.Q, p.R, *start, p.y, square_root=False).log_likelihood


def dynamax_parameters(p: Inputs):
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    return make_lgssm_params(jnp.zeros_like(p.A[0]), p.AAt + p.Q, p.A, p.Q, p.C, p.R)


def dynamax(p: Inputs):
    from dynamax.linear_gaussian_ssm import lgssm_filter

    return lgssm_filter(dynamax_parameters(p), p.y).marginal_loglik


def dynamax_smoother(p: Inputs):
    from dynamax.linear_gaussian_ssm import lgssm_smoother

    result = lgssm_smoother(dynamax_parameters(p), p.y)
    return result.smoothed_means, result.smoothed_covariances


def kalman_py_smoother(p: Inputs):
    from kalman_py.backends.jax_backend import _kalman_filter, rts_smoother

    start = jnp.zeros_like(p.A[0]), jnp.eye(len(p.A), dtype=p.A.dtype)
    result = rts_smoother(p.A, _kalman_filter(p.A, p.C, p.Q, p.R, *start, p.y, square_root=False))
    return result.means, result.covs


def our_smoother(model, y):
    result = kf.smooth(model, y)
    return result.means, result.covs


def count(size: Size) -> int:
    return (size.series or 1) * size.steps


def native(size: Size, verb=kf.log_likelihood) -> Entry:
    """The public call, with no `jit` around it."""
    problem = make(size)
    return Entry(functools.partial(verb, model_of(problem), problem.y), count(size))


def mapped(function, size: Size):
    axes = Inputs(*[0 if size.models else None] * 5, 0)
    return jax.vmap(function, (axes,)) if size.series else function


def score_of(function):
    def score(p: Inputs):
        slopes = jax.grad(lambda Q, R: function(p._replace(Q=Q, R=R)).sum(), (0, 1))(p.Q, p.R)
        return [(slope + slope.mT) / 2 for slope in slopes]

    return score


def compiled(function, size: Size, *, gradient=False, batched=False) -> Entry:
    """`function` in its best form: under `jit`, and under `vmap` unless it is `batched` itself."""
    problem = make(size)
    if function is not ours:
        # Import the peer now, so that its first call is not charged for that.
        __import__("dynamax.linear_gaussian_ssm" if "dynamax" in function.__name__ else "kalman_py")
    function = function if batched else mapped(function, size)
    function = jax.jit(score_of(function) if gradient else function)
    return Entry(functools.partial(function, problem), count(size))


def statsmodels(size: Size) -> Entry:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    p = Inputs(*map(np.array, make(size)))
    matrices = dict(design=p.C, obs_cov=p.R, transition=p.A, state_cov=p.Q)
    model = KalmanFilter(size.readings, size.states, selection=np.eye(size.states), **matrices)
    model.bind(p.y)
    model.initialize_known(np.zeros(size.states), p.AAt + p.Q)
    return Entry(model.loglike, count(size))


def peers(size: Size, gradient=False):
    functions = {"kalman-py": kalman_py, "dynamax": dynamax}
    return {
        name: functools.partial(compiled, function, size, gradient=gradient)
        for name, function in functions.items()
    }


def likelihood(name, summary, size, must=None, aim=None, others=None, **options) -> Workload:
    entries = peers(size) | (others or {})
    return Workload(name, summary, "step", lambda: native(size), entries, must, aim, **options)


def under_jit(name, size, first) -> Workload:
    entry = functools.partial(compiled, ours, size, batched=True)
    summary = f"`{name}` under jit, which compiles the fallbacks too"
    return Workload(f"{name}-jit", summary, "step", entry, peers(size), first=first)


def gradient(name, size, must, aim, first=2) -> Workload:
    entry = functools.partial(compiled, ours, size, gradient=True, batched=True)
    summary = f"the gradient in Q and R of the sum of `{name}`"
    return Workload(
        f"{name}-grad", summary, "step", entry, peers(size, True), must, aim, first=first
    )


def variant(name, summary, entry, must, agree=lambda ours, theirs: np.isfinite(ours).all()):
    """A variant of `systems`, timed against `systems` itself."""
    plain = {"jaxkf on `systems`": lambda: native(SYSTEMS)}
    return Workload(f"systems-{name}", summary, "step", entry, plain, must, agree=agree)


SYSTEMS, RUNS, LONG = Size(4096, 4096), Size(None, 4096), Size(None, None, 100_000)

WORKLOADS = [
    likelihood("systems", "4,096 different models, log-likelihood", SYSTEMS, 40, 100),
    under_jit("systems", SYSTEMS, first=1),
    gradient("systems", SYSTEMS, 35, 100, first=1),
    Workload(
        "systems-smooth",
        "smoothed means and covariances of `systems`",
        "step",
        lambda: native(SYSTEMS, our_smoother),
        {
            "dynamax": lambda: compiled(dynamax_smoother, SYSTEMS),
            "kalman-py": lambda: compiled(kalman_py_smoother, SYSTEMS),
        },
        15,
        40,
    ),
    likelihood("runs", "one model, 4,096 series, log-likelihood", RUNS, 10, 30),
    under_jit("runs", RUNS, first=2),
    gradient("runs", RUNS, 12, 30),
    likelihood(
        "long",
        "one series of 100,000 steps",
        LONG,
        10,
        20,
        {"statsmodels": lambda: statsmodels(LONG)},
    ),
    gradient("long", LONG, 15, 30),
    likelihood(
        "systems-8", "1,024 models, 8 states, 4 readings", Size(1024, 1024, 200, 8, 4), 12, 30
    ),
    likelihood(
        "systems-16", "512 models, 16 states, 4 readings", Size(512, 512, 200, 16, 4), 4, 10
    ),
    likelihood("systems-64", "32 models, 64 states, 16 readings", Size(32, 32, 200, 64, 16), 2, 4),
    likelihood(
        "systems-float32",
        "`systems` in float32",
        SYSTEMS._replace(dtype=np.float32),
        agree=functools.partial(close, tolerance=1e-4),
        environment={"JAX_ENABLE_X64": "0"},
    ),
    variant(
        "vmap", "through a user's own jit and vmap", lambda: compiled(ours, SYSTEMS), 1 / 1.3, close
    ),
    variant(
        "missing",
        "10% of the entries missing",
        lambda: native(SYSTEMS._replace(missing=0.1)),
        1 / 1.3,
    ),
    variant("steps", "ten times the steps", lambda: native(SYSTEMS._replace(steps=2000)), 10 / 12),
    variant("batch", "ten times the models", lambda: native(Size(40960, 40960)), 10 / 12),
]
