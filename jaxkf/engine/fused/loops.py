"""`scan`, `while_loop` and `cond` for members that run side by side.

A branch or a turn is taken if any of them needs it, and the others keep their values.
"""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from jaxkf.engine.fused import arrays, jaxprs, rules
from jaxkf.engine.fused.arrays import Cost, Index, Position, Value, Where
from jaxkf.engine.fused.graph import BOOL, Buffer, Column, Contents, Graph, Node

Evaluate = Callable[..., list[Value]]


class Variables:
    """Arrays that are overwritten: the small ones as scalars, and the others in memory."""

    def __init__(
        self,
        graph: Graph,
        starts: Sequence[Value],
        varying: Sequence[bool],
        spare: Collection[Column] = (),
    ) -> None:
        """A start that fills a `spare` column stays there."""
        pairs, self.columns = zip(starts, varying, strict=True), list[Column | None]()
        self.graph, self.likes = graph, [dataclasses.replace(a, varying=v) for a, v in pairs]
        for like in self.likes:
            own = like.contents.column if like.contents else None
            stays = (
                own
                and own in spare
                and own not in self.columns
                and own.buffer.varying == like.varying
            )
            self.columns.append(None if like.is_small else own if stays else arrays.allocate(like))
        self.varying = [a.varying for a in self.likes if a.is_small for _ in range(a.size)]
        self.starts = self.assign(starts)

    def read(self, scalars: Sequence[Node]) -> list[Value]:
        rest = iter(scalars)
        return [
            arrays.of_scalars(self.graph, list(itertools.islice(rest, a.size)), a.shape, a.dtype)
            if column is None
            else arrays.in_memory(self.graph, column, a.shape)
            for a, column in zip(self.likes, self.columns, strict=True)
        ]

    def assign(self, values: Sequence[Value]) -> list[Node]:
        """Store the large values, and return the scalars of the others."""
        scalars = [node for value in values if value.is_small for node in value.scalars()]
        for value, column in zip(values, self.columns, strict=True):
            if column is not None and not _fills(value, column):
                arrays.write(self.graph, column, value)
        return scalars

    def detached(self, values: Sequence[Value]) -> list[Value]:
        """New values that can be assigned, since they load nothing that will be overwritten."""
        pairs = list(zip(values, self.columns, strict=True))
        changing = {column for value, column in pairs if column and not _fills(value, column)}

        def apart(value: Value, column: Column | None) -> Value:
            # An entry may be made from the one that it replaces.
            exposed = (arrays.reads([value]) - {column}) | arrays.shuffles(value)
            is_safe = column not in changing or changing.isdisjoint(exposed)
            return (
                value
                if is_safe
                else arrays.evaluated(self.graph, dataclasses.replace(value, is_sparse=False))
            )

        return list(itertools.starmap(apart, pairs))


def _fills(value: Value, column: Column) -> bool:
    return value.contents is not None and value.contents.column is column


class Record:
    """What a scan stacks. A small array gets a column for each entry that changes."""

    def __init__(self, graph: Graph, steps: int, step: Index, values: Sequence[Value]) -> None:
        self.graph, self.steps, self.values = graph, steps, values
        self.buffers: dict[tuple, Buffer] = {}
        self.columns: dict[Node, Column] = {}
        self.places = [self._keep(value, step) for value in values]

    def _keep(self, value: Value, step: Index) -> Column | list[Node]:
        if not value.is_small:
            column = arrays.allocate(dataclasses.replace(value, shape=(self.steps, *value.shape)))
            arrays.write(self.graph, column, value, self.steps, step)
            return column
        scalars = value.scalars()
        for node in scalars:
            if (
                node.scope is self.graph.scope
                and node.op != "constant"
                and node not in self.columns
            ):
                kind = node.dtype, node.varying
                buffer = self.buffers.setdefault(kind, Buffer(node.dtype, self.steps, node.varying))
                self.columns[node] = Column(buffer)
                arrays.store(self.graph, self.columns[node], step, node)
        return scalars

    def read(self) -> list[Value]:
        graph = self.graph
        kept = {node: Contents(column, graph.scope) for node, column in self.columns.items()}

        def stacked(like: Value, place: Column | list[Node]) -> Value:
            shape = (self.steps, *like.shape)
            if isinstance(place, Column):
                return arrays.in_memory(graph, place, shape)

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


def scan(graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value]) -> list[Value]:
    (fixed, count), steps = jaxprs.scan_counts(eqn), eqn.params["length"]
    consts = [arrays.cheap(graph, value) for value in args[:fixed]]
    carried, sequences = args[fixed:][:count], args[fixed + count :]

    def advance(
        number: Index, carried: list[Value], spare: Collection[Any] = ()
    ) -> tuple[Index, list[Value], list[Value]]:
        step = _from_the_end(graph, number, steps) if eqn.params["reverse"] else number
        rows = [
            Value(a.shape[1:], a.dtype, a.varying, rules.row(a, step), a.cost, reads=a.reads)
            for a in sequences
        ]
        rows = [row if row.cost == Cost.FREE else arrays.evaluated(graph, row) for row in rows]
        results = evaluate(graph, eqn.params["jaxpr"], consts + carried + rows, spare)
        return step, results[:count], results[count:]

    if eqn.params["unroll"] in (0, steps) or steps <= 1:
        rows: list[Any] = [None] * steps
        for number in range(steps):
            step, carried, found = advance(number, carried)
            carried, rows[step] = [arrays.cheap(graph, value) for value in carried], found  # type: ignore[index]
        stacks = enumerate(var.aval for var in eqn.outvars[count:])
        return carried + [_stacked(graph, [row[k] for row in rows], aval) for k, aval in stacks]

    varying = jaxprs.varying_outputs(eqn, [value.varying for value in args])
    variables, records = Variables(graph, carried, varying[:count]), []

    def turn(number: Index, scalars: list[Node]) -> list[Node]:
        step, following, found = advance(number, variables.read(scalars), variables.columns)
        records.append(Record(graph, steps, step, found))
        return variables.assign(variables.detached(following))

    ends = arrays.count_up(graph, steps, variables.starts, variables.varying, turn)
    return variables.read(ends) + records[0].read()


