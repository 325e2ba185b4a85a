"""How each of JAX's primitives gives an entry of its result from entries of its operands."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import elementary, indexing
from jaxkf.engine.fused.arrays import Cost, Value
from jaxkf.engine.fused.graph import BOOL, Graph, Node
from jaxkf.engine.fused.positions import (
    Index,
    Position,
    Shape,
    Where,
    as_index,
    as_node,
    clip,
    flatten,
    unflatten,
)
from jaxkf.engine.fused.scalars import Scalar, convert

Entry = Callable[[Where], Node]
# A rule takes the graph, the result's shape and type, the operands and the parameters. It gives the
# entries of the result, or of each result.
Rule = Callable[..., Entry | list[Entry]]


def _elementwise(name: str) -> Rule:
    def rule(graph: Graph, shape: Shape, dtype: np.dtype, *args: Value, **params: Any) -> Entry:
        extra = [params[elementary.PARAMETERS[name]]] if name in elementary.PARAMETERS else []
        entries = [stretched(arg, shape, range(len(arg.shape))) for arg in args]

        def at(where: Where) -> Node:
            if graph.in_c and name in elementary.IN_LIBRARY:
                return graph.apply(name, *(convert(graph, e(where), dtype) for e in entries))
            operands = [Scalar(graph, entry(where)) for entry in entries]
            return convert(graph, elementary.FUNCTIONS[name](*operands, *extra).node, dtype)

        return at

    return rule


def stretched(a: Value, shape: Shape, axes: Sequence[int]) -> Entry:
    """`a` broadcast to `shape`, in which its own axes are `axes`."""
    if a.shape == shape:
        return a.at
    sources = [None if size == 1 else axis for axis, size in zip(axes, a.shape, strict=True)]
    return lambda where: a.at(tuple([0 if axis is None else where[axis] for axis in sources]))


def _same(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, **_: Any) -> Entry:
    return a.at


def _broadcast(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, /, **params: Any) -> Entry:
    return stretched(a, shape, params["broadcast_dimensions"])


def _reshape(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, /, **params: Any) -> Entry:
    long = [axis for axis, size in enumerate(shape) if size != 1]
    if [shape[axis] for axis in long] == [size for size in a.shape if size != 1]:
        axes = iter(long)
        return stretched(a, shape, [0 if size == 1 else next(axes) for size in a.shape])
    return lambda where: a.at(unflatten(flatten(where, shape), a.shape))


def _transpose(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, /, **params: Any) -> Entry:
    axes = np.argsort(params["permutation"]).tolist()
    return lambda where: a.at(tuple([where[axis] for axis in axes]))


def _window(a: Value, starts: Sequence[Index], steps: Sequence[int] | None = None) -> Entry:
    moves = list(zip(starts, steps or [1] * len(starts), strict=True))
    return lambda where: a.at(tuple([i * k + s for i, (s, k) in zip(where, moves, strict=True)]))


def _slice(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, /, **params: Any) -> Entry:
    return _window(a, [int(start) for start in params["start_indices"]], params["strides"])


def _reverse(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, /, **params: Any) -> Entry:
    steps = [-1 if axis in params["dimensions"] else 1 for axis in range(len(shape))]
    return _window(a, [(size - 1) * (k < 0) for size, k in zip(shape, steps, strict=True)], steps)


def _corner(graph: Graph, starts: Sequence[Value], whole: Shape, part: Shape) -> list[Index]:
    return [
        clip(graph, as_index(graph, start.at(())), size - length)
        for start, size, length in zip(starts, whole, part, strict=True)
    ]


def _dynamic_slice(
    graph: Graph, shape: Shape, dtype: np.dtype, a: Value, *starts: Value, **_: Any
) -> Entry:
    corner = _corner(graph, starts, a.shape, shape)
    moving = [(k, start) for k, start in enumerate(corner) if isinstance(start, Position)]
    if len(moving) != 1 or not a.is_small or a.shape[moving[0][0]] > limits.CHOSEN_ROWS:
        return _window(a, corner)
    ((axis, start),) = moving
    if not start.node.varying:
        return _window(a, corner)

    def at(where: Where) -> Node:
        places = (
            [*corner[:axis], k, *corner[axis + 1 :]] for k in range(a.shape[axis] - shape[axis] + 1)
        )
        cases = (Scalar(graph, _window(a, place)(where)) for place in places)
        return elementary.FUNCTIONS["select_n"](Scalar(graph, as_node(graph, start)), *cases).node

    return at


def _overlay(
    graph: Graph, part: Value, corner: Sequence[Index], whole: Shape, rest: Entry
) -> Entry:
    """`part` with its first entry at `corner` of an array whose other entries are `rest`."""

    def at(where: Where) -> Node:
        inside, own = graph.constant(True, BOOL), []
        for index, start, size, full in zip(where, corner, part.shape, whole, strict=True):
            index = index + start * -1
            if isinstance(index, Position) and (size != full or start != 0):
                index, wanted = clip(graph, index, size - 1), as_node(graph, index)
                inside = graph.apply(
                    "and", inside, graph.apply("eq", as_node(graph, index), wanted)
                )
            elif not isinstance(index, Position) and not 0 <= index < size:
                return rest(where)
            own.append(index)
        if inside.op == "constant":
            return part.at(tuple(own))
        return graph.apply("select", inside, part.at(tuple(own)), rest(where))

    return at if part.size else rest


def _dynamic_update(
    graph: Graph, shape: Shape, dtype: np.dtype, a: Value, part: Value, *starts: Value, **_: Any
) -> Entry:
    return _overlay(graph, part, _corner(graph, starts, shape, part.shape), shape, a.at)


def _pad(
    graph: Graph, shape: Shape, dtype: np.dtype, a: Value, fill: Value, **params: Any
) -> Entry:
    corner = [int(low) for low, _, _ in params["padding_config"]]
    steps = [int(gap) + 1 for _, _, gap in params["padding_config"]]

    def spaced(where: Where) -> Node:
        pairs = [(i, 0) if k == 1 else divmod(i, k) for i, k in zip(where, steps, strict=True)]
        entry = Scalar(graph, a.at(tuple([index for index, _ in pairs])))
        for _, rest in pairs:
            is_entry = Scalar(graph, as_node(graph, rest)).equals(0)
            entry = entry.where(is_entry, Scalar(graph, fill.at(())))
        return entry.node

    wider = tuple(max(0, (size - 1) * k + 1) for size, k in zip(a.shape, steps, strict=True))
    return _overlay(
        graph, Value(wider, dtype, a.varying, spaced), corner, shape, lambda _: fill.at(())
    )


def _tile(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, /, **_: Any) -> Entry:
    return lambda where: a.at(tuple([divmod(i, k)[1] for i, k in zip(where, a.shape, strict=True)]))


def _concatenate(
    graph: Graph, shape: Shape, dtype: np.dtype, *parts: Value, **params: Any
) -> Entry:
    axis, zero = params["dimension"], graph.constant(0, dtype)
    starts = itertools.accumulate((part.shape[axis] for part in parts), initial=0)
    at: Entry = lambda _: zero  # noqa: E731
    for part, start in zip(parts, starts, strict=False):
        at = _overlay(graph, part, [start * (k == axis) for k in range(len(shape))], shape, at)
    return at


def stack(graph: Graph, shape: Shape, dtype: np.dtype, *parts: Value, axis: int) -> Entry:
    thin = (*shape[:axis], 1, *shape[axis + 1 :])
    slices = (Value(thin, dtype, a.varying, _reshape(graph, thin, dtype, a)) for a in parts)
    return _concatenate(graph, shape, dtype, *slices, dimension=axis)


def _unstack(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, *, axis: int) -> list[Entry]:
    return [row(a, number, axis) for number in range(a.shape[axis])]


def row(a: Value, index: Index, axis: int = 0) -> Entry:
    return lambda where: a.at((*where[:axis], index, *where[axis:]))


def _split(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, **params: Any) -> list[Entry]:
    starts = itertools.accumulate(map(int, params["sizes"][:-1]), initial=0)
    axes = range(len(shape))
    return [_window(a, [start * (k == params["axis"]) for k in axes]) for start in starts]


def _iota(graph: Graph, shape: Shape, dtype: np.dtype, /, **params: Any) -> Entry:
    return lambda where: convert(graph, as_node(graph, where[params["dimension"]]), dtype)


def _platform(graph: Graph, shape: Shape, dtype: np.dtype, *, platforms: Sequence[Any]) -> Entry:
    """A kernel takes the branch of `lax.platform_dependent` that serves any platform."""
    return lambda where: graph.constant(platforms.index(None), dtype)


def _empty(graph: Graph, shape: Shape, dtype: np.dtype, /, **_: Any) -> Entry:
    return lambda where: graph.constant(0, dtype)


# These only say which entry to read, so they cost what their operands do.
VIEWS: dict[str, Rule] = {
    **dict.fromkeys(("copy", "stop_gradient"), _same),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "slice": _slice,
    "rev": _reverse,
    "tile": _tile,
    "dynamic_slice": _dynamic_slice,
    "unstack": _unstack,
    "split": _split,
    "iota": _iota,
    "platform_index": _platform,
    **dict.fromkeys(("empty", "empty2"), _empty),
}
FORMULAS: dict[str, Rule] = {
    **{name: _elementwise(name) for name in elementary.FUNCTIONS},
    **indexing.SCATTERS,
    "gather": indexing.gather,
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": stack,
}


def cost_of(name: str, operands: Sequence[Value]) -> Cost:
    costs = (operand.cost for operand in operands)
    return max(costs, default=Cost.FREE) if name in VIEWS else Cost.FORMULA
