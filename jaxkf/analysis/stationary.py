"""The distribution at which the state of a stable model settles."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.obstacles import first_failure, unstable_modes
from jaxkf.equations import dlyap, lyap
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import check_constant, dense
from jaxkf.models.fields import broadcast_batches, values_of, weakly_typed
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import eye_like, nan_unless, product, solve, unchecked
from jaxkf.support.inputs import as_array, check_finite, common_precision, on_device
from jaxkf.support.reporting import Result, has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete


class StationaryPrior(Result):
    """The stationary `mean` and `cov` of the state, and a copy of the `model` with that prior."""

    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]
    model: StateSpace
    ok: Bool[Array, "*batch"]


def stationary_prior(model: StateSpace, u: Any = None) -> StationaryPrior:
    """The stationary distribution of the state under the constant input `u`, by default zero.

        mean = A mean + B u + state_offset        cov = A cov A' + Q

    In continuous time `0 = A mean + B u + state_offset` and `0 = A cov + cov A' + Q`. Where `A` is
    not stable there is none: the result is NaN and `ok` is False.
    """
    check_constant(model, "stationary_prior", ("A", "Q", "state_offset", *"B" * (u is not None)))
    result = _stationary_prior(model, None if u is None else _constant_input(model, u))
    if is_concrete(model) and has_failed(result.ok):
        continuous = isinstance(model, ContinuousLinearGaussian)
        modes = unstable_modes(first_failure(result.ok, model.A)[0], continuous)
        cause = f"A has the modes {modes}, which are not stable. Give P0, or a diffuse prior."
        warn_if_failed(result.ok, "stationary_prior", cause)
    return result


def _constant_input(model: StateSpace, u: Any) -> Array:
    if model.B is None:
        raise ValueError("u was given, but the model has no B. Add one, or leave u out.")
    level = as_array("u", u)
    level = level if level.ndim else level[None]
    check_finite("u", level)
    if level.shape[-1] != model.input_size:
        raise ValueError(f"u must have shape (..., {model.input_size}), but has {level.shape}.")
    broadcast_batches({"the model": model.batch_shape, "u": level.shape[:-1]})
    return on_device(level, common_precision(*jax.tree.leaves(model), u))


@jax.jit
def _stationary_prior(model: StateSpace, u: Array | None) -> StationaryPrior:
    continuous = isinstance(model, ContinuousLinearGaussian)
    system = dense(model) if u is None else dense(model, rank=u.ndim - 1, dtype=u.dtype)
    root = (lyap if continuous else dlyap)(system.A, system.Q)
    mean = system.state_offset + (0 if u is None else product(system.B, u[..., None]))
    if u is not None or model.state_offset is not None:
        mean = solve(-system.A if continuous else eye_like(system.A) - system.A, mean)
    # The model's fields keep few batch axes, so that series can share their covariances.
    mean, cov = nan_unless(root.ok, (mean[..., 0], root.X))
    if values_of(model.A).weak_type and u is None and cov.dtype == jnp.float64:
        mean, cov = weakly_typed(mean), weakly_typed(cov)
    started = unchecked(type(model), model, m0=mean, P0=cov, diffuse=(False,) * model.state_size)
    ok = jnp.broadcast_to(root.ok, started.batch_shape)
    return StationaryPrior(nan_unless(ok, mean), nan_unless(ok, cov), started, ok)
