"""The gains and error covariances at which a filter settles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.obstacles import FILTER, first_failure, riccati_obstacle, unstable_modes
from jaxkf.equations import care, dare, dlyap, lyap
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import Dense, check_constant, check_intensity, dense
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import (
    Matrices,
    aligned,
    congruent,
    eye_like,
    joined,
    nan_unless,
    product,
    solve_semidefinite,
)
from jaxkf.support.inputs import as_array, check_finite, common_precision, on_device
from jaxkf.support.reporting import Result, has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete


class SteadyState(Result):
    """The constant gains of a filter, and its steady-state error covariances.

    With the innovation `e`, which is the reading minus its prediction, the filter is

        filtered       = predicted + filter_gain e
        next predicted = A predicted + B u + state_offset + predictor_gain e

    In continuous time the two gains are the same, as are the two covariances, and `innovation_cov`
    is the intensity `R`.
    """

    predicted_cov: Float[Array, "*batch n n"]
    """The error covariance of the estimate of `x[t]` from the readings before `t`."""
    filtered_cov: Float[Array, "*batch n n"]
    """The error covariance of the estimate of `x[t]` that also uses `y[t]`."""
    filter_gain: Float[Array, "*batch n m"]
    predictor_gain: Float[Array, "*batch n m"]
    innovation_cov: Float[Array, "*batch m m"]
    ok: Bool[Array, "*batch"]


def steady_state(model: StateSpace) -> SteadyState:
    """The steady-state Kalman filter, from the stabilizing solution of its Riccati equation.

        P = A P A' + Q - (A P C' + S) F^-1 (A P C' + S)'      F = C P C' + R
        filter_gain = P C' F^-1        predictor_gain = (A P C' + S) F^-1

    `P` is `predicted_cov` and `F` is `innovation_cov`. In continuous time
    `0 = A P + P A' + Q - L R L'`, with the gain `L = (P C' + S) R^-1`. Where there is no
    stabilizing solution `ok` is False, and outside `jit` a warning gives the cause, such as an
    undetectable mode.
    """
    _check(model, "steady_state")
    result = _steady_state(model)
    if is_concrete(model) and has_failed(result.ok):
        warn_if_failed(result.ok, "steady_state", filter_obstacle(model, result.ok))
    return result


def error_covariance(
    model: StateSpace, filter_gain: Any = None, *, predictor_gain: Any = None
) -> SteadyState:
    """The steady-state error covariances of a filter with constant gains `(..., n, m)` of your own.

        P = (A - L C) P (A - L C)' + Q - L S' - S L' + L R L'        L = predictor_gain

    `P` is `predicted_cov`. In continuous time there is one gain, and `P` solves the continuous
    Lyapunov equation with the same terms. Give at least one gain: `predictor_gain` defaults to
    `A filter_gain`, and `filter_gain` to zero. `ok` is False where `A - L C` is not stable.
    """
    _check(model, "error_covariance")
    continuous = isinstance(model, ContinuousLinearGaussian)
    if filter_gain is None and predictor_gain is None:
        raise ValueError("Give filter_gain or predictor_gain; steady_state finds the best ones.")
    if continuous and filter_gain is not None and predictor_gain is not None:
        raise ValueError("A continuous filter has one gain: leave predictor_gain out.")
    result, dynamics = _error_covariance(model, *check_gains(model, filter_gain, predictor_gain))
    if is_concrete(dynamics) and has_failed(result.ok):
        modes = unstable_modes(first_failure(result.ok, dynamics)[0], continuous)
        cause = f"under this gain the error has the modes {modes}, which are not stable."
        warn_if_failed(result.ok, "error_covariance", cause)
    return result


def check_gains(model: StateSpace, filter_gain: Any, predictor_gain: Any) -> list[Array | None]:
    """A caller's gains as arrays `(..., n, m)` in the precision that they share with the model."""
    shape = (model.state_size, model.obs_size)
    dtype = common_precision(*jax.tree.leaves(model), filter_gain, predictor_gain)
    gains: list[Array | None] = []
    batches = {"the model": model.batch_shape}
    for name, given in (("filter_gain", filter_gain), ("predictor_gain", predictor_gain)):
        if given is None:
            gains.append(None)
            continue
        gain = as_array(name, given)
        check_finite(name, gain)
        if gain.ndim < 2 and 1 in shape and gain.size == max(shape):
            gain = gain.reshape(shape)
        if gain.shape[-2:] != shape:
            raise ValueError(
                f"{name} must have shape (..., {shape[0]}, {shape[1]}), a row for each state and a "
                f"column for each reading, but has shape {gain.shape}."
            )
        batches[name] = gain.shape[:-2]
        gains.append(on_device(gain, dtype))
    broadcast_batches(batches)
    return gains


