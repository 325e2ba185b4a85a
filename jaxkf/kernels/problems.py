"""Apply a function that is written for one problem to a broadcast batch of them."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.engine.stacks import Stack, batch_shape, map_stacks
from jaxkf.kernels import platform

_CPU_CACHE_BYTES = 2**21


def tile_size(bytes_per_member: int) -> int:
    """How many members to work on at once: a cache full on a CPU, all that fit on a GPU."""
    device = platform.current()
    budget = _CPU_CACHE_BYTES if device == platform.CPU else device.tile_bytes
    return max(1, budget // max(1, bytes_per_member))


def map_problems(function: Callable[[PyTree], PyTree], stacks: PyTree[Stack], tile: int) -> PyTree:
    """Call `function` on each member, `tile` at a time. The results are `(*batch, *core)`.

    Unlike `map_tiles`, this suits large members: what they share is never copied.
    """
    batch = batch_shape(stacks)
    if not batch:
        return function(map_stacks(lambda stack: stack.value, stacks))

    def member(index: Array) -> PyTree:
        position = jnp.unravel_index(index, tuple(max(size, 1) for size in batch))
        return function(map_stacks(lambda stack: _member(stack, position), stacks))

    results = map_indices(member, math.prod(batch), tile)
    return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), results)


def map_indices(function: Callable[[Array], PyTree], count: int, tile: int) -> PyTree:
    """Stack `function(i)` for `i < count`, computing `tile` of them at a time."""
    if count <= tile:
        return jax.vmap(function)(jnp.arange(count))
    if tile == 1:
        return lax.map(function, jnp.arange(count))
    tiles = math.ceil(count / tile)
    # The last index is repeated to fill the last tile, so that only one shape is compiled.
    indices = jnp.minimum(jnp.arange(tiles * math.ceil(count / tiles)), count - 1)
    results = lax.map(jax.vmap(function), indices.reshape(tiles, -1))
    return jax.tree.map(lambda a: a.reshape(indices.size, *a.shape[2:])[:count], results)


def _member(stack: Stack, position: tuple[Array, ...]) -> Array:
    sizes = stack.batch_shape
    if 0 in sizes:
        return jnp.zeros(stack.core_shape, stack.value.dtype)
    own = zip(position[len(position) - len(sizes) :], sizes, strict=True)
    return stack.value[tuple(0 if size == 1 else index for index, size in own)]
