"""The parts of a header and a source file that a filter and a controller share."""

import dataclasses
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

import jaxkf
from jaxkf.app.export import words
from jaxkf.app.export.routines import Written
from jaxkf.engine.fused import c


@dataclasses.dataclass(frozen=True)
class Unit:
    """The state is held twice. A step writes the other side, and turns to it if all is well."""

    name: str
    dtype: np.dtype
    start: PyTree
    routines: Mapping[str, Written]

    @property
    def upper(self) -> str:
        return self.name.upper()

    @property
    def parts(self) -> list[np.ndarray]:
        return jax.tree.leaves(self.start)

    def header(self, about: str, constants: Sequence[str], declarations: str) -> str:
        return f"""{comment(about, self._origin)}
#ifndef {self.upper}_H_INCLUDED
#define {self.upper}_H_INCLUDED

#ifdef __cplusplus
extern "C" {{
#endif

typedef {c.type_of(self.dtype)} {self.name}_real;

{"".join(constants)}/* Not for the caller. */
typedef struct {{
{_lines(f"{c.type_of(a.dtype)} part{k}[{max(a.size, 1)}];" for k, a in enumerate(self.parts))}
}} {self.name}_state;

{declarations}
#ifdef __cplusplus
}}
#endif

#endif
"""

    def private_members(self, steps: Iterable[str]) -> str:
        """Scratch memory is in the struct, so that the stack stays small."""
        scratch = dict[str, int]()
        for verb in steps:
            for kind, count in self.routines[verb].function.scratch.items():
                scratch[kind] = max(scratch.get(kind, 0), count)
        members = [f"{self.name}_state state[2];", "int side;"]
        members += [f"{kind} {_work(kind)}[{count}];" for kind, count in sorted(scratch.items())]
        return _lines(["/* The rest is not for the caller. */", *members])

    def source(self, definitions: str) -> str:
        kernels = "\n".join(routine.function.text for routine in self.routines.values())
        start = ",\n".join(f"    {c.initializer(part, '    ')}" for part in self.parts)
        return f"""{comment(f"{self.name}.h describes these functions.", self._origin)}
#include "{self.name}.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN marks what is missing or has failed, so compile this without -ffast-math."
#endif

#if defined(__GNUC__) || defined(_MSC_VER)
#define RESTRICT __restrict
#else
#define RESTRICT
#endif

/* The code needs an int of 32 bits. */
typedef char {self.name}_has_a_wide_int[sizeof(int) == 4 ? 1 : -1];

static const {self.name}_state {self.name}_start = {{
{start}}};

{c.helpers(kernels)}
{kernels}
{definitions}"""

    def call(self, verb: str, places: Mapping[str, str], owns_scratch: bool = False) -> str:
        """Statements that run a routine on `f`. Other operands are where `places` says, or are
        variables of their own names."""
        routine = self.routines[verb]

        def place(label: str) -> str:
            side = {"old": "f->side", "new": "1 - f->side"}.get(label[:3])
            return f"f->state[{side}].part{label[3:]}" if side else places.get(label, label)

        scratch = routine.function.scratch
        arguments = list(map(place, [*routine.operands, *routine.results]))
        arguments += ["f->" * (not owns_scratch) + _work(kind) for kind in scratch]
        own = [f"{kind} {_work(kind)}[{count}];" for kind, count in scratch.items()]
        rows = ",\n        ".join(", ".join(row) for row in _rows(arguments, 3))
        return _lines([*own * owns_scratch, f"{kernel_name(self.name, verb)}(\n        {rows});"])

    @property
    def _origin(self) -> str:
        return f"Written by jaxkf {jaxkf.__version__}. Export it again instead of editing it."


def kernel_name(name: str, verb: str) -> str:
    return f"{name}_compute_{verb}"


def enumeration(about: str, rows: Iterable[tuple[str, int, str]]) -> str:
    """Each row is a name, its value and what it means."""
    entries = list(rows)
    lines = [
        f"{name} = {value}{',' * (k < len(entries) - 1)}{f' /* {meaning} */' * bool(meaning)}"
        for k, (name, value, meaning) in enumerate(entries)
    ]
    return f"{comment(about)}\nenum {{\n{_lines(lines)}\n}};\n\n" if entries else ""


def numbered(about: str, prefix: str, names: Sequence[str], places: Iterable[int]) -> str:
    rows = zip(words.identifiers(names), places, names, strict=True)
    return enumeration(about, ((prefix + word, k, words.commented(n)) for word, k, n in rows))


def comment(*paragraphs: str) -> str:
    wrapped = ("\n".join(textwrap.wrap(each, 94)) for each in paragraphs if each)
    lines = "\n\n".join(wrapped).split("\n")
    return "/* " + "\n".join([lines[0], *(f" * {line}".rstrip() for line in lines[1:])]) + " */"


def _rows(items: list[str], count: int) -> list[list[str]]:
    return [items[k : k + count] for k in range(0, len(items), count)]


def _work(kind: str) -> str:
    return f"work_{kind.replace(' ', '_')}"


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)
