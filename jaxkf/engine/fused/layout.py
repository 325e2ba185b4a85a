"""Where each column of a graph lies in memory.

Buffers that are never in use at once share their place, so that a step works within the cache. On a
GPU those that a team works on lie *near*, in shared memory, as far as there is room.
"""

import bisect
import collections
from collections.abc import Iterable
from typing import NamedTuple

from jaxkf.engine import limits
from jaxkf.engine.fused import lifetimes
from jaxkf.engine.fused.graph import Buffer, Column, Graph, Use
from jaxkf.engine.fused.lifetimes import column_of

# A cache line. A vector that straddles two takes about twice as long to load or store.
ALIGNMENT = 64
_NEAR_ALIGNMENT = 8
Spans = dict[Buffer, list[tuple[int, int]]]


class Area(NamedTuple):
    starts: dict[Buffer, int]
    """The first byte of each buffer."""
    size: int


class Layout:
    """For `width` members side by side."""

    def __init__(self, graph: Graph, width: int = 1) -> None:
        self.graph = graph
        self.width = width
        self.live = graph.live()
        self.accesses = [node for node in self.live if node.op in ("load", "store")]
        self.accesses.sort(key=lambda node: node.number)
        self.columns: dict[Buffer, dict[Column, int]] = {}
        """The place of each column in a row of its buffer."""
        for column in map(column_of, self.accesses):
            places = self.columns.setdefault(column.buffer, {})
            places.setdefault(column, len(places))
        self.sizes = {
            buffer: buffer.rows * len(places) * buffer.dtype.itemsize * self.lanes(buffer)
            for buffer, places in self.columns.items()
            if buffer.position is None
        }
        self._spans = lifetimes.spans(graph.root, self.live)
        self._forerunners = lifetimes.forerunners(graph, self.live, self._spans, self.sizes)
        self.is_crowded = False
        """Whether shared memory is too small for what a team works on."""
        self.near = self._near()
        far = [buffer for buffer in self.sizes if buffer not in self.near.starts]
        apart = [buffer for buffer in far if self.grows(buffer) or buffer.use is Use.PRIVATE]
        self.scratch = self._arranged(far, apart, ALIGNMENT)

    @property
    def near_stride(self) -> int:
        """From one team's shared memory to the next's, which starts on other banks."""
        if self.graph.team == 1 or not self.near.size:
            return 0
        itemsize = max(self.near.starts, key=self.sizes.__getitem__).dtype.itemsize
        shift = min(self.graph.team * itemsize, limits.BANK_BYTES // 2)
        return self.near.size + (shift - self.near.size) % limits.BANK_BYTES

    @property
    def shared_bytes(self) -> int:
        """Of a warp."""
        return self.near_stride * (limits.WARP // self.graph.team) or self.near.size

    def lanes(self, buffer: Buffer) -> int:
        """How many of each entry lie side by side."""
        return self.graph.team if buffer.use is Use.PRIVATE else self.width if buffer.varying else 1

    def grows(self, buffer: Buffer) -> bool:
        """Whether a CPU kernel finds it by the length of the series, which it reads as it runs."""
        return buffer.use is Use.SERIES and not self.graph.on_gpu

    def _near(self) -> Area:
        """The tiles of a warp, or the arrays of one team, of which the least used give way."""
        if self.graph.team == 1:
            tiles = [buffer for buffer in self.sizes if buffer.use is Use.TILE]
            return self._arranged(tiles, tiles, _NEAR_ALIGNMENT)
        uses = collections.Counter[Buffer]()
        for node in self.accesses:
            uses[column_of(node).buffer] += node.scope.runs
        wanted = [buffer for buffer in self.sizes if buffer.use is Use.WORK]
        heat = {buffer: uses[buffer] / self.sizes[buffer] for buffer in wanted}
        wanted.sort(key=heat.__getitem__, reverse=True)
        if wanted:  # what only waits through the busiest work would leave room for fewer teams
            busiest = max(wanted, key=uses.__getitem__)
            start, end = self._spans[busiest][:2]
            wanted = [
                buffer
                for buffer in wanted
                if heat[buffer] > limits.IDLE_SHARE * heat[busiest]
                or not self._spans[buffer].start < start < end < self._spans[buffer].end
                or buffer.rows <= limits.WARP
            ]

        def first(count: int) -> Area:
            return self._arranged(wanted[:count], (), _NEAR_ALIGNMENT)

        room = limits.shared_bytes_of_team(self.graph.team)
        if (whole := first(len(wanted))).size <= room:
            return whole
        self.is_crowded = True
        return first(bisect.bisect(range(len(wanted)), room, key=lambda k: first(k).size) - 1)

    def _arranged(self, buffers: Iterable[Buffer], apart: Iterable[Buffer], unit: int) -> Area:
        """Those kept `apart` come last. Only a team shares places among buffers of several types:
        C forbids it, and single GPU threads would be interleaved differently."""
        last = dict.fromkeys(apart)
        arenas = collections.defaultdict[object, list[Buffer]](list)
        spans, holders = Spans(), dict[Buffer, Buffer]()
        for buffer in sorted(buffers, key=lambda buffer: self._spans[buffer][:2]):
            before = None if buffer in last else self._forerunners.get(buffer)
            holder = holders[buffer] = holders.get(before, buffer)  # type: ignore[arg-type]
            start, end, _, _, pause = self._spans[buffer]
            own = [(start, pause[0]), (pause[1], end)] if pause else [(start, end)]
            spans.setdefault(holder, []).extend(own)
            if holder is buffer and buffer not in last:
                arenas[self.graph.team > 1 or buffer.dtype].append(buffer)
        starts = dict[Buffer, int]()
        total = 0
        for arena in [*arenas.values(), *([buffer] for buffer in last)]:
            places = _packed({b: -(-self.sizes[b] // unit) * unit for b in arena}, spans)
            starts |= {buffer: total + place.start for buffer, place in places.items()}
            total += max(place.stop for place in places.values())
        return Area({buffer: starts[holder] for buffer, holder in holders.items()}, total)


def _packed(sizes: dict[Buffer, int], spans: Spans) -> dict[Buffer, range]:
    """Each buffer in turn, from the largest, takes the first gap that is free for its time."""
    placed = list[tuple[int, int, int, int]]()
    places = dict[Buffer, range]()
    for buffer, size in sorted(sizes.items(), key=lambda item: -item[1]):
        start = 0
        for low, high, begins, ends in placed:
            if low - start >= size:
                break
            if high > start and any(begins < b and a < ends for a, b in spans[buffer]):
                start = high
        places[buffer] = range(start, start + size)
        for span in spans[buffer]:
            bisect.insort(placed, (start, start + size, *span))
    return places
