"""The handler through which XLA calls a CPU kernel, and which shares the work among XLA's threads.

The caller works too, and waits only for pieces that another thread has begun. So a call finishes
even if the pool is busy. A task that starts late finds nothing to do, and only frees the job.
"""

import os
import sys

from jaxkf.engine import limits

# Byte offsets into the structures of xla/ffi/api/c_api.h. The tests check them against that file.
OFFSETS = {
    "CallFrame.extension_start": 8,
    "CallFrame.api": 16,
    "CallFrame.ctx": 24,
    "CallFrame.args.args": 72,
    "CallFrame.rets.rets": 112,
    "Buffer.data": 24,
    "Metadata_Extension.extension_base.type": 8,
    "Metadata_Extension.metadata": 24,
    "Metadata.api_version.major_version": 24,
    "Metadata.api_version.minor_version": 28,
    "Metadata.traits": 32,
    "Api.XLA_FFI_Error_Create": 48,
    "Api.XLA_FFI_Error_Destroy": 64,
    "Api.XLA_FFI_ThreadPool_Schedule": 136,
}
_VERSION = (0, 3)
_INTERNAL_ERROR = 13
# A job is four counters, the number of pieces, and the addresses of the sizes and of each buffer.
_NEXT_PIECE, _FINISHED, _HOLDERS, _NEXT_THREAD, _PIECES, SIZES, FIRST_BUFFER = range(0, 56, 8)
# New memory costs a fault for each page, which can take longer than computing what fills it. So
# Linux is asked for huge pages (MADV_HUGEPAGE), as NumPy asks for its large arrays.
_ADVISE = f"""declare i32 @madvise(ptr, i64, i32)
define internal void @advise(ptr %data, i64 %bytes) {{
%is.large = icmp sge i64 %bytes, {limits.HUGE_BYTES}
br i1 %is.large, label %ask, label %end
ask:
%address = ptrtoint ptr %data to i64
%within = and i64 %address, 65535
%gap = sub i64 65536, %within
%start = getelementptr i8, ptr %data, i64 %gap
%rest = sub i64 %bytes, 131072
{"call i32 @madvise(ptr %start, i64 %rest, i32 14)" * (sys.platform == "linux")}
br label %end
end:
ret void
}}"""


def read(name: str, pointer: str, offset: int, kind: str = "ptr") -> str:
    return f"{_field(name, pointer, offset)}\n%{name} = load {kind}, ptr %{name}.at"


def _write(name: str, pointer: str, offset: int, value: str) -> str:
    return f"{_field(name, pointer, offset)}\nstore {value}, ptr %{name}.at"


def _bump(name: str, offset: int, change: int = 1) -> str:
    add = f"%{name} = atomicrmw add ptr %{name}.at, i64 {change} acq_rel"
    return f"{_field(name, '%job', offset)}\n{add}"


def _field(name: str, pointer: str, offset: int) -> str:
    return f"%{name}.at = getelementptr i8, ptr {pointer}, i64 {offset}"


def buffer(name: str, table: str, place: int) -> str:
    """The address of one of the `%args` or the `%rets`."""
    found = read(f"{name}.buffer", table, 8 * place)
    return f"{found}\n{read(name, f'%{name}.buffer', OFFSETS['Buffer.data'])}"


