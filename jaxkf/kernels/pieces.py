"""The loop over tiles along one axis, which writes each tile's results in place."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.kernels.loops import inlined, outlined

Place = Int[Array, ""] | int
"""Where a tile starts along an axis."""


class Tuning(NamedTuple):
    """How a CPU should compile the loop. None of it changes a result."""

    heavy: bool = False
    """Whether a tile runs inlined loops, which compile faster if this loop is not inlined too."""
    brief: bool = False
    """Whether they are so short that launching the rest would cost as much. The whole tile then
    becomes one function, which takes longer to compile."""


def read(array: Array, place: Place, size: int, axis: int) -> Array:
    """The `size` rows at a place."""
    return lax.dynamic_slice_in_dim(array, place, size, axis)


def fill(
    piece: Callable[[Place], PyTree], size: int, tile: int, axis: int, tuning: Tuning
) -> PyTree:
    """Join `piece(start)` along an axis. The last piece overlaps its neighbour: no padding."""
    if size <= tile:
        return piece(0)
    piece = jax.jit(piece)  # so that it is traced once, for its shapes and for the loop

    def write(k: Array, whole: PyTree) -> PyTree:
        def insert(array: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(array, part, start, axis)

        start = jnp.minimum(k * tile, size - tile).astype(int)
        marked = outlined(start) if tuning.heavy else start
        return jax.tree.map(
            insert, whole, inlined(piece, marked) if tuning.brief else piece(marked)
        )

    fillers = itertools.count()  # XLA would make one of two equal arrays a copy, on a single core

    def allocate(part: jax.ShapeDtypeStruct) -> Array:
        shape = (*part.shape[:axis], size, *part.shape[axis + 1 :])
        return jnp.full(shape, next(fillers), part.dtype)

    blank = jax.tree.map(allocate, jax.eval_shape(piece, jnp.zeros((), int)))
    return lax.fori_loop(0, (size + tile - 1) // tile, write, blank)