def _from_the_end(graph: Graph, number: Index, steps: int) -> Index:
    """The length stays out of the offset, which would put it into every address."""
    ends = arrays.as_node(graph, steps - 1), arrays.as_node(graph, number)
    return arrays.as_index(graph, graph.apply("sub", *ends))


def while_loop(graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value]) -> list[Value]:
    tested, first = eqn.params["cond_nconsts"], len(args) - len(eqn.outvars)
    consts = [arrays.cheap(graph, value) for value in args[:first]]
    varying = jaxprs.varying_outputs(eqn, [value.varying for value in args])
    variables = Variables(graph, args[first:], varying)

    def goes_on(scalars: list[Node]) -> Node:
        operands = consts[:tested] + variables.read(scalars)
        return evaluate(graph, eqn.params["cond_jaxpr"], operands)[0].at(())

    def turn(scalars: list[Node]) -> tuple[list[Node], Node]:
        running, old = scalars[0], variables.read(scalars[1:])
        new = evaluate(graph, eqn.params["body_jaxpr"], consts[tested:] + old)
        scalars = variables.assign(_chosen(graph, running, variables.detached(new), old))
        return [running := goes_on(scalars), *scalars], graph.any(running)

    def run() -> list[Node]:
        return graph.repeat([running, *variables.starts], [differs, *variables.varying], turn)[1:]

    running = goes_on(variables.starts)
    operands = [value.varying for value in consts[:tested]] + varying
    differs = jaxprs.varying_results(eqn.params["cond_jaxpr"], operands)[0]
    return variables.read(graph.when(graph.any(running), variables.starts, run))


def cond(
    graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value], spare: Collection[Column] = ()
) -> list[Value]:
    which, operands, branches = args[0].at(()), args[1:], dict(enumerate(eqn.params["branches"]))
    if which.op == "constant":
        return evaluate(graph, branches[int(which.data)], operands)
    # A branch that only passes values on is always taken, and the others overwrite its results.
    idle = [number for number, branch in branches.items() if _is_idle(branch)]
    if idle:
        defaults = evaluate(graph, branches.pop(idle[0]), operands)
    else:
        defaults = [_zeros(graph, var.aval) for var in eqn.outvars]
    varying = jaxprs.varying_outputs(eqn, [a.varying for a in args])
    variables = Variables(graph, defaults, varying, spare if len(branches) == 1 else ())
    scalars = variables.starts
    for order, (number, branch) in enumerate(branches.items()):
        taken = _equals(graph, which, number)

        def arm(branch: Any = branch, taken: Node = taken, old: list[Node] = scalars) -> list[Node]:
            new = variables.detached(evaluate(graph, branch, operands))
            if idle or order:  # noqa: B023
                new = _chosen(graph, taken, new, variables.read(old))
            return variables.assign(new)

        scalars = graph.when(graph.any(taken), scalars, arm)
    return variables.read(scalars)


def _equals(graph: Graph, which: Node, number: int) -> Node:
    """JAX makes the index of a two-way branch from a boolean, which is quicker to test."""
    if which.op == "convert" and (flag := which.args[0]).dtype == BOOL and number < 2:
        return graph.apply("xor", flag, graph.constant(not number, BOOL))
    return graph.apply("eq", which, graph.constant(number, which.dtype))


def _is_idle(branch: Any) -> bool:
    return all(eqn.primitive.name in rules.VIEWS for eqn in jaxprs.equations(branch))


def _chosen(graph: Graph, flag: Node, new: Sequence[Value], old: Sequence[Value]) -> list[Value]:
    """The new values for the members that are flagged, given that some are."""

    def choose(a: Value, b: Value) -> Value:
        if b.contents is not None and _fills(a, b.contents.column):
            return a

        def at(where: Where) -> Node:
            return graph.apply("select", flag, a.at(where), b.at(where))

        return Value(a.shape, a.dtype, True, at)

    return list(map(choose, new, old)) if flag.varying else list(new)


def _zeros(graph: Graph, aval: Any) -> Value:
    zero = graph.constant(0, np.dtype(aval.dtype))
    return Value(aval.shape, zero.dtype, False, lambda _: zero, Cost.FREE)


def _stacked(graph: Graph, rows: list[Value], aval: Any) -> Value:
    at = rules.stack(graph, aval.shape, np.dtype(aval.dtype), *rows, axis=0)
    varying = any(row.varying for row in rows)
    return Value(aval.shape, np.dtype(aval.dtype), varying, at, reads=arrays.reads(rows))


def linear_solve(graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value]) -> list[Value]:
    """Of the functions of a `lax.custom_linear_solve`, only the solver runs."""
    counts = eqn.params["const_lengths"]
    own = args[counts.matvec + counts.vecmat :][: counts.solve]
    return evaluate(graph, eqn.params["jaxprs"].solve, own + args[sum(counts) :])


CONTROL = {"scan": scan, "while": while_loop, "cond": cond, "custom_linear_solve": linear_solve}
