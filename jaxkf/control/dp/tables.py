"""One Markov decision problem with finite sets of states and actions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxkf.control.dp.bellman import Values
from jaxkf.linalg.matrices import epsilon

# Rows up to this length are summed in place, which spares a batch many tiny matrix products.
SHORT_ROW = 64


class Successors(NamedTuple):
    """Sparse transitions: action `a` leads from `s` to `states[s, a, j]` with probability
    `probabilities[s, a, j]`.

    Both are `(..., S, A, J)`. A state may be listed twice. Pad short lists with probability zero.
    """

    states: Any
    probabilities: Any


class Table(NamedTuple):
    """The rows `(S, A)` of a problem, or `(S,)` once the actions have been chosen."""

    probabilities: Float[Array, "*rows J"]
    successors: Int[Array, "*rows J"] | None
    costs: Float[Array, "*rows"]
    sums: Float[Array, "*rows"]
    """Of each row. Dividing by them removes the round-off that the error bounds cannot allow."""

    def expect(self, value: Values) -> Float[Array, "*rows"]:
        """The mean of `value` at the next state."""
        if self.successors is not None:
            terms = self.probabilities * value.at[self.successors].get(
                mode="clip", wrap_negative_indices=False
            )
            return jnp.sum(terms, axis=-1) / self.sums
        if len(value) <= SHORT_ROW:
            terms = self.probabilities * jnp.expand_dims(value, range(self.costs.ndim))
            return jnp.sum(terms, axis=-1) / self.sums
        rows = self.probabilities.reshape(-1, len(value))
        mean = jnp.matmul(rows, value, precision=lax.Precision.HIGHEST)
        return mean.reshape(self.sums.shape) / self.sums

    def totals(self, value: Values, discount: Array | float) -> Float[Array, "*rows"]:
        """The cost of each row now plus the discounted `value` after it."""
        total = self.costs + discount * self.expect(value)
        return jnp.where(jnp.isposinf(self.costs), jnp.inf, total)

    def choose(self, actions: Int[Array, " S"]) -> "Table":
        """The Markov chain under a policy."""
        states = jnp.arange(len(actions))
        chosen: Any = (None if part is None else part[states, actions] for part in self)
        return Table(*chosen)

    def matrix(self) -> Float[Array, "S S"]:
        """The transition matrix of a chain."""
        rows = self.probabilities / self.sums[:, None]
        if self.successors is None:
            return rows
        empty = jnp.zeros((len(rows), len(rows)), rows.dtype)
        return empty.at[jnp.arange(len(rows))[:, None], self.successors].add(rows)


def make_table(
    probabilities: Array, successors: Array | None, costs: Array
) -> tuple[Table, Bool[Array, ""]]:
    """A table, and whether all of its allowed rows are distributions with a cost."""
    # Two plain reductions: masking the rows first would make XLA copy the whole table.
    rows = lax.stop_gradient(probabilities)
    sums, usable = jnp.sum(rows, axis=-1), jnp.min(rows, axis=-1) >= 0
    if successors is not None:
        usable &= jnp.all((rows == 0) | ((successors >= 0) & (successors < len(costs))), axis=-1)
    forbidden = jnp.isposinf(costs)
    good = usable & jnp.isfinite(costs) & (jnp.abs(sums - 1) <= row_tolerance(sums))
    table = Table(probabilities, successors, costs, jnp.where(forbidden, 1, sums))
    return table, jnp.all(forbidden | good)


def row_tolerance(array: Any) -> float:
    """How far from one a sum of probabilities may be. Those made in float32 pass in float64."""
    return max(epsilon(array) ** 0.5, 1e-6)


def best(totals: Float[Array, "S A"]) -> tuple[Values, Int[Array, " S"]]:
    """The least entry of each row, and the first action that attains it."""
    return jnp.min(totals, axis=-1), jnp.argmin(totals, axis=-1).astype(jnp.int32)
