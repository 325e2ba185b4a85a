"""The forward pass on means, which is the same for every form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.estimation.covariances import Track
from jaxkf.estimation.step import Gains, Mask, Step
from jaxkf.estimation.tile import Plan, Series
from jaxkf.kernels.algebra import Lanes, Matrix, epsilon, everywhere, matmul, total
from jaxkf.kernels.recursion import sweep
from jaxkf.kernels.sums import Sum


class Moment(NamedTuple):
    """What is known at one step, from which a task picks what to keep."""

    step: Step
    predicted: Matrix
    expected: Matrix
    """The prediction of the reading."""
    innovation: Matrix
    """Zero where the reading is missing."""
    whitened: Matrix


class Likelihood(NamedTuple):
    value: Lanes
    ok: Bool[Array, "*lanes"]


def mean_pass(
    track: Track, series: Series, keep: Callable[[Moment], Any], plan: Plan
) -> tuple[Likelihood, Any]:
    """Run the means forward, stacking `keep(moment)` over time."""
    system = track.models.system

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, Any]:
        (x, squares, scale), (A, C, step, observed, y, drive) = carry, inputs
        gains = step.gains
        expected = drive.reading(C, x)
        innovation = jnp.where(observed, y - expected, 0)
        e = matmul(gains.whitener, innovation)
        terms = e * gains.precisions * e
        if gains.exact is not None:
            scale = jnp.maximum(scale, reading_size(C, x, y, observed))
            terms = jnp.where(contradicts(gains, e, scale), jnp.nan, terms)
        following = drive.next_state(A, x) + matmul(gains.predictor, e)
        return (following, squares.add(terms), scale), keep(
            Moment(step, x, expected, innovation, e)
        )

    zero = jnp.zeros_like(series.y[0])
    start = (series.m0, Sum.empty(zero), None if track.steps.values.gains.exact is None else zero)
    inputs = (system.A, system.C, track.steps, track.models.observed, series.y, series.drive)
    (x, squares, _), kept = sweep(advance, start, inputs, inline=plan.inline)
    value = track.log_normalizer - total(squares.value)[0] / 2
    return Likelihood(value, track.valid & jnp.isfinite(value) & everywhere(jnp.isfinite(x))), kept


def reading_size(C: Matrix, x: Matrix, y: Matrix, observed: Mask) -> Matrix:
    """The size of the numbers that an innovation is the difference of."""
    return lax.stop_gradient(jnp.where(observed, jnp.abs(y), 0) + matmul(jnp.abs(C), jnp.abs(x)))


def contradicts(gains: Gains, whitened: Matrix, scale: Matrix) -> Mask:
    """Which exact readings miss their prediction by more than round-off in numbers of `scale`."""
    margin = epsilon(scale) ** 0.5 * matmul(jnp.abs(gains.whitener), scale)
    return gains.exact & (jnp.abs(whitened) > margin)
