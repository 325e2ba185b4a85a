"""What a study keeps of its runs: sums, which can be merged without losing digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxkf.engine.each import is_on_cpu
from jaxkf.linalg.matrices import Flag, Scalar, divide
from jaxkf.linalg.sums import Sum

Steps = Float[Array, "*batch time"]


class Claimed(NamedTuple):
    """What a filter claims at each step."""

    cov: Float[Array, "*batch time n n"]
    nees_dof: Steps
    nis_dof: Steps
    bound: PyTree = None
    """The terms of the Cramer-Rao bound, which like these may be the same in every run."""
    named_dof: Float[Array, "*batch time names"] | None = None


class Scores(NamedTuple):
    """How it does."""

    error: Float[Array, "*batch time n"]
    """The filtered mean less the true state."""
    nees: Steps
    nis: Steps
    cost: Steps | None
    claimed: Claimed | None
    """None where it is the same in every run."""
    named: Float[Array, "*batch time names"] | None = None
    """The NEES of each part, and then the NIS of each sensor."""


class Tally(NamedTuple):
    """The sums over some runs, of their scores and of the squares of those."""

    runs: Int[Array, "*batch"]
    diverged: Int[Array, "*batch"]
    scores: Scores
    outer: Float[Array, "*batch time n n"]
    squares: tuple[Steps, Steps, Array | None] | None
    """Of `nees`, `nis` and `named`. They are needed only if the noise is not Gaussian."""
    cost: Float[Array, "*batch"] | None
    cost_spread: Float[Array, "*batch"] | None
    """The sum of the costs' squared distances from their mean."""
    left_out: tuple[Float[Array, "*batch time n"], PyTree, Steps | None] | None = None
    """If runs can diverge: the squared errors and the costs of those, and any `counts` of them."""
    counts: tuple[Steps, Steps] | None = None
    """If the runs do not all cover each step: those with a known truth, and those with readings."""


def of_one(
    scores: Scores, cost: Scalar | None, counted: Flag, lost: Flag | None, tails: bool
) -> Tally:
    squares = jax.tree.map(jnp.square, (scores.nees, scores.nis, scores.named)) if tails else None
    spread = None if cost is None else 0 * cost
    terms = scores, scores.error[:, :, None] * scores.error[:, None], squares, cost, spread
    terms = jax.tree.map(lambda array: jnp.where(counted, array, 0), terms)
    if lost is None:
        return Tally(counted.astype(jnp.int32), jnp.zeros((), jnp.int32), *terms)

    def if_lost(array: Array) -> Array:
        return jnp.where(lost, jnp.where(jnp.isnan(array), jnp.inf, array), 0)

    left_out = jax.tree.map(if_lost, (scores.error**2, cost, None))
    return Tally(counted.astype(jnp.int32), lost.astype(jnp.int32), *terms)._replace(
        left_out=left_out
    )


def with_claims(tally: Tally, claimed: Claimed) -> Tally:
    """The tally of runs that all made these claims."""

    def summed(array: Array) -> Array:
        runs = jnp.expand_dims(tally.runs, range(tally.runs.ndim, array.ndim))
        return jnp.where(runs > 0, array, 0) * runs

    return tally._replace(scores=tally.scores._replace(claimed=jax.tree.map(summed, claimed)))


def pooled(total: Sum, more: Tally) -> Sum:
    """A running tally with more runs in it."""
    if more.cost is not None and more.cost_spread is not None:
        # The spread between the two means is added to their own (Chan, Golub and LeVeque).
        first, second = (part.runs.astype(more.cost.dtype) for part in (total.value, more))
        gap = divide(total.value.cost, first) - divide(more.cost, second)
        between = gap**2 * first * divide(second, first + second)
        more = more._replace(cost_spread=more.cost_spread + between)
    return total.add(more)


def merged(parts: Tally) -> Tally:
    """One tally from those along the first axis."""

    def total(array: Array) -> Array:
        """The parts are alike, so their differences from the first add up with little round-off."""
        if not is_on_cpu():  # it adds in a tree, and each further operation is a launch
            return jnp.sum(array, axis=0, dtype=array.dtype)
        first = jnp.where(jnp.isfinite(array[0]), array[0], 0)
        return len(array) * first + jnp.sum(array - first[None], axis=0, dtype=array.dtype)

    whole = jax.tree.map(total, parts)
    if parts.cost is None or whole.cost_spread is None:
        return whole
    counts = parts.runs.astype(parts.cost.dtype)
    gaps = divide(parts.cost, counts) - divide(whole.cost, jnp.sum(counts, axis=0))[None]
    return whole._replace(cost_spread=whole.cost_spread + jnp.sum(counts * gaps**2, axis=0))
