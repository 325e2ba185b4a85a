"""A program of scalar operations, with loops, branches and memory.

A scalar is `varying` if it differs between the members that run side by side, and then becomes a
vector. Equal operations are made once, constants are folded, and each operation goes in the
outermost loop that has its operands. It never leaves a branch.

On a GPU a member may have a team of threads. They all compute its scalars, and part ways only in a
scope that is *dealt* out among them.
"""

import contextlib
import dataclasses
import enum
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxkf.engine import limits

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "and": operator.and_,
    "or": operator.or_,
}
COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
_COMMUTING = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}


class Unservable(Exception):
    """The fused back end cannot run this. The message says why."""


class OverBudget(Exception):
    """An attempt to write something out has grown too large."""


@dataclasses.dataclass
class Budget:
    last_node: float
    dense_terms: float
    """Those that are left for large products without zeros."""


@dataclasses.dataclass(eq=False, slots=True)
class Scope:
    """The body of the program, of a loop or of a branch."""

    depth: int = 0
    turns: int = 1
    owner: "Node | None" = None
    is_open: bool = True
    nodes: list["Node"] = dataclasses.field(default_factory=list)
    parent: "Scope | None" = None
    is_loop: bool = False
    is_dealt: bool = False
    """Whether each thread of a team has its own work here."""

    def loop(self, turns: int) -> "Scope":
        return Scope(self.depth + 1, turns, parent=self, is_loop=True, is_dealt=self.is_dealt)

    def branch(self, is_dealt: bool) -> "Scope":
        return Scope(self.depth + 1, parent=self, is_dealt=is_dealt or self.is_dealt)

    @property
    def runs(self) -> int:
        """About how often one pass of the program goes through it, if every branch is taken."""
        return math.prod(scope.turns for scope in self.outward())

    def outward(self) -> Iterator["Scope"]:
        yield self
        if self.parent is not None:
            yield from self.parent.outward()


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    number: int
    op: str
    dtype: np.dtype
    args: tuple["Node", ...]
    scope: Scope
    varying: bool
    data: Any = None


class Use(enum.Enum):
    """What a buffer is for, which decides where it can lie."""

    WORK = "an array that a step works on"
    SERIES = "an array with a row for each step"
    PRIVATE = "an array that each thread of a team has its own of"
    TILE = "the rows of a warp's members, on their way to or from an argument"


@dataclasses.dataclass(eq=False)
class Buffer:
    """Rows of memory. It is an argument of the kernel if it has a `position`, or else scratch."""

    dtype: np.dtype
    rows: int
    varying: bool
    position: int | None = None
    is_scattered: bool = False
    """Whether each member has its own rows, far from those of the next."""
    use: Use = Use.WORK
    padding: int = 0
    """The spare entries after each row of the array that it holds."""
    is_variable: bool = False
    """Whether it holds what a loop carries, which is only ever written as a whole."""
    is_whole_batch: bool = False
    """Whether it is an argument in which the rows of the next member follow."""


@dataclasses.dataclass(eq=False)
class Column:
    """One scalar in each row of a buffer. A column that is never read takes no room."""

    buffer: Buffer
    stores: list[Node] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, frozen=True)
class Contents:
    """A column as it stands at some point of `scope`. Loads from it may be merged."""

    column: Column
    scope: Scope


