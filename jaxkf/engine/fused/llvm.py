"""A graph as LLVM IR, for `width` members side by side. `nvvm.py` adds what only a GPU has.

The text reads `%arg0`, `%arg1`, ... for the buffers, `%member0`, `%member1`, ... for the members'
numbers, `%scratch`, and perhaps a table of `%sizes`. It ends by branching to `%finished`.
"""

import collections
import dataclasses
import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import schedule
from jaxkf.engine.fused.graph import (
    BOOL,
    COMPARISONS,
    Buffer,
    Column,
    Node,
    Scope,
)
from jaxkf.engine.fused.layout import Layout

Shape = tuple[int, ...]
_TYPES = {"b1": "i1", "f4": "float", "f8": "double"}
_TYPES |= {f"{kind}{size}": f"i{8 * size}" for kind in "iu" for size in (4, 8)}
_WHOLE = {op: op for op in ("add", "sub", "mul", "and", "or", "xor", "shl")}
_WHOLE |= {"shr": "lshr", "sar": "ashr"}
_INTRINSICS = {op: op for op in ("sqrt", "floor", "ceil", "rint")} | {"abs": "fabs"}
_SCALING = ("mul", "div", "rem", "shl", "shr", "sar", "and", "or", "xor")

# Marks a branch, so that values leave their registers inside it and not on the way past it.
_SELDOM = '!prof !{!"branch_weights", i32 1, i32 30}'


@dataclasses.dataclass(frozen=True)
class Code:
    text: str
    declarations: str
    scratch_bytes: int
    """For each thread."""
    instructions: int
    """About how many one pass executes."""
    sizes: tuple[int, ...]


