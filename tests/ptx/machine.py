"""Run PTX without a GPU, with every access to memory checked. A block is one warp, and each of its
threads runs by itself until it must meet others.

A launch raises `Fault` if an access is out of bounds or out of line, writes to an operand, or races
with another thread, and if a barrier never fills. Memory and registers that have not been written
read as NaN. It knows nothing of ptxas, so it gives numbers and never times.
"""

import ctypes
import functools
import re

import numpy as np

from jaxkf.engine.fused import native
from tests.ptx import instructions

# A row of the program is a function, the offsets of four operands and a guard, the value that the
# guard must have, and the next row. The first row ends a thread.
_LOOP = """
define i64 @run(ptr %machine, ptr %program, ptr %registers, i64 %first) {
entry:
br label %fetch
fetch:
%number = phi i64 [%first, %entry], [%after, %skip], [%target, %done]
%place = getelementptr {ptr, i64, i64, i64, i64, i64, i64, i64}, ptr %program, i64 %number
%row = load {ptr, i64, i64, i64, i64, i64, i64, i64}, ptr %place
FIELDS
%guard = load i1, ptr %p5
%wanted = trunc i64 %f6 to i1
%applies = icmp eq i1 %guard, %wanted
br i1 %applies, label %execute, label %skip
skip:
%after = add i64 %number, 1
br label %fetch
execute:
%fault = call i32 %f0(ptr %machine, ptr %p1, ptr %p2, ptr %p3, ptr %p4)
%fine = icmp eq i32 %fault, 0
br i1 %fine, label %done, label %report
done:
%target = add i64 %f7, 0
%ends = icmp eq i64 %target, 0
br i1 %ends, label %end, label %fetch
report:
%cause = zext i32 %fault to i64
%where = shl i64 %number, 3
%both = or i64 %where, %cause
ret i64 %both
end:
ret i64 0
}
""".replace(
    "FIELDS",
    "\n".join(
        f"%f{k} = extractvalue {{ptr, i64, i64, i64, i64, i64, i64, i64}} %row, {k}"
        + f"\n%p{k} = getelementptr i64, ptr %registers, i64 %f{k}" * (1 <= k <= 5)
        for k in range(8)
    ),
)
_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)
# XLA aligns its buffers to less. The gap between two is at least as long.
_GAP = 256
# What sm_75 allows a block.
_MOST_SHARED = 64 << 10


class Fault(Exception):
    pass


@functools.cache
def _function(mnemonic):
    return native.address(instructions.Function(mnemonic).text, "run")


