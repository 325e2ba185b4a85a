"""What the LLVM IR for a GPU has beyond that for a CPU: shared memory, and threads that cooperate.

The text also reads `%near`, the shared memory of its warp or team, `%crew`, the number of its team
or thread, `%team`, the mask of the threads that it waits for, and what `Graph.about_thread` names.
"""

from collections.abc import Sequence

from jaxkf.engine.fused import barriers
from jaxkf.engine.fused.graph import BOOL, Buffer, Node, Scope, Use
from jaxkf.engine.fused.layout import Layout
from jaxkf.engine.fused.llvm import Shape, Writer


class GpuWriter(Writer):
    """For so many `crews`: teams, or single threads. The scratch memory of single threads is
    interleaved, so that a warp reads it whole."""

    def __init__(self, layout: Layout, batch: Shape, batches: Sequence[Shape], crews: int) -> None:
        super().__init__(layout, batch, batches)
        self.is_team = self.graph.team > 1
        self.interleaved = 1 if self.is_team else crews
        self.barriers = barriers.places(layout) if self.is_team else set()

    def _in_scratch(self, buffer: Buffer) -> str:
        layout, kind = self.layout, self._type(buffer.dtype, False, True)
        if buffer in layout.near.starts:
            return self._offset("%near", "i8", layout.near.starts[buffer])
        start = self._offset("%scratch", "i8", layout.scratch.starts[buffer] * self.interleaved)
        if not self.is_team:
            return self._offset(start, kind, "%crew")
        start = self._offset(start, f"[{layout.scratch.size} x i8]", "%crew")
        if buffer.use is Use.PRIVATE:
            return self._offset(start, kind, self._emit("zext i32 %rank to i64"))
        return start

    def _spacing(self, buffer: Buffer) -> int:
        is_interleaved = buffer in self.layout.scratch.starts
        return super()._spacing(buffer) * (self.interleaved if is_interleaved else 1)

    def _before(self, place: Node | Scope) -> None:
        if place in self.barriers:
            self._on_barrier(place)

    def _on_barrier(self, _: Node | Scope) -> None:
        self.declared["declare void @llvm.nvvm.bar.warp.sync(i32)"] = None
        self.lines.append(f"call void @llvm.nvvm.bar.warp.sync(i32 {self._mask})")

    @property
    def _mask(self) -> str:
        return "%team" if 1 < self.graph.team < 32 else "-1"

    def _on_thread(self, node: Node) -> str:
        return f"%{node.data}"

    def _on_afresh(self, node: Node) -> str:
        value = self._typed(node.args[0], False)
        return self._emit(f'call i64 asm sideeffect "mov.b64 $0, $1;", "=l,l"({value})')

    def _on_store(self, node: Node) -> None:
        if len(node.args) < 3:
            return super()._on_store(node)
        label = f"store{node.number}"
        self.lines.append(
            f"br {self._typed(node.args[2], False)}, label %{label}, label %{label}.end"
        )
        self._begin(label)
        super()._on_store(node)
        self.lines.append(f"br label %{label}.end")
        self._begin(f"{label}.end")

    def _on_exchange(self, node: Node) -> str:
        """A shuffle moves one word."""
        name = "@llvm.nvvm.shfl.sync.bfly.i32"
        self.declared[f"declare i32 {name}(i32, i32, i32, i32)"] = None

        def shuffled(word: str) -> str:
            return self._emit(
                f"call i32 {name}(i32 {self._mask}, i32 {word}, i32 {node.data}, i32 31)"
            )

        value = self._typed(node.args[0], False)
        if node.dtype == BOOL:
            return self._emit(f"icmp ne i32 {shuffled(self._emit(f'zext {value} to i32'))}, 0")
        kind = f"<{node.dtype.itemsize // 4} x i32>"
        own, other = self._emit(f"bitcast {value} to {kind}"), "poison"
        for k in range(node.dtype.itemsize // 4):
            word = shuffled(self._lane(f"{kind} {own}", k))
            other = self._emit(f"insertelement {kind} {other}, i32 {word}, i32 {k}")
        return self._emit(f"bitcast {kind} {other} to {self._type(node.dtype, False)}")
