"""Where a scan keeps the rows that it stacks."""

import dataclasses
from collections.abc import Sequence

from jaxkf.engine.fused import arrays
from jaxkf.engine.fused.arrays import Cost, Index, Position, Value, Where
from jaxkf.engine.fused.graph import Buffer, Column, Contents, Graph, Node, Scope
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
    ) -> None:
        self.graph = graph
        self.outer = outer
        self.steps = steps
        self.values = values
        self.buffers: dict[tuple, Buffer] = {}
        self.columns: dict[Node, Column] = {}
        pairs = zip(values, homes or [None] * len(values), strict=True)
        self.places = [
            self._keep(value, step) if home is None else self._deliver(value, step, home)
            for value, home in pairs
        ]

    def _keep(self, value: Value, step: Index) -> Column | list[Node]:
        if not value.is_small:
            column = arrays.allocate(dataclasses.replace(value, shape=(self.steps, *value.shape)))
            arrays.write(self.graph, column, value, self.steps, step)
            return column
        scalars = value.scalars()
        for node in scalars:
            if node.scope.depth > self.outer.depth and node not in self.columns:
                kind = node.dtype, node.varying
                buffer = self.buffers.setdefault(kind, Buffer(node.dtype, self.steps, node.varying))
                self.columns[node] = Column(buffer)
                arrays.store(self.graph, self.columns[node], step, node)
        return scalars

    def _deliver(self, value: Value, step: Index, home: Home) -> Home:
        graph = self.graph
        row = step + -home.steps.start

        def write() -> list[Node]:
            arrays.write(graph, home.column, value, len(home.steps), row)
            return []

        if len(home.steps) == self.steps:
            write()
        else:
            ends = row, arrays.clip(graph, row, len(home.steps) - 1)
            graph.when(graph.apply("eq", *(arrays.as_node(graph, k) for k in ends)), [], write)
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

            def entry(node: Node, step: Index) -> Node:
                return arrays.load(graph, kept[node], step) if node in kept else node

            def at(where: Where) -> Node:
                flat = arrays.flatten(where[1:], like.shape)
                if not isinstance(flat, Position):
                    return entry(place[flat], where[0])
                scalars = [entry(node, where[0]) for node in place]
                return arrays.of_scalars(graph, scalars, like.shape, like.dtype).at(where[1:])

            return Value(shape, like.dtype, any(node.varying for node in place), at, Cost.FREE)

        return list(map(stacked, self.values, self.places))


def _at_home(graph: Graph, home: Home, shape: tuple[int, ...]) -> Value:
    """The whole stack, of which only the steps that are in the result will be read."""
    result = arrays.in_memory(graph, home.column, (len(home.steps), *shape[1:]))

    def at(where: Where) -> Node:
        return result.at((where[0] + -home.steps.start, *where[1:]))

    return Value(shape, result.dtype, result.varying, at, Cost.FREE, reads=result.reads)
