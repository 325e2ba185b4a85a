"""Call a small function from Python again and again, on NumPy arrays, with nothing in between.

A jitted call spends tens of microseconds on its way into XLA. Here the function is one CPU kernel
that reads and writes arrays which the caller owns. What cannot be a kernel goes through `jit`.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxkf.engine import backends, choice, members
from jaxkf.engine.fused import cpu, ffi, jaxprs, native
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Problem

# It keeps Python's lock, which takes longer to pass around than such a kernel takes to run.
_PIECE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
Arrays = Sequence[np.ndarray]


class Direct:
    """`function`, which takes and returns a flat list of arrays, for the shapes of `examples`."""

    def __init__(
        self, name: str, function: Callable[..., Sequence[Any]], examples: Sequence[Any]
    ) -> None:
        self._shapes = shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in examples]
        with backends.inline():
            jaxpr, consts, self._results = members.trace(function, *shapes)
        self._consts = [np.array(const, order="C") for const in consts]
        self._jitted = jax.jit(core.jaxpr_as_fun(jaxpr))
        self._program = None
        setting = backends.current()
        with backends.unless_it_fails(name, setting):
            self._program = _compiled(name, jaxprs.expanded(jaxpr), setting)

    def bound(self, inputs: Arrays, outputs: Arrays) -> Callable[[], None]:
        """A call that fills `outputs`. All arrays are contiguous, and no output is an input."""
        pairs = zip([*inputs, *outputs], [*self._shapes, *self._results], strict=True)
        assert all(
            (a.shape, a.dtype) == (b.shape, b.dtype) and a.flags.c_contiguous for a, b in pairs
        )
        if self._program is None:
            return functools.partial(self._through_xla, inputs, outputs)
        _, sizes, scratch_bytes = self._program
        arrays = [sizes, *self._consts, *inputs, *outputs, np.empty(scratch_bytes, np.uint8)]
        job = np.array([0] * (ffi.SIZES // 8) + [a.ctypes.data for a in arrays], np.uint64)
        arguments = ctypes.c_void_p(job.ctypes.data), ctypes.c_int64(0), ctypes.c_int64(0)
        call = functools.partial(self._piece, *arguments)
        call.memory = job, arrays  # type: ignore[attr-defined]
        return call

    @functools.cached_property
    def _piece(self) -> Any:
        assert self._program is not None
        return _PIECE(native.address(self._program.source, "piece"))

    def _through_xla(self, inputs: Arrays, outputs: Arrays) -> None:
        with jax.enable_x64(any(a.dtype.itemsize == 8 for a in inputs)):
            for output, found in zip(outputs, self._jitted(*self._consts, *inputs), strict=True):
                output[...] = found


def _compiled(name: str, jaxpr: Any, setting: str) -> native.Program:
    choice.require_rules(jaxpr, setting)
    problem = Problem(jaxpr, (), ((),) * len(jaxprs.opened(jaxpr)[0].invars))
    is_fused, reason = choice.by_size(problem, jaxpr, "cpu", setting)
    if not is_fused:
        raise Unservable(reason)
    program = cpu.write(problem, 1, 1)
    native.address(program.source, "piece")
    backends.log_choice(name, "fused", reason)
    return program
