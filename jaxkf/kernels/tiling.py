"""Work through a broadcast batch in tiles, with the batch axes moved last."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.engine.stacks import Stack, batch_shape, map_stacks
from jaxkf.kernels.pieces import Place, Tuning, fill, read

_UNTUNED = Tuning()


def map_tiles(
    function: Callable[[PyTree], PyTree],
    stacks: PyTree[Stack],
    tile: int,
    tuning: Tuning = _UNTUNED,
) -> PyTree:
    """Apply `function` to at most `tile` members at a time.

    It takes and returns arrays `(*core, 1, members)`. The results are `(*batch, *core)`.
    """
    return map_shared_tiles(function, lambda done, _: done, stacks, None, (tile, tile), tuning)


def map_shared_tiles(
    prepare: Callable[[PyTree], PyTree],
    finish: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree[Stack],
    own: PyTree[Stack],
    tile: tuple[int, int],
    tuning: Tuning = _UNTUNED,
) -> PyTree:
    """Compute `finish(prepare(shared), own)` for a batch, without repeating `prepare`.

    The batch axes along which `shared` varies are flattened into models, the others into series.
    `prepare` sees arrays `(*core, 1, models)`; `finish` sees and returns `(*core, series, models)`,
    or `(*core, 1, series)` for a single model.
    `tile` is the most models and the most members worked on at once. Results are `(*batch, *core)`
    and are written in place, so the memory beyond them is that of one tile.
    """
    batch = batch_shape((shared, own))
    if 0 in batch:
        raise ValueError(f"The batch is empty: the arguments broadcast to the shape {batch}.")
    varying = jnp.broadcast_shapes(batch_shape(shared), (1,) * len(batch))
    model_axes = [axis for axis, size in enumerate(varying) if size != 1]
    series_axes = [axis for axis, size in enumerate(varying) if size == 1]
    groups = (model_axes, series_axes)
    models, series = (math.prod(batch[axis] for axis in axes) for axes in groups)
    width = _even_tile(models, min(tile))
    height = _even_tile(series, max(1, tile[1] // width))
    shared, own = map_stacks(lambda stack: _flatten(stack, batch, groups), (shared, own))

    def cut(tree: PyTree, corner: tuple[Place, Place], rows: int) -> PyTree:
        return jax.tree.map(lambda array: _cut(array, corner, (width, rows)), tree)

    def turn(tree: PyTree) -> PyTree:
        """One model's series go on the last axis, since XLA may vectorize along no other."""
        return tree if width > 1 else jax.tree.map(lambda array: array.mT, tree)

    def model_tile(model: Place) -> PyTree:
        prepared = prepare(cut(shared, (model, 0), 1))

        def series_tile(first: Place) -> PyTree:
            result = turn(finish(prepared, turn(cut(own, (model, first), height))))
            return jax.tree.map(lambda array: _lanes_first(array, (height, width)), result)

        return fill(series_tile, series, height, 1, tuning)

    def restore(array: Array) -> Array:
        order = model_axes + series_axes
        array = array.reshape(*(batch[axis] for axis in order), *array.shape[2:])
        return jnp.moveaxis(array, range(len(order)), order)

    return jax.tree.map(restore, fill(model_tile, models, width, 0, tuning))


def _even_tile(size: int, most: int) -> int:
    """The tile that covers `size` in as few pieces as `most` does, with little overlap."""
    if size <= most:
        return max(size, 1)
    even = math.ceil(size / math.ceil(size / most))
    return min(most, 8 * math.ceil(even / 8))


def _flatten(stack: Stack, batch: tuple[int, ...], groups: tuple[list[int], list[int]]) -> Array:
    """Reshape to `(models or 1, series or 1, *core)`."""
    shape = list(jnp.broadcast_shapes(stack.batch_shape, (1,) * len(batch)))
    for axes in groups:
        if any(shape[axis] != 1 for axis in axes):
            shape = [batch[axis] if axis in axes else size for axis, size in enumerate(shape)]
    array = jnp.broadcast_to(stack.value, (*shape, *stack.core_shape))
    array = jnp.moveaxis(array, groups[0] + groups[1], range(len(batch)))
    sizes = (math.prod(shape[axis] for axis in axes) for axes in groups)
    return array.reshape(*sizes, *stack.core_shape)


def _cut(array: Array, corner: tuple[Place, Place], sizes: tuple[int, int]) -> Array:
    for axis, (start, size) in enumerate(zip(corner, sizes, strict=True)):
        if array.shape[axis] > size:
            array = read(array, start, size, axis)
    array = jnp.moveaxis(array, (0, 1), (-1, -2))
    return jnp.broadcast_to(array, (*array.shape[:-2], *reversed(sizes)))


def _lanes_first(array: Array, lanes: tuple[int, int]) -> Array:
    return jnp.moveaxis(jnp.broadcast_to(array, (*array.shape[:-2], *lanes)), (-1, -2), (0, 1))
