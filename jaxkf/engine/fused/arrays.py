"""An array as a function from an index to a scalar of the graph.

Small arrays are evaluated at once, at known indices. Large ones stay formulas until they are stored
by a loop, so one rule for each operation serves both.
"""

import contextvars
import dataclasses
import enum
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused.graph import INDEX, Buffer, Column, Contents, Graph, Node

# The entries of the largest array that is small, in the graph that is being built.
MOST_SCALARS = contextvars.ContextVar("most_scalars", default=limits.SCALAR_ENTRIES)
# Whether that graph is for a CPU, whose cache some lengths of rows use badly.
PADS_ROWS = contextvars.ContextVar("pads_rows", default=True)


@dataclasses.dataclass(frozen=True, slots=True)
class Position:
    """An index that is known only at run time: `node + offset`."""

    graph: Graph
    node: Node
    offset: int = 0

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
        args = as_node(self.graph, self), self.graph.constant(divisor, INDEX)
        quotient, rest = (self.graph.apply(op, *args) for op in ("div", "rem"))
        return as_index(self.graph, quotient), as_index(self.graph, rest)


Index = int | Position
Where = tuple[Index, ...]
Shape = tuple[int, ...]
# From the number of a segment of a scan's steps to the rows of that segment.
Replay = Callable[[Index], "Value"]


