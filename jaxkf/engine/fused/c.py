"""A graph as a function of C99, for one member. It needs only `math.h`, and compiles as C++ too.

Its arguments are pointers to the operands that it reads, to its results, and to scratch memory.
The text uses the macro `RESTRICT`.
"""

import collections
import contextvars
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, coverage, jaxprs, schedule, tracing, writing_out
from jaxkf.engine.fused.graph import BOOL, Buffer, Graph, Node, Scope, Unservable
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.layout import Layout
from jaxkf.engine.fused.lifetimes import column_of

_TYPES = {"b1": "unsigned char", "f4": "float", "f8": "double", "i4": "int", "u4": "unsigned"}
_TYPES |= {"i8": "long long", "u8": "unsigned long long"}
_SUFFIXES = {"f4": "f", "u4": "u", "u8": "ull"}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "shl": "<<", "sar": ">>"}
_SIGNS |= {"shr": ">>", "and": "&", "or": "|", "xor": "^"}
_SIGNS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
# Signed numbers must not overflow in C, and are shifted by their sign.
_WRAPPING = ("add", "sub", "mul", "shl", "shr")


@dataclasses.dataclass(frozen=True)
class Function:
    text: str
    reads: tuple[bool, ...]
    """Which operands are arguments."""
    scratch: dict[str, int]
    """The entries of each type, in the order of the last arguments."""


def function(
    name: str, jaxpr: Any, consts: Sequence[Any], labels: Sequence[str], is_short: bool
) -> Function:
    """The jaxpr takes its `consts` first. `labels` name its other operands, and its results.

    If it `is_short` it has no numbers of 64 bits, so that indices can have the processor's width.
    """
    if reason := coverage.refusal(jaxpr := jaxprs.expanded(jaxpr)):
        raise Unservable(reason)
    closed, large = _with_small_constants(jaxpr, consts)
    workload = Workload(closed, (), ((),) * len(closed.in_avals)).with_tables()
    graph = Graph()
    graph.in_c = True

    def build() -> list[Any]:
        tracing.build(graph, workload.jaxpr, [1] * len(workload.batches), False, workload.tables)
        return [graph]

    own = contextvars.copy_context()
    own.run(arrays.SMALL.set, arrays.Smallness(*limits.C_SCALARS))
    own.run(writing_out.step, graph, workload.jaxpr, build)
    count, tables = len(closed.in_avals) - len(large), [*large, *workload.tables]
    names = [*labels[:count], *(f"table{k}" for k in range(len(tables))), *labels[count:]]
    return _Writer(Layout(graph), names, is_short).write(name, count, tables)


