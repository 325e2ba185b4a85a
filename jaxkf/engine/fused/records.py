"""Where a scan keeps the rows that it stacks."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, positions, sparse, tiles
from jaxkf.engine.fused.arrays import Cost, Value
from jaxkf.engine.fused.graph import Buffer, Column, Contents, Graph, Node, Scope, Use
from jaxkf.engine.fused.positions import Index, Position, Shape, Where
from jaxkf.engine.fused.results import Home


class Record:
    """Stores row `step` of each stack, to be read in the `outer` scope once the loop has ended.

    A small array gets a column for each entry that changes, unless it has a home among the results.
    """

    def __init__(
        self,
        graph: Graph,
        outer: Scope,
        steps: int,
        step: Index,
        values: Sequence[Value],
        homes: Sequence[Home | None] = (),
        of_segments: bool = False,
    ) -> None:
        self.graph = graph
        self.outer = outer
        self.steps = steps
        self.values = values
        self.use = Use.SERIES if of_segments or graph.is_time(steps) else None
        self.buffers: dict[tuple, Buffer] = {}
        self.columns: dict[Node, Column] = {}
        pairs = zip(values, homes or [None] * len(values), strict=True)
        self.places = [
            self._keep(value, step) if home is None else self._deliver(value, step, home)
            for value, home in pairs
        ]

    def _keep(self, value: Value, step: Index) -> Column | list[Node]:
        if not (value.is_small or value.is_sparse):
            column = arrays.allocate(
                self.graph, dataclasses.replace(value, shape=(self.steps, *value.shape)), self.use
            )
            arrays.write(self.graph, column, value, self.steps, step)
            return column
        scalars = value.scalars()
        for node in scalars:
            if node.scope.depth > self.outer.depth and node not in self.columns:
                kind = node.dtype, node.varying
                new = Buffer(node.dtype, self.steps, node.varying, use=self.use or Use.WORK)
                buffer = self.buffers.setdefault(kind, new)
                self.columns[node] = Column(buffer)
                arrays.store(self.graph, self.columns[node], step, node)
        return scalars

    def _deliver(self, value: Value, step: Index, home: Home) -> Home:
        graph = self.graph
        row = step + -home.steps.start

        def write() -> list[Node]:
            arrays.write(graph, home.column, value, len(home.steps), row)
            return []

        if tiles.serves(graph, home.column, step) and value.is_small:
            tiles.store(graph, home.column, row, value.scalars())
        elif len(home.steps) == self.steps:
            write()
        else:
            ends = row, positions.clip(graph, row, len(home.steps) - 1)
            graph.when(graph.apply("eq", *(positions.as_node(graph, k) for k in ends)), [], write)
        return home

    def read(self) -> list[Value]:
        graph = self.graph
        kept = {node: Contents(column, graph.scope) for node, column in self.columns.items()}

        def stacked(like: Value, place: Column | Home | list[Node]) -> Value:
            shape = (self.steps, *like.shape)
            if isinstance(place, Column):
                return arrays.in_memory(graph, place, shape)
            if isinstance(place, Home):
                return _at_home(graph, place, shape)
            return _from_columns(graph, shape, like.dtype, place, kept)

        return list(map(stacked, self.values, self.places))


def _from_columns(
    graph: Graph, shape: Shape, dtype: np.dtype, nodes: list[Node], kept: dict[Node, Contents]
) -> Value:
    """A stack whose rows had these `nodes`. To be indexed at run time, it has to be copied."""
    rows = dict[Index, tuple[Scope, Value]]()
    is_large = len(nodes) > limits.SCALAR_ENTRIES
    whole: Value | None = None

    def entry(node: Node, step: Index) -> Node:
        return arrays.load(graph, kept[node], step) if node in kept else node

    def at(where: Where) -> Node:
        step = where[0]
        flat = positions.flatten(where[1:], shape[1:])
        if not isinstance(flat, Position):
            return entry(nodes[flat], step)
        # The copy of one row must serve many turns of the innermost loop.
        if whole and isinstance(step, Position) and step.node.scope is graph.scope:
            return whole.at(where)
        if step not in rows or not rows[step][0].is_open:
            scalars = [entry(node, step) for node in nodes]
            scope = max((node.scope for node in scalars), key=lambda each: each.depth)
            rows[step] = scope, arrays.of_scalars(graph, scalars, shape[1:], dtype)
        return rows[step][1].at(where[1:])

    varying = any(node.varying for node in nodes)
    is_sparse = is_large and sparse.has_many_zeros(nodes)
    stack = Value(shape, dtype, varying, at, Cost.FREE, is_sparse=is_sparse)
    if is_large:  # unless it is read, this copy is never made
        column = arrays.allocate(graph, stack)
        arrays.write(graph, column, stack)
        whole = arrays.in_memory(graph, column, shape)
    return stack


def _at_home(graph: Graph, home: Home, shape: Shape) -> Value:
    """The whole stack, of which only the steps that are in the result will be read."""
    result = arrays.in_memory(graph, home.column, (len(home.steps), *shape[1:]))

    def at(where: Where) -> Node:
        return result.at((where[0] + -home.steps.start, *where[1:]))

    cost = Cost.GATHER if graph.team > 1 else Cost.FREE
    return Value(shape, result.dtype, result.varying, at, cost, reads=result.reads)
