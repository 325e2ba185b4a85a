"""An array as a function from an index to a scalar of the graph.

Small arrays are evaluated at once, at known indices. Large ones stay formulas until they are stored
by a loop, so one rule for each operation serves both.
"""

import contextvars
import dataclasses
import enum
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import blocks
from jaxkf.engine.fused.graph import Buffer, Column, Contents, Graph, Node, Use
from jaxkf.engine.fused.positions import Index, Position, Shape, Where, as_node, flatten, indices


class Smallness(NamedTuple):
    """The largest array that is held as scalars."""

    entries: int
    side: float = math.inf


# That of the graph that is being built.
SMALL = contextvars.ContextVar("small", default=Smallness(limits.SCALAR_ENTRIES))  # noqa: B039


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
        entries, side = SMALL.get()
        return self.size <= entries and (self.size <= side or max(self.shape) <= side)

    def scalars(self) -> list[Node]:
        return [self.at(where) for where in indices(self.shape)]


def reads(values: Iterable[Value]) -> frozenset[Column]:
    return frozenset().union(*(value.reads or () for value in values))


def shuffles(value: Value) -> frozenset[Column]:
    return reads([value]) if value.shuffles is None else value.shuffles


def load(graph: Graph, contents: Contents, row: Index) -> Node:
    return graph.load(contents, *_split(graph, row))


def store(graph: Graph, column: Column, row: Index, value: Node) -> None:
    graph.store(column, *_split(graph, row), value)


def allocate(graph: Graph, like: Value, use: Use | None = None, is_flat: bool = False) -> Column:
    use = use or _use(graph, like)
    padding = 0 if is_flat or not like.shape else _padding(graph, like.shape, use)
    column = Column(Buffer(like.dtype, 0, like.varying, use=use, padding=padding))
    column.buffer.rows = math.prod(_padded(column, like.shape))
    return column


def _use(graph: Graph, like: Value) -> Use:
    if graph.scope.is_dealt:
        return Use.PRIVATE
    is_long = graph.team > 1 and like.size > limits.TEAM_ENTRIES[len(like.shape) == 2]
    return Use.SERIES if is_long or any(map(graph.is_time, like.shape)) else Use.WORK


def _is_far(graph: Graph, buffer: Buffer) -> bool:
    """Whether a team finds it in global memory."""
    return graph.team > 1 and (buffer.position is not None or buffer.use is Use.SERIES)


def _padding(graph: Graph, shape: Shape, use: Use) -> int:
    """Without it, the rows of a matrix would compete for the same sets of a CPU's cache, or for the
    same banks of a GPU's shared memory."""
    if graph.on_gpu:
        return graph.team > 1 and use is Use.WORK and len(shape) > 1 and shape[-1] % 2 == 0
    return 2 * (shape[-1] % limits.CLASHING_ROW == 0)


def row_of(column: Column, where: Where, shape: Shape) -> Index:
    return flatten(where, _padded(column, shape))


def _padded(column: Column, shape: Shape) -> Shape:
    return shape and (*shape[:-1], shape[-1] + column.buffer.padding)


def in_memory(graph: Graph, column: Column, shape: Shape) -> Value:
    """The array that a column holds at this point of the program."""
    contents, buffer = Contents(column, graph.scope), column.buffer

    def at(where: Where) -> Node:
        return load(graph, contents, row_of(column, where, shape))

    cost = Cost.GATHER if buffer.is_scattered or _is_far(graph, buffer) else Cost.FREE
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
            with graph.earliest(scalars) as scope:
                column = allocate(graph, value, is_flat=True)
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
    write(graph, column := allocate(graph, value), value)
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
    stays_far = graph.team > 1 and value.cost == Cost.GATHER and _use(graph, value) is Use.SERIES
    return value if value.cost == Cost.FREE or stays_far else evaluated(graph, value)


def write(graph: Graph, column: Column, value: Value, steps: int = 1, step: Index = 0) -> None:
    """Store an array, which may be one of a stack of `steps`."""

    def body(block: list[Where]) -> None:
        for where, node in [(where, value.at(where)) for where in block]:
            store(graph, column, row_of(column, (step, *where), (steps, *value.shape)), node)

    is_moved = _is_far(graph, column.buffer) or (graph.team > 1 and value.cost == Cost.GATHER)
    if value.is_small:
        body(list(indices(value.shape)))
    elif is_moved and not graph.scope.is_dealt and _use(graph, value) is Use.WORK:
        blocks.for_runs(graph, value.shape, body)
    else:
        blocks.for_blocks(graph, value.shape, _block_for(graph, value), body, overlaps=False)


def _split(graph: Graph, row: Index) -> tuple[Node, int]:
    return (row.node, row.offset) if isinstance(row, Position) else (as_node(graph, 0), row)


def _block_for(graph: Graph, value: Value) -> Shape:
    """Whole rows if they are short, or are small matrices, whose indices then stay known."""
    shape = value.shape
    if graph.in_c:
        return (1,) * len(shape)
    longest = SMALL.get().entries if len(shape) > 2 else limits.TURN_ENTRIES
    if shape[0] > limits.LONGEST_FIXED and len(shape) > 2 and value.contents is None:
        longest = max(longest, limits.SERIES_ROW)
    if len(shape) > 1 and math.prod(shape[1:]) <= longest:
        return (1, *shape[1:])
    return (*(1 for _ in shape[1:]), limits.TURN_ENTRIES // (2 if len(shape) > 1 else 4))
