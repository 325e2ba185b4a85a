"""What a study keeps of its runs: sums, which can be merged without losing digits."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxkf.kernels.algebra import Lanes, Matrix, divide, transpose
from jaxkf.linalg.sums import Sum

Counted = Bool[Array, "runs models"]
_FOLD = 8


class Scores(NamedTuple):
    """How a filter does at one step. What all runs share may have one lane for the runs."""

    error: Matrix
    """The filtered mean less the true state."""
    cov: Matrix
    """The covariance that the filter claims for it."""
    nees: Lanes
    nees_dof: Lanes
    nis: Lanes
    nis_dof: Lanes
    cost: Lanes | None = None


class StepSums(NamedTuple):
    """Sums over the runs, of the scores and of their squares."""

    scores: Scores
    outer: Matrix
    nees_squares: Lanes
    nis_squares: Lanes


class Tally(NamedTuple):
    """The sums of some runs of each model."""

    runs: Int[Array, "*lanes"]
    diverged: Int[Array, "*lanes"]
    steps: StepSums
    """With time as the first axis."""
    cost: Lanes | None
    cost_spread: Lanes | None
    """The sum of the costs' squared distances from their mean."""


def step_sums(scores: Scores, counted: Counted) -> StepSums:
    """Add up one step of the runs that are `counted`."""
    error = scores.error
    terms = StepSums(scores, error * transpose(error), scores.nees**2, scores.nis**2)
    return jax.tree.map(lambda array: sum_runs(array, counted), terms)


def tally(
    steps: StepSums, costs: Lanes | None, counted: Counted, diverged: Counted | None = None
) -> Tally:
    """A tile's tally, from its `step_sums` over time and the whole cost of each run."""
    count = jnp.sum(counted, axis=0, keepdims=True, dtype=jnp.int32)
    lost = jnp.zeros_like(count)
    if diverged is not None:
        lost = jnp.sum(diverged, axis=0, keepdims=True, dtype=jnp.int32)
    if costs is None:
        return Tally(count, lost, steps, None, None)
    cost = sum_runs(costs, counted)
    spread = sum_runs((costs - divide(cost, count.astype(cost.dtype))) ** 2, counted)
    return Tally(count, lost, steps, cost, spread)


def sum_runs(array: Float[Array, "*core runs models"], counted: Counted) -> Array:
    """The sum over the runs that are `counted`, keeping their axis."""
    counted = jnp.expand_dims(counted, range(array.ndim - 2))
    if array.shape[-2] == 1:
        count = jnp.sum(counted, axis=-2, keepdims=True, dtype=array.dtype)
        return jnp.where(count > 0, array, 0) * count
    array = jnp.where(counted, array, 0)
    # A CPU adds a reduction's terms one at a time, but adds slices as vectors.
    for _ in range(2):
        if array.shape[-2] % _FOLD == 0:
            size = array.shape[-2] // _FOLD
            slices = (
                lax.slice_in_dim(array, k * size, (k + 1) * size, axis=-2) for k in range(_FOLD)
            )
            array = lax.optimization_barrier(functools.reduce(operator.add, slices))
    return jnp.sum(array, axis=-2, keepdims=True)


def pooled(total: Sum, more: Tally) -> Sum:
    """A running tally with more runs in it."""
    return total.add(_about_common_mean(total.value, more))


def _about_common_mean(so_far: Tally, more: Tally) -> Tally:
    """`more`, with the spread between the two means added to its own (Chan, Golub, LeVeque)."""
    if so_far.cost is None or more.cost is None or more.cost_spread is None:
        return more
    first, second = (part.runs.astype(more.cost.dtype) for part in (so_far, more))
    gap = divide(so_far.cost, first) - divide(more.cost, second)
    between = gap**2 * first * divide(second, first + second)
    return more._replace(cost_spread=more.cost_spread + between)
