"""How each of JAX's primitives gives an entry of its result from entries of its operands."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxkf.engine.fused import elementary
from jaxkf.engine.fused.arrays import (
    Cost,
    Index,
    Position,
    Shape,
    Value,
    Where,
    as_index,
    as_node,
    clip,
    flatten,
)
from jaxkf.engine.fused.graph import BOOL, COMPARISONS, Graph, Node, Unservable

Entry = Callable[[Where], Node]
# A rule takes the graph, the result's shape and type, the operands and the parameters. It gives the
# entries of the result, or of each result.
Rule = Callable[..., Entry | list[Entry]]


def extreme(op: str, graph: Graph, a: Node, b: Node) -> Node:
    """The larger (`op` is "gt") or the smaller ("lt") of two numbers. NaN wins."""
    if a.dtype == BOOL:
        return graph.apply("or" if op == "gt" else "and", a, b)
    first = graph.apply(op, a, b)
    if a.dtype.kind == "f":
        first = graph.apply("or", first, graph.apply("ne", a, a))
    return graph.apply("select", first, a, b)


def convert(graph: Graph, a: Node, dtype: np.dtype) -> Node:
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return graph.apply("ne", a, graph.constant(0, a.dtype))
    return graph.apply("convert", a, dtype=dtype)


def _divide(op: str, graph: Graph, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f" and op == "rem":
        raise Unservable("it has no rule for the remainder of floating-point numbers")
    if a.dtype.kind != "f" and not (b.op == "constant" and b.data > 0):
        raise Unservable("it divides integers only by positive constants")
    return graph.apply(op, a, b)


def _power(graph: Graph, a: Node, *, y: int) -> Node:
    if y < 0:
        return graph.apply("div", graph.constant(1, a.dtype), _power(graph, a, y=-y))
    if y < 2:
        return a if y else graph.constant(1, a.dtype)
    half = _power(graph, a, y=y // 2)
    return graph.apply("mul", graph.apply("mul", half, half), _power(graph, a, y=y % 2))


def _select(graph: Graph, which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return graph.apply("select", which, cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        reached = graph.apply("ge", which, graph.constant(number, which.dtype))
        result = graph.apply("select", reached, case, result)
    return result


def _not(graph: Graph, a: Node) -> Node:
    return graph.apply("xor", a, graph.constant(-1, a.dtype))


def _is_finite(graph: Graph, a: Node) -> Node:
    return graph.apply("lt", graph.apply("abs", a), graph.constant(math.inf, a.dtype))


def _native(op: str) -> Callable[..., Node]:
    return lambda graph, *args: graph.apply(op, *args)


_NATIVE = {"add", "sub", "mul", "neg", "abs", "sqrt", "and", "or", "xor"} | COMPARISONS
_SCALAR: dict[str, Callable[..., Node]] = {
    **{op: _native(op) for op in _NATIVE},
    "add_any": _native("add"),
    "div": functools.partial(_divide, "div"),
    "rem": functools.partial(_divide, "rem"),
    "max": functools.partial(extreme, "gt"),
    "min": functools.partial(extreme, "lt"),
    "clamp": lambda graph, low, a, high: extreme("lt", graph, extreme("gt", graph, a, low), high),
    "square": functools.partial(_power, y=2),
    "integer_pow": _power,
    "not": _not,
    "is_finite": _is_finite,
    "select_n": _select,
    "log": elementary.log,
    "convert_element_type": lambda graph, a: a,
}


def _elementwise(name: str) -> Rule:
    def rule(graph: Graph, shape: Shape, dtype: np.dtype, *args: Value, **params: Any) -> Entry:
        function = functools.partial(_SCALAR[name], graph)
        if name == "integer_pow":
            function = functools.partial(function, y=params["y"])
        entries = [stretched(arg, shape, range(len(arg.shape))) for arg in args]
        return lambda where: convert(graph, function(*[at(where) for at in entries]), dtype)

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
    if params.get("new_sizes") is not None and params["dimensions"] is not None:
        raise Unservable("it has no rule for a reshape that also transposes")
    long = [axis for axis, size in enumerate(shape) if size != 1]
    if [shape[axis] for axis in long] == [size for size in a.shape if size != 1]:
        axes = iter(long)
        return stretched(a, shape, [0 if size == 1 else next(axes) for size in a.shape])
    return lambda where: a.at(unflatten(flatten(where, shape), a.shape))


def unflatten(flat: Index, shape: Shape) -> Where:
    where = list[Index]()
    for size in shape[:0:-1]:
        flat, rest = divmod(flat, size)
        where.append(rest)
    return (flat, *where[::-1])[: len(shape)]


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
    return _window(a, _corner(graph, starts, a.shape, shape))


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
    if any(interior for _, _, interior in params["padding_config"]):
        raise Unservable("it has no rule for padding between entries")
    corner = [int(low) for low, _, _ in params["padding_config"]]
    return _overlay(graph, a, corner, shape, lambda _: fill.at(()))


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
    "dynamic_slice": _dynamic_slice,
    "unstack": _unstack,
    "split": _split,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), _empty),
}
FORMULAS: dict[str, Rule] = {
    **{name: _elementwise(name) for name in _SCALAR},
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": stack,
}


def cost_of(name: str, operands: Sequence[Value]) -> Cost:
    costs = (operand.cost for operand in operands)
    return max(costs, default=Cost.FREE) if name in VIEWS else Cost.FORMULA
