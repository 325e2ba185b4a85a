"""Loops over the entries of an array, a block of them at a time.

One thread takes the blocks in turn. A team deals them out, and its blocks never overlap: one
at the edge repeats some of its own entries instead.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxkf.engine import limits
from jaxkf.engine.fused.graph import BOOL, Graph, Node
from jaxkf.engine.fused.positions import (
    WORD,
    Index,
    Shape,
    Where,
    as_index,
    as_node,
    clip,
    count_up,
    indices,
    unflatten,
)


class Entry(NamedTuple):
    where: Where
    is_new: Node | None
    """If it is False, the entry is a repeat. None is True."""


def for_blocks(
    graph: Graph,
    shape: Shape,
    most: Shape,
    body: Callable[[list[Where]], None],
    overlaps: bool = True,
    is_lower: bool = False,
    terms: int = 0,
) -> None:
    """Loop over blocks of at most the shape `most`. The last `overlaps` others, or is smaller.

    If it `is_lower`, the blocks that lie wholly above the diagonal of a matrix are left out. A team
    finds its own blocks, for entries that are sums of so many `terms`.
    """
    if graph.team > 1 and not graph.scope.is_dealt:

        def without_results(block: list[Entry], _: list[Node]) -> list[Node]:
            body([entry.where for entry in block])
            return []

        fold(graph, shape, [], without_results, is_lower, terms)
        return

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


def for_runs(graph: Graph, shape: Shape, body: Callable[[list[Where]], None]) -> None:
    """Deal out the entries in the order of memory, so that the accesses of a team coalesce."""
    size, team = math.prod(shape), graph.team
    turn_size = team * limits.TURN_ENTRIES // 2
    whole_turns = max(size // turn_size - 1, 0)

    def own(rank: Index, _: list[Node]) -> list[Node]:
        done = whole_turns * turn_size
        offsets = range(0, size - done, team)
        last = [
            flat + done for flat, _ in _line(graph, rank, min(size, team) - 1, offsets, size - done)
        ]

        def turn(k: Index, _: list[Node]) -> list[Node]:
            body([unflatten(rank + k * turn_size + j, shape) for j in range(0, turn_size, team)])
            return []

        count_up(graph, whole_turns, [], [], turn)
        body([unflatten(flat, shape) for flat in last])
        return []

    deal(graph, min(size, team), [], own)


def fold(
    graph: Graph,
    shape: Shape,
    starts: list[Node],
    body: Callable[[list[Entry], list[Node]], list[Node]],
    is_lower: bool = False,
    terms: int = 0,
) -> list[Node]:
    """Deal the blocks out. Each thread carries its own scalars through those that it gets."""
    if not math.prod(shape):
        return starts
    block = min(
        _candidates(shape, is_lower), key=lambda each: _cost(graph, shape, each, is_lower, terms)
    )
    entries = _lower_entries if is_lower else _entries
    return deal(
        graph,
        _count(shape, block, is_lower),
        starts,
        lambda number, carried: body(entries(graph, shape, block, number), carried),
    )


def deal(
    graph: Graph, count: int, starts: list[Node], turn: Callable[[Index, list[Node]], list[Node]]
) -> list[Node]:
    """`count_up` for turns that are independent, and so can go to the threads of a team."""
    if graph.team == 1 or graph.scope.is_dealt:
        return count_up(graph, count, starts, [False] * len(starts), turn)
    rank, limit = graph.about_thread("rank", WORD), graph.constant(count, WORD)

    def body(carried: list[Node]) -> tuple[list[Node], Node]:
        following = turn(as_index(graph, carried[0]), carried[1:])
        after = graph.apply("add", carried[0], graph.constant(graph.team, WORD))
        return [after, *following], graph.apply("lt", after, limit)

    def own() -> list[Node]:
        if count <= graph.team:
            return turn(as_index(graph, rank) if count > 1 else 0, starts)
        rounds = math.ceil(count / graph.team)
        return graph.repeat([rank, *starts], [False] * (1 + len(starts)), body, rounds)[1:]

    has_work = graph.apply("lt", rank, limit) if count < graph.team else graph.constant(True, BOOL)
    return graph.when(has_work, starts, own, is_dealt=True)


def _counts(shape: Shape, block: Shape) -> Shape:
    return tuple(math.ceil(size / step) for size, step in zip(shape, block, strict=True))


def _count(shape: Shape, block: Shape, is_lower: bool) -> int:
    counts = _counts(shape, block)
    return math.comb(counts[0] + 1, 2) if is_lower else math.prod(counts)


def _candidates(shape: Shape, is_lower: bool) -> Iterable[Shape]:
    """Short axes beside a long one stay whole, so that scalars are never indexed at run time."""
    entries, side = limits.TEAM_SCALARS
    if is_lower:
        return [(k, k) for k in range(1, math.isqrt(limits.TEAM_BLOCK) + 1)]
    short = [size if size <= side < max(shape) else 0 for size in shape]
    if math.prod(filter(None, short)) > entries:
        short = [0] * len(shape)
    steps = [
        [whole] if whole else range(1, min(size, 16) + 1) if axis >= len(shape) - 2 else [1]
        for axis, (size, whole) in enumerate(zip(shape, short, strict=True))
    ]
    return [block for block in itertools.product(*steps) if math.prod(block) <= limits.TEAM_BLOCK]


def _cost(graph: Graph, shape: Shape, block: Shape, is_lower: bool, terms: int) -> tuple:
    """In multiply-adds of the slowest thread. Among equals, neighbours get neighbouring columns."""
    entries = math.prod(block)
    accesses = terms * sum(block[-2:]) + entries * (2 + is_lower)
    work = terms * entries + limits.SHARED_ACCESS * (accesses + 4)
    return math.ceil(_count(shape, block, is_lower) / graph.team) * work, block[::-1]


def _entries(graph: Graph, shape: Shape, block: Shape, number: Index) -> list[Entry]:
    """A block has adjacent rows, but its columns alternate with those of the next blocks. With rows
    of odd length, the threads then use different banks of shared memory."""
    counts = _counts(shape, block)
    long = [axis for axis, count in enumerate(counts) if count > 1]
    corner = dict(zip(long, unflatten(number, tuple(counts[axis] for axis in long)), strict=True))
    lines = []
    for axis, (size, step, count) in enumerate(zip(shape, block, counts, strict=True)):
        scale, stride = (1, count) if axis == len(shape) - 1 else (step, 1)
        offsets = range(0, step * stride, stride)
        lines.append(_line(graph, corner.get(axis, 0) * scale, (count - 1) * scale, offsets, size))
    return [_entry(graph, places) for places in itertools.product(*lines)]


def _lower_entries(graph: Graph, shape: Shape, block: Shape, number: Index) -> list[Entry]:
    """The blocks are numbered along the rows of the lower triangle."""
    count, step = _counts(shape, block)[0], block[0]
    column, row = as_node(graph, number), as_node(graph, 0)
    column, row = (graph.apply("convert", node, dtype=WORD) for node in (column, row))
    rest = column
    for k in range(1, count):
        before = graph.constant(math.comb(k + 1, 2), WORD)
        is_past = graph.apply("ge", rest, before)
        row = graph.apply("select", is_past, graph.constant(k, WORD), row)
        column = graph.apply("select", is_past, graph.apply("sub", rest, before), column)
    rows, columns = (
        _line(graph, as_index(graph, node) * step, (count - 1) * step, range(step), shape[0])
        for node in (row, column)
    )
    return [_entry(graph, places) for places in itertools.product(rows, columns)]


def _line(
    graph: Graph, first: Index, highest: int, offsets: range, size: int
) -> list[tuple[Index, Node | None]]:
    """The indices of a block along one axis. One that is past the edge repeats the `first`."""

    def place(offset: int) -> tuple[Index, Node | None]:
        if highest + offset < size:
            return first + offset, None
        start = graph.apply("convert", as_node(graph, first), dtype=WORD)
        fits = graph.apply("lt", start, graph.constant(max(size - offset, 0), WORD))
        moved = graph.apply("add", start, graph.constant(offset, WORD))
        return as_index(graph, graph.apply("select", fits, moved, start)), fits

    return list(map(place, offsets))


def _entry(graph: Graph, places: Sequence[tuple[Index, Node | None]]) -> Entry:
    is_new = None
    for _, fits in places:
        is_new = graph.apply("and", is_new, fits) if is_new and fits else is_new or fits
    return Entry(tuple(index for index, _ in places), is_new)
