"""A filter whose gains do not change, so that it carries no covariance."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.steady import check_gains, steady_state
from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.estimation.failures import report
from jaxkf.estimation.problem import pose
from jaxkf.estimation.systems import check_model
from jaxkf.filters.problem import Given, Problem
from jaxkf.linalg.matrices import Vector
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.reporting import Result, has_failed


class FixedGainEstimates(Result):
    """The result of `fixed_gain_filter`. An innovation is NaN where `y` is missing."""

    means: Float[Array, "*batch T n"]
    predicted_means: Float[Array, "*batch T n"]
    innovations: Float[Array, "*batch T m"]
    ok: Bool[Array, "*batch"]


def fixed_gain_filter(
    model: LinearGaussian,
    y: Any,
    u: Any = None,
    *,
    filter_gain: Any = None,
    predictor_gain: Any = None,
) -> FixedGainEstimates:
    """Filter with constant gains, starting from `m0`. No covariance is computed.

        mean           = predicted + filter_gain innovation
        next predicted = A predicted + B u + state_offset + predictor_gain innovation

    The gains have shape `(..., n, m)`, and default to those of `steady_state`. If you give only
    `filter_gain`, then `predictor_gain = A filter_gain`. If you give only `predictor_gain`, then
    `filter_gain` is zero.

    A missing measurement makes no correction. Unlike in `filter`, the gains do not increase after
    the gap. `error_covariance` gives the steady-state error covariance for given gains.
    """
    check_model(model)
    stacks, designed = pose(model, y, u)[1], jnp.ones((), bool)
    if filter_gain is None and predictor_gain is None:
        steady = steady_state(model)
        gains, designed = [steady.filter_gain, steady.predictor_gain], steady.ok
    else:
        gains = check_gains(model, filter_gain, predictor_gain)  # type: ignore[assignment]
    for name, gain in zip(("filter_gain", "predictor_gain"), gains, strict=True):
        if gain is not None:
            stacks[name] = Stack(gain, 2)
    broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    result = _run(stacks)
    if not has_failed(designed):
        report(
            "fixed_gain_filter", result.ok, stacks["y"].value, model, also="the gain is unstable, "
        )
    return result


@jax.jit
def _run(stacks: dict[str, Stack]) -> FixedGainEstimates:
    dtype = stacks["y"].value.dtype
    return over_each(_member, map_stacks(lambda s: Stack(s.value.astype(dtype), s.core), stacks))


def _member(arrays: dict[str, Array]) -> FixedGainEstimates:
    problem, K, L = Problem.of(arrays), arrays.get("filter_gain"), arrays.get("predictor_gain")

    def advance(x: Sum, given: Given) -> tuple[Sum, tuple[Vector, ...]]:
        v = jnp.where(given.observed, innovation := given.innovation(x), 0)
        shift = jnp.zeros_like(x.value) if K is None else matmul(K, v)
        push = matmul(given.A, shift) if L is None else matmul(L, v)
        return given.moved(x, push), (x.value + shift, x.value, innovation)

    found = problem.scan(advance, Sum.of(problem.m0))[1]
    ok = jnp.all(jnp.isfinite(found[0]))
    return FixedGainEstimates(*(jnp.where(ok, rows, jnp.nan) for rows in found), ok)  # type: ignore[call-arg]
