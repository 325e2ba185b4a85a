"""Matrix products with half as many digits again as the working precision, on any device."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import Matrix, Vector, outer


class Split(NamedTuple):
    """The matrix `head + tail`. Heads have so few digits that their products are exact."""

    head: Matrix
    tail: Matrix

    @property
    def T(self) -> "Split":
        return Split(self.head.T, self.tail.T)


def truncate(a: Array, bits: int) -> Array:
    """Keep the leading `bits` binary digits of each number. One digit leaves a power of two."""
    info = jnp.finfo(a.dtype)
    pattern = lax.bitcast_convert_type(a, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(pattern & -(1 << int(info.nmant) + 1 - bits), a.dtype)


def split(a: Matrix) -> Split:
    head = truncate(a, (int(jnp.finfo(a.dtype).nmant) + 1) // 2)
    return Split(head, a - head)


def compensated_product(a: Split, b: Split) -> Split:
    """`a b`, summed with Knuth's error-free addition, which fused multiply-adds cannot upset."""

    def add(carry: tuple[Matrix, Matrix], factors: tuple[Vector, ...]) -> tuple[tuple, None]:
        (old, error), (left, left_tail, right, right_tail) = carry, factors
        term = outer(left, right)
        new = old + term
        added = new - old
        lost = (old - (new - added)) + (term - added)
        small = outer(left, right_tail) + outer(left_tail, right + right_tail)
        return (new, error + lost + small), None

    zero = jnp.zeros((len(a.head), b.head.shape[1]), b.head.dtype)
    (result, error), _ = lax.scan(add, (zero, zero), (*a.T, *b))
    head, tail = split(result)
    return Split(head, tail + error)