class Program:
    def __init__(self, ptx):
        text = re.sub(r"//.*", "", ptx)
        head = re.search(r"\.entry\s+\w+\s*\((.*?)\)[^{]*\{", text, re.S)
        self.parameters = [entry.split()[-1] for entry in head[1].split(",")]
        self.declared_bytes = sum(map(int, re.findall(r"\.shared [^;]*\[(\d+)\];", text)))
        self.lines = ["the end"]
        given = [*self.parameters, "shared", "%ctaid.x", "%tid.x"]
        self.slots = {name: k for k, name in enumerate(given)}
        rows, labels = [], {"end": 0}
        body = re.sub(r"([\w$]+):\s", r"\1:;", text[head.end() : text.rindex("}")])
        for line in body.split(";"):
            line = re.sub(r"^[\s{}]+", "", line).strip()
            if line.endswith(":"):
                labels[line[:-1]] = len(self.lines)
            elif line and not line.startswith("."):
                rows += (parts := list(self._rows(line)))
                self.lines += [line] * len(parts)
        self.start = np.array(list(map(_literal, self.slots)), np.uint64)
        self.table = np.zeros((len(self.lines), 8), np.int64)
        self.table[1:, :7] = [row[:7] for row in rows]
        self.table[1:, 7] = [labels[row[7]] if row[7] else k for k, row in enumerate(rows, 2)]
        self.operands = self.table[:, 1:5].tolist()

    def _rows(self, line):
        guard, mnemonic, rest = re.match(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", line, re.S).groups()
        args = re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+", rest)
        guard = guard or "1"
        target = {"bra": rest.strip(), "ret": "end"}.get(mnemonic.split(".")[0])
        for name, *operands in [("mov.b64", "spare", "0")] if target else _simple(mnemonic, args):
            names = [*operands, *["0"] * (4 - len(operands)), guard.lstrip("!")]
            slots = [self.slots.setdefault(name, len(self.slots)) for name in names]
            yield _function(name), *slots, guard[0] != "!", target

    def launch(self, operands, results, blocks, threads, aliases, shared_bytes=0):
        """Fill the arrays of `results`. `aliases` gives the result whose memory an operand is."""
        if len(operands) + len(results) != len(self.parameters):
            given = len(operands) + len(results)
            raise Fault(f"it has {len(self.parameters)} parameters, and is given {given}")
        shared_bytes += self.declared_bytes
        if shared_bytes > _MOST_SHARED:
            raise Fault(f"it asks for {shared_bytes} bytes of shared memory")
        sizes = [*(a.nbytes for a in (*operands, *results)), shared_bytes]
        *starts, length = np.cumsum([_GAP, *((size // _GAP + 2) * _GAP for size in sizes)])
        for operand, result in aliases.items():
            starts[operand] = starts[len(operands) + result]
        places = [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
        memory = np.full(length, 0xFF, np.uint8)
        kinds = np.full(length, instructions.OUTSIDE, np.int8)
        records = np.zeros((length, 8), np.int32)
        for k, place in enumerate(places):
            kinds[place] = instructions.READ_ONLY if k < len(operands) else instructions.WRITABLE
        for place, operand in zip(places, operands, strict=False):
            memory[place] = np.frombuffer(operand.tobytes(), np.uint8)

        machines = np.zeros((threads, 6), np.int64)
        machines[:, :4] = memory.ctypes.data, length, kinds.ctypes.data, records.ctypes.data
        for block in range(blocks):
            memory[places[-1]], records[places[-1]] = 0xFF, 0
            registers = np.tile(self.start, (threads, 1))
            registers[:, : len(starts) + 1] = *starts, block
            registers[:, len(starts) + 1] = range(threads)
            machines[:, 4:] = 0
            machines.view(np.int32)[:, 11] = block * threads + 1 + np.arange(threads)
            self._run_warp(block, machines, registers)
        for place, result in zip(places[len(operands) :], results, strict=False):
            result.reshape(-1).view(np.uint8)[:] = memory[place]

    def _run_warp(self, block, machines, registers):
        run, table = _RUN(native.address(_LOOP, "run")), self.table.ctypes.data
        own = [
            (a.ctypes.data, table, b.ctypes.data) for a, b in zip(machines, registers, strict=True)
        ]
        threads = machines.view(np.int32)[:, 8:]
        ready, waiting, time = [(lane, 1) for lane in range(len(own))], {}, 0
        while ready:
            lane, row = ready.pop()
            row, cause = divmod(run(*own[lane], row), 8)
            if cause == instructions.MEETING:
                mask = int(registers[lane, self.operands[row][0]]) % 2**32
                lanes = waiting.setdefault((row, mask), [])
                lanes.append(lane)
                if not mask >> lane & 1:
                    raise Fault(f"thread {block, lane} is not in the mask of `{self.lines[row]}`")
                if len(lanes) == mask.bit_count():
                    time += 1
                    self._meet(row, waiting.pop((row, mask)), registers, threads, time)
                    ready += [(lane, row + 1) for lane in lanes]
            elif cause:
                fault = instructions.FAULTS[cause]
                raise Fault(f"in thread {block, lane}, `{self.lines[row]}` {fault}")
        for row, _ in waiting:
            raise Fault(f"in block {block}, `{self.lines[row]}` never fills")

    def _meet(self, row, lanes, registers, threads, time):
        """Only a barrier orders the accesses to memory."""
        _, result, value, distance = self.operands[row]
        kind = self.lines[row].split()[0]
        if kind == "bar.warp.sync":
            low, high = min(lanes), max(lanes)
            assert high - low + 1 == len(lanes)
            threads[low : high + 1, :3] = threads[low, 3], threads[high, 3], time
        elif kind == "vote.sync.all.pred":
            registers[lanes, result] = (registers[lanes, value] & 1).all()
        elif kind == "shfl.sync.bfly.b32":
            others = [lane ^ int(registers[lane, distance]) for lane in lanes]
            if set(others) != set(lanes):
                raise Fault(f"`{self.lines[row]}` reads from a thread outside its mask")
            registers[lanes, result] = registers[others, value]
        else:
            raise NotImplementedError(kind)


def _simple(mnemonic, args):
    """An instruction as some whose operands are all slots."""
    words = mnemonic.split(".")
    bits = int(words[-1][1:]) if words[-1][1:].isdigit() else 1
    if words[0] in ("bar", "vote", "shfl"):
        yield "meet.b32", args[-1], *args[:-1][:3]
    elif "param" in words:
        yield f"mov.{words[-1]}", args[0], args[1].strip("[]")
    elif words[0] in ("ld", "st"):
        values, address = args if words[0] == "ld" else args[::-1]
        base, _, offset = address.strip("[]").partition("+")
        values = re.findall(r"[^{},\s]+", values)
        for k, value in enumerate(values):
            line = bits // 8 * (1 if k else len(values))
            yield mnemonic, value, base, str(int(offset or 0) + k * bits // 8), str(line)
    elif words[0] == "mov" and args[0].startswith("{"):
        parts = re.findall(r"[^{},\s]+", args[0])
        for k, part in enumerate(parts):
            yield f"shr.u{bits}", part, args[1], str(k * bits // len(parts))
    elif mnemonic == "mov.b64" and args[1].startswith("{"):
        low, high = re.findall(r"[^{},\s]+", args[1])
        yield "cvt.u64.u32", "spare", low
        yield "shl.b64", args[0], high, "32"
        yield "or.b64", args[0], args[0], "spare"
    else:
        assert not any(set(arg) & set("{!|") for arg in args), (mnemonic, args)
        yield mnemonic, *args


def _literal(name):
    """What a slot holds at the start."""
    if name[:2].lower() in ("0d", "0f"):
        return int(name[2:], 16)
    return int(name.rstrip("U"), 0) % 2**64 if re.match(r"-?\d", name) else 2**64 - 1
