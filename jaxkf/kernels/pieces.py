"""The loop over tiles along one axis, which writes each tile's results in place."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.kernels.loops import inlined, outlined

Place = Int[Array, ""] | Int[Array, " rows"] | int
"""Where a tile starts along an axis, or else a list of its rows."""


class Tuning(NamedTuple):
    """How a CPU should compile the loop. None of it changes a result."""

    heavy: bool = False
    """Whether a tile runs inlined loops, which compile faster if this loop is not inlined too."""
    brief: bool = False
    """Whether they are so short that launching the rest would cost as much. The whole tile then
    becomes one function, which takes longer to compile."""
    staged: bool = False
    """Whether to move the axis of many series last in two moves, if a step has few numbers."""


def read(array: Array, place: Place, size: int, axis: int) -> Array:
    """The `size` rows at a place."""
    if jnp.ndim(place):
        return jnp.take(array, place, axis, mode="clip")
    return lax.dynamic_slice_in_dim(array, place, size, axis)


def fill(
    piece: Callable[[Place], PyTree], size: int, tile: int, axis: int, tuning: Tuning
) -> PyTree:
    """Join `piece(start)` along an axis. The last piece overlaps its neighbour: no padding."""
    return piece(0) if size <= tile else _fill_first(piece, size, size, tile, axis, tuning)


def fill_wanted(
    piece: Callable[[Place], PyTree], wanted: Bool[Array, " size"], tile: int, tuning: Tuning
) -> PyTree:
    """The same along the first axis, from as few pieces as hold the `wanted` rows.

    The other rows of the results are arbitrary. It cannot be differentiated.
    """
    size = len(wanted)
    if size <= tile:
        return piece(0)
    rows, ranks = jnp.flatnonzero(wanted, size=size), jnp.cumsum(wanted)
    packed = _fill_first(lambda k: piece(read(rows, k, tile, 0)), ranks[-1], size, tile, 0, tuning)
    return jax.tree.map(lambda array: read(array, ranks - 1, size, 0), packed)


def _fill_first(
    piece: Callable[[Place], PyTree],
    count: Int[Array, ""] | int,
    size: int,
    tile: int,
    axis: int,
    tuning: Tuning,
) -> PyTree:
    """Arrays of `size` rows, of which at least the first `count` are filled."""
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
    return lax.fori_loop(0, (count + tile - 1) // tile, write, blank)
