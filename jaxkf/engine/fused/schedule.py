"""The order in which the operations of a scope are written.

They are made one whole array after another, so each array would have to wait in memory for the
next. Here an operation is put off until a result needs it, and mostly stays in its register. Taking
the last operand first leaves the fewest values waiting.
"""

from collections.abc import Collection, Iterator

from jaxkf.engine.fused.graph import Node, Scope
from jaxkf.engine.fused.lifetimes import column_of

_FIXED = ("store", "loop", "branch", "carried", "merge", "last", "barrier")


def pinned(live: Collection[Node]) -> set[Node]:
    """What keeps its place: effects, results of a scope, and loads that a store could spoil."""
    written = {column_of(node).buffer for node in live if node.op == "store"}
    found = _draws(live)
    for node in live:
        if node.op in _FIXED or (node.op == "load" and column_of(node).buffer in written):
            found.add(node)
        is_phi = node.op in ("carried", "merge")
        found.update(arg for arg in node.args if is_phi or arg.scope is not node.scope)
    return found


def _draws(live: Collection[Node]) -> set[Node]:
    """A random number is a long chain that holds few values, so several stay interleaved."""
    found = set[Node]()
    for node in sorted(live, key=lambda node: node.number):
        sources = [arg in found for arg in node.args if arg.args]
        if node.args and (node.dtype.kind == "u" or (sources and all(sources))):
            found.add(node)
    return found


def ordered(scope: Scope, live: Collection[Node], pinned: Collection[Node]) -> Iterator[Node]:
    waiting = set[Node]()
    for node in scope.nodes:
        if node not in live:
            continue
        if node not in pinned:
            waiting.add(node)
            continue
        path = [(node, reversed(node.args))]
        while path:
            arg = next((each for each in path[-1][1] if each in waiting), None)
            if arg is None:
                yield path.pop()[0]
            else:
                waiting.remove(arg)
                path.append((arg, reversed(arg.args)))
