"""A kernel for CUDA: a thread or a team of threads for each member, as PTX that XLA launches."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxkf.engine import limits
from jaxkf.engine.cards import Card
from jaxkf.engine.fused import crews, store
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.layout import Layout
from jaxkf.engine.fused.nvvm import GpuWriter
from jaxkf.engine.fused.toolchain import binding

TARGET = "__gpu$xla.gpu.ptx"
# The oldest that CUDA 13 supports. The driver compiles the PTX for any later one.
ARCHITECTURE = "sm_75"
# This turns off LLVM's search for loads to join. It finds none, and can take minutes.
_ATTRIBUTES = "noimplicitfloat"


@dataclasses.dataclass(frozen=True)
class Kernel:
    workload: Workload
    layout: Layout
    crews: int
    """The teams, or single threads, each of which takes members in turn."""

    @property
    def team(self) -> int:
        return self.layout.graph.team

    @property
    def name(self) -> str:
        """As a profiler shows it."""
        return f"jaxkf_in_teams_of_{self.team}"

    @property
    def threads(self) -> int:
        return self.crews * self.team

    @property
    def blocks(self) -> int:
        return math.ceil(self.threads / limits.WARP)

    @property
    def scratch_bytes(self) -> int:
        return max(self.crews * self.layout.scratch.size, 1)

    @property
    def asked_bytes(self) -> int:
        """The shared memory that the launch asks for. Whenever it does, XLA leaves little for the
        cache, so a kernel declares its own where it may."""
        return self.layout.shared_bytes * (self.layout.shared_bytes > limits.DECLARED_BYTES)

    @functools.cached_property
    def ptx(self) -> str:
        llvm = binding()
        target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
        machine = target.create_target_machine(cpu=ARCHITECTURE, opt=2)
        source = _source(self)

        def compile() -> bytes:
            return machine.emit_assembly(llvm.parse_assembly(source)).encode()

        return store.kept(compile, source, ARCHITECTURE).decode()

    def __call__(self, operands: Sequence[Array], mask: Sequence[Array] = ()) -> list[Array]:
        """`mask` is the booleans and any earlier results, which are overwritten in place."""
        arguments = [*mask[:1], *operands, *mask[1:]]
        results = [*self.workload.results, jax.ShapeDtypeStruct((self.scratch_bytes,), np.uint8)]
        escaped = self.ptx.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
        # With its outputs placed, XLA passes every operand, even one that is given twice.
        settings = (
            f'{{name = "{self.name}", kernel_type = "ptx", '
            f'kernel_data = "{escaped.expandtabs(1)}", '
            f"grid_x = {self.blocks}, grid_y = 1, grid_z = 1, "
            f"block_x = {limits.WARP}, block_y = 1, block_z = 1, "
            f"shared_mem_bytes = {self.asked_bytes}, "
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
def kernel(workload: Workload, card: Card) -> Kernel:
    return Kernel(workload, *crews.arrange(workload, card))


def _source(kernel: Kernel) -> str:
    """The crews of a warp take their next members together. Those left without one stay idle, and
    spare ones in the last block have no scratch memory."""
    workload, team = kernel.workload, kernel.team
    code = GpuWriter(kernel.layout, workload.batch, workload.all_batches, kernel.crews).write()
    count = len(workload.batches)
    results = range(len(workload.results))
    names = ["mask"] * workload.masked + [f"arg{k}" for k in range(count)]
    names += [f"earlier{k}" for k in results] * workload.overwrites
    names += [f"arg{count + k}" for k in results] + ["scratch"]
    flag = """%seen = select i1 %exists, i64 %member0, i64 0
%at = getelementptr i8, ptr %mask, i64 %seen
%flag = load i8, ptr %at"""
    vote = "%whole = call i1 @llvm.nvvm.vote.all.sync(i32 -1, i1 %wanted)"
    if not (workload.masked or workload.members % limits.WARP):
        vote = "%whole = or i1 true, true"
    in_a_warp = limits.WARP // team
    shared = f"internal addrspace(3) global [{max(kernel.layout.shared_bytes, 1)} x i8] undef"
    if kernel.asked_bytes:
        shared = "external addrspace(3) global [0 x i8]"
    parameters = ", ".join(f"ptr %{name}" for name in names)
    return f"""{code.declarations}
@shared = {shared}, align 16
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i1 @llvm.nvvm.vote.all.sync(i32, i1)
define ptx_kernel void @{kernel.name}({parameters}) {_ATTRIBUTES} {{
entry:
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%tid = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%lane = zext i32 %tid to i64
%rank = and i32 %tid, {team - 1}
%leads = icmp eq i32 %rank, 0
%leader = sub i32 %tid, %rank
%team = shl i32 {2**team - 1}, %leader
%place = udiv i64 %lane, {team}
%warp = zext i32 %block to i64
%before = mul i64 %warp, {in_a_warp}
%crew = add i64 %before, %place
%shared = addrspacecast ptr addrspace(3) @shared to ptr
%near = getelementptr [{kernel.layout.near_stride} x i8], ptr %shared, i64 %place
br label %next
next:
%first = phi i64 [%before, %entry], [%following, %finished]
%member0 = add nuw nsw i64 %first, %place
%exists = icmp slt i64 %member0, {workload.members}
{flag if workload.masked else "%flag = add i8 1, 0"}
%marked = icmp ne i8 %flag, 0
%wanted = and i1 %exists, %marked
{vote if team == 1 and kernel.layout.shared_bytes else ""}
br i1 %wanted, label %run, label %idle
idle:
br i1 %exists, label %left.out, label %finished
left.out:
{"".join(_kept(workload, k) for k in results) if workload.overwrites else ""}
br label %finished
run:
{code.text}
finished:
%following = add i64 %first, {kernel.blocks * in_a_warp}
%more = icmp slt i64 %following, {workload.members}
br i1 {"%more" if kernel.crews < workload.members else "false"}, label %next, label %end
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
%copies{k} = select i1 %same{k}, i1 0, i1 %leads
br i1 %copies{k}, label %keep{k}, label %kept{k}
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
