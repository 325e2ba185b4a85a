"""CPU kernels that are compiled when they first have work, which a fallback seldom has.

XLA calls a stub. If any member is wanted, the stub has Python compile the kernel, once, and runs
it. No thread may enter Python while that shuts down, so the stubs count themselves in at a gate.
"""

import atexit
import collections
import ctypes
import threading
import time
import traceback
from collections.abc import Callable

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import ffi, native
from jaxkf.engine.fused.kernels import Problem
from jaxkf.engine.fused.native import Program

# The number of threads at the gate, and whether it is closed.
_GATE = (ctypes.c_int64 * 2)()
_WAITING: dict[int, Callable[[], Program]] = {}
# For each stub: the sizes, the bytes of scratch and, last of all, the kernel's `@launch`.
_RECORDS: list[ctypes.Array] = []
_SIZES: list[np.ndarray] = []
_NAMESAKES = collections.Counter[str]()
_LOCK = threading.Lock()


def target(problem: Problem, build: Callable[[], Program]) -> str | None:
    """The name of a new stub, or None if too many are waiting."""
    # Any name is right, as a cached program finds it anew in each process. A stable one is found.
    name = native.digest(repr((problem.batches, problem.results)))
    with _LOCK:
        if len(_WAITING) >= limits.MOST_WAITING:
            return None
        number, record = len(_RECORDS), (ctypes.c_int64 * 3)()
        _RECORDS.append(record)
        _WAITING[number] = build
        _NAMESAKES[name] += 1
        name = f"jaxkf_{name}_{_NAMESAKES[name]}"
    return native.target(_stub(problem, number, ctypes.addressof(record)), name)


@ctypes.CFUNCTYPE(None, ctypes.c_int64)
def _compile(number: int) -> None:
    try:
        with _LOCK:
            if number in _WAITING:
                program, record = _WAITING[number](), _RECORDS[number]
                _SIZES.append(program.sizes)
                record[0], record[1] = program.sizes.ctypes.data, program.scratch_bytes
                record[2] = native.address(program.source, "launch")
                del _WAITING[number]
    except BaseException:  # the stub reports a failure, and the next call tries again
        traceback.print_exc()


@atexit.register
def _close_gate() -> None:
    _GATE[1] = 1
    time.sleep(0)  # a system call, which also orders the write before the read
    while _GATE[0]:
        time.sleep(0.01)


def _stub(problem: Problem, number: int, record: int) -> str:
    def pointer(address: int | None) -> str:
        return f"ptr inttoptr (i64 {address} to ptr)"

    gate, callback = ctypes.addressof(_GATE), ctypes.cast(_compile, ctypes.c_void_p).value
    message, report = ffi.failure("jaxkf could not compile a kernel, or found no memory for it")
    search = f"""{ffi.buffer("mask", "%args", 0)}
%any = call ptr @memchr(ptr %mask, i32 1, i64 {problem.members})
%idle = icmp eq ptr %any, null
br i1 %idle, label %end, label %needed"""
    body = f"""{search if problem.masked else "br label %needed"}
needed:
%known = load atomic i64, {pointer(record + 16)} acquire, align 8
%ready = icmp ne i64 %known, 0
br i1 %ready, label %allocate, label %enter
enter:
atomicrmw add {pointer(gate)}, i64 1 seq_cst
%closed = load atomic i64, {pointer(gate + 8)} seq_cst, align 8
%open = icmp eq i64 %closed, 0
br i1 %open, label %compile, label %leave
compile:
call void {pointer(callback).removeprefix("ptr ")}(i64 {number})
br label %leave
leave:
atomicrmw sub {pointer(gate)}, i64 1 seq_cst
%made = load atomic i64, {pointer(record + 16)} acquire, align 8
%exists = icmp ne i64 %made, 0
br i1 %exists, label %allocate, label %fail
allocate:
%bytes = load i64, {pointer(record + 8)}
%scratch = call ptr @malloc(i64 %bytes)
%fits = icmp ne ptr %scratch, null
br i1 %fits, label %start, label %fail
start:
%sizes = load ptr, {pointer(record)}
%launch = load ptr, {pointer(record + 16)}
call void %launch(ptr %frame, ptr %sizes, ptr %scratch)
call void @free(ptr %scratch)
br label %end
fail:
{report}
end:
ret ptr null"""
    return f"""{message}
declare ptr @memchr(ptr, i32, i64)
declare ptr @malloc(i64)
declare void @free(ptr)
{ffi.handler(body)}"""