def launcher(operands: int, results: int, threads: int, first_size: int) -> str:
    """IR for `@launch(frame, sizes, scratch)`, which calls `@piece(job, thread, piece)` for each.

    The first of the sizes is the number of pieces. From `first_size` on they give the bytes of each
    result, and of the scratch memory.
    """
    at = OFFSETS
    buffers = [("%args", k) for k in range(operands)] + [("%rets", k) for k in range(results)]
    gather = "\n".join(
        f"""{buffer(f"data{k}", table, place)}
{_write(f"slot{k}", "%job", FIRST_BUFFER + 8 * k, f"ptr %data{k}")}"""
        for k, (table, place) in enumerate(buffers)
    )
    written = [f"%data{operands + k}" for k in range(results)] + ["%scratch"]
    advice = "\n".join(
        f"""{read(f"bytes{k}", "%sizes", 8 * (first_size + k), "i64")}
call void @advise(ptr {pointer}, i64 %bytes{k})"""
        for k, pointer in enumerate(written)
    )
    pause = "call i32 @sched_yield()" if os.name == "posix" else ""
    return f"""
declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @sched_yield()
{_ADVISE}

define internal void @work(ptr %job) {{
{_bump("thread", _NEXT_THREAD)}
{read("pieces", "%job", _PIECES, "i64")}
br label %take
take:
{_bump("piece", _NEXT_PIECE)}
%exists = icmp slt i64 %piece, %pieces
br i1 %exists, label %run, label %end
run:
call void @piece(ptr %job, i64 %thread, i64 %piece)
{_bump("finished", _FINISHED)}
br label %take
end:
ret void
}}

define internal void @release(ptr %job) {{
{_bump("holders", _HOLDERS, -1)}
%last = icmp eq i64 %holders, 1
br i1 %last, label %drop, label %end
drop:
call void @free(ptr %job)
br label %end
end:
ret void
}}

define internal void @task(ptr %job) {{
call void @work(ptr %job)
call void @release(ptr %job)
ret void
}}

define internal void @schedule(ptr %frame, ptr %job) {{
%request = alloca {{i64, ptr, ptr, ptr, ptr}}
{read("api", "%frame", at["CallFrame.api"])}
{read("context", "%frame", at["CallFrame.ctx"])}
store {{i64, ptr, ptr, ptr, ptr}} {{i64 40, ptr null, ptr null, ptr @task, ptr null}}, ptr %request
{_write("for", "%request", 16, "ptr %context")}
{_write("with", "%request", 32, "ptr %job")}
{read("submit", "%api", at["Api.XLA_FFI_ThreadPool_Schedule"])}
%error = call ptr %submit(ptr %request)
%refused = icmp ne ptr %error, null
br i1 %refused, label %alone, label %end
alone:
store i64 24, ptr %request
{_write("which", "%request", 16, "ptr %error")}
{read("destroy", "%api", at["Api.XLA_FFI_Error_Destroy"])}
call void %destroy(ptr %request)
call void @release(ptr %job)
br label %end
end:
ret void
}}

define void @launch(ptr %frame, ptr %sizes, ptr %scratch) {{
%job = call ptr @calloc(i64 1, i64 {FIRST_BUFFER + 8 * len(buffers) + 8})
%pieces = load i64, ptr %sizes
{_write("count", "%job", _PIECES, "i64 %pieces")}
{_write("table", "%job", SIZES, "ptr %sizes")}
{_write("memory", "%job", FIRST_BUFFER + 8 * len(buffers), "ptr %scratch")}
{_write("holders", "%job", _HOLDERS, f"i64 {threads}")}
{read("args", "%frame", at["CallFrame.args.args"])}
{read("rets", "%frame", at["CallFrame.rets.rets"])}
{gather}
{advice}
{"call void @schedule(ptr %frame, ptr %job) " * (threads - 1)}
call void @work(ptr %job)
{_field("finished", "%job", _FINISHED)}
br label %look.again
look.again:
%finished = load atomic i64, ptr %finished.at acquire, align 8
%done = icmp eq i64 %finished, %pieces
br i1 %done, label %end, label %wait
wait:
{pause}
br label %look.again
end:
call void @release(ptr %job)
ret void
}}
"""


def failure(message: str) -> tuple[str, str]:
    """A global, and the end of a handler that reports it as an error."""
    kind = "{i64, ptr, ptr, i32}"
    return (
        f'@message = private constant [{len(message) + 1} x i8] c"{message}\\00"',
        f"""%report = alloca {kind}
store {kind} {{i64 28, ptr null, ptr @message, i32 {_INTERNAL_ERROR}}}, ptr %report
{read("api", "%frame", OFFSETS["CallFrame.api"])}
{read("create", "%api", OFFSETS["Api.XLA_FFI_Error_Create"])}
%error = call ptr %create(ptr %report)
ret ptr %error""",
    )


def handler(body: str) -> str:
    """IR for `@handler(frame)`. It answers XLA's questions, or else runs `body`, which returns."""
    at = OFFSETS
    return f"""
define ptr @handler(ptr %frame) {{
{read("extension", "%frame", at["CallFrame.extension_start"])}
%extended = icmp ne ptr %extension, null
br i1 %extended, label %look, label %run
look:
{read("kind", "%extension", at["Metadata_Extension.extension_base.type"], "i32")}
%asked = icmp eq i32 %kind, 1
br i1 %asked, label %describe, label %run
describe:
{read("metadata", "%extension", at["Metadata_Extension.metadata"])}
{_write("major", "%metadata", at["Metadata.api_version.major_version"], f"i32 {_VERSION[0]}")}
{_write("minor", "%metadata", at["Metadata.api_version.minor_version"], f"i32 {_VERSION[1]}")}
{_write("traits", "%metadata", at["Metadata.traits"], "i32 0")}
ret ptr null
run:
{read("args", "%frame", at["CallFrame.args.args"])}
{read("rets", "%frame", at["CallFrame.rets.rets"])}
{body}
}}
"""
