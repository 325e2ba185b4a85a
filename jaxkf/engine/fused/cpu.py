"""A kernel for a CPU: members side by side in vectors, and pieces of the batch on XLA's threads."""

import ctypes
import dataclasses
import functools
import hashlib
import math
import os
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxkf.engine import limits
from jaxkf.engine.fused import ffi, jaxprs
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Problem
from jaxkf.engine.fused.llvm import Code, binding

# Whether a masked kernel writes into the earlier results.
OVERWRITES = True
# The machine code of every target that XLA knows, which must outlive whatever may call it.
_LOADED: dict[str, Any] = {}
_LOADING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Kernel:
    problem: Problem
    target: str
    scratch_bytes: int

    def __call__(self, operands: Sequence[Array], mask: Sequence[Array] = ()) -> list[Array]:
        """`mask` is the booleans and the earlier results, which are overwritten in place."""
        results = self.problem.results
        scratch = jax.ShapeDtypeStruct((self.scratch_bytes,), np.uint8)
        aliases = {1 + len(operands) + k: k for k in range(len(mask[1:]))}
        call = jax.ffi.ffi_call(self.target, [*results, scratch], input_output_aliases=aliases)
        return list(call(*mask[:1], *operands, *mask[1:]))[:-1]


def widest(members: int) -> int:
    return limits.CPU_WIDEST if members > 2 else limits.CPU_WIDEST_ALONE


@functools.lru_cache(maxsize=256)
def kernel(problem: Problem) -> Kernel:
    source, scratch_bytes = write(problem, width_for(problem), _cores())
    # JAX's persistent cache keeps programs that call a target by its name.
    target = "jaxkf_" + hashlib.sha256((source + repr(_host())).encode()).hexdigest()[:32]
    with _LOADING:
        if target not in _LOADED:
            engine = load(source)
            address = engine.get_function_address("handler")
            handler = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
            try:
                jax.ffi.register_ffi_target(target, handler, platform="cpu")
            except RuntimeError as error:
                raise Unservable(f"XLA refuses its kernels ({error})") from error
            _LOADED[target] = engine
    return Kernel(problem, target, scratch_bytes)


def width_for(problem: Problem) -> int:
    """As many members as fill a vector register, or as there are."""
    avals = [var.aval for var in jaxprs.opened(problem.jaxpr)[0].invars]
    size = max((aval.dtype.itemsize for aval in avals if aval.dtype.kind == "f"), default=8)
    register = 64 if "+avx512f" in _host()[1] else 32
    return min(register // size, 1 << (problem.members - 1).bit_length())


def write(problem: Problem, width: int, cores: int) -> tuple[str, int]:
    """The IR of the handler, and the bytes of scratch memory that it needs."""
    code, vectors = problem.writer(width).write(), math.ceil(problem.members / width)
    worth = code.instructions * vectors // limits.INSTRUCTIONS_PER_THREAD
    threads = max(1, min(cores, vectors, worth))
    size = width * math.ceil(vectors / (threads * limits.PIECES_PER_THREAD if threads > 1 else 1))
    results = len(problem.results)
    operands = problem.masked * (1 + results) + len(problem.batches)
    handler = ffi.handler(operands, results + 1, math.ceil(problem.members / size), threads)
    return _piece(problem, code, width, size) + handler, max(threads * code.scratch_bytes, 1)


def load(source: str) -> Any:
    """Compile IR for this machine. The graph has merged, hoisted and dropped what it could."""
    llvm, (name, features) = binding(), _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=name, features=features, opt=1, jit=True)
    try:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        engine.finalize_object()
    except (RuntimeError, OSError) as error:
        raise Unservable(f"LLVM cannot load its kernel ({error})") from error
    return engine


def _piece(problem: Problem, code: Code, width: int, size: int) -> str:
    """Collect the wanted members of a piece, `width` at a time. The first fills spare lanes."""
    count, results = len(problem.batches), len(problem.results)
    first_result = count + problem.masked * (1 + results)
    places = [
        *range(problem.masked, problem.masked + count),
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
    return f"""{code.declarations}
define internal void @members(ptr %job, i64 %thread, ptr %chosen, i64 %found) noinline nounwind {{
{newline.join(buffers + members)}
{ffi.read("memory", "%job", ffi.FIRST_BUFFER + 8 * (first_result + results))}
%scratch = getelementptr [{code.scratch_bytes} x i8], ptr %memory, i64 %thread
{code.text}
finished:
ret void
}}

define internal void @piece(ptr %job, i64 %thread, i64 %piece) {{
entry:
%chosen = alloca [{width} x i64]
{ffi.read("mask", "%job", ffi.FIRST_BUFFER)}
%first = mul i64 %piece, {size}
%limit = add i64 %first, {size}
%short = icmp sgt i64 %limit, {problem.members}
%stop = select i1 %short, i64 {problem.members}, i64 %limit
br label %look
look:
%number = phi i64 [%first, %entry], [%following, %next]
%held = phi i64 [0, %entry], [%left, %next]
{flag if problem.masked else "%flag = add i8 1, 0"}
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


@functools.cache
def _host() -> tuple[str, str]:
    llvm = binding()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
