"""Where the threads of a team must wait for one another.

Between two barriers, no thread may touch memory that another one writes. Inside a scope that is
dealt out, each writes only entries of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

from jaxkf.engine.fused.graph import Node, Scope
from jaxkf.engine.fused.layout import Layout
from jaxkf.engine.fused.lifetimes import column_of


class _Access(NamedTuple):
    area: object
    start: int
    stop: int
    writes: bool
    by_leader: bool

    def clashes(self, other: "_Access") -> bool:
        overlaps = self.area == other.area and self.start < other.stop and other.start < self.stop
        return (
            overlaps and (self.writes or other.writes) and not (self.by_leader and other.by_leader)
        )


def places(layout: Layout) -> set[Node | Scope]:
    """The operations that need a barrier before them, and the scopes that need one at their end."""
    found = set[Node | Scope]()
    written = {column_of(node).buffer for node in layout.accesses if node.op == "store"}

    def accesses(node: Node) -> Iterator[_Access]:
        for each in layout.graph.nodes(node.data) if isinstance(node.data, Scope) else [node]:
            is_access = each.op in ("load", "store") and each in layout.live
            if is_access and column_of(each).buffer in written:
                yield _access(layout, each)

    def visit(scope: Scope, pending: set[_Access]) -> set[_Access]:
        """From what has been touched since the last barrier, before the scope, to that after it."""
        for node in filter(layout.live.__contains__, scope.nodes):
            own = set(accesses(node))
            is_shared = isinstance(node.data, Scope) and not node.data.is_dealt
            if is_shared and not node.data.is_loop:
                pending = pending | visit(node.data, pending)
                continue
            if any(new.clashes(old) for new in own for old in pending):
                found.add(node)
                pending = set()
            if is_shared and any(access.writes for access in own):
                repeated(node.data)
            else:
                pending = pending | own
        return pending

    def repeated(scope: Scope) -> None:
        if visit(scope, set()):
            found.add(scope)

    # The team goes on to another member.
    repeated(layout.graph.root)
    return found


def _access(layout: Layout, node: Node) -> _Access:
    buffer = column_of(node).buffer
    writes = node.op == "store"
    by_leader = writes and not node.scope.is_dealt
    if buffer.position is not None:
        return _Access(buffer, 0, 1, writes, by_leader)
    is_near = buffer in layout.near.starts
    start = (layout.near if is_near else layout.scratch).starts[buffer]
    return _Access(is_near, start, start + layout.sizes[buffer], writes, by_leader)
