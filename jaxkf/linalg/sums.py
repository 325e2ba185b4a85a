"""Running sums that stay accurate over millions of terms (Kahan's summation)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


class Sum(NamedTuple):
    """A tree of sums, with the round-off that they have shed. In float64 it is negligible."""

    value: PyTree
    shed: PyTree | None

    @classmethod
    def empty(cls, like: PyTree) -> "Sum":
        zero = jax.tree.map(lambda array: jnp.zeros(array.shape, array.dtype), like)
        is_short = any(array.dtype == jnp.float32 for array in jax.tree.leaves(zero))
        return cls(zero, zero if is_short else None)

    def add(self, terms: PyTree) -> "Sum":
        if self.shed is None:
            return Sum(jax.tree.map(jnp.add, self.value, terms), None)
        terms = jax.tree.map(jnp.add, terms, self.shed)
        value = jax.tree.map(jnp.add, self.value, terms)
        return Sum(value, jax.tree.map(_shed, self.value, terms, value))


def _shed(old: Array, term: Array, new: Array) -> Array:
    return lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - old), 0))
