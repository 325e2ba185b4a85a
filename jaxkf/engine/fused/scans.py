"""`lax.scan` as a loop of the graph.

In a graph that `replays`, a pass forward of `T` steps keeps only what it carries into each segment
of about `sqrt(T)` steps. A pass backward takes the steps of one segment again before it goes back
through them. The rows of all steps are still stored if anything else reads them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, jaxprs, keys, positions, rules, tiles, writing_out
from jaxkf.engine.fused.arrays import Value
from jaxkf.engine.fused.graph import Column, Graph, Node
from jaxkf.engine.fused.positions import Index, Where
from jaxkf.engine.fused.records import Record
from jaxkf.engine.fused.results import Home
from jaxkf.engine.fused.variables import Variables

Evaluate = Callable[..., list[Value]]
# From the number of a turn to the step that it takes, and from both to a row of each sequence.
Steps = Callable[[Index], Index]
Rows = Callable[[Index, Index], list[Value]]
# Is given the number of a turn, its step, and the rows that the step makes.
Keep = Callable[[Index, Index, list[Value]], None]


def scan(
    graph: Graph,
    evaluate: Evaluate,
    eqn: Any,
    args: list[Value],
    homes: Mapping[Any, Home] | None = None,
) -> list[Value]:
    loop = _Scan(graph, evaluate, eqn, args, homes or {})
    if jaxprs.is_unrolled(eqn):
        return loop.unrolled()
    if graph.replays and graph.scope is graph.root and loop.steps >= limits.FEWEST_REPLAYED:
        if not loop.reverse:
            return loop.with_checkpoints()
        if any(sequence.replay for sequence in loop.sequences):
            return loop.with_replays()
    return loop.plain()


class _Scan:
    def __init__(
        self, graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value], homes: Mapping
    ) -> None:
        fixed, count = jaxprs.scan_counts(eqn)
        self.graph = graph
        self.outer = graph.scope
        self.eqn = eqn
        self.evaluate = evaluate
        self.args = args
        self.steps: int = eqn.params["length"]
        self.reverse: bool = eqn.params["reverse"]
        self.consts = [arrays.cheap(graph, value) for value in args[:fixed]]
        self.starts = args[fixed:][:count]
        self.sequences = args[fixed + count :]
        self.stacks = eqn.outvars[count:]
        self.homes = [homes.get(var) for var in self.stacks]
        self.segment_length = math.isqrt(self.steps) + 1
        self.segments = math.ceil(self.steps / self.segment_length)
        self.record: Record
        self.small = arrays.SMALL.get()
        self.is_written_out = graph.budget is not None

    def unrolled(self) -> list[Value]:
        carried = self.starts
        rows: list[Any] = [None] * self.steps
        for step in range(self.steps)[:: -1 if self.reverse else 1]:
            carried, rows[step] = self._advance(carried, self._rows_at(step))
            carried = [arrays.cheap(self.graph, value) for value in carried]
        stacks = enumerate(var.aval for var in self.stacks)
        return carried + [_stacked(self.graph, [row[k] for row in rows], a) for k, a in stacks]

    def plain(self) -> list[Value]:
        def step(turn: Index) -> Index:
            return _difference(self.graph, self.steps - 1, turn) if self.reverse else turn

        variables = self._variables(self.starts)
        ends = self._run(variables, variables.starts, self.steps, step, self._keep)
        return variables.read(ends) + self.record.read()

    def with_checkpoints(self) -> list[Value]:
        graph = self.graph
        variables = self._variables(self.starts)
        records = dict[str, Record]()

        def keep(turn: Index, step: Index, found: list[Value]) -> None:
            self._keep(turn, step, found)
            # A pass backward often starts from the last row, which must not make it store them all.
            records["last"] = Record(graph, self.outer, 1, 0, found)

        def through(segment: Index, scalars: list[Node]) -> list[Node]:
            carried = variables.read(scalars)
            records["carried"] = Record(
                graph, self.outer, self.segments, segment, carried, of_segments=True
            )
            return self._through_segment(variables, scalars, segment, keep)

        ends = positions.count_up(
            graph, self.segments, variables.starts, variables.varying, through
        )
        # One replay of a segment serves all the stacks.
        replay = functools.cache(functools.partial(self._replay, records["carried"].read()))
        sources = arrays.reads([*self.consts, *self.args])

        def replayable(k: int, stack: Value, last: Value) -> Value:
            def at(where: Where) -> Node:
                return last.at((0, *where[1:])) if where[0] == self.steps - 1 else stack.at(where)

            reads = sources | arrays.reads([stack])
            return dataclasses.replace(
                stack,
                at=at,
                contents=None,
                reads=reads,
                shuffles=None,
                replay=lambda s: replay(s)[k],
            )

        stacks = enumerate(zip(self.record.read(), records["last"].read(), strict=True))
        return variables.read(ends) + [
            stack if self.homes[k] else replayable(k, stack, last) for k, (stack, last) in stacks
        ]

    def with_replays(self) -> list[Value]:
        graph = self.graph
        variables = self._variables(self.starts)

        def through(number: Index, scalars: list[Node]) -> list[Node]:
            segment = _difference(graph, self.segments - 1, number)
            first, count = self._span(segment)
            replayed = [a.replay and a.replay(segment) for a in self.sequences]

            def place(turn: Index) -> Index:
                return _difference(graph, count + -1, turn)

            def rows(turn: Index, step: Index) -> list[Value]:
                return [
                    _row(graph, whole, step) if part is None else _row(graph, part, place(turn))
                    for whole, part in zip(self.sequences, replayed, strict=True)
                ]

            return self._run(
                variables, scalars, count, lambda k: first + place(k), self._keep, rows
            )

        ends = positions.count_up(
            graph, self.segments, variables.starts, variables.varying, through
        )
        return variables.read(ends) + self.record.read()

    def _replay(self, checkpoints: list[Value], segment: Index) -> list[Value]:
        """The rows of one segment."""
        graph = self.graph
        here = graph.scope
        records = list[Record]()

        def keep(turn: Index, _: Index, found: list[Value]) -> None:
            records.append(Record(graph, here, self.segment_length, turn, found, of_segments=True))

        # It must take the steps just as the pass forward did.
        budget = graph.allowing(math.inf, math.inf) if self.is_written_out else None
        with writing_out.as_scalars(graph, self.small, budget):
            variables = self._variables([_row(graph, stack, segment) for stack in checkpoints])
            self._through_segment(variables, variables.starts, segment, keep)
            return records[0].read()

    def _through_segment(
        self, variables: Variables, scalars: list[Node], segment: Index, keep: Keep
    ) -> list[Node]:
        first, count = self._span(segment)
        return self._run(variables, scalars, count, lambda turn: first + turn, keep)

    def _span(self, segment: Index) -> tuple[Index, Index]:
        """The first step of a segment, and the number of its steps."""
        first = segment * self.segment_length
        left = _difference(self.graph, self.steps, first)
        return first, positions.clip(self.graph, left, self.segment_length)

    def _variables(self, starts: Sequence[Value]) -> Variables:
        varying = jaxprs.varying_outputs(self.eqn, [value.varying for value in self.args])
        return Variables(self.graph, starts, varying[: len(starts)])

    def _run(
        self,
        variables: Variables,
        scalars: list[Node],
        count: Index,
        steps: Steps,
        keep: Keep,
        rows: Rows | None = None,
    ) -> list[Node]:
        def turn(number: Index, scalars: list[Node]) -> list[Node]:
            carried = variables.read(scalars)
            step = steps(number)
            clock = tiles.Clock(self.graph.scope, number, count, step, self.reverse, {})
            with tiles.timed(self.graph, clock if self.outer is self.graph.root else None):
                given = rows(number, step) if rows else self._rows_at(step)
                following, found = self._advance(carried, given, variables.columns)
                keep(number, step, found)
                return variables.assign(variables.detached(following))

        varying = variables.varying
        return positions.count_up(self.graph, count, scalars, varying, turn, self.segment_length)

    def _advance(
        self, carried: list[Value], rows: list[Value], spare: Collection[Column | None] = ()
    ) -> tuple[list[Value], list[Value]]:
        operands = self.consts + carried + rows
        results = self.evaluate(self.graph, self.eqn.params["jaxpr"], operands, spare)
        return results[: len(carried)], results[len(carried) :]

    def _rows_at(self, step: Index) -> list[Value]:
        return [_row(self.graph, sequence, step) for sequence in self.sequences]

    def _keep(self, _: Index, step: Index, found: list[Value]) -> None:
        self.record = Record(self.graph, self.outer, self.steps, step, found, self.homes)


def _row(graph: Graph, a: Value, step: Index) -> Value:
    row = Value(
        a.shape[1:],
        a.dtype,
        a.varying,
        rules.row(a, step),
        a.cost,
        is_sparse=a.is_sparse,
        reads=a.reads,
    )
    return arrays.cheap(graph, row)


def _difference(graph: Graph, a: Index, b: Index) -> Index:
    """A length stays out of the offset, which would put it into every address."""
    ends = positions.as_node(graph, a), positions.as_node(graph, b)
    return positions.as_index(graph, graph.apply("sub", *ends))


def _stacked(graph: Graph, rows: list[Value], aval: Any) -> Value:
    at = rules.stack(graph, aval.shape, keys.stored_as(aval), *rows, axis=0)
    varying = any(row.varying for row in rows)
    return Value(aval.shape, keys.stored_as(aval), varying, at, reads=arrays.reads(rows))
