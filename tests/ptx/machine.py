"""Run PTX without a GPU, one thread after another, with every access to memory checked.

A launch raises `Fault` if an access is out of bounds or out of line, writes to an operand, or
touches a byte of a result or of scratch that another thread uses. Memory and registers that have
not been written read as NaN. It knows nothing of ptxas, so it gives numbers and never times.
"""

import ctypes
import functools
import re

import numpy as np

from jaxkf.engine.fused import native
from tests.ptx import instructions

# A row of the program is a function, four operands, a guard, the value that the guard must have,
# and the next row. The first row ends a thread.
_LOOP = """
define i64 @run(ptr %machine, ptr %program) {
entry:
br label %fetch
fetch:
%number = phi i64 [1, %entry], [%after, %skip], [%target, %done]
%place = getelementptr {ptr, ptr, ptr, ptr, ptr, ptr, i64, i64}, ptr %program, i64 %number
%row = load {ptr, ptr, ptr, ptr, ptr, ptr, i64, i64}, ptr %place
FIELDS
%guard = load i1, ptr %f5
%wanted = trunc i64 %f6 to i1
%applies = icmp eq i1 %guard, %wanted
br i1 %applies, label %execute, label %skip
skip:
%after = add i64 %number, 1
br label %fetch
execute:
%fault = call i32 %f0(ptr %machine, ptr %f1, ptr %f2, ptr %f3, ptr %f4)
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
        f"%f{k} = extractvalue {{ptr, ptr, ptr, ptr, ptr, ptr, i64, i64}} %row, {k}"
        for k in range(8)
    ),
)
_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
# XLA aligns its buffers to less. The gap between two is at least as long.
_GAP = 256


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
        self.lines = ["the end"]
        self.slots = {name: k for k, name in enumerate([*self.parameters, "%ctaid.x", "%tid.x"])}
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
        self.registers = self.start.copy()
        self.table = np.zeros((len(self.lines), 8), np.int64)
        self.table[1:, :7] = [row[:7] for row in rows]
        self.table[1:, 7] = [labels[row[7]] if row[7] else k for k, row in enumerate(rows, 2)]
        self.table[:, 1:6] = self.registers.ctypes.data + 8 * self.table[:, 1:6]

    def _rows(self, line):
        guard, mnemonic, rest = re.match(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", line, re.S).groups()
        args = re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+", rest)
        guard = guard or "1"
        target = {"bra": rest.strip(), "ret": "end"}.get(mnemonic.split(".")[0])
        for name, *operands in [("mov.b64", "spare", "0")] if target else _simple(mnemonic, args):
            names = [*operands, *["0"] * (4 - len(operands)), guard.lstrip("!")]
            slots = [self.slots.setdefault(name, len(self.slots)) for name in names]
            yield _function(name), *slots, guard[0] != "!", target

    def launch(self, operands, results, blocks, threads, aliases):
        """Fill the arrays of `results`. `aliases` gives the result whose memory an operand is."""
        buffers = [*operands, *results]
        if len(buffers) != len(self.parameters):
            raise Fault(f"it has {len(self.parameters)} parameters, and is given {len(buffers)}")
        *starts, length = np.cumsum([_GAP, *((a.nbytes // _GAP + 2) * _GAP for a in buffers)])
        for operand, result in aliases.items():
            starts[operand] = starts[len(operands) + result]
        places = [slice(start, start + a.nbytes) for start, a in zip(starts, buffers, strict=True)]
        memory = np.full(length, 0xFF, np.uint8)
        owners = np.full(length, instructions.OUTSIDE, np.int32)
        for k, place in enumerate(places):
            owners[place] = instructions.READ_ONLY if k < len(operands) else instructions.UNTOUCHED
        for place, operand in zip(places, operands, strict=False):
            memory[place] = np.frombuffer(operand.tobytes(), np.uint8)

        run = _RUN(native.address(_LOOP, "run"))
        for thread, position in enumerate(np.ndindex(blocks, threads), 1):
            self.registers[:] = self.start
            self.registers[: len(buffers) + 2] = *starts, *position
            machine = np.array([memory.ctypes.data, length, owners.ctypes.data, thread], np.int64)
            if fault := run(machine.ctypes.data, self.table.ctypes.data):
                cause = instructions.FAULTS[fault % 8]
                raise Fault(f"in thread {position}, `{self.lines[fault // 8]}` {cause}")
        for place, result in zip(places[len(operands) :], results, strict=True):
            result.reshape(-1).view(np.uint8)[:] = memory[place]


def _simple(mnemonic, args):
    """An instruction as some whose operands are all slots."""
    words = mnemonic.split(".")
    bits = int(words[-1][1:]) if words[-1] != "pred" else 1
    if "param" in words:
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