class Cost(enum.IntEnum):
    """What it takes to get an entry a second time."""

    FREE, GATHER, FORMULA = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    shape: Shape
    dtype: np.dtype
    varying: bool
    at: Callable[[Where], Node]
    cost: Cost = Cost.FORMULA
    contents: Contents | None = None
    """The memory that holds exactly this array, if there is any."""
    is_sparse: bool = False
    """Whether many entries may be constants, if they are asked for at known indices."""
    reads: frozenset[Column] | None = None
    """The memory that `at` loads from. None is for `tracing` to fill in from the operands."""
    shuffles: frozenset[Column] | None = None
    """The part of it that is loaded at other indices than the one asked for. None is all."""
    replay: "Replay | None" = None
    """For what a scan has stacked, the way to compute some rows again instead of storing all."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_small(self) -> bool:
        return self.size <= MOST_SCALARS.get()

    def scalars(self) -> list[Node]:
        return [self.at(where) for where in indices(self.shape)]


def reads(values: Iterable[Value]) -> frozenset[Column]:
    return frozenset().union(*(value.reads or () for value in values))


def shuffles(value: Value) -> frozenset[Column]:
    return reads([value]) if value.shuffles is None else value.shuffles


def indices(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def flatten(where: Where, shape: Shape) -> Index:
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


def load(graph: Graph, contents: Contents, row: Index) -> Node:
    return graph.load(contents, *_split(graph, row))


def store(graph: Graph, column: Column, row: Index, value: Node) -> None:
    graph.store(column, *_split(graph, row), value)


def allocate(like: Value) -> Column:
    column = Column(Buffer(like.dtype, 0, like.varying))
    column.buffer.rows = math.prod(_layout(column, like.shape))
    return column


def row_of(column: Column, where: Where, shape: Shape) -> Index:
    return flatten(where, _layout(column, shape))


def _layout(column: Column, shape: Shape) -> Shape:
    """Rows of scratch get spare entries if they would otherwise compete for the same cache sets."""
    clashes = bool(shape) and shape[-1] % limits.CLASHING_ROW == 0
    if clashes and column.buffer.position is None and PADS_ROWS.get():
        return (*shape[:-1], shape[-1] + 2)
    return shape


def in_memory(graph: Graph, column: Column, shape: Shape) -> Value:
    """The array that a column holds at this point of the program."""
    contents, buffer = Contents(column, graph.scope), column.buffer

    def at(where: Where) -> Node:
        return load(graph, contents, row_of(column, where, shape))

    cost = Cost.GATHER if buffer.is_scattered else Cost.FREE
    value = Value(shape, buffer.dtype, buffer.varying, at, cost, contents)
    return dataclasses.replace(value, reads=frozenset([column]), shuffles=frozenset())


def of_scalars(graph: Graph, scalars: Sequence[Node], shape: Shape, dtype: np.dtype) -> Value:
    """The scalars are copied to memory if they are ever indexed at run time."""
    varying, copies = any(node.varying for node in scalars), list[Contents]()

    def at(where: Where) -> Node:
        flat = flatten(where, shape)
        if not isinstance(flat, Position):
            return scalars[flat]
        if all(node is scalars[0] for node in scalars):
            return scalars[0]
        if not copies or not copies[-1].scope.is_open:
            column = allocate(value)
            with graph.earliest(scalars) as scope:
                for row, node in enumerate(scalars):
                    store(graph, column, row, node)
            copies.append(Contents(column, scope))
        return load(graph, copies[-1], flat)

    value = Value(shape, dtype, varying, at, Cost.FREE, reads=frozenset())
    return value


def evaluated(graph: Graph, value: Value) -> Value:
    """The same array, with every entry computed here and now."""
    if value.is_small:
        return of_scalars(graph, value.scalars(), value.shape, value.dtype)
    write(graph, column := allocate(value), value)
    stored = in_memory(graph, column, value.shape)

    def at(where: Where) -> Node:
        return (stored if any(isinstance(k, Position) for k in where) else value).at(where)

    if not value.is_sparse:
        return stored
    return dataclasses.replace(
        stored, at=at, is_sparse=True, reads=reads([stored, value]), shuffles=None
    )


def cheap(graph: Graph, value: Value) -> Value:
    """The same array, fit to be read many times."""
    return value if value.cost == Cost.FREE else evaluated(graph, value)


def write(graph: Graph, column: Column, value: Value, steps: int = 1, step: Index = 0) -> None:
    """Store an array, which may be one of a stack of `steps`."""

    def body(block: list[Where]) -> None:
        for where, node in [(where, value.at(where)) for where in block]:
            store(graph, column, row_of(column, (step, *where), (steps, *value.shape)), node)

    for_blocks(graph, value.shape, _block_for(value), body, overlaps=False)


def for_blocks(
    graph: Graph,
    shape: Shape,
    most: Shape,
    body: Callable[[list[Where]], None],
    overlaps: bool = True,
    is_lower: bool = False,
) -> None:
    """Loop over blocks of at most the shape `most`. The last `overlaps` others, or is smaller.

    If it `is_lower`, the blocks that lie wholly above the diagonal of a matrix are left out.
    """

    def descend(corner: Where, block: Shape) -> None:
        if len(corner) == len(shape):
            pairs = (zip(corner, where, strict=True) for where in indices(block))
            return body([tuple(start + step for start, step in pair) for pair in pairs])
        size = shape[len(corner)]
        count = math.ceil(size / most[len(corner)])
        step = math.ceil(size / count)

        def turn(number: Index, _: list[Node]) -> list[Node]:
            start = (
                clip(graph, number * step, size - step)
                if size % step and overlaps
                else number * step
            )
            descend((*corner, start), (*block, step))
            return []

        turns: Index = count if overlaps else size // step
        if is_lower and corner:
            turns = divmod(corner[0] + (block[0] + step - 1), step)[0]
        count_up(graph, turns, [], [], turn, (count + 1) // 2)
        if not overlaps and (rest := size % step):
            descend((*corner, size - rest), (*block, rest))

    if math.prod(shape):
        descend((), ())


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


def _split(graph: Graph, row: Index) -> tuple[Node, int]:
    return (row.node, row.offset) if isinstance(row, Position) else (as_node(graph, 0), row)


def _block_for(value: Value) -> Shape:
    """Whole rows if they are short, or are small matrices, whose indices then stay known."""
    shape = value.shape
    if value.is_small:
        return shape
    longest = MOST_SCALARS.get() if len(shape) > 2 else limits.TURN_ENTRIES
    if shape[0] > limits.LONGEST_FIXED and len(shape) > 2 and value.contents is None:
        longest = max(longest, limits.SERIES_ROW)
    if len(shape) > 1 and math.prod(shape[1:]) <= longest:
        return (1, *shape[1:])
    return (*(1 for _ in shape[1:]), limits.TURN_ENTRIES // (2 if len(shape) > 1 else 4))
