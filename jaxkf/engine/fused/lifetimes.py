"""When the contents of each buffer matter."""

import collections
from collections.abc import Collection
from typing import NamedTuple

from jaxkf.engine.fused.graph import Buffer, Column, Graph, Node, Scope


class Span(NamedTuple):
    """The first and the last instruction, and the operations that those are in."""

    start: int
    end: int
    first: Node
    last: Node


def column_of(node: Node) -> Column:
    """That which a load or a store touches."""
    return node.data[0].column if node.op == "load" else node.data[0]


def spans(root: Scope, live: Collection[Node]) -> dict[Buffer, Span]:
    """A loop that does not hold all uses of a buffer needs it throughout. One that does writes it
    anew in each turn.
    """
    times, paths, clock = dict[Node, list[int]](), dict[Buffer, list[tuple[Node, ...]]](), 0

    def visit(scope: Scope, path: tuple[Node, ...]) -> None:
        nonlocal clock
        for node in scope.nodes:
            if node in live and node.op in ("load", "store", "loop", "branch"):
                times[node], clock = [clock, clock], clock + 1
                if node.op in ("load", "store"):
                    paths.setdefault(column_of(node).buffer, [(*path, node)] * 2)[1] = (*path, node)
                else:
                    visit(node.data, (*path, node))
                    times[node][1] = clock

    def span(first: tuple[Node, ...], last: tuple[Node, ...]) -> Span:
        apart = ((a, b) for a, b in zip(first, last, strict=False) if a is not b)
        start, end = next(apart, (first[0], last[0]))
        return Span(times[start][0], times[end][1], start, end)

    visit(root, ())
    return {buffer: span(*ends) for buffer, ends in paths.items()}


def forerunners(
    graph: Graph, live: Collection[Node], found: dict[Buffer, Span]
) -> dict[Buffer, Buffer]:
    """For each array that a team makes entry by entry from one that is then done with, that one."""
    ending = collections.defaultdict[Node, list[Buffer]](list)
    for buffer, span in found.items():
        if buffer.position is None:
            ending[span.last].append(buffer)

    def can_replace(new: Buffer, old: Buffer, scope: Scope) -> bool:
        accesses = [n for n in graph.nodes(scope) if n.op in ("load", "store") and n in live]
        loads, stores = ([n for n in accesses if column_of(n).buffer is b] for b in (old, new))
        return (
            (old.dtype, old.rows, old.use) == (new.dtype, new.rows, new.use)
            and all(node.op == "load" and node.number < stores[0].number for node in loads)
            and len({node.scope for node in loads + stores}) == 1
            and {*map(_row, loads)} <= {*map(_row, stores)}
        )

    pairs = {}
    for new, span in found.items():
        scope = span.first.data
        if new.position is None and isinstance(scope, Scope) and scope.is_dealt:
            for old in ending[span.first]:
                if can_replace(new, old, scope):
                    pairs[new] = old
                    ending[span.first].remove(old)
                    break
    return pairs


def _row(access: Node) -> tuple[Node, int]:
    return access.args[0].args[0], access.data[1]
