"""Means and covariances that a model implies: over time, in the long run, and across lags."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.distributions import from_moments
from jaxkf.analysis.obstacles import first_failure, unstable_modes
from jaxkf.analysis.stationary import stationary_prior
from jaxkf.analysis.system import full, has_sampled_noise, identities, is_continuous, precision
from jaxkf.analysis.transitions import Lags, check_lags, markov_parameters
from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.equations import dlyap, lyap
from jaxkf.linalg.matrices import Matrix, sandwich, symmetrize
from jaxkf.linalg.products import matmul
from jaxkf.models.dense import Dense, check_constant, dense
from jaxkf.models.discretization import check_step_count
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, congruent, product
from jaxkf.support.inputs import as_array, check_count, check_finite, on_device
from jaxkf.support.reporting import Result, has_failed, warn_if_failed


class Moments(Result):
    """The means and covariances of `x[t]` and `y[t]` that the model implies, without any data."""

    means: Float[Array, "*batch T n"]
    covs: Float[Array, "*batch T n n"]
    obs_means: Float[Array, "*batch T m"]
    obs_covs: Float[Array, "*batch T m m"]


def moments(model: StateSpace, steps: int, u: Any = None) -> Moments:
    """The mean and covariance of the state and the readings at each step, starting from the prior.

        mean[t+1] = A mean[t] + B u[t] + state_offset        cov[t+1] = A cov[t] A' + Q

    `u` is `(..., steps, k)`, and zero if left out. The prior must not be diffuse. Discretize a
    continuous model first.
    """
    check_constant(model, "moments", ())
    if is_continuous(model):
        raise TypeError("moments needs a discrete model: pass discretize(model, times=...).")
    if any(model.diffuse):
        raise ValueError("moments needs a finite prior, but the model's is diffuse. Give it P0.")
    steps = check_count("steps", steps, 1)
    check_step_count(model, steps, "steps is {}")
    return _moments(model, None if u is None else _inputs(model, u, steps), steps)


def invariant_distribution(model: StateSpace, u: Any = None) -> Gaussian:
    """The stationary distribution of the state under the constant input `u`, by default zero.

    It has the mean and covariance of `stationary_prior`: NaN, with a warning, where `A` is not
    stable.
    """
    stationary = stationary_prior(model, u)
    return jax.jit(from_moments)(stationary.mean, stationary.cov)


def autocovariance(model: StateSpace, lags: Any, *, of: str = "observations") -> Array:
    """`Cov(y[t + lag], y[t])` of the stationary process, as `(..., L, m, m)`.

        lag 0:    C P C' + R                      where P = A P A' + Q
        lag > 0:  C A^(lag-1) (A P C' + S)

    An integer `lags` means 0 to `lags`; a list may hold negative ones. `of="states"` gives the
    state's, `A^lag P`. In continuous time `lags` is a list of times and the result is
    `C exp(A lag) (P C' + S)`. At lag 0 it is `C P C'`, without the Dirac impulse of white
    measurement noise, or `C P C' + R` if the model has `obs_noise="variance"`.
    """
    check_constant(model, "autocovariance", "ACQRS")
    check_signal(of)
    if np.ndim(lags) == 0 and not is_continuous(model):
        lags = np.arange(check_count("lags", lags, 0) + 1)
    result, ok = _autocovariance(model, check_lags(model, "lags", lags, signed=True), of)
    warn_if_unstable(model, ok, "autocovariance")
    return result


def stationary_cov(A: Matrices, Q: Matrices, continuous: bool) -> tuple[Matrices, Array]:
    solution = (lyap if continuous else dlyap)(A, Q)
    return solution.X, solution.ok


def covariance_terms(system: Dense, P: Matrices, continuous: bool) -> tuple[Matrices, Matrices]:
    """`G` of the autocovariance `C A^(lag-1) G`, and the variance of the readings."""
    seen = congruent(system.C, P)
    if continuous:
        return product(P, system.C.mT) + system.S, seen
    return product(system.A, P, system.C.mT) + system.S, seen + system.R


def warn_if_unstable(model: StateSpace, ok: Bool[Array, "*batch"], caller: str) -> None:
    if has_failed(ok):
        modes = unstable_modes(first_failure(ok, model.A)[0], is_continuous(model))
        warn_if_failed(ok, caller, f"A has the modes {modes}, which are not stable.")


def check_signal(of: str) -> None:
    if of not in ("observations", "states"):
        raise ValueError(f"of must be 'observations' or 'states', not {of!r}.")


def _inputs(model: StateSpace, u: Any, steps: int) -> Array:
    if model.input_size == 0:
        raise ValueError("u was given, but the model has no B or D. Add one, or leave u out.")
    array = as_array("u", u)
    check_finite("u", array)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape[-2:] != (steps, model.input_size):
        raise ValueError(
            f"u must have shape (..., {steps}, {model.input_size}), but has shape {array.shape}."
        )
    broadcast_batches({"the model": model.batch_shape, "u": array.shape[:-2]})
    return on_device(array, precision(model))


@jax.jit(static_argnums=2)
def _moments(model: StateSpace, u: Array | None, steps: int) -> Moments:
    batch = model.batch_shape if u is None else np.broadcast_shapes(model.batch_shape, u.shape[:-2])
    system = dense(model, steps, len(batch))
    push, shift = system.state_offset, system.obs_offset
    if u is not None:
        count = steps if system.B.shape[-3] == 1 == push.shape[-3] else steps - 1
        push = push[..., :count, :, :] + product(
            system.B[..., :count, :, :], u[..., :count, :, None]
        )
        shift = shift + product(system.D, u[..., None])

    def propagate(m0: Array, P0: Array, *fields: Array) -> tuple[Array, Array]:
        def step(carry: tuple[Matrix, Matrix], t: Array) -> tuple[tuple, tuple]:
            # Indexing clamps, so a constant field gives its one entry at every step.
            A, Q, push = (lax.dynamic_index_in_dim(field, t, keepdims=False) for field in fields)
            return (matmul(A, carry[0]) + push, sandwich(A, symmetrize(carry[1])) + Q), carry

        return lax.scan(step, (m0[0], P0[0]), jnp.arange(steps))[1]

    fields = (system.m0, system.P0, system.A, system.Q, push)
    if steps == 1:
        means, covs = system.m0, system.P0
    else:
        means, covs = over_each(propagate, *(Stack(field, 3) for field in fields))
    obs_means = product(system.C, means) + shift
    parts = (means, covs, obs_means, congruent(system.C, covs) + system.R)
    means, covs, obs_means, obs_covs = (
        jnp.broadcast_to(part, (*batch, steps, *part.shape[-2:])) for part in parts
    )
    return Moments(means[..., 0], covs, obs_means[..., 0], obs_covs)


@jax.jit(static_argnums=2)
def _autocovariance(model: StateSpace, lags: Lags, of: str) -> tuple[Array, Array]:
    system, continuous = full(model), is_continuous(model)
    P, ok = stationary_cov(system.A, system.Q, continuous)
    if of == "states":
        C, G, variance = identities(P), P if continuous else product(system.A, P), P
    else:
        C, (G, variance) = system.C, covariance_terms(system, P, continuous)
        variance = variance + system.R if has_sampled_noise(model) else variance
    result = markov_parameters(system.A, G, C, variance, lags)
    return jnp.where((lags.values < 0)[:, None, None], result.mT, result), ok
