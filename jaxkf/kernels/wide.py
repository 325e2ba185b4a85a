"""Matrix products with half as many digits again as the working precision, on any device."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.kernels.algebra import Matrix, transpose


class Wide(NamedTuple):
    """The matrix `head + tail`. Heads have so few digits that their products are exact."""

    head: Matrix
    tail: Matrix


def truncate(a: Array, bits: int) -> Array:
    """Keep the leading `bits` binary digits of each number. One digit leaves a power of two."""
    info = jnp.finfo(a.dtype)
    dropped = int(info.nmant) + 1 - bits
    pattern = lax.bitcast_convert_type(a, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type((pattern >> dropped) << dropped, a.dtype)


def widen(a: Matrix) -> Wide:
    head = truncate(a, (int(jnp.finfo(a.dtype).nmant) + 1) // 2)
    return Wide(head, a - head)


def wide_matmul(a: Wide, b: Wide) -> Wide:
    """`a b`, summed with Knuth's error-free addition, which fused multiply-adds cannot upset."""

    def add(carry: tuple[Matrix, Matrix], factors: tuple[Wide, Wide]) -> tuple[tuple, None]:
        (old, error), (column, row) = carry, factors
        head, tail = column.head[:, None], column.tail[:, None]
        term = head * row.head[None]
        new = old + term
        added = new - old
        lost = (old - (new - added)) + (term - added)
        return (
            new,
            error + lost + head * row.tail[None] + tail * (row.head + row.tail)[None],
        ), None

    zero = jnp.zeros((len(a.head), *b.head.shape[1:]), b.head.dtype)
    (result, error), _ = lax.scan(add, (zero, zero), (Wide(*map(transpose, a)), b))
    head, tail = widen(result)
    return Wide(head, tail + error)