def filter_obstacle(model: StateSpace, ok: Bool[Array, "*batch"]) -> str:
    """Why the first member that is not `ok` has no steady state."""
    system = dense(model)
    A, C, *noise = first_failure(ok, system.A, system.C, system.Q, system.R, system.S)
    continuous = isinstance(model, ContinuousLinearGaussian)
    return riccati_obstacle([np.transpose(A), np.transpose(C), *noise], FILTER, continuous)


def optimal_gains(system: Dense, continuous: bool) -> SteadyState:
    """`steady_state` for use inside a trace, with only the batch axes that it depends on."""
    root = (care if continuous else dare)(system.A.mT, system.C.mT, system.Q, system.R, system.S)
    L = root.gain.mT
    if continuous:
        return SteadyState(root.X, root.X, L, L, system.R, root.ok)
    return with_gains(system, root.X, best_filter_gain(system, root.X), L, root.ok)


def best_filter_gain(system: Dense, predicted_cov: Matrices) -> Matrices:
    innovation_cov = congruent(system.C, predicted_cov) + system.R
    return solve_semidefinite(innovation_cov, product(system.C, predicted_cov)).mT


def with_gains(
    system: Dense, P: Matrices, filter_gain: Matrices, predictor_gain: Matrices, ok: Array
) -> SteadyState:
    """The errors that follow in discrete time from the predicted covariance `P`, for any gains."""
    kept = eye_like(P) - product(filter_gain, system.C)
    filtered = congruent(kept, P) + congruent(filter_gain, system.R)
    innovation_cov = congruent(system.C, P) + system.R
    return SteadyState(P, filtered, filter_gain, predictor_gain, innovation_cov, ok)


def _check(model: StateSpace, what: str) -> None:
    check_constant(model, what, "ACQRS", "Use filter for such a model.")
    check_intensity(model, what)


def _finish(state: SteadyState, batch: tuple[int, ...]) -> SteadyState:
    ok = jnp.broadcast_to(state.ok, jnp.broadcast_shapes(batch, state.ok.shape))
    return SteadyState(*nan_unless(ok, jax.tree.leaves(state)[:-1]), ok)  # type: ignore[call-arg]


@jax.jit
def _steady_state(model: StateSpace) -> SteadyState:
    state = optimal_gains(dense(model), isinstance(model, ContinuousLinearGaussian))
    return _finish(state, model.batch_shape)


@jax.jit
def _error_covariance(
    model: StateSpace, filter_gain: Array | None, predictor_gain: Array | None
) -> tuple[SteadyState, Matrices]:
    given = jax.tree.leaves((filter_gain, predictor_gain))
    system = dense(model, rank=max(gain.ndim - 2 for gain in given), dtype=given[0].dtype)
    *given, _ = aligned(*given, system.A)
    continuous, L = isinstance(model, ContinuousLinearGaussian), given[-1]
    if predictor_gain is None and not continuous:
        L = product(system.A, L)
    dynamics = system.A - product(L, system.C)
    noise = congruent(joined([[eye_like(L), -L]]), system.noise)
    root = (lyap if continuous else dlyap)(dynamics, noise)
    if continuous:
        state = SteadyState(root.X, root.X, L, L, system.R, root.ok)
    else:
        correction = jnp.zeros_like(L) if filter_gain is None else given[0]
        state = with_gains(system, root.X, correction, L, root.ok)
    batch = jnp.broadcast_shapes(model.batch_shape, given[0].shape[:-2])
    return _finish(state, batch), dynamics
