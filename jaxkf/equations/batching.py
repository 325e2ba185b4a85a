"""Run an iteration written for lanes on a broadcast batch of equations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.engine.stacks import Stack, is_stack
from jaxkf.engine.transforms import call_batched
from jaxkf.kernels.algebra import UNROLL_LIMIT, Matrix
from jaxkf.kernels.loops import Style
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.tiling import map_tiles

# About how many matrices an iteration holds for each equation.
_WORKING_MATRICES = 32


def in_tiles(
    function: Callable[[PyTree], PyTree],
    stacks: PyTree[Stack],
    platform: Platform,
) -> PyTree:
    """Apply `function` tile by tile, so that a hard equation holds up only its own tile."""
    leaves = jax.tree.leaves(stacks, is_leaf=is_stack)
    size = max(max(stack.core_shape[-2:]) for stack in leaves if stack.core > 1)
    memory = _WORKING_MATRICES * size**2 * leaves[0].value.dtype.itemsize
    tile = platform.tile(size, memory, memory)[0]

    def kernel(stacks: PyTree[Stack], is_differentiated: bool) -> PyTree:
        style = platform.style(is_differentiated) if size <= UNROLL_LIMIT else Style.PLAIN
        return map_tiles(lambda lanes: style.call(function, lanes), stacks, tile)

    return call_batched(kernel, stacks)


def to_lanes(array: Array) -> Matrix:
    return jnp.moveaxis(array, (-2, -1), (0, 1))


def from_lanes(matrix: Matrix) -> Array:
    return jnp.moveaxis(matrix, (0, 1), (-2, -1))


def lanes_like(array: Array, other: Array) -> Matrix:
    """`array` with the batch axes of `other`, moved last."""
    return to_lanes(jnp.broadcast_to(array, (*other.shape[:-2], *array.shape[-2:])))
