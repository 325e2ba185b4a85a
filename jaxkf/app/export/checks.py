"""The test program and the build files that go with the exported code."""

import numpy as np

from jaxkf.app.export.sources import comment
from jaxkf.app.export.vectors import Vectors
from jaxkf.engine.fused import c


def of_filter(name: str, dtype: np.dtype, vectors: Vectors, sensors: dict[str, int]) -> str:
    """`sensors` has the first entry of each. In every other step they are taken one by one."""
    upper = name.upper()

    def u(step: str) -> str:
        return "0" if vectors.u is None else f"inputs + ({step}) * {upper}_INPUTS"

    update = f"failures += {name}_update(&f, y, {u('t')});"
    if sensors:
        each = "".join(
            f"\n            failures += {name}_update_{word}(&f, y + {first}, {u('t')});"
            for word, first in sensors.items()
        )
        update = f"if (t % 2) {{{each}\n        }} else {{\n            {update}\n        }}"
    body = f"""    static {name}_filter f;
    static {name}_real mean[{upper}_STATES], cov[{upper}_ERRORS * {upper}_ERRORS];
    {name}_real variance[{upper}_ERRORS], wrong[{upper}_MEASUREMENTS];
    {name}_init(&f);
    failures += {name}_check(&f);
    for (int t = 0; t < STEPS; t++) {{
        const {name}_real *y = measurements + t * {upper}_MEASUREMENTS;
        if (t) failures += {name}_predict(&f, {u("t - 1")}, {c.literal(dtype.type(vectors.dt))});
        {update}
        /* An infinite measurement must fail, and change nothing. */
        for (int k = 0; k < {upper}_MEASUREMENTS; k++) wrong[k] = INFINITY;
        failures += {name}_update(&f, wrong, {u("t")}) != {upper}_FAILED;
        {name}_mean(&f, mean);
        {name}_cov(&f, cov);
        for (int k = 0; k < {upper}_ERRORS; k++) variance[k] = cov[k * ({upper}_ERRORS + 1)];
        COMPARE(mean, t, {upper}_STATES);
        COMPARE(variance, t, {upper}_ERRORS);
    }}
    COMPARE(cov, 0, {upper}_ERRORS * {upper}_ERRORS);"""
    return _program(name, dtype, vectors, body)


def of_controller(name: str, dtype: np.dtype, vectors: Vectors) -> str:
    upper = name.upper()
    body = f"""    static {name}_controller f;
    {name}_real mean[{upper}_STATES], input[{upper}_INPUTS];
    {name}_init(&f);
    for (int t = 0; t < STEPS; t++) {{
        failures += {name}_step(&f, measurements + t * {upper}_MEASUREMENTS, input);
        {name}_mean(&f, mean);
        COMPARE(input, t, {upper}_INPUTS);
        COMPARE(mean, t, {upper}_STATES);
    }}"""
    return _program(name, dtype, vectors, body)


def _program(name: str, dtype: np.dtype, vectors: Vectors, body: str) -> str:
    arrays = {"measurements": vectors.y, "inputs": vectors.u}
    for label, (values, margins) in vectors.expected.items():
        arrays |= {f"expected_{label}": values, f"margin_of_{label}": margins}
    tables = "".join(
        f"static const {name}_real {label}[] =\n    {c.initializer(a.astype(dtype), '    ')};\n"
        for label, a in arrays.items()
        if a is not None
    )
    about = f"Compares {name}.c with jaxkf's results in float64, and exits with 0 if all agree."
    return f"""{comment(about)}
#include "{name}.h"

#include <math.h>
#include <stdio.h>

enum {{ STEPS = {len(vectors.y)} }};

{tables}
static int differs(const char *what, int step, int size, const {name}_real *found,
                   const {name}_real *expected, const {name}_real *margin)
{{
    for (int k = 0; k < size; k++) {{
        const {name}_real right = expected[step * size + k], most = margin[step * size + k];
        if (found[k] == right || (found[k] - right <= most && right - found[k] <= most)) continue;
        printf("step %d: %s[%d] is %.17g, and should be %.17g\\n", step, what, k, (double)found[k],
               (double)right);
        return 1;
    }}
    return 0;
}}

#define COMPARE(what, step, size) \\
    failures += differs(#what, step, size, what, expected_##what, margin_of_##what)

int main(void)
{{
    int failures = 0;
{body}
    printf("{name}: %s in %d steps\\n", failures ? "FAILED" : "passed", STEPS);
    return failures != 0;
}}
"""


def makefile(name: str) -> str:
    return f"""# `make test` compares {name}.c with jaxkf's results.
# For another processor set CC, CFLAGS and LDFLAGS, and in RUN what runs the test there.
CFLAGS ?= -std=c99 -O2 -Wall -Wextra -pedantic
RUN ?=

.PHONY: all test clean

all: {name}.o

test: {name}_test
\t$(RUN) ./{name}_test

{name}_test: {name}_test.o {name}.o
\t$(CC) $(CFLAGS) $(LDFLAGS) -o $@ {name}_test.o {name}.o $(LDLIBS) -lm

{name}.o {name}_test.o: {name}.h

clean:
\trm -f {name}.o {name}_test.o {name}_test
"""


def cmake_file(name: str) -> str:
    return f"""cmake_minimum_required(VERSION 3.13)
project({name} C)

add_library({name}_library STATIC {name}.c)
set_target_properties({name}_library PROPERTIES OUTPUT_NAME {name})
target_compile_features({name}_library PUBLIC c_std_99)
target_include_directories({name}_library PUBLIC ${{CMAKE_CURRENT_SOURCE_DIR}})
if(NOT MSVC)
  target_link_libraries({name}_library PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  enable_testing()
  add_executable({name}_test {name}_test.c)
  target_link_libraries({name}_test {name}_library)
  add_test(NAME {name}_test COMMAND {name}_test)
endif()
"""
