"""Indices into arrays, which are known when compiling or only at run time, and counted loops."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxkf.engine.fused.graph import INDEX, Graph, Node
from jaxkf.engine.fused.scalars import convert

WORD = np.dtype(np.uint32)


@dataclasses.dataclass(frozen=True, slots=True)
class Position:
    """An index that is known only at run time: `node + offset`."""

    graph: Graph
    node: Node
    offset: int = 0
    part_of: "tuple[Position, int, int] | None" = dataclasses.field(default=None, compare=False)
    """If it came from `divmod`: the dividend, the divisor, and which of the two results it is."""

    def __add__(self, other: "Index") -> "Position":
        if isinstance(other, Position):
            total = self.graph.apply("add", self.node, other.node)
            return Position(self.graph, total, self.offset + other.offset)
        return Position(self.graph, self.node, self.offset + other)

    __radd__ = __add__

    def __mul__(self, factor: int) -> "Position":
        scaled = self.graph.apply("mul", self.node, self.graph.constant(factor, INDEX))
        return Position(self.graph, scaled, self.offset * factor)

    def __divmod__(self, divisor: int) -> tuple["Index", "Index"]:
        args: tuple[Node, ...] = as_node(self.graph, self), self.graph.constant(divisor, INDEX)
        if self.graph.on_gpu:  # where long numbers take five times the work
            args = tuple(self.graph.apply("convert", arg, dtype=WORD) for arg in args)
        quotient, rest = (self.graph.apply(op, *args) for op in ("div", "rem"))
        nodes = (convert(self.graph, node, INDEX) for node in (quotient, rest))
        first, second = (
            Position(self.graph, n, 0, (self, divisor, k)) for k, n in enumerate(nodes)
        )
        return first, second


Index = int | Position
Where = tuple[Index, ...]
Shape = tuple[int, ...]


def indices(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def flatten(where: Where, shape: Shape) -> Index:
    match where:
        case *lead, Position(part_of=(whole, divisor, 0)), Position(part_of=rest):
            if rest == (whole, divisor, 1) and divisor == shape[-1]:
                return flatten((*lead, whole), (*shape[:-2], shape[-2] * divisor))
    flat: Index = 0
    for index, size in zip(where, shape, strict=True):
        flat = flat * size + index if size != 1 else flat
    return flat


def as_node(graph: Graph, index: Index) -> Node:
    if isinstance(index, Position):
        return graph.apply("add", index.node, graph.constant(index.offset, INDEX))
    return graph.constant(index, INDEX)


def as_index(graph: Graph, node: Node) -> Index:
    """An unsigned number too large for an index is still beyond every array."""
    if node.dtype == np.uint64:
        most = graph.constant(2**62, node.dtype)
        node = graph.apply("select", graph.apply("gt", node, most), most, node)
    if node.op == "constant":
        return int(node.data)
    return Position(
        graph, node if node.dtype == INDEX else graph.apply("convert", node, dtype=INDEX)
    )


def clip(graph: Graph, index: Index, highest: int) -> Index:
    """The nearest index from 0 to `highest`."""
    if not isinstance(index, Position):
        return min(max(index, 0), highest)
    if not highest:
        return 0
    node = as_node(graph, index)
    for op, bound in (("lt", 0), ("gt", highest)):
        edge = graph.constant(bound, INDEX)
        node = graph.apply("select", graph.apply(op, node, edge), edge, node)
    return as_index(graph, node)


def unflatten(flat: Index, shape: Shape) -> Where:
    where = list[Index]()
    for size in shape[:0:-1]:
        flat, rest = divmod(flat, size)
        where.append(rest)
    return (flat, *where[::-1])[: len(shape)]


def count_up(
    graph: Graph,
    count: Index,
    starts: list[Node],
    varying: list[bool],
    turn: Callable[[Index, list[Node]], list[Node]],
    most: int = 1,
) -> list[Node]:
    """Carry scalars through `turn(0, ...)` to `turn(count - 1, ...)`.

    A count that is known only at run time is from one to `most`.
    """
    if isinstance(count, int) and count <= 1:
        return turn(0, starts) if count else starts

    def body(carried: list[Node]) -> tuple[list[Node], Node]:
        number = Position(graph, carried[0])
        following, after = turn(number, carried[1:]), as_node(graph, number + 1)
        return [after, *following], graph.apply("lt", after, as_node(graph, count))

    turns = count if isinstance(count, int) else most
    return graph.repeat([as_node(graph, 0), *starts], [False, *varying], body, turns)[1:]
