"""A filter whose gains do not change, so that it carries no covariance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.steady import check_gains, steady_state
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation.problem import check_model, pose, report
from jaxkf.estimation.tile import Drive, as_matrices
from jaxkf.kernels import platform
from jaxkf.kernels.algebra import Matrix, matmul
from jaxkf.kernels.loops import Style
from jaxkf.kernels.recursion import sweep
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.linear import LinearGaussian
from jaxkf.models.members import map_members, nan_unless
from jaxkf.support.reporting import Result, has_failed


class FixedGainEstimates(Result):
    """The estimates of a filter with fixed gains. An innovation is NaN where its reading is."""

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
    """Filter from `m0` with the gains of `steady_state`, or with gains `(..., n, m)` of your own.

        mean           = predicted + filter_gain innovation
        next predicted = A predicted + B u + state_offset + predictor_gain innovation

    If only one is given, `predictor_gain` is `A filter_gain`, or `filter_gain` is zero. A missing
    reading corrects nothing, and the gains do not make up for it afterwards as `filter`'s do.
    `error_covariance` gives the errors in the long run.
    """
    check_model(model)
    stacks, designed = pose(model, y, u), jnp.ones((), bool)
    if filter_gain is None and predictor_gain is None:
        steady = steady_state(model)
        gains, designed = [steady.filter_gain, steady.predictor_gain], steady.ok
    else:
        gains = check_gains(model, filter_gain, predictor_gain)  # type: ignore[assignment]
    for name, gain in zip(("filter_gain", "predictor_gain"), gains, strict=True):
        if gain is not None:
            stacks[name] = Stack(gain, 2)
    broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    result = _run(stacks, platform.current())
    if not has_failed(designed):
        report("fixed_gain_filter", result.ok, stacks["y"].value, also="the gain is unstable, ")
    return result


@functools.partial(jax.jit, static_argnums=1)
def _run(stacks: dict[str, Stack], device: platform.Platform) -> FixedGainEstimates:
    dtype = stacks["y"].value.dtype
    stacks = map_stacks(lambda stack: Stack(jnp.asarray(stack.value, dtype), stack.core), stacks)

    def kernel(stacks: dict[str, Stack], differentiable: bool) -> tuple[Array, ...]:
        return map_members(functools.partial(_tile, style=device.style(differentiable)), stacks)

    means, predicted, innovations = call_batched(kernel, stacks)
    ok = jnp.isfinite(means).all(axis=(-2, -1))
    means, predicted, innovations = nan_unless(ok, (means, predicted, innovations))
    return FixedGainEstimates(means, predicted, innovations, ok)


def _tile(arrays: dict[str, Array], style: Style) -> tuple[Array, ...]:
    arrays = as_matrices(arrays, len(arrays["y"]))
    if "u" in arrays:  # a ragged batch may pad its inputs with NaN
        arrays["u"] = jnp.where(jnp.isnan(arrays["u"]), 0, arrays["u"])

    def advance(x: Matrix, now: dict[str, Matrix]) -> tuple[Matrix, tuple[Array, ...]]:
        drive, missing = Drive._make(map(now.get, Drive._fields)), jnp.isnan(now["y"])
        e = jnp.where(missing, 0, now["y"] - drive.reading(now["C"], x))
        mean = x + matmul(now["filter_gain"], e) if "filter_gain" in now else x
        if "predictor_gain" in now:
            following = drive.next_state(now["A"], x) + matmul(now["predictor_gain"], e)
        else:
            following = drive.next_state(now["A"], mean)
        return following, (mean[:, 0], x[:, 0], jnp.where(missing, jnp.nan, e)[:, 0])

    return sweep(advance, arrays["m0"], arrays, style=style)[1]
