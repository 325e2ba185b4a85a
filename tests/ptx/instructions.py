"""What each PTX instruction does, as a small function in LLVM IR for this CPU.

Every register, literal and parameter is a slot of eight bytes. An instruction's function takes the
machine and the addresses of its operands' slots, the result first, and returns a fault or zero.
One that is missing here raises `NotImplementedError`: add it from NVIDIA's PTX manual.
"""

FAULTS = {
    1: "is out of line",
    2: "is out of bounds",
    3: "writes to an operand",
    4: "touches memory that another thread uses",
}
MEETING = 5
# What a byte of memory is.
OUTSIDE, READ_ONLY, WRITABLE = range(3)

_FLOATS = {"f32": "float", "f64": "double"}
_BINARY = {"add": "add", "sub": "sub", "mul": "mul", "and": "and", "or": "or", "xor": "xor"}
_ROUNDED = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_UNSIGNED = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
# These change a result in a way that is not modelled.
_REFUSED = {"approx", "ftz", "sat", "cc", "full", "rz", "rm", "rp", "NaN", "local"}

# For each byte there is a record of those that wrote it and one of those that touched it: the
# lowest and the highest thread, counted from one, and the last barrier that they had passed. A
# thread is the same three for its own last barrier, and its number.
CHECK = f"""
define internal i1 @precedes(ptr %record, ptr %thread) {{
%old = load <4 x i32>, ptr %record, align 4
%own = load <4 x i32>, ptr %thread, align 4
%number = shufflevector <4 x i32> %own, <4 x i32> poison, <2 x i32> <i32 3, i32 3>
%who = shufflevector <4 x i32> %old, <4 x i32> poison, <2 x i32> <i32 0, i32 1>
%same = icmp eq <2 x i32> %who, %number
%same.bits = bitcast <2 x i1> %same to i2
%itself = icmp eq i2 %same.bits, -1
%low = extractelement <4 x i32> %old, i32 0
%nobody = icmp eq i32 %low, 0
%left = shufflevector <4 x i32> %own, <4 x i32> %old, <3 x i32> <i32 0, i32 5, i32 6>
%right = shufflevector <4 x i32> %own, <4 x i32> %old, <3 x i32> <i32 4, i32 1, i32 2>
%raised = add <3 x i32> %left, <i32 0, i32 0, i32 1>
%within = icmp sle <3 x i32> %raised, %right
%within.bits = bitcast <3 x i1> %within to i3
%met = icmp eq i3 %within.bits, -1
%alone = or i1 %itself, %nobody
%fine = or i1 %alone, %met
ret i1 %fine
}}

define internal i32 @check(ptr %machine, i64 %address, i64 %size, i64 %line, i1 %stores) {{
entry:
%state = load {{ptr, i64, ptr, ptr}}, ptr %machine
%length = extractvalue {{ptr, i64, ptr, ptr}} %state, 1
%kinds = extractvalue {{ptr, i64, ptr, ptr}} %state, 2
%records = extractvalue {{ptr, i64, ptr, ptr}} %state, 3
%thread = getelementptr i64, ptr %machine, i64 4
%own = load <4 x i32>, ptr %thread, align 4
%new = shufflevector <4 x i32> %own, <4 x i32> poison, <4 x i32> <i32 3, i32 3, i32 2, i32 2>
%end = add i64 %address, %size
%rest = urem i64 %address, %line
%in.line = icmp eq i64 %rest, 0
br i1 %in.line, label %byte, label %crooked
byte:
%at = phi i64 [%address, %entry], [%following, %next]
%inside = icmp ult i64 %at, %length
br i1 %inside, label %look, label %outside
look:
%place = getelementptr i8, ptr %kinds, i64 %at
%kind = load i8, ptr %place
switch i8 %kind, label %outside [i8 {READ_ONLY}, label %operand  i8 {WRITABLE}, label %compare]
operand:
br i1 %stores, label %forbidden, label %next
compare:
%written = getelementptr [8 x i32], ptr %records, i64 %at
%touched = getelementptr i32, ptr %written, i64 4
%after.writes = call i1 @precedes(ptr %written, ptr %thread)
%after.all = call i1 @precedes(ptr %touched, ptr %thread)
%safe = select i1 %stores, i1 %after.all, i1 %after.writes
br i1 %safe, label %note, label %race
note:
%old = load <4 x i32>, ptr %touched, align 4
%less = icmp slt <4 x i32> %new, %old
%keeps = xor <4 x i1> %less, <i1 1, i1 0, i1 0, i1 0>
%widened = select <4 x i1> %keeps, <4 x i32> %old, <4 x i32> %new
%both = select i1 %after.all, <4 x i32> %new, <4 x i32> %widened
store <4 x i32> %both, ptr %touched, align 4
br i1 %stores, label %write, label %next
write:
store <4 x i32> %new, ptr %written, align 4
br label %next
next:
%following = add i64 %at, 4
%more = icmp ult i64 %following, %end
br i1 %more, label %byte, label %fine
fine:
ret i32 0
crooked:
ret i32 1
outside:
ret i32 2
forbidden:
ret i32 3
race:
ret i32 4
}}
"""


