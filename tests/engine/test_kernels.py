"""Generated code reads and writes raw memory, on threads that it borrows."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.engine import limits
from jaxkf.engine.fused import ffi
from jaxkf.estimation.job import Member
from jaxkf.estimation.likelihood import Score
from jaxkf.estimation.problem import Problem
from jaxkf.estimation.verbs import Smooth
from jaxkf.filters.kalman import KALMAN
from jaxkf.models.systems.base import Plan
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.timed import Timed
from tests.dense import Dense, batched, random_case
from tests.engine.bare import on_bare_cpu, on_emulated_gpu

NAMES = ("A", "C", "Q", "R", "m0", "P0")
TASKS = {"smooth": Smooth(True, None), "score": Score(frozenset("AQR"), frozenset())}


def filtering(task, form, count):
    """A member function of the library, its arrays, and the results of `jax.vmap`."""
    diffuse = (True, False)
    cases = [random_case(k, n=2, timed=False, full=False, diffuse=diffuse) for k in range(count)]
    arrays = [np.stack([case.fields[name] for case in cases]) for name in NAMES]
    arrays = [arrays[0][:1], *arrays[1:], np.stack([case.y for case in cases])]
    member = Member(task=TASKS[task], plan=Plan(form=form))

    def function(*own):
        fields = dict(zip(NAMES, own, strict=False))
        system = LinearSystem(**fields, y=Timed(own[-1]), diffuse=diffuse)
        return member((Problem(system=system, filter=KALMAN), None))

    expected = jax.jit(jax.vmap(function, (None, *[0] * 6)))(arrays[0][0], *arrays[1:])
    return function, arrays, jax.tree.leaves(expected)


def assert_close(found, expected, mask):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a[mask], b[mask], rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "form"), [("smooth", "factored"), ("score", "standard")])
def test_kernels_stay_inside_their_buffers(task, form, monkeypatch):
    """The last block and the last vector are ragged, and GPU threads take members in turn."""
    count = 2 * limits.WARP + 7
    function, arrays, expected = filtering(task, form, count)
    everyone, some = np.ones(count, bool), np.arange(count) % 3 == 1
    assert_close(on_emulated_gpu(function, *arrays), expected, everyone)
    assert_close(on_bare_cpu(function, *arrays, width=4), expected, everyone)
    assert_close(on_bare_cpu(function, *arrays, width=16, mask=some), expected, some)
    monkeypatch.setattr(limits, "CUDA_THREADS", (2 * limits.WARP,) * 2)
    assert_close(on_emulated_gpu(function, *arrays, mask=some), expected, some)


def test_calls_from_several_threads_at_once():
    cases = [random_case(k, n=2, steps=40, timed=False, full=False) for k in range(3)]
    expected = np.array([Dense(case).log_likelihood() for case in cases])

    def call(seed):
        chosen = np.random.default_rng(seed).integers(3, size=1001 + seed % 2)
        with kf.backend("fused"):
            found = kf.smooth(*batched([cases[k] for k in chosen]))
        np.testing.assert_allclose(found.log_likelihood, expected[chosen], rtol=1e-11)

    with ThreadPoolExecutor(6) as pool:
        assert len(list(pool.map(call, range(48)))) == 48


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler to read XLA's header")
def test_offsets_are_those_of_the_header_that_jaxlib_ships():
    source = '#include <cstddef>\n#include "xla/ffi/api/c_api.h"\n'
    for name, offset in ffi.OFFSETS.items():
        structure, field = name.split(".", 1)
        source += f'static_assert(offsetof(XLA_FFI_{structure}, {field}) == {offset}, "{name}");\n'
    source += "static_assert(offsetof(XLA_FFI_ThreadPool_Schedule_Args, data) == 32);"
    source += "static_assert(XLA_FFI_Error_Create_Args_STRUCT_SIZE == 28);"
    source += "static_assert(XLA_FFI_API_MAJOR == 0 && XLA_FFI_Extension_Metadata == 1);"
    command = ["cc", "-xc++", "-std=c++17", "-fsyntax-only", "-I", jax.ffi.include_dir(), "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True)
    assert not done.returncode, done.stderr
