"""The forward pass on means, which is the same for every form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.estimation.covariances import Track
from jaxkf.estimation.step import Gains, Mask, Step
from jaxkf.estimation.tile import Drive, Plan, Series
from jaxkf.kernels.algebra import Lanes, Matrix, epsilon, everywhere, matmul, total
from jaxkf.kernels.recursion import sweep
from jaxkf.linalg.sums import Sum


class Moment(NamedTuple):
    """What is known at one step, from which a task picks what to keep."""

    step: Step
    predicted: Matrix
    expected: Matrix
    """The prediction of the reading."""
    innovation: Matrix
    """NaN where the reading is missing."""
    whitened: Matrix


class Likelihood(NamedTuple):
    value: Lanes
    ok: Bool[Array, "*lanes"]


class State(NamedTuple):
    x: Matrix
    squares: Sum
    scale: Matrix | None
    """The largest that the terms of each innovation have been, if exact readings are checked."""

    def likelihood(self, log_normalizer: Lanes, valid: Bool[Array, "*lanes"]) -> Likelihood:
        value = log_normalizer - total(self.squares.value)[0] / 2
        return Likelihood(value, valid & jnp.isfinite(value) & everywhere(jnp.isfinite(self.x)))


def start(x: Matrix, y: Matrix, checks_exact: bool) -> State:
    zero = jnp.zeros_like(y)
    return State(x, Sum.empty(zero), zero if checks_exact else None)


def advance(
    state: State, inputs: tuple[Matrix, Matrix, Step, Mask, Matrix, Drive]
) -> tuple[State, Moment]:
    """From the prediction of `x[t]` to that of `x[t+1]`."""
    (x, squares, scale), (A, C, step, observed, y, drive) = state, inputs
    gains = step.gains
    expected = drive.reading(C, x)
    innovation = jnp.where(observed, y - expected, 0)
    e = matmul(gains.whitener, innovation)
    terms = e * gains.precisions * e
    if scale is not None:
        scale = jnp.maximum(scale, reading_size(C, x, y, observed))
        terms = jnp.where(contradicts(gains, e, scale), jnp.nan, terms)
    following = drive.next_state(A, x) + matmul(gains.predictor, e)
    moment = Moment(step, x, expected, jnp.where(observed, innovation, jnp.nan), e)
    return State(following, squares.add(terms), scale), moment


def mean_pass(
    track: Track, series: Series, keep: Callable[[Moment], Any], plan: Plan
) -> tuple[Likelihood, Any]:
    """Run the means forward, stacking `keep(moment)` over time."""

    def step(state: State, inputs: tuple) -> tuple[State, Any]:
        state, moment = advance(state, inputs)
        return state, keep(moment)

    system = track.models.system
    first = start(series.m0, series.y[0], track.steps.values.gains.exact is not None)
    inputs = (system.A, system.C, track.steps, track.models.observed, series.y, series.drive)
    end, kept = sweep(step, first, inputs, style=plan.style)
    return end.likelihood(track.log_normalizer, track.valid), kept


def reading_size(C: Matrix, x: Matrix, y: Matrix, observed: Mask) -> Matrix:
    """The size of the numbers that an innovation is the difference of."""
    return lax.stop_gradient(jnp.where(observed, jnp.abs(y), 0) + matmul(jnp.abs(C), jnp.abs(x)))


def contradicts(gains: Gains, whitened: Matrix, scale: Matrix) -> Mask:
    """Which exact readings miss their prediction by more than round-off in numbers of `scale`."""
    margin = epsilon(scale) ** 0.5 * matmul(jnp.abs(gains.whitener), scale)
    return gains.exact & (jnp.abs(whitened) > margin)
