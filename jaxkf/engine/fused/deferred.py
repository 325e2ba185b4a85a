"""CPU kernels that are compiled, or optimized, only once that proves worth it.

XLA calls a stub, which calls Python when the time has come. It does so in a new thread, and waits:
in the main one, Ctrl-C would be raised inside the call and lost. No thread may enter Python while
that shuts down, so the stubs count themselves in at a gate.
"""

import atexit
import collections
import ctypes
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from jaxkf.engine import limits
from jaxkf.engine.fused import ffi, native
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.layout import ALIGNMENT
from jaxkf.engine.fused.native import Program

# The number of threads at the gate, and whether it is closed.
_GATE = (ctypes.c_int64 * 2)()
# What Python is still to do for a stub, by the address of the stub's record.
_WAITING: dict[int, Callable[[], None]] = {}
_UNOPTIMIZED: dict[int, Callable[[], None]] = {}
# Whatever a stub has the address of.
_KEPT: list[Any] = []
_NAMESAKES = collections.Counter[str]()
_LOCK = threading.Lock()
_RELEASE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyThread_release_lock", ctypes.pythonapi))


def when_needed(workload: Workload, build: Callable[[], Program]) -> str | None:
    """A target that compiles its kernel when a member first needs it. None if too many wait."""
    if len(_WAITING) >= limits.MOST_WAITING:
        return None
    record, at = _record()  # the kernel's `@launch`, its sizes, and its bytes of scratch

    def make() -> None:
        _KEPT.append(program := build())
        record[1], record[2] = program.sizes.ctypes.data, program.scratch_bytes
        record[0] = native.address(program.source, "launch")

    # Any name is right, as a cached program finds it anew in each process. A stable one is found.
    name, _WAITING[at] = native.digest(repr((workload.batches, workload.results))), make
    with native.LOCK:
        _NAMESAKES[name] += 1
        name = f"jaxkf_{name}_{_NAMESAKES[name]}"
    message, report = ffi.failure("jaxkf could not compile a kernel, or found no memory for it")
    search = f"""{ffi.buffer("mask", "%args", 0)}
%any = call ptr @memchr(ptr %mask, i32 1, i64 {workload.members})
%idle = icmp eq ptr %any, null
br i1 %idle, label %end, label %needed"""
    body = f"""{search if workload.masked else "br label %needed"}
needed:
%known = load atomic ptr, ptr {_pointer(at)} acquire, align 8
%due = icmp eq ptr %known, null
{_call_python_if_due(at)}
%launch = load atomic ptr, ptr {_pointer(at)} acquire, align 8
%exists = icmp ne ptr %launch, null
br i1 %exists, label %allocate, label %fail
allocate:
%bytes = load i64, ptr {_pointer(at + 16)}
%roomier = add i64 %bytes, {ALIGNMENT}
%memory = call ptr @malloc(i64 %roomier)
%fits = icmp ne ptr %memory, null
br i1 %fits, label %start, label %fail
start:
%sizes = load ptr, ptr {_pointer(at + 8)}
%address = ptrtoint ptr %memory to i64
%past.line = urem i64 %address, {ALIGNMENT}
%gap = sub i64 {ALIGNMENT}, %past.line
%scratch = getelementptr i8, ptr %memory, i64 %gap
call void %launch(ptr %frame, ptr %sizes, ptr %scratch)
call void @free(ptr %memory)
br label %end
fail:
{report}
end:
ret ptr null"""
    imports = (
        "declare ptr @memchr(ptr, i32, i64)\ndeclare ptr @malloc(i64)\ndeclare void @free(ptr)"
    )
    return native.target(f"{native.QUICKLY}{message}\n{imports}\n{ffi.handler(body)}", name)


def optimized_when_busy(source: str) -> str:
    """A target that runs unoptimized code at first, and after many calls optimizes it on the side.

    Both versions do the same arithmetic, so no result changes.
    """
    if native.is_target(name := f"jaxkf_{native.digest(source)}_brief"):
        return name
    record, at = _record()  # the kernel's `@handler`, and the number of calls
    record[0] = native.address(native.QUICKLY + source, "handler")

    def optimize() -> None:
        record[0] = native.address(source, "handler")

    _UNOPTIMIZED[at] = threading.Thread(target=optimize, daemon=False).start
    body = f"""%calls = atomicrmw add ptr {_pointer(at + 8)}, i64 1 monotonic
%due = icmp eq i64 %calls, {limits.BUSY_CALLS}
{_call_python_if_due(at)}
%kernel = load atomic ptr, ptr {_pointer(at)} acquire, align 8
%result = call ptr %kernel(ptr %frame)
ret ptr %result"""
    return native.target(native.QUICKLY + ffi.handler(body), name)


def _record() -> tuple[Any, int]:
    _KEPT.append(record := (ctypes.c_int64 * 3)())
    return record, ctypes.addressof(record)


def _pointer(address: int | None) -> str:
    return f"inttoptr (i64 {address} to ptr)"


def _call_python_if_due(record: int) -> str:
    gate = ctypes.addressof(_GATE)
    attend = _pointer(ctypes.cast(_attend, ctypes.c_void_p).value)
    allocate, acquire, start = (
        _pointer(ctypes.cast(getattr(ctypes.pythonapi, f"PyThread_{name}"), ctypes.c_void_p).value)
        for name in ("allocate_lock", "acquire_lock", "start_new_thread")
    )
    return f"""br i1 %due, label %enter, label %past
enter:
atomicrmw add ptr {_pointer(gate)}, i64 1 seq_cst
%closed = load atomic i64, ptr {_pointer(gate + 8)} seq_cst, align 8
%open = icmp eq i64 %closed, 0
br i1 %open, label %python, label %leave
python:
%done = call ptr {allocate}()
call i32 {acquire}(ptr %done, i32 1)
%errand = alloca [2 x i64]
store i64 {record}, ptr %errand
%errand.done = getelementptr i64, ptr %errand, i64 1
store ptr %done, ptr %errand.done
%thread = call i32 {start}(ptr {attend}, ptr %errand)
%started = icmp ne i32 %thread, -1
br i1 %started, label %wait, label %leave
wait:
call i32 {acquire}(ptr %done, i32 1)
br label %leave
leave:
atomicrmw sub ptr {_pointer(gate)}, i64 1 seq_cst
br label %past
past:"""


@ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_int64))
def _attend(errand: Any) -> None:
    """The errand is the address of a stub's record, and the lock on which the stub waits."""
    record, done = errand[:2]
    try:
        if record in _UNOPTIMIZED and threading.main_thread().is_alive():
            _UNOPTIMIZED.pop(record)()
        elif record in _WAITING:
            with _LOCK:
                _WAITING.get(record, lambda: None)()
                _WAITING.pop(record, None)
    except BaseException:  # the stub reports a failure, and the next call tries again
        traceback.print_exc()
    _RELEASE(done)


native.keep_forever(_GATE, _KEPT, _attend)


@atexit.register
def _close_gate() -> None:
    _GATE[1] = 1
    time.sleep(0)  # a system call, which also orders the write before the read
    while _GATE[0]:
        time.sleep(0.01)
