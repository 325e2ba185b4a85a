"""Running sums that stay accurate over millions of terms (Kahan's summation)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


class Sum(NamedTuple):
    """A tree of sums, with what round-off has left out of them. In float64 that is negligible."""

    value: PyTree
    remainder: PyTree | None

    @classmethod
    def empty(cls, like: PyTree) -> "Sum":
        zero = jax.tree.map(lambda array: jnp.zeros(array.shape, array.dtype), like)
        is_short = any(array.dtype == jnp.float32 for array in jax.tree.leaves(zero))
        return cls(zero, zero if is_short else None)

    @classmethod
    def of(cls, value: PyTree) -> "Sum":
        return cls.empty(value)._replace(value=value)

    @property
    def rest(self) -> PyTree:
        """What `value` lacks, as an array."""
        return jnp.zeros_like(self.value) if self.remainder is None else self.remainder

    def add(self, terms: PyTree) -> "Sum":
        if self.remainder is None:
            return Sum(jax.tree.map(jnp.add, self.value, terms), None)
        terms = jax.tree.map(jnp.add, terms, self.remainder)
        value = jax.tree.map(jnp.add, self.value, terms)
        return Sum(value, jax.tree.map(_remainder, self.value, terms, value))


def two_sum(a: Array, b: Array) -> Sum:
    """The rounded sum, and exactly what that lacks, whichever term is the larger (Knuth)."""
    total = a + b
    part = total - a
    return Sum(total, lax.stop_gradient((a - (total - part)) + (b - part)))


def _remainder(old: Array, term: Array, new: Array) -> Array:
    return lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - old), 0))
