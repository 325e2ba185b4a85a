"""Count what a GPU thread does for one member, once the graph has dropped what it can."""

import collections

from jaxkf.engine import limits
from jaxkf.engine.fused import schedule
from jaxkf.engine.fused.graph import Node, Scope
from jaxkf.engine.fused.layout import Layout
from jaxkf.engine.fused.lifetimes import column_of

# The instructions that an operation becomes, where that is not one.
_INSTRUCTIONS = {"div": 12, "sqrt": 12, "branch": 12, "exchange": 6}
_INSTRUCTIONS |= dict.fromkeys(("address", "carried", "merge", "last", "thread"), 0)


def of(layout: Layout) -> limits.Effort:
    pinned = schedule.pinned(layout.live)
    order = list[Node]()

    def visit(scope: Scope) -> None:
        for node in schedule.ordered(scope, layout.live, pinned):
            if isinstance(node.data, Scope):
                visit(node.data)
            order.append(node)

    visit(layout.graph.root)
    runs = {scope: scope.runs for scope in {node.scope for node in order}}
    far = [node for node in layout.accesses if column_of(node).buffer not in layout.near.starts]
    moved = [(runs[node.scope], node.dtype.itemsize) for node in far]
    if layout.graph.team == 1:  # a team holds few numbers
        moved += [(runs[user.scope], value.dtype.itemsize) for user, value in _reloads(order)]
    counts = [(node, runs[node.scope] * _INSTRUCTIONS.get(node.op, 1)) for node in order]
    return limits.Effort(
        instructions=sum(count for _, count in counts),
        doubles=sum(
            count
            for node, count in counts
            if node.dtype == "f8" and node.op in ("add", "sub", "mul", "div")
        ),
        far_accesses=sum(count for count, _ in moved),
        far_bytes=sum(count * size for count, size in moved),
        team=layout.graph.team,
        shared_bytes=layout.shared_bytes,
    )


def _reloads(order: list[Node]) -> list[tuple[Node, Node]]:
    """Each use of a number that has left the registers, if they hold those that were used last."""
    last_use = {arg: node for node in order for arg in node.args}
    held = collections.OrderedDict[Node, int]()
    found = []
    words = 0
    for node in order:
        for value in (*node.args, node):
            if value.dtype.kind != "f" or value.op == "constant":
                continue
            if value not in held and value is not node:
                found.append((node, value))
            words -= held.pop(value, 0)
            # A value from outside a loop is needed in its next turn too.
            if value in last_use and (last_use[value] is not node or value.scope is not node.scope):
                held[value] = value.dtype.itemsize // 4
                words += held[value]
        while words > limits.HELD_WORDS:
            words -= held.popitem(last=False)[1]
    return found
