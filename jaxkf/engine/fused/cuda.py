"""A kernel for CUDA: a thread for each member, as PTX that XLA launches."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxkf.engine import limits
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Problem
from jaxkf.engine.fused.toolchain import binding

TARGET = "__gpu$xla.gpu.ptx"
# The oldest that CUDA 13 supports. The driver compiles the PTX for any later one.
ARCHITECTURE = "sm_75"
# Whether a masked kernel writes into the earlier results.
OVERWRITES = False
_REGISTERS = ("ctaid", "tid")


@dataclasses.dataclass(frozen=True)
class Kernel:
    problem: Problem
    source: str
    blocks: int
    scratch_bytes: int

    @functools.cached_property
    def ptx(self) -> str:
        llvm = binding()
        try:
            target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
            machine = target.create_target_machine(cpu=ARCHITECTURE, opt=2)
            return machine.emit_assembly(llvm.parse_assembly(self.source))
        except RuntimeError as error:
            raise Unservable(f"LLVM cannot write its PTX ({error})") from error

    def __call__(self, operands: Sequence[Array], mask: Sequence[Array] = ()) -> list[Array]:
        """`mask` starts with the booleans. The results of the members left out are undefined."""
        results = [*self.problem.results, jax.ShapeDtypeStruct((self.scratch_bytes,), np.uint8)]
        first = len(operands) + bool(mask)
        escaped = self.ptx.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
        # With its outputs placed, XLA passes every operand, even one that is given twice.
        settings = (
            f'{{name = "jaxkf", kernel_type = "ptx", kernel_data = "{escaped.expandtabs(1)}", '
            f"grid_x = {self.blocks}, grid_y = 1, grid_z = 1, "
            f"block_x = {limits.CUDA_BLOCK}, block_y = 1, block_z = 1, shared_mem_bytes = 0, "
            f"output_indices = {list(range(first, first + len(results)))}}}"
        )
        call = jax.ffi.ffi_call(
            TARGET, results, custom_call_api_version=2, legacy_backend_config=settings
        )
        return list(call(*mask[:1], *operands))[:-1]


def widest(members: int, is_favoured: bool) -> int:
    return limits.CUDA_WIDEST


@functools.lru_cache(maxsize=limits.REMEMBERED)
def kernel(problem: Problem, rare: bool = False) -> Kernel:
    """Even a `rare` kernel is compiled at once, since its PTX is part of the program."""
    built = write(problem)
    assert built.ptx
    return built


def write(problem: Problem, emulated: bool = False) -> Kernel:
    """An `emulated` kernel takes the numbers of its block and thread as arguments, for a CPU."""
    writer = problem.writer(1, limits.CUDA_PRODUCT_BLOCK)
    fitting = limits.CUDA_SCRATCH_BYTES // max(writer.scratch_bytes, 1)
    blocks = math.ceil(
        max(1, min(problem.members, limits.CUDA_MOST_THREADS, fitting)) / limits.CUDA_BLOCK
    )
    # Spare threads of a lone block need no memory.
    threads = min(blocks * limits.CUDA_BLOCK, problem.members)
    code, buffers = writer.write(threads), len(problem.batches) + len(problem.results)
    names = ["mask"] * problem.masked + [f"arg{k}" for k in range(buffers)] + ["scratch"]
    arguments = [f"ptr %{name}" for name in names] + [f"i32 %{r}" for r in _REGISTERS] * emulated
    special = {
        name: f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in _REGISTERS if not emulated
    }
    flag = "%at = getelementptr i8, ptr %mask, i64 %member0\n%flag = load i8, ptr %at"
    newline = "\n"
    source = f"""{code.declarations}
{newline.join(f"declare {call}" for call in special.values())}
define {"" if emulated else "ptx_kernel"} void @jaxkf({", ".join(arguments)}) {{
entry:
{newline.join(f"%{name} = call {call}" for name, call in special.items())}
%before = mul i32 %ctaid, {limits.CUDA_BLOCK}
%number = add i32 %before, %tid
%thread = zext i32 %number to i64
br label %next
next:
%member0 = phi i64 [%thread, %entry], [%following, %finished]
%exists = icmp slt i64 %member0, {problem.members}
br i1 %exists, label %look, label %end
look:
{flag if problem.masked else "%flag = add i8 1, 0"}
%wanted = icmp ne i8 %flag, 0
br i1 %wanted, label %run, label %finished
run:
{code.text}
finished:
%following = add i64 %member0, {blocks * limits.CUDA_BLOCK}
br label %next
end:
ret void
}}
"""
    return Kernel(problem, source, blocks, max(threads * code.scratch_bytes, 1))
