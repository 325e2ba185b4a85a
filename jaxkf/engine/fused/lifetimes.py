"""When the contents of each buffer matter."""

import collections
import itertools
from collections.abc import Collection
from typing import NamedTuple

from jaxkf.engine.fused.graph import Buffer, Column, Graph, Node, Scope

# An access, after the loops and branches that it is in.
_Path = tuple[Node, ...]


class Span(NamedTuple):
    """From the first instruction to the one after the last, and the operations at the two ends."""

    start: int
    end: int
    first: Node
    last: Node
    pause: tuple[int, int] | None = None
    """The longest stretch in between, from a last reading to being written anew."""


def column_of(node: Node) -> Column:
    """That which a load or a store touches."""
    return node.data[0].column if node.op == "load" else node.data[0]


def spans(root: Scope, live: Collection[Node]) -> dict[Buffer, Span]:
    """A loop that does not hold all uses of a buffer needs it throughout. One that does writes it
    anew in each turn.
    """
    times, paths, clock = dict[Node, list[int]](), dict[Buffer, list[_Path]](), 0

    def visit(scope: Scope, path: _Path) -> None:
        nonlocal clock
        for node in scope.nodes:
            if node in live and node.op in ("load", "store", "loop", "branch"):
                times[node], clock = [clock, clock + 1], clock + 1
                if node.op in ("load", "store"):
                    paths.setdefault(column_of(node).buffer, []).append((*path, node))
                else:
                    visit(node.data, (*path, node))
                    times[node][1] = clock

    def pause(accesses: list[_Path]) -> tuple[int, int] | None:
        """Up to a team's loop that only writes the buffer, in the scope of the access before."""
        readers = {node for path in accesses if path[-1].op == "load" for node in path}
        pairs = (_parting(a, b) for a, b in itertools.pairwise(accesses))
        found = (
            (times[before][1], times[after][0])
            for before, after in pairs
            if after.op == "branch"
            and after.data.is_dealt
            and not after.scope.is_dealt
            and after not in readers
        )
        return max(found, key=lambda ends: ends[1] - ends[0], default=None)

    def span(buffer: Buffer, accesses: list[_Path]) -> Span:
        first, last = _parting(accesses[0], accesses[-1])
        gap = pause(accesses) if buffer.is_variable else None
        return Span(times[first][0], times[last][1], first, last, gap)

    visit(root, ())
    return {buffer: span(buffer, accesses) for buffer, accesses in paths.items()}


def _parting(first: _Path, last: _Path) -> tuple[Node, Node]:
    """The operations of one scope that the two accesses are in."""
    apart = ((a, b) for a, b in zip(first, last, strict=False) if a is not b)
    return next(apart, (first[0], last[0]))


def forerunners(
    graph: Graph, live: Collection[Node], found: dict[Buffer, Span], sizes: dict[Buffer, int]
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
            and sizes[old] == sizes[new] == old.rows * old.dtype.itemsize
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