def _with_small_constants(jaxpr: Any, consts: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
    """Those that are left become its last operands."""
    values = list(map(np.asarray, consts))
    large = [value for value in values if value.size > limits.SCALAR_ENTRIES]
    avals = jaxpr.in_avals[len(values) :]

    def closed(operands: list[Any], tables: list[Any]) -> list[Any]:
        rest = iter(tables)
        given = (next(rest) if a.size > limits.SCALAR_ENTRIES else a for a in values)
        return core.jaxpr_as_fun(jaxpr)(*given, *operands)

    return jax.make_jaxpr(closed)(list(avals), large), large


def type_of(dtype: np.dtype, is_short: bool = False) -> str:
    return "long" if is_short and dtype == np.int64 else _TYPES[dtype.str[1:]]


def literal(value: Any) -> str:
    kind = value.dtype.str[1:]
    if value.dtype.kind == "f" and not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    if value.dtype.kind == "f":
        return str(value) + _SUFFIXES.get(kind, "")
    if value.dtype.kind == "i" and value == np.iinfo(value.dtype).min:
        return f"({int(value) + 1} - 1)"
    return str(int(value)) + _SUFFIXES.get(kind, "")


def initializer(values: np.ndarray, indent: str = "") -> str:
    """The entries in braces, on lines of a readable length."""
    words = [literal(value) for value in np.ravel(values)] or ["0"]
    count = max(1, 92 // (max(map(len, words)) + 2))
    lines = [", ".join(words[k : k + count]) for k in range(0, len(words), count)]
    return "{" + f",\n{indent} ".join(lines) + "}"


class _Writer:
    def __init__(self, layout: Layout, labels: Sequence[str], is_short: bool) -> None:
        self.layout = layout
        self.labels = labels
        self.is_short = is_short
        self.pinned = schedule.pinned(layout.live)
        self.names = dict[Node, str]()
        self.numbers = itertools.count()
        self.first = dict[np.dtype, int]()
        """The first byte of the scratch memory of each type."""
        self.scratch = dict[np.dtype, int]()
        for buffer, start in sorted(layout.scratch.starts.items(), key=lambda item: item[1]):
            end = start + layout.sizes[buffer] - self.first.setdefault(buffer.dtype, start)
            entries = end // buffer.dtype.itemsize
            self.scratch[buffer.dtype] = max(self.scratch.get(buffer.dtype, 0), entries)
        self.results = collections.defaultdict[Scope, list[Node]](list)
        """What the end of each loop or branch hands to the scope around it."""
        for node in layout.graph.nodes():
            if node in layout.live and node.op == "merge":
                self.results[node.args[2].data].append(node)
            elif node in layout.live and node.op == "last" and _leaves_a_loop(node):
                self.results[node.args[0].scope].append(node)

    def write(self, name: str, operands: int, tables: Sequence[np.ndarray]) -> Function:
        used = {b.position: b.dtype for b in self.layout.columns if b.position is not None}
        first_result = operands + len(tables)
        parameters = [
            f"{'const ' * (k < operands)}{self._type(used[k])} *RESTRICT {self.labels[k]}"
            for k in sorted(used)
            if not operands <= k < first_result
        ]
        parameters += [f"{self._type(d)} *RESTRICT work_{d.str[1:]}" for d in self.scratch]
        lines = [
            f"static const {self._type(used[k])} {self.labels[k]}[] = {initializer(table, '    ')};"
            for k, table in enumerate(tables, operands)
            if k in used
        ]
        lines += self._scope(self.layout.graph.root)
        head = f"static void {name}(\n    " + ",\n    ".join(parameters) + ")"
        return Function(
            text="\n".join([head, "{", *_indented(lines), "}", ""]),
            reads=tuple(k in used for k in range(operands)),
            scratch={self._type(dtype): count for dtype, count in self.scratch.items()},
        )

    def _type(self, dtype: np.dtype) -> str:
        return type_of(dtype, self.is_short)

    def _name(self, node: Node) -> str:
        if node.op != "constant":
            return self.names[node]
        text = literal(node.data)
        return f"({text})" if text.startswith("-") else text

    def _declared(self, node: Node, value: str, qualifier: str = "const ") -> str:
        self.names[node] = f"v{next(self.numbers)}"
        kind = "int" if node.dtype == BOOL else self._type(node.dtype)
        return f"{qualifier}{kind} {self.names[node]} = {value};"

    def _scope(self, scope: Scope) -> Iterator[str]:
        for node in schedule.ordered(scope, self.layout.live, self.pinned):
            if node.op in ("loop", "branch"):
                yield from (self._loop if node.op == "loop" else self._branch)(node)
            elif node.op == "store":
                yield f"{self._entry(node)} = {self._name(node.args[1])};"
            elif node.op == "last" and not _leaves_a_loop(node):
                self.names[node] = self._name(node.args[0])
            elif node.op not in ("address", "carried", "merge", "last"):
                yield self._declared(node, self._expression(node))

    def _loop(self, loop: Node) -> Iterator[str]:
        carried = [n for n in loop.data.nodes if n.op == "carried" and n in self.layout.live]
        yield from (self._declared(n, self._name(n.args[0]), "") for n in carried)
        variables = [self.names[node] for node in carried]
        yield from (self._declared(node, "0", "") for node in self.results[loop.data])
        # Copies, so that each next value is made from those of this turn alone.
        lines = []
        for node, variable in zip(carried, variables, strict=True):
            lines.append(self._declared(node, variable))
        lines += [*self._scope(loop.data), *self._handed_on(loop.data)]
        pairs = zip(variables, carried, strict=True)
        lines += [f"{variable} = {self._name(node.args[1])};" for variable, node in pairs]
        lines.append(f"if (!{self._name(loop.args[0])}) break;")
        yield from ("for (;;) {", *_indented(lines), "}")

    def _branch(self, branch: Node) -> Iterator[str]:
        for node in self.results[branch.data]:
            yield self._declared(node, self._name(node.args[1]), "")
        lines = [*self._scope(branch.data), *self._handed_on(branch.data)]
        yield from (f"if ({self._name(branch.args[0])}) {{", *_indented(lines), "}")

    def _handed_on(self, scope: Scope) -> list[str]:
        return [f"{self.names[n]} = {self._name(n.args[0])};" for n in self.results[scope]]

    def _entry(self, access: Node) -> str:
        column = column_of(access)
        places, row = self.layout.columns[column.buffer], access.args[0].args[0]
        array, offset = self._array(column.buffer)
        offset += access.data[1] * len(places) + places[column]
        if row.op == "constant":
            return f"{array}[{int(row.data) * len(places) + offset}]"
        scale = f" * {len(places)}" * (len(places) > 1)
        return f"{array}[{self._name(row)}{scale}{f' + {offset}' * bool(offset)}]"

    def _array(self, buffer: Buffer) -> tuple[str, int]:
        if buffer.position is not None:
            return self.labels[buffer.position], 0
        start = self.layout.scratch.starts[buffer] - self.first[buffer.dtype]
        return f"work_{buffer.dtype.str[1:]}", start // buffer.dtype.itemsize

    def _expression(self, node: Node) -> str:
        if node.op == "load":
            return self._entry(node)
        op, dtype, kind = node.op, node.dtype, self._type(node.dtype)
        args = list(map(self._name, node.args))
        if op == "select":
            return "{} ? {} : {}".format(*args)
        if op == "convert":
            return self._converted(args[0], node.args[0].dtype, dtype)
        if op == "bitcast":
            if "f" not in (dtype.kind, node.args[0].dtype.kind):
                return f"({kind}){args[0]}"
            if dtype.kind == "f":
                return f"{kind}_from_bits({args[0]})"
            return f"({kind})bits_of_{self._type(node.args[0].dtype)}({args[0]})"
        if dtype.kind == "i" and op in ("neg", "abs"):
            negated = f"({kind})(0u - (unsigned {kind}){args[0]})"
            return negated if op == "neg" else f"{args[0]} < 0 ? {negated} : {args[0]}"
        is_index = dtype == np.int64 and self.is_short
        if dtype.kind == "i" and op in _WRAPPING and not is_index:
            return f"({kind})((unsigned {kind}){args[0]} {_SIGNS[op]} (unsigned {kind}){args[1]})"
        if op == "sar" and dtype.kind == "u":
            return f"({kind})(({_TYPES['i' + dtype.str[2:]]}){args[0]} >> {args[1]})"
        if op in _SIGNS:
            return f"{args[0]} {_SIGNS[op]} {args[1]}"
        if op == "neg":
            return f"-{args[0]}"
        return f"{'f' * (op == 'abs')}{op}{'f' * (dtype == np.float32)}({', '.join(args)})"

    def _converted(self, value: str, old: np.dtype, new: np.dtype) -> str:
        """A number that is too large for an integer gives the nearest one, and NaN gives zero."""
        cast = f"({self._type(new)}){value}"
        if old.kind != "f" or new.kind == "f":
            return cast
        low, high = (new.type(end) for end in (np.iinfo(new).min, np.iinfo(new).max))
        below, above = (literal(old.type(math.floor(end))) for end in (low, int(high) + 1))
        ends = f"{value} <= {below} ? {literal(low)} : {value} >= {above} ? {literal(high)}"
        return f"{value} != {value} ? 0 : {ends} : {cast}"


def helpers(text: str) -> str:
    """The functions that the text calls to see the bits of a number."""
    found = []
    for real, whole in (("float", "unsigned"), ("double", "unsigned long long")):
        union = f"union {{ {real} x; {whole} bits; }} both;"
        if f"bits_of_{real}(" in text:
            body = f"{union} both.x = x; return both.bits;"
            found.append(f"static {whole} bits_of_{real}({real} x)\n{{\n    {body}\n}}\n")
        if f"{real}_from_bits(" in text:
            body = f"{union} both.bits = bits; return both.x;"
            found.append(f"static {real} {real}_from_bits({whole} bits)\n{{\n    {body}\n}}\n")
    return "\n".join(found)


def _leaves_a_loop(last: Node) -> bool:
    return last.args[0].scope.depth > last.scope.depth


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]
