"""Where each buffer lies in a thread's scratch memory.

Buffers that are never in use at once share their place, so that a step works within the cache.
"""

import collections
from collections.abc import Collection, Iterable

from jaxkf.engine.fused.graph import Buffer, Column, Node, Scope

# A cache line. A vector that straddles two takes about twice as long to load or store.
ALIGNMENT = 64


def column_of(node: Node) -> Column:
    """That which a load or a store touches."""
    return node.data[0].column if node.op == "load" else node.data[0]


def lifetimes(root: Scope, live: Collection[Node]) -> dict[Buffer, tuple[int, int]]:
    """The first and the last instruction at which the contents of each buffer matter.

    A loop that does not hold all uses of a buffer needs it throughout. One that does writes it anew
    in each turn.
    """
    spans, paths, clock = dict[Node, list[int]](), dict[Buffer, list[tuple[Node, ...]]](), 0

    def visit(scope: Scope, path: tuple[Node, ...]) -> None:
        nonlocal clock
        for node in scope.nodes:
            if node in live and node.op in ("load", "store", "loop", "branch"):
                spans[node], clock = [clock, clock], clock + 1
                if node.op in ("load", "store"):
                    paths.setdefault(column_of(node).buffer, [(*path, node)] * 2)[1] = (*path, node)
                else:
                    visit(node.data, (*path, node))
                    spans[node][1] = clock

    def span(first: tuple[Node, ...], last: tuple[Node, ...]) -> tuple[int, int]:
        apart = ((a, b) for a, b in zip(first, last, strict=False) if a is not b)
        start, end = next(apart, (first[0], last[0]))
        return spans[start][0], spans[end][1]

    visit(root, ())
    return {buffer: span(*ends) for buffer, ends in paths.items()}


def arrange(
    sizes: dict[Buffer, int], spans: dict[Buffer, tuple[int, int]], apart: Iterable[Buffer]
) -> tuple[dict[Buffer, int], int]:
    """The first byte of each buffer, and the bytes in all. Those kept `apart` come last.

    Only buffers with entries of one size share. On a GPU, others would interleave the threads
    differently.
    """
    last = dict.fromkeys(apart)
    arenas = collections.defaultdict[object, list[Buffer]](list)
    for buffer in sorted((b for b in sizes if b not in last), key=spans.__getitem__):
        arenas[buffer.dtype.itemsize].append(buffer)
    starts = dict[Buffer, int]()
    total = 0
    for buffers in [*arenas.values(), *([buffer] for buffer in last)]:
        places = _packed({b: -(-sizes[b] // ALIGNMENT) * ALIGNMENT for b in buffers}, spans)
        starts |= {buffer: total + place.start for buffer, place in places.items()}
        total += max(place.stop for place in places.values())
    return starts, total


def _packed(sizes: dict[Buffer, int], spans: dict[Buffer, tuple[int, int]]) -> dict[Buffer, range]:
    """Each buffer in turn, by the start of its use, takes the first gap that is wide enough."""
    places = dict[Buffer, range]()
    in_use = list[Buffer]()
    for buffer, size in sizes.items():
        in_use = [other for other in in_use if spans[other][1] >= spans[buffer][0]]
        start = 0
        for place in sorted(map(places.__getitem__, in_use), key=lambda place: place.start):
            if place.start - start >= size:
                break
            start = place.stop
        places[buffer] = range(start, start + size)
        in_use.append(buffer)
    return places
