"""How strongly each direction of the state is driven, and how strongly it is seen."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.analysis.propagation import stationary_cov, warn_if_unstable
from jaxkf.analysis.system import Source, check_source, full, is_continuous
from jaxkf.analysis.transitions import check_lags
from jaxkf.models.dense import check_constant
from jaxkf.models.flow import flow
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import congruent, product
from jaxkf.support.inputs import check_count


def controllability_gramian(
    model: StateSpace, *, horizon: Any = None, source: Source = "input"
) -> Float[Array, "*batch n n"]:
    """The sum of `A^t B B' A'^t` over `t < horizon`, or the integral in continuous time.

    Without a `horizon` the sum is infinite, and `A` must be stable; if not, the result is NaN. With
    `source="noise"`, `Q` takes the place of `B B'`.
    """
    check_constant(model, "controllability_gramian")
    check_source(model, source)
    return _checked_gramian(model, horizon, source, "controllability_gramian")


def observability_gramian(model: StateSpace, *, horizon: Any = None) -> Float[Array, "*batch n n"]:
    """The sum of `A'^t C' C A^t` over `t < horizon`, or the integral in continuous time.

    Without a `horizon` the sum is infinite, and `A` must be stable; if not, the result is NaN.
    """
    check_constant(model, "observability_gramian")
    return _checked_gramian(model, horizon, "readings", "observability_gramian")


def _checked_gramian(model: StateSpace, horizon: Any, source: str, caller: str) -> Array:
    if horizon is not None and is_continuous(model):
        horizon = check_lags(model, "horizon", [horizon], signed=False).values[0]
    elif horizon is not None:
        horizon = check_count("horizon", horizon, 0)
    gramian, ok = _gramian(model, horizon, source)
    warn_if_unstable(model, ok, caller)
    return gramian


@eqx.filter_jit
def _gramian(model: StateSpace, horizon: int | Array | None, source: str) -> tuple[Array, Array]:
    system = full(model)
    A, loading = (system.A.mT, system.C.mT) if source == "readings" else (system.A, system.B)
    weight = system.Q if source == "noise" else product(loading, loading.mT)
    if horizon is None:
        return stationary_cov(A, weight, is_continuous(model))
    if is_continuous(model):
        return flow(A, weight, horizon).covariance, jnp.array(True)

    def step(total: Array, _: None) -> tuple[Array, None]:
        return congruent(A, total) + weight, None

    return lax.scan(step, jnp.zeros_like(weight), length=int(horizon))[0], jnp.array(True)
