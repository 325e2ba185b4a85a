"""Coalesced readings and results, where a GPU has a thread for each member.

The series of neighbouring threads lie far apart, so each access would be a transaction of its own.
Instead, each thread keeps a few rows in a *tile* of shared memory, and the threads of a warp move
the tiles together, with neighbours at neighbouring addresses. In a warp that has idle threads, each
moves its own.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays
from jaxkf.engine.fused.arrays import Value
from jaxkf.engine.fused.graph import BOOL, INDEX, Buffer, Column, Contents, Graph, Node, Scope, Use
from jaxkf.engine.fused.positions import (
    Index,
    Position,
    Shape,
    Where,
    as_index,
    as_node,
    count_up,
    flatten,
)
from jaxkf.engine.fused.scalars import Scalar


class Clock(NamedTuple):
    """A turn of a pass through time, which all the threads of a warp take together."""

    scope: Scope
    turn: Index
    turns: Index
    step: Index
    reverse: bool
    tiles: dict[Any, Any]


@contextlib.contextmanager
def timed(graph: Graph, clock: Clock | None) -> Iterator[None]:
    outside = graph.clock
    if clock and graph.on_gpu and graph.team == 1:
        graph.clock = clock
    try:
        yield
    finally:
        graph.clock = outside


def serves(graph: Graph, column: Column, row: Index) -> bool:
    """Whether this row of an argument follows the clock, and there is room for one more tile."""
    clock, buffer = graph.clock, column.buffer
    return (
        clock is not None
        and isinstance(row, Position)
        and row.node is clock.step.node
        and buffer.is_whole_batch
        and buffer.dtype != BOOL
        and buffer.rows >= limits.FEWEST_TILED
        and (graph.tiles < limits.TILES or (column, row.offset) in clock.tiles)
    )


def operand(graph: Graph, column: Column, shape: Shape) -> Value:
    """An argument, whose short rows come through a tile."""
    plain, size = arrays.in_memory(graph, column, shape), math.prod(shape[1:])
    if not (graph.on_gpu and shape and 0 < 2 * size <= _width(column)):
        return plain

    def at(where: Where) -> Node:
        row, clock = where[0], graph.clock
        if not (isinstance(row, Position) and serves(graph, column, row)):
            return plain.at(where)
        if (key := (column, row.offset)) not in clock.tiles:
            with graph.within(clock.scope):
                clock.tiles[key] = _filled(graph, column, row, size)
        contents, first = clock.tiles[key]
        return arrays.load(graph, contents, first + flatten(where[1:], shape[1:]))

    return dataclasses.replace(plain, at=at)


def _filled(graph: Graph, column: Column, row: Index, size: int) -> tuple[Contents, Index]:
    """The tile, and where this thread finds the row in it."""
    tile, rows = _new_tile(graph, column), _width(column) // size
    held, slot = _slot(graph, rows)

    def fill() -> list[Node]:
        here = as_index(graph, graph.afresh(as_node(graph, row)))
        first = (here + (1 - rows) * graph.clock.reverse) * size
        _move(graph, tile, column, first, (0, rows * size), inward=True)
        return []

    graph.when(Scalar(graph, as_node(graph, held)).equals(0).node, [], fill)
    return Contents(tile, graph.scope), _own(graph, tile) + slot * size


def store(graph: Graph, column: Column, row: Index, scalars: Sequence[Node]) -> None:
    """Write a row of a result, unless it lies outside."""
    clock, width, size = graph.clock, _width(column), len(scalars)
    if 2 * size <= width:
        return _collect(graph, column, row, scalars)
    if column.buffer.dtype not in clock.tiles:
        clock.tiles[column.buffer.dtype] = _new_tile(graph, column)
    tile = clock.tiles[column.buffer.dtype]
    for start in range(0, size, width):
        for k, node in enumerate(piece := scalars[start:][:width]):
            arrays.store(graph, tile, _own(graph, tile) + k, node)
        _move(graph, tile, column, row * size + start, (0, len(piece)), inward=False)


def _collect(graph: Graph, column: Column, row: Index, scalars: Sequence[Node]) -> None:
    """Short rows wait in the tile until it is full, or the pass ends."""
    clock, size = graph.clock, len(scalars)
    tile, rows = _new_tile(graph, column), _width(column) // size
    held, slot = _slot(graph, rows)
    for k, node in enumerate(scalars):
        arrays.store(graph, tile, _own(graph, tile) + slot * size + k, node)

    def flush() -> list[Node]:
        span = (slot * size, rows * size) if clock.reverse else (0, (slot + 1) * size)
        _move(graph, tile, column, (row + slot * -1) * size, span, inward=False)
        return []

    is_full = _scalar(graph, held).equals(rows - 1)
    is_last = _scalar(graph, clock.turn + 1).equals(_scalar(graph, clock.turns))
    graph.when((is_full | is_last).node, [], flush)


def _slot(graph: Graph, rows: int) -> tuple[Index, Index]:
    """The turns since the tile was begun, and the row of the tile that this turn has."""
    held = divmod(graph.clock.turn, rows)[1]
    return held, held * -1 + (rows - 1) if graph.clock.reverse else held


def _move(
    graph: Graph,
    tile: Column,
    column: Column,
    first: Index,
    span: tuple[Index, Index],
    inward: bool,
) -> None:
    """Copy a `span` of each thread's tile, whose entry 0 is entry `first` of its member."""
    width, rows = _width(column), column.buffer.rows

    def copy(entry: Index, neighbours: Sequence[Index]) -> list[Node]:
        """One entry of each of the threads that are so many places from this one."""
        own, far = _scalar(graph, entry), _scalar(graph, first + entry)
        is_wanted = (own >= _scalar(graph, span[0])) & (own < _scalar(graph, span[1]))

        def body() -> list[Node]:
            near = [_own(graph, tile) + entry + k * (width + 1) for k in neighbours]
            ends = [(tile, near), (column, [first + entry + k * rows for k in neighbours])]
            (source, origins), (target, places) = ends[::-1] if inward else ends
            contents = Contents(source, graph.scope)
            values = [arrays.load(graph, contents, origin) for origin in origins]
            for place, value in zip(places, values, strict=True):
                arrays.store(graph, target, place, value)
            return []

        return graph.when((is_wanted & (far >= 0) & (far < rows)).node, [], body)

    def together() -> list[Node]:
        entry = divmod(_lane(graph), width)[1]
        graph.barrier(tile)
        copy(entry, [entry * -1 + k for k in range(width)])
        graph.barrier(tile)
        return []

    is_whole = graph.about_thread("whole", BOOL)
    graph.when(is_whole, [], together)
    graph.when(
        graph.apply("xor", is_whole, graph.constant(True, BOOL)),
        [],
        lambda: count_up(graph, width, [], [], lambda k, _: copy(k, [0])),
    )


def _width(column: Column) -> int:
    return limits.TILE_BYTES // column.buffer.dtype.itemsize


def _new_tile(graph: Graph, column: Column) -> Column:
    """One more entry for each thread puts their tiles on different banks."""
    graph.tiles += 1
    rows = limits.WARP * (_width(column) + 1)
    return Column(Buffer(column.buffer.dtype, rows, False, use=Use.TILE))


def _own(graph: Graph, tile: Column) -> Index:
    return _lane(graph) * (_width(tile) + 1)


def _lane(graph: Graph) -> Index:
    return as_index(graph, graph.afresh(graph.about_thread("lane", INDEX)))


def _scalar(graph: Graph, index: Index) -> Scalar:
    return Scalar(graph, as_node(graph, index))
