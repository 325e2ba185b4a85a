"""A kernel for a CPU: members side by side in vectors, and pieces of the batch on XLA's threads."""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxkf.engine import limits
from jaxkf.engine.fused import deferred, ffi, jaxprs, keys, native
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.layout import ALIGNMENT
from jaxkf.engine.fused.llvm import Code, Writer
from jaxkf.engine.fused.native import Program

# The table of sizes starts with these. The bytes of each result and of all the scratch memory
# follow, and then the sizes of the member's code.
_OWN_SIZES = ("pieces", "size", "members", "bytes")
# Unless told to, LLVM does not align the stack for the vectors that it spills there.
_ATTRIBUTES = f"noinline nounwind alignstack({ALIGNMENT})"


@dataclasses.dataclass(frozen=True)
class Kernel:
    workload: Workload
    target: str
    program: Program | None
    """None if it is compiled when it is first needed. Then it finds its own sizes and memory."""

    def __call__(self, operands: Sequence[Array], mask: Sequence[Array] = ()) -> list[Array]:
        """`mask` is the booleans and any earlier results, which are overwritten in place."""
        arguments, results = [*mask[:1], *operands, *mask[1:]], self.workload.results
        if self.program is not None:
            arguments.append(self.program.sizes.view(np.uint8))  # type: ignore[arg-type]
            results.append(jax.ShapeDtypeStruct((self.program.scratch_bytes,), np.uint8))
        aliases = {1 + len(operands) + k: k for k in range(len(mask[1:]))}
        call = jax.ffi.ffi_call(self.target, results, input_output_aliases=aliases)
        return list(call(*arguments))[: len(self.workload.results)]


@functools.lru_cache(maxsize=limits.REMEMBERED)
def kernel(workload: Workload, rare: bool = False) -> Kernel:
    """A `rare` kernel may never run, so it is not compiled until it does."""
    work = jaxprs.work(workload.jaxpr).operations * workload.members
    is_brief = (
        work <= limits.BRIEF_OPERATIONS[workload.members > 1]
        and workload.members <= limits.BRIEF_MEMBERS
    )

    def build() -> Program:
        return write(workload, 1 if is_brief else width_for(workload), cores())

    if rare and (target := deferred.when_needed(workload, build)):
        return Kernel(workload, target, None)
    program = build()
    register = deferred.optimized_when_busy if is_brief else native.target
    return Kernel(workload, register(program.source), program)


def width_for(workload: Workload) -> int:
    """As many members as fill a vector register, or as there are."""
    avals = [var.aval for var in jaxprs.opened(workload.jaxpr)[0].invars]
    size = max(
        (aval.dtype.itemsize for aval in avals if keys.stored_as(aval).kind == "f"), default=8
    )
    return min(lanes(size), 1 << (workload.members - 1).bit_length())


def lanes(itemsize: int) -> int:
    """Of a vector register."""
    try:
        return (64 if "+avx512f" in native.host()[1] else 32) // itemsize
    except Unservable:
        return 1


def write(workload: Workload, width: int, cores: int) -> Program:
    code, vectors = (
        Writer(workload.layout(width), workload.batch, workload.all_batches).write(
            native.has_multiply_add()
        ),
        math.ceil(workload.members / width),
    )
    worth = code.instructions * vectors // limits.INSTRUCTIONS_PER_THREAD
    threads = max(1, min(cores, vectors, worth))
    size = width * math.ceil(vectors / (threads * limits.PIECES_PER_THREAD if threads > 1 else 1))
    results = len(workload.results)
    operands = workload.masked + workload.overwrites * results + len(workload.batches)
    handler = ffi.handler(f"""{ffi.buffer("sizes", "%args", operands)}
{ffi.buffer("scratch", "%rets", results)}
call void @launch(ptr %frame, ptr %sizes, ptr %scratch)
ret ptr null""")
    own = math.ceil(workload.members / size), size, workload.members, code.scratch_bytes
    scratch = max(threads * code.scratch_bytes, 1)
    written = (math.prod(a.shape) * a.dtype.itemsize for a in workload.results)
    return Program(
        _piece(workload, code, width)
        + ffi.launcher(operands, results, threads, len(own))
        + handler,
        np.array([*own, *written, scratch, *code.sizes], np.int64),
        scratch,
    )


def _piece(workload: Workload, code: Code, width: int) -> str:
    """Collect the wanted members of a piece, `width` at a time. The first fills spare lanes."""
    count, results = len(workload.batches), len(workload.results)
    first_result = workload.masked + count + workload.overwrites * results
    places = [
        *range(workload.masked, workload.masked + count),
        *range(first_result, first_result + results),
    ]
    buffers = [ffi.read(f"arg{k}", "%job", ffi.FIRST_BUFFER + 8 * p) for k, p in enumerate(places)]
    members = [
        f"""%within{lane} = icmp slt i64 {lane}, %found
%lane{lane} = select i1 %within{lane}, i64 {lane}, i64 0
%place{lane} = getelementptr i64, ptr %chosen, i64 %lane{lane}
%member{lane} = load i64, ptr %place{lane}"""
        for lane in range(width)
    ]
    flag = "%at = getelementptr i8, ptr %mask, i64 %number\n%flag = load i8, ptr %at"
    newline = "\n"
    own = newline.join(
        [ffi.read("table", "%job", ffi.SIZES)]
        + [ffi.read(name, "%table", 8 * k, "i64") for k, name in enumerate(_OWN_SIZES)]
    )
    return f"""{code.declarations}
define internal void @members(ptr %job, i64 %thread, ptr %chosen, i64 %found) {_ATTRIBUTES} {{
{newline.join(buffers + members)}
{ffi.read("memory", "%job", ffi.FIRST_BUFFER + 8 * (first_result + results))}
{own}
%sizes = getelementptr i64, ptr %table, i64 {len(_OWN_SIZES) + results + 1}
%others = mul i64 %thread, %bytes
%scratch = getelementptr i8, ptr %memory, i64 %others
{code.text}
finished:
ret void
}}

define void @piece(ptr %job, i64 %thread, i64 %piece) {{
entry:
%chosen = alloca [{width} x i64]
{ffi.read("mask", "%job", ffi.FIRST_BUFFER)}
{own}
%first = mul i64 %piece, %size
%limit = add i64 %first, %size
%short = icmp sgt i64 %limit, %members
%stop = select i1 %short, i64 %members, i64 %limit
br label %look
look:
%number = phi i64 [%first, %entry], [%following, %next]
%held = phi i64 [0, %entry], [%left, %next]
{flag if workload.masked else "%flag = add i8 1, 0"}
%wanted = icmp ne i8 %flag, 0
%slot = getelementptr i64, ptr %chosen, i64 %held
store i64 %number, ptr %slot
%step = zext i1 %wanted to i64
%found = add i64 %held, %step
%following = add i64 %number, 1
%is.last = icmp eq i64 %following, %stop
%least = select i1 %is.last, i64 1, i64 {width}
%ready = icmp sge i64 %found, %least
br i1 %ready, label %run, label %next
run:
call void @members(ptr %job, i64 %thread, ptr %chosen, i64 %found)
br label %next
next:
%left = phi i64 [0, %run], [%found, %look]
br i1 %is.last, label %end, label %look
end:
ret void
}}
"""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