class Graph:
    def __init__(
        self, replays: bool = False, members: int = 1, steps: int = 1, team: int | None = None
    ) -> None:
        self.members = members
        self.steps = steps
        """The length of the time axis."""
        self.on_gpu = team is not None
        self.team = team or 1
        """The threads that share a member."""
        self.clock: Any = None
        """On a GPU, the `tiles.Clock` of the pass through time that is being built."""
        self.tiles = 0
        self.in_c = False
        """Whether it becomes C, which calls the functions of `math.h`, and must be short."""
        self.budget: Budget | None = None
        self.replays = replays
        """Whether a pass backward repeats the steps of the pass forward, which saves memory."""
        self.has_stacked_results = False
        """Whether a scan writes rows straight into a result."""
        self.folds_zeros = False
        """Whether a product with zero is zero, as it is among the tangents of a Jacobian."""
        self.tables: dict[int, Any] = {}
        """The operands that stand for large constants, by the identity of those."""
        self.root = self.scope = self._floor = Scope()
        self.effects: list[Node] = []
        self._known: dict[tuple, Node] = {}
        self._made: dict[tuple, list[Node]] = {}
        self._count = 0

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(int(value) % 256**dtype.itemsize if dtype.kind == "u" else value)
        key = (dtype, value.tobytes())
        if key not in self._known:
            self._known[key] = self._node("constant", dtype, (), self.root, False, value)
        return self._known[key]

    def is_time(self, length: int) -> bool:
        """Whether an axis of this length has a row for each step, or for each gap between two."""
        longest_side = 2 * self.team if self.team > 1 else limits.LONGEST_FIXED
        return self.steps > longest_side and abs(length - self.steps) <= 1

    def about_thread(self, name: str, dtype: np.dtype) -> Node:
        """What a GPU thread knows of itself, by the name that `cuda.py` gives it."""
        key = ("thread", name)
        if key not in self._known:
            self._known[key] = self._add("thread", dtype, (), self.root, False, name)
        return self._known[key]

    def afresh(self, index: Node) -> Node:
        """The same index, but what follows from it is computed here, and not kept in registers."""
        return self._pure("afresh", INDEX, (index,), False, id(self.scope), self.scope)

    def given(self, dtype: np.dtype) -> Node:
        """A scalar that comes from outside the graph."""
        return self._node("given", dtype, (), self.root, False, None)

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """An elementwise operation. `select` takes a condition, and values for yes and no."""
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[-1].dtype
        if op in _COMMUTING and _rank(args[0]) > _rank(args[1]):
            args = args[::-1]
        if (simpler := self._simplify(op, args, dtype)) is not None:
            return simpler
        if varying := any(arg.varying for arg in args):
            args = tuple(map(self.spread, args))
        return self._pure(op, dtype, args, varying)

    def spread(self, node: Node) -> Node:
        """The same value for every member."""
        if node.varying or node.op == "constant":
            return node
        return self._pure("splat", node.dtype, (node,), True)

    def any(self, condition: Node) -> Node:
        """Whether the condition holds for some member."""
        return self._pure("any", BOOL, (condition,), False) if condition.varying else condition

    def load(self, contents: Contents, row: Node, offset: int) -> Node:
        buffer = contents.column.buffer
        args, varying = (self._address(buffer, row),), buffer.varying or row.varying
        return self._pure("load", buffer.dtype, args, varying, (contents, offset), contents.scope)

    def store(self, column: Column, row: Node, offset: int, value: Node) -> None:
        """What a whole team has computed, its first thread stores."""
        buffer = column.buffer
        assert not row.varying and (buffer.varying or not value.varying)
        args = [self._address(buffer, row), self.spread(value) if buffer.varying else value]
        if self.team > 1 and not self.scope.is_dealt:
            args.append(self.about_thread("leads", BOOL))
        data = column, offset
        node = self._add("store", buffer.dtype, tuple(args), self.scope, buffer.varying, data)
        (column.stores if buffer.position is None else self.effects).append(node)

    def barrier(self, tile: Column) -> None:
        """The threads of a warp wait for one another, unless the tile is never read."""
        tile.stores.append(self._add("barrier", BOOL, (), self.scope, False))

    def exchange(self, node: Node, distance: int) -> Node:
        """The value in the thread of the team whose rank differs in the bit `distance`."""
        return self._pure("exchange", node.dtype, (node,), False, distance)

    def repeat(
        self,
        starts: Sequence[Node],
        varying: Sequence[bool],
        body: Callable[[list[Node]], tuple[Sequence[Node], Node]],
        turns: int = 1,
    ) -> list[Node]:
        """Run `body` at least once. It returns the next values, and whether to go on.

        `turns` is the expected count, which serves to estimate the work.
        """
        outer, inner = self.scope, self.scope.loop(turns)
        starts = [self.spread(s) if v else s for s, v in zip(starts, varying, strict=True)]
        carried = [
            self._add("carried", start.dtype, (start,), inner, flag)
            for start, flag in zip(starts, varying, strict=True)
        ]
        self.scope = inner
        following, again = body(carried)
        for node, value in zip(carried, following, strict=True):
            assert node.varying or not value.varying
            node.args += (self.spread(value) if node.varying else value,)
        self._close(inner, outer, "loop", again)
        ends = ((node, node.args[1]) for node in carried)
        return [
            self._pure("last", n.dtype, (end,), n.varying, None, outer, True) for n, end in ends
        ]

    def when(
        self,
        condition: Node,
        defaults: Sequence[Node],
        body: Callable[[], Sequence[Node]],
        is_dealt: bool = False,
    ) -> list[Node]:
        """The results of `body` if the condition holds, which must not vary, or else `defaults`."""
        outer, floor = self.scope, self._floor
        inner = self.scope = self._floor = outer.branch(is_dealt)
        pairs = list(zip(body(), defaults, strict=True))
        varying = [new.varying or old.varying for new, old in pairs]
        news = [self.spread(new) if v else new for (new, _), v in zip(pairs, varying, strict=True)]
        self.scope, self._floor, inner.is_open = outer, floor, False
        olds = [self.spread(old) if v else old for (_, old), v in zip(pairs, varying, strict=True)]
        branch = self._close(inner, outer, "branch", condition)
        return [
            old
            if found is old
            else self._pure("merge", old.dtype, (*both, branch), flag, None, outer, True)
            for (found, old), flag, *both in zip(pairs, varying, news, olds, strict=True)
        ]

    def once(self, key: tuple, make: Callable[[], list[Node]]) -> list[Node]:
        """Merge what has loops or branches, as equal operations are merged."""
        if key not in self._made or not all(node.scope.is_open for node in self._made[key]):
            self._made[key] = make()
        return self._made[key]

    def earliest(self, nodes: Sequence[Node]) -> contextlib.AbstractContextManager[Scope]:
        """Put stores in the outermost loop that has all the `nodes`, and before any dealing."""
        floor = next(s for s in self._floor.outward() if not s.is_dealt and not s.is_loop)
        return self.within(max((floor, *(node.scope for node in nodes)), key=lambda s: s.depth))

    @contextlib.contextmanager
    def within(self, scope: Scope) -> Iterator[Scope]:
        """Build in an outer scope, before the loops and branches that are open inside it."""
        current, floor = self.scope, self._floor
        inside = [s for s in current.outward() if s.depth > scope.depth]
        self.scope, self._floor = scope, next(s for s in scope.outward() if not s.is_loop)
        for each in inside:
            each.is_open = False
        try:
            yield scope
        finally:
            for each in inside:
                each.is_open = True
            self.scope, self._floor = current, floor

    def allowing(self, nodes: float, dense_terms: float = limits.DENSE_TERMS) -> Budget:
        return Budget(last_node=self._count + nodes, dense_terms=dense_terms)

    @contextlib.contextmanager
    def unless_over_budget(self) -> Iterator[None]:
        """After `OverBudget`, go on from here as if nothing had been built."""
        scope, floor, folds_zeros, effects = (
            self.scope,
            self._floor,
            self.folds_zeros,
            len(self.effects),
        )
        try:
            yield
        except OverBudget:
            for node in self._known.values():
                node.scope.is_open &= node.scope.depth <= scope.depth
            self.scope, self._floor, self.folds_zeros = scope, floor, folds_zeros
            del self.effects[effects:]

    def live(self) -> set[Node]:
        """The operations that the results depend on."""
        found, columns, waiting = set(), set(), list(self.effects)
        while waiting:
            node = waiting.pop()
            if node in found:
                continue
            found.add(node)
            waiting += node.args
            if node.scope.owner is not None:
                waiting.append(node.scope.owner)
            if node.op == "load" and (column := node.data[0].column) not in columns:
                columns.add(column)
                waiting += column.stores
        return found

    def nodes(self, scope: Scope | None = None) -> Iterator[Node]:
        """All the operations, even those that no result depends on."""
        for node in (scope or self.root).nodes:
            yield node
            if isinstance(node.data, Scope):
                yield from self.nodes(node.data)

    def _address(self, buffer: Buffer, row: Node) -> Node:
        return self._pure("address", INDEX, (row,), row.varying, buffer)

    def _close(self, inner: Scope, outer: Scope, op: str, condition: Node) -> Node:
        assert not condition.varying
        self.scope, inner.is_open = outer, False
        inner.owner = self._add(op, BOOL, (condition,), outer, False, inner)
        return inner.owner

    def _simplify(self, op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
        """A product with zero is kept, since the other factor may be infinite or NaN."""
        first, last = args[0], args[-1]
        if op == "bitcast" and first.op == op and first.args[0].dtype == dtype:
            return first.args[0]
        if op == "select":
            if first.op == "constant":
                return args[1] if first.data else last
            is_zero = self.folds_zeros and all(a.op == "constant" and a.data == 0 for a in args[1:])
            return last if args[1] is last or is_zero else None
        if self.folds_zeros and dtype.kind == "f":
            factors = args if op == "mul" else args[:1] * (op == "div")
            if any(a.op == "constant" and a.data == 0 for a in factors):
                return self.constant(0, dtype)
        if last.op != "constant":
            return None
        if first.op == "constant" and op in _FOLDS:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(arg.data for arg in args)), dtype)
        if op == "bitcast":
            return self.constant(first.data.view(dtype), dtype)
        if op == "convert" and first.dtype.kind != "f":
            return self.constant(first.data.astype(dtype), dtype)
        if dtype == BOOL and op in ("and", "or"):
            return first if last.data == (op == "and") else last
        return first if op in _NEUTRAL and last.data == _NEUTRAL[op] else None

    def _pure(
        self,
        op: str,
        dtype: np.dtype,
        args: tuple[Node, ...],
        varying: bool,
        data: Any = None,
        within: Scope | None = None,
        pinned: bool = False,
    ) -> Node:
        """A `pinned` node goes exactly `within` its scope, since it reads one that has closed."""
        key = (op, dtype, args, varying, data)
        if (node := self._known.get(key)) is not None and node.scope.is_open:
            return node
        scope = within if within is not None and within.depth > self._floor.depth else self._floor
        for arg in () if pinned else args:
            if arg.scope.depth > scope.depth:
                scope = arg.scope
        node = self._known[key] = self._add(op, dtype, args, scope, varying, data)
        return node

    def _add(self, op: str, dtype: np.dtype, args: tuple, scope: Scope, *rest: Any) -> Node:
        scope.nodes.append(node := self._node(op, dtype, args, scope, *rest))
        return node

    def _node(self, *fields: Any) -> Node:
        self._count += 1
        if self.budget is not None and self._count > self.budget.last_node:
            raise OverBudget
        return Node(self._count, *fields)


def _rank(node: Node) -> tuple[bool, int]:
    return node.op == "constant", node.number