class Writer:
    """`batches` has the batch shape of each buffer, and they broadcast to `batch`.

    For a CPU the text is `general`: it reads lengths and offsets from the table, so that it serves
    other lengths.
    """

    def __init__(self, layout: Layout, batch: Shape, batches: Sequence[Shape]) -> None:
        self.layout, self.batch, self.batches = layout, batch, batches
        self.graph, self.width, self.live = layout.graph, layout.width, layout.live
        self.columns = layout.columns
        self.general = not self.graph.on_gpu
        self.pinned = schedule.pinned(self.live)
        self.streams = {node.args[0] for node in self.live if node.op == "load"}

    def write(self, contracts: bool = True) -> Code:
        """If it `contracts`, a product and the one sum that uses it are rounded together. That is
        decided here, so that no result depends on how hard LLVM then tries."""
        self.sizes, self.tabled = list[int](), dict[Node, str]()
        self.products = self._products() if contracts else {}
        self.absorbed = set(self.products.values())
        self.label, self.count = "start", 0
        self.lines, self.declared = ["br label %start", "start:"], dict[str, None]()
        self.names, self.preamble = dict[Node, Any](), list[str]()
        self.bases = {buffer: self._bases(buffer) for buffer in self.columns}
        instructions = self._scope(self.graph.root)
        text, declared = (
            "\n".join([*self.preamble, *self.lines, "br label %finished"]),
            self.declared,
        )
        scratch = self.layout.scratch.size
        return Code(text, "\n".join(declared), scratch, instructions, tuple(self.sizes))

    def _products(self) -> dict[Node, Node]:
        """For each sum that can be contracted, its product."""
        # A replay needs other parts of a step than the first pass, but must round exactly alike.
        users = self.graph.nodes() if self.graph.replays else self.live
        uses = collections.Counter(arg for node in users for arg in node.args)
        return {
            node: arg
            for node in self.live
            if node.op in ("add", "sub") and node.dtype.kind == "f"
            for arg in node.args
            if arg.op == "mul" and uses[arg] == 1 and arg.scope is node.scope
        }

    def _size(self, value: int, kind: str = "i64") -> Any:
        if not self.general:
            return value
        name = f"%size{len(self.sizes)}"
        self.preamble += [
            f"{name}.at = getelementptr i64, ptr %sizes, i64 {len(self.sizes)}",
            f"{name} = load {kind}, ptr {name}.at",
        ]
        self.sizes.append(value)
        return name

    def _emit(self, instruction: str) -> str:
        self.count += 1
        self.lines.append(f"%v{self.count} = {instruction}")
        return f"%v{self.count}"

    def _type(self, dtype: np.dtype, varying: bool, in_memory: bool = False) -> str:
        name = "i8" if in_memory and dtype == BOOL else _TYPES[dtype.str[1:]]
        return f"<{self.width} x {name}>" if varying else name

    def _name(self, node: Node, varying: bool, factor: bool = False) -> str:
        if node.op != "constant":
            return self.names[node]
        if _may_be_a_length(node) and not (varying or factor):
            if node not in self.tabled:
                self.tabled[node] = str(self._size(int(node.data), self._type(node.dtype, False)))
            return self.tabled[node]
        text = str(int(node.data)) if node.dtype.kind != "f" else _hexadecimal(node.data)
        return f"splat ({self._type(node.dtype, False)} {text})" if varying else text

    def _typed(self, node: Node, varying: bool) -> str:
        return f"{self._type(node.dtype, varying)} {self._name(node, varying)}"

    def _offset(self, pointer: str, kind: str, count: Any) -> str:
        return self._emit(f"getelementptr {kind}, ptr {pointer}, i64 {count}") if count else pointer

    def _in_scratch(self, buffer: Buffer) -> str:
        first = self.layout.scratch.starts[buffer]
        return self._offset(
            "%scratch", "i8", self._size(first) if self.layout.grows(buffer) else first
        )

    def _bases(self, buffer: Buffer) -> list[str]:
        """Where the first row is: in scratch for all the members, or in an argument for each."""
        if buffer.position is None:
            return [self._in_scratch(buffer)]
        kind = self._type(buffer.dtype, False, True)
        own, rows = self.batches[buffer.position], self._size(buffer.rows)
        members = (self._member(own, lane) for lane in range(self.layout.lanes(buffer)))
        firsts = (member and self._emit(f"mul i64 {member}, {rows}") for member in members)
        return [self._offset(f"%arg{buffer.position}", kind, first) for first in firsts]

    def _member(self, own: Shape, lane: int) -> str | None:
        """The member's number in a buffer that is broadcast along some axes."""
        if math.prod(own) == math.prod(self.batch):
            return f"%member{lane}"
        number = None
        for axis in range(-len(own), 0):
            if own[axis] > 1:
                later = math.prod(self.batch[len(self.batch) + axis + 1 :])
                index = self._emit(f"udiv i64 %member{lane}, {later}")
                index = self._emit(f"urem i64 {index}, {own[axis]}")
                scaled = self._emit(f"mul i64 {number or 0}, {own[axis]}")
                number = self._emit(f"add i64 {scaled}, {index}")
        return number

    def _scope(self, scope: Scope) -> int:
        instructions = 0
        for node in schedule.ordered(scope, self.live, self.pinned):
            if node.op in ("carried", "merge") or node in self.absorbed:
                continue
            self._before(node)
            if node.op in ("loop", "branch"):
                instructions += (self._loop if node.op == "loop" else self._branch)(node)
            else:
                self.names[node] = getattr(self, f"_on_{node.op}", self._arithmetic)(node)
                instructions += 1
        self._before(scope)
        return instructions * scope.turns

    def _before(self, place: Node | Scope) -> None:
        """Write what must precede an operation, or the end of a scope."""

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def _loop(self, loop: Node) -> int:
        before, head = self.label, f"loop{loop.number}"
        self.lines.append(f"br label %{head}")
        self._begin(head)
        # Values that start alike and go on alike, as in a symmetric matrix, are carried once.
        distinct, place = dict[tuple, Node](), len(self.lines)
        for node in loop.data.nodes:
            if node.op == "carried" and node in self.live:
                start, following = node.args
                key = self.names.get(start, start), following, node.varying
                self.names[node] = f"%c{distinct.setdefault(key, node).number}"
        instructions = self._scope(loop.data)
        self.lines[place:place] = [
            f"{self.names[node]} = {self._phi(node, before, self.label)}"
            for node in distinct.values()
        ]
        self.lines.append(
            f"br {self._typed(loop.args[0], False)}, label %{head}, label %{head}.end"
        )
        self._begin(f"{head}.end")
        return instructions

    def _branch(self, branch: Node) -> int:
        before, arm = self.label, f"branch{branch.number}"
        weights = "" if self.graph.team > 1 else f", {_SELDOM}"
        self.lines.append(
            f"br {self._typed(branch.args[0], False)}, label %{arm}, label %{arm}.end{weights}"
        )
        self._begin(arm)
        instructions, last = self._scope(branch.data), self.label
        self.lines.append(f"br label %{arm}.end")
        self._begin(f"{arm}.end")
        for node in branch.scope.nodes:
            if node.op == "merge" and node.args[2] is branch and node in self.live:
                self.names[node] = self._emit(self._phi(node, last, before))
        return instructions

    def _phi(self, node: Node, *labels: str) -> str:
        pairs = zip(node.args, labels, strict=False)
        sources = ", ".join(f"[{self._name(arg, node.varying)}, %{at}]" for arg, at in pairs)
        return f"phi {self._type(node.dtype, node.varying)} {sources}"

    def _on_last(self, node: Node) -> str:
        return self._name(node.args[0], node.varying)

    def _spacing(self, buffer: Buffer) -> int:
        """The distance, in scalars, from one column to the next."""
        return self.layout.lanes(buffer) if buffer.position is None else 1

    def _on_address(self, node: Node) -> list[str]:
        """One pointer for all the members if their scalars lie side by side, or else one each."""
        buffer, row, bases = node.data, node.args[0], self.bases[node.data]
        kind = self._type(buffer.dtype, False, True)
        rows = f"[{len(self.columns[buffer]) * self._spacing(buffer)} x {kind}]"
        if row.op == "constant":
            return [self._offset(base, rows, int(row.data)) for base in bases]
        if not row.varying:
            pointers = [self._offset(base, rows, self.names[row]) for base in bases]
            if len(bases) > 1 and node in self.streams:
                self._prefetch(pointers, kind, self.width * buffer.rows)
            return pointers
        if len(bases) == 1:
            bases = [self._offset(bases[0], kind, k * buffer.varying) for k in range(self.width)]
        return [
            self._offset(base, rows, self._lane(self._typed(row, True), k))
            for k, base in enumerate(bases)
        ]

    def _prefetch(self, pointers: list[str], kind: str, distance: int) -> None:
        """Fetch this row of the next members. Their series are too short for the CPU to foresee."""
        self.declared["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
        ahead = self._size(distance)
        for pointer in pointers:
            target = self._offset(pointer, kind, ahead)
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {target}, i32 0, i32 2, i32 1)")

    def _lane(self, vector: str, lane: int) -> str:
        return self._emit(f"extractelement {vector}, i32 {lane}")

    def _pointers(self, node: Node, column: Column) -> list[str]:
        places, kind = self.columns[column.buffer], self._type(node.dtype, False, True)
        count = (node.data[1] * len(places) + places[column]) * self._spacing(column.buffer)
        is_fixed = node.scope.depth < 1 or node.args[0].args[0].op == "constant"
        if (
            is_fixed
            and abs(node.data[1]) >= self.graph.steps // 2
            and self.layout.grows(column.buffer)
        ):
            count = self._size(count)
        return [self._offset(pointer, kind, count) for pointer in self.names[node.args[0]]]

    def _on_load(self, node: Node) -> str:
        pointers, size = self._pointers(node, node.data[0].column), node.dtype.itemsize
        scalar, whole = (self._type(node.dtype, flag, True) for flag in (False, node.varying))
        if len(pointers) == 1:
            value = self._emit(f"load {whole}, ptr {pointers[0]}, align {size}")
        else:
            value = "poison"
            for lane, pointer in enumerate(pointers):
                entry = self._emit(f"load {scalar}, ptr {pointer}, align {size}")
                value = self._emit(f"insertelement {whole} {value}, {scalar} {entry}, i32 {lane}")
        return (
            self._emit(f"icmp ne {whole} {value}, zeroinitializer") if node.dtype == BOOL else value
        )

    def _on_store(self, node: Node) -> None:
        pointers, value = (
            self._pointers(node, node.data[0]),
            self._typed(node.args[1], node.varying),
        )
        scalar, whole = (self._type(node.dtype, flag, True) for flag in (False, node.varying))
        if node.dtype == BOOL:
            value = f"{whole} {self._emit(f'zext {value} to {whole}')}"
        for lane, pointer in enumerate(pointers):
            entry = value if len(pointers) == 1 else f"{scalar} {self._lane(value, lane)}"
            self.lines.append(f"store {entry}, ptr {pointer}, align {node.dtype.itemsize}")

    def _on_splat(self, node: Node) -> str:
        kind = self._type(node.dtype, True)
        first = self._emit(
            f"insertelement {kind} poison, {self._typed(node.args[0], False)}, i32 0"
        )
        order = f"<{self.width} x i32> zeroinitializer"
        return self._emit(f"shufflevector {kind} {first}, {kind} poison, {order}")

    def _on_any(self, node: Node) -> str:
        bits = self._emit(f"bitcast {self._typed(node.args[0], True)} to i{self.width}")
        return self._emit(f"icmp ne i{self.width} {bits}, 0")

    def _on_select(self, node: Node) -> str:
        return self._emit("select " + ", ".join(self._typed(a, node.varying) for a in node.args))

    def _on_bitcast(self, node: Node) -> str:
        return self._cast("bitcast", node)

    def _on_convert(self, node: Node) -> str:
        old, new = node.args[0].dtype, node.dtype
        sign, change = "s" if old.kind == "i" else "u", new.itemsize - old.itemsize
        if old.kind == "f" and new.kind != "f":
            name = "fptosi.sat" if new.kind == "i" else "fptoui.sat"
            return self._call(name, node, [self._name(node.args[0], node.varying)], new, old)
        if new.kind == "f":
            resize = "fpext" if change > 0 else "fptrunc"
            return self._cast(resize if old.kind == "f" else f"{sign}itofp", node)
        longer = "sext" if sign == "s" else "zext"
        return self._cast(longer if change > 0 else "trunc" if change else "bitcast", node)

    def _cast(self, op: str, node: Node) -> str:
        value = self._typed(node.args[0], node.varying)
        return self._emit(f"{op} {value} to {self._type(node.dtype, node.varying)}")

    def _call(self, intrinsic: str, node: Node, args: list[str], *dtypes: np.dtype) -> str:
        """The intrinsic is named by `dtypes`, the last of which its arguments have."""
        lanes, kind = f"v{self.width}" * node.varying, self._type(dtypes[-1], node.varying)
        suffix = "".join(f".{lanes}{d.kind.replace('u', 'i')}{8 * d.itemsize}" for d in dtypes)
        head = f"{self._type(node.dtype, node.varying)} @llvm.{intrinsic}{suffix}"
        self.declared[f"declare {head}({', '.join([kind] * len(args))})"] = None
        return self._emit(f"call {head}({', '.join(f'{kind} {arg}' for arg in args)})")

    def _multiply_add(self, node: Node, product: Node) -> str:
        is_first = node.args[0] is product
        args = [self._name(arg, node.varying) for arg in (*product.args, node.args[is_first])]
        if node.op == "sub":
            k = 2 * is_first
            args[k] = self._emit(f"fneg {self._type(node.dtype, node.varying)} {args[k]}")
        return self._call("fma", node, args, node.dtype)

    def _arithmetic(self, node: Node) -> str:
        if node in self.products:
            return self._multiply_add(node, self.products[node])
        op, first = node.op, self._typed(node.args[0], node.varying)
        kind, last = (
            node.args[0].dtype.kind,
            self._name(node.args[-1], node.varying, op in _SCALING),
        )
        sign = "s" if kind == "i" else "u"
        if op in COMPARISONS:
            if kind == "f":
                return self._emit(f"fcmp {'u' if op == 'ne' else 'o'}{op} {first}, {last}")
            return self._emit(f"icmp {sign * (op not in ('eq', 'ne'))}{op} {first}, {last}")
        if kind == "f" and op in _INTRINSICS:
            return self._call(_INTRINSICS[op], node, [last], node.dtype)
        if kind == "f":
            return self._emit(f"fneg {first}" if op == "neg" else f"f{op} {first}, {last}")
        if op not in ("neg", "abs"):
            return self._emit(f"{_WHOLE.get(op, sign + op)} {first}, {last}")
        whole, truth = (self._type(dtype, node.varying) for dtype in (node.dtype, BOOL))
        negated = self._emit(f"sub {whole} zeroinitializer, {last}")
        if op == "neg":
            return negated
        negative = self._emit(f"icmp slt {first}, zeroinitializer")
        return self._emit(f"select {truth} {negative}, {whole} {negated}, {first}")


def _may_be_a_length(node: Node) -> bool:
    return node.dtype.kind == "i" and abs(int(node.data)) > limits.LONGEST_FIXED


def _hexadecimal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex().upper()
