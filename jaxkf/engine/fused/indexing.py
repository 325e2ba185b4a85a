"""Reading and writing at arrays of indices: `gather` and `scatter`."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxkf.engine.fused import positions
from jaxkf.engine.fused.arrays import Value
from jaxkf.engine.fused.graph import BOOL, Graph, Node
from jaxkf.engine.fused.positions import Index, Shape, Where
from jaxkf.engine.fused.scalars import Scalar


def _locator(
    graph: Graph, whole: Shape, indices: Value, numbers: Sequence[Sequence[int]], sizes: Shape
) -> Callable[[Where], tuple[list[Index], Scalar]]:
    """From an entry of the windows to its place in the whole array, and whether its window fits.

    A window that does not fit is moved until it does. `sizes` are those of a window.
    """
    inside, collapsed, indexed, batched, index_batched = numbers
    spanned = [axis for axis in range(len(whole)) if axis not in (*collapsed, *batched)]

    def locate(where: Where) -> tuple[list[Index], Scalar]:
        which = [index for axis, index in enumerate(where) if axis not in inside]
        place, fits = list[Index]([0] * len(whole)), Scalar(graph, graph.constant(True, BOOL))
        for k, axis in enumerate(indexed):
            index = positions.as_index(graph, indices.at((*which, k)))
            start = Scalar(graph, positions.as_node(graph, index))
            last = whole[axis] - sizes[axis]
            fits &= (start >= 0) & (start <= last)
            place[axis] = positions.clip(graph, index, last)
        for axis, source in zip(batched, index_batched, strict=True):
            place[axis] = which[source]
        for axis, source in zip(spanned, inside, strict=True):
            place[axis] += where[source]
        return place, fits

    return locate


def gather(
    graph: Graph, shape: Shape, dtype: np.dtype, a: Value, indices: Value, **params: Any
) -> Callable[[Where], Node]:
    locate = _locator(graph, a.shape, indices, params["dimension_numbers"], params["slice_sizes"])

    def at(where: Where) -> Node:
        place, fits = locate(where)
        entry = Scalar(graph, a.at(tuple(place)))
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            entry = entry.where(fits, params["fill_value"])
        return entry.node

    return at


def scatter(
    combine: Callable[[Scalar, Scalar], Scalar],
    graph: Graph,
    shape: Shape,
    dtype: np.dtype,
    a: Value,
    indices: Value,
    updates: Value,
    **params: Any,
) -> Callable[[Where], Node]:
    """Each entry looks at every update, so this is for small arrays."""
    inside, inserted, _, batched, _ = numbers = params["dimension_numbers"]
    spans = (updates.shape[axis] for axis in inside)
    sizes = tuple(1 if axis in (*inserted, *batched) else next(spans) for axis in range(len(shape)))
    locate = _locator(graph, shape, indices, numbers, sizes)

    def at(where: Where) -> Node:
        entry = Scalar(graph, a.at(where))
        for source in positions.indices(updates.shape):
            place, fits = locate(source)
            own, other = ([positions.as_node(graph, k) for k in each] for each in (where, place))
            tests = (
                Scalar(graph, graph.apply("eq", i, j)) for i, j in zip(own, other, strict=True)
            )
            hits = functools.reduce(
                operator.and_, tests, fits | (params["mode"] == lax.GatherScatterMode.CLIP)
            )
            entry = combine(entry, Scalar(graph, updates.at(source))).where(hits, entry)
        return entry.node

    return at


SCATTERS = {
    "scatter": functools.partial(scatter, lambda old, new: new),
    "scatter-add": functools.partial(scatter, operator.add),
    "scatter-sub": functools.partial(scatter, operator.sub),
    "scatter-mul": functools.partial(scatter, operator.mul),
}
