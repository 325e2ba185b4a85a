"""A kernel for CUDA: a thread for each member, as PTX that XLA launches."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxkf.engine import limits
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.llvm import Writer
from jaxkf.engine.fused.toolchain import binding

TARGET = "__gpu$xla.gpu.ptx"
# The oldest that CUDA 13 supports. The driver compiles the PTX for any later one.
ARCHITECTURE = "sm_75"
# This turns off LLVM's search for loads to join. It finds none, and can take minutes.
_ATTRIBUTES = "noimplicitfloat"


@dataclasses.dataclass(frozen=True)
class Kernel:
    workload: Workload
    writer: Writer
    threads: int
    ptx: str

    @property
    def blocks(self) -> int:
        return math.ceil(self.threads / limits.CUDA_BLOCK)

    @property
    def scratch_bytes(self) -> int:
        return max(self.threads * self.writer.scratch_bytes, 1)

    def __call__(self, operands: Sequence[Array], mask: Sequence[Array] = ()) -> list[Array]:
        """`mask` is the booleans and any earlier results, which are overwritten in place."""
        arguments = [*mask[:1], *operands, *mask[1:]]
        results = [*self.workload.results, jax.ShapeDtypeStruct((self.scratch_bytes,), np.uint8)]
        escaped = self.ptx.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
        # With its outputs placed, XLA passes every operand, even one that is given twice.
        settings = (
            f'{{name = "jaxkf", kernel_type = "ptx", kernel_data = "{escaped.expandtabs(1)}", '
            f"grid_x = {self.blocks}, grid_y = 1, grid_z = 1, "
            f"block_x = {limits.CUDA_BLOCK}, block_y = 1, block_z = 1, shared_mem_bytes = 0, "
            f"output_indices = {list(range(len(arguments), len(arguments) + len(results)))}}}"
        )
        call = jax.ffi.ffi_call(
            TARGET,
            results,
            input_output_aliases={1 + len(operands) + k: k for k in range(len(mask[1:]))},
            custom_call_api_version=2,
            legacy_backend_config=settings,
        )
        return list(call(*arguments))[:-1]


@functools.lru_cache(maxsize=limits.REMEMBERED)
def kernel(workload: Workload, memory: int) -> Kernel:
    """For a device with so many bytes."""
    writer, threads = _lay_out(workload, memory)
    llvm = binding()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(cpu=ARCHITECTURE, opt=2)
    ptx = machine.emit_assembly(llvm.parse_assembly(_source(workload, writer, threads)))
    return Kernel(workload, writer, threads, ptx)


def _lay_out(workload: Workload, memory: int) -> tuple[Writer, int]:
    """The code and the number of threads. If memory is short, steps are replayed before any of the
    threads that keep a card busy are given up."""
    free = memory - workload.operand_bytes - workload.result_bytes
    busy = min(workload.members, limits.CUDA_THREADS[0])
    writer = workload.writer(1, for_gpu=True)
    allowed = math.inf
    if writer.graph.has_stacked_results:
        allowed = max(limits.SCRATCH_SHARE * workload.result_bytes, limits.SMALL_SCRATCH)
    if busy * writer.scratch_bytes > min(allowed, free / 2):
        lean = workload.writer(1, for_gpu=True, replays=True)
        # A replay costs a pass forward, which a small saving is not worth.
        writer = lean if 3 * lean.scratch_bytes < 2 * writer.scratch_bytes else writer
    if workload.masked:
        busy = min(busy, math.ceil(workload.members * limits.MASKED_SHARE))
    each = max(writer.scratch_bytes, 1)
    threads = int(min(limits.threads_that_fit(each, free), max(busy, allowed / each)))
    if threads >= workload.members:
        return writer, workload.members
    whole_blocks = max(threads - threads % limits.CUDA_BLOCK, limits.CUDA_BLOCK)
    return writer, min(whole_blocks, workload.members)


def _source(workload: Workload, writer: Writer, threads: int) -> str:
    """Each thread takes members in turn. Spare threads of the last block have no scratch memory."""
    code = writer.write(threads)
    count = len(workload.batches)
    results = range(len(workload.results))
    names = ["mask"] * workload.masked + [f"arg{k}" for k in range(count)]
    names += [f"earlier{k}" for k in results] * workload.overwrites
    names += [f"arg{count + k}" for k in results] + ["scratch"]
    flag = "%at = getelementptr i8, ptr %mask, i64 %member0\n%flag = load i8, ptr %at"
    return f"""{code.declarations}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @jaxkf({", ".join(f"ptr %{name}" for name in names)}) {_ATTRIBUTES} {{
entry:
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%before = mul i32 %block, {limits.CUDA_BLOCK}
%number = add i32 %before, %lane
%thread = zext i32 %number to i64
br label %next
next:
%member0 = phi i64 [%thread, %entry], [%following, %finished]
%exists = icmp slt i64 %member0, {workload.members}
br i1 %exists, label %look, label %end
look:
{flag if workload.masked else "%flag = add i8 1, 0"}
%wanted = icmp ne i8 %flag, 0
br i1 %wanted, label %run, label %left.out
left.out:
{"".join(_kept(workload, k) for k in results) if workload.overwrites else ""}
br label %finished
run:
{code.text}
finished:
%following = add i64 %member0, {math.ceil(threads / limits.CUDA_BLOCK) * limits.CUDA_BLOCK}
br label %next
end:
ret void
}}
"""


def _kept(workload: Workload, k: int) -> str:
    """Copy a member's earlier result, if the launch has not given it the same memory as the new.

    XLA does, but this kind of call is internal to it, and a lapse would leave wrong numbers.
    """
    result = workload.results[k]
    size = result.size // workload.members
    kind = f"i{8 * result.dtype.itemsize}"
    new = f"%arg{len(workload.batches) + k}"
    if not size:
        return ""
    return f"""%same{k} = icmp eq ptr %earlier{k}, {new}
br i1 %same{k}, label %kept{k}, label %keep{k}
keep{k}:
%first{k} = mul i64 %member0, {size}
%limit{k} = add i64 %first{k}, {size}
br label %copy{k}
copy{k}:
%entry{k} = phi i64 [%first{k}, %keep{k}], [%after{k}, %copy{k}]
%from{k} = getelementptr {kind}, ptr %earlier{k}, i64 %entry{k}
%to{k} = getelementptr {kind}, ptr {new}, i64 %entry{k}
%value{k} = load {kind}, ptr %from{k}
store {kind} %value{k}, ptr %to{k}
%after{k} = add i64 %entry{k}, 1
%more{k} = icmp slt i64 %after{k}, %limit{k}
br i1 %more{k}, label %copy{k}, label %kept{k}
kept{k}:
"""