class Function:
    """The IR of one instruction, such as `fma.rn.f64`."""

    def __init__(self, mnemonic):
        self.mnemonic = mnemonic
        self.op, *self.words = mnemonic.split(".")
        self.kind = self.words[-1]
        self.lines = []
        self.declarations = set()
        if _REFUSED & set(self.words):
            raise NotImplementedError(mnemonic)
        getattr(self, f"_{self.op}", self._arithmetic)()

    @property
    def text(self):
        head = "define i32 @run(ptr %machine, ptr %0, ptr %1, ptr %2, ptr %3) {\nentry:"
        return "\n".join([*self.declarations, head, *self.lines, "ret i32 0\n}"])

    def _do(self, text):
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def _get(self, place, kind=None):
        return self._do(f"load {_type(kind or self.kind)}, ptr %{place}")

    def _set(self, value, kind=None):
        """A whole number fills its slot, since its register may be wider than its type."""
        kind = kind or self.kind
        if kind not in _FLOATS:
            value = self._resized(value, kind, "u64")
            kind = "u64"
        self.lines.append(f"store {_type(kind)} {value}, ptr %0")

    def _resized(self, value, old, new):
        if _bits(old) == _bits(new):
            return value
        longer = "fpext" if old in _FLOATS else "sext" if old[0] == "s" else "zext"
        shorter = "fptrunc" if old in _FLOATS else "trunc"
        change = longer if _bits(new) > _bits(old) else shorter
        return self._do(f"{change} {_type(old)} {value} to {_type(new)}")

    def _call(self, name, *args, result=None):
        kinds = [kind for kind in (result, self.kind) if kind]
        suffix = ".".join(kind if kind in _FLOATS else _type(kind) for kind in kinds)
        head = f"{_type(kinds[0])} @llvm.{name}.{suffix}"
        own = _type(self.kind)
        self.declarations.add(f"declare {head}({', '.join([own] * len(args))})")
        return self._do(f"call {head}({', '.join(f'{own} {arg}' for arg in args)})")

    def _arithmetic(self):
        op, own, sign = self.op, _type(self.kind), _sign(self.kind)
        a = self._get(1)
        if self.kind in _FLOATS:
            return self._set(self._real(a))
        if op in ("neg", "not"):
            return self._set(self._do(f"sub {own} {0 if op == 'neg' else -1}, {a}"))
        if op == "abs":
            return self._set(self._call("smax", a, self._do(f"sub {own} 0, {a}")))
        b = self._get(2)
        if op in ("min", "max"):
            return self._set(self._call(sign + op, a, b))
        if op in ("div", "rem"):
            # A GPU does not trap, so neither a zero nor the overflow of the least integer may.
            is_least = self._do(f"icmp eq {own} {a}, {-(1 << _bits(self.kind) - 1)}")
            overflows = self._do(f"and i1 {is_least}, {self._do(f'icmp eq {own} {b}, -1')}")
            overflows = self._do(f"and i1 {overflows}, {int(sign == 's')}")
            traps = self._do(f"or i1 {overflows}, {self._do(f'icmp eq {own} {b}, 0')}")
            b = self._do(f"select i1 {traps}, {own} 1, {own} {b}")
            return self._set(self._do(f"{sign}{op} {own} {a}, {b}"))
        if op not in _BINARY:
            raise NotImplementedError(self.mnemonic)
        return self._set(self._do(f"{_BINARY[op]} {own} {a}, {b}"))

    def _real(self, a):
        op, own = self.op, _type(self.kind)
        if op in ("add", "sub", "mul", "div"):
            # Without a rounding mode, ptxas would be free to contract it with another.
            assert "rn" in self.words, self.mnemonic
            return self._do(f"f{op} {own} {a}, {self._get(2)}")
        ways = {
            "neg": lambda: self._do(f"fneg {own} {a}"),
            "rcp": lambda: self._do(f"fdiv {own} 1.0, {a}"),
            "abs": lambda: self._call("fabs", a),
            "sqrt": lambda: self._call("sqrt", a),
            "fma": lambda: self._call("fma", a, self._get(2), self._get(3)),
            "min": lambda: self._call("minnum", a, self._get(2)),
            "max": lambda: self._call("maxnum", a, self._get(2)),
            "copysign": lambda: self._call("copysign", self._get(2), a),
        }
        if op not in ways:
            raise NotImplementedError(self.mnemonic)
        return ways[op]()

    def _mul(self):
        if self.kind in _FLOATS:
            return self._arithmetic()
        bits = _bits(self.kind)
        wide = f"{self.kind[0]}{2 * bits}"
        a, b = (self._resized(self._get(k), self.kind, wide) for k in (1, 2))
        value = self._do(f"mul {_type(wide)} {a}, {b}")
        if "hi" in self.words:
            value = self._do(f"lshr {_type(wide)} {value}, {bits}")
        kind = wide if "wide" in self.words else self.kind
        value = self._resized(value, wide, kind)
        if self.op == "mad":
            value = self._do(f"add {_type(kind)} {value}, {self._get(3, kind)}")
        self._set(value, kind)

    _mad = _mul

    def _mov(self):
        self._set(self._get(1))

    _cvta = _mov

    def _meet(self):
        """A barrier, a shuffle or a vote, which is for the machine to carry out."""
        self.lines.append(f"ret i32 {MEETING}\nnever:")

    def _selp(self):
        own = _type(self.kind)
        flag = self._get(3, "pred")
        self._set(self._do(f"select i1 {flag}, {own} {self._get(1)}, {own} {self._get(2)}"))

    def _setp(self):
        if len(self.words) != 2:
            raise NotImplementedError(self.mnemonic)
        test = self.words[0]
        if self.kind in _FLOATS:
            test = {"nan": "uno", "num": "ord"}.get(test, (test[2:] or "o") + test[:2])
        elif test not in ("eq", "ne"):
            test = _sign(self.kind) + _UNSIGNED.get(test, test)
        compare = "fcmp" if self.kind in _FLOATS else "icmp"
        operands = f"{_type(self.kind)} {self._get(1)}, {self._get(2)}"
        self._set(self._do(f"{compare} {test} {operands}"), "pred")

    def _cvt(self):
        new, old, value = self.words[-2], self.kind, self._get(1)
        if self.words[0] in _ROUNDED:
            value = self._call(_ROUNDED[self.words[0]], value)
        if (new in _FLOATS) == (old in _FLOATS):
            value = self._resized(value, old, new)
        elif new in _FLOATS:
            value = self._do(f"{_sign(old)}itofp {_type(old)} {value} to {_type(new)}")
        else:
            value = self._call(f"fpto{_sign(new)}i.sat", value, result=new)
        self._set(value, new)

    def _shifted(self, op, value, count, most):
        """In 128 bits, where a shift by the whole width of a register is defined."""
        count = self._resized(count, "u32", "u128")
        is_less = self._do(f"icmp ult i128 {count}, {most}")
        count = self._do(f"select i1 {is_less}, i128 {count}, i128 {most}")
        return self._do(f"{op} i128 {value}, {count}")

    def _wide(self, place):
        return self._resized(self._get(place), self.kind, "s128")

    def _shl(self):
        op = "shl" if self.op == "shl" else "ashr"
        value = self._shifted(op, self._wide(1), self._get(2, "u32"), _bits(self.kind))
        self._set(self._resized(value, "s128", self.kind))

    _shr = _shl

    def _shf(self):
        count = self._get(3, "u32")
        if "wrap" in self.words:
            count = self._do(f"and i32 {count}, 31")
        both = self._do(f"or i128 {self._wide(1)}, {self._do(f'shl i128 {self._wide(2)}, 32')}")
        value = self._shifted("shl" if "l" in self.words else "lshr", both, count, 32)
        value = self._do(f"lshr i128 {value}, {32 * ('l' in self.words)}")
        self._set(self._resized(value, "s128", self.kind))

    def _bfe(self):
        spare = self._do(f"sub i32 128, {self._get(3, 'u32')}")
        value = self._shifted("ashr", self._wide(1), self._get(2, "u32"), _bits(self.kind))
        value = self._shifted("shl", value, spare, 127)
        value = self._shifted("ashr" if self.kind[0] == "s" else "lshr", value, spare, 127)
        self._set(self._resized(value, "s128", self.kind))

    def _pointer(self):
        """The operands after the first are a base, an offset, and what the sum must divide by."""
        address = self._do(f"add i64 {self._get(1, 'u64')}, {self._get(2, 'u64')}")
        access = (
            f"i64 {_bits(self.kind) // 8}, i64 {self._get(3, 'u64')}, i1 {int(self.op == 'st')}"
        )
        self.declarations.add(CHECK)
        fault = self._do(f"call i32 @check(ptr %machine, i64 {address}, {access})")
        is_fine = self._do(f"icmp eq i32 {fault}, 0")
        self.lines.append(f"br i1 {is_fine}, label %go, label %stop\nstop:\nret i32 {fault}\ngo:")
        return self._do(
            f"getelementptr i8, ptr {self._do('load ptr, ptr %machine')}, i64 {address}"
        )

    def _ld(self):
        self._set(self._do(f"load {_type(self.kind)}, ptr {self._pointer()}"))

    def _st(self):
        pointer = self._pointer()
        self.lines.append(f"store {_type(self.kind)} {self._get(0)}, ptr {pointer}")


def _bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _type(kind):
    return _FLOATS.get(kind, f"i{_bits(kind)}")


def _sign(kind):
    return "s" if kind[0] == "s" else "u"
