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
from jaxtyping import Array, PyTree

from jaxkf.engine import backends, choice, members, sharing
from jaxkf.engine.fused import cpu, ffi, jaxprs, keys, native
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.fused.layout import ALIGNMENT

# It keeps Python's lock, which takes longer to pass around than such a kernel takes to run.
_PIECE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
Arrays = Sequence[np.ndarray]


class Direct:
    """`function` of a tree of arrays with the shapes of `example`.

    With a `batch`, it is mapped over the first axis of the leaves that `marks` picks. What it
    computes from the other leaves alone is computed once.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[PyTree], PyTree],
        example: PyTree,
        batch: tuple[int, ...] = (),
        marks: Sequence[bool] = (),
    ) -> None:
        leaves, structure = jax.tree.flatten(example)
        marks = marks if batch else [False] * len(leaves)
        pairs = zip(leaves, marks, strict=True)
        shapes = [jax.ShapeDtypeStruct(a.shape[mark:], a.dtype) for a, mark in pairs]
        with backends.inline():
            jaxpr, consts, results = members.trace(
                lambda *own: function(jax.tree.unflatten(structure, own)), *shapes
            )
        self.results = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(batch + a.shape, a.dtype), results
        )
        self._consts = _on_host(consts)
        self._marks = (False,) * len(consts) + tuple(marks)
        self._common = None
        if batch:
            parts = sharing.split_between_calls(jaxpr, tuple(not mark for mark in self._marks))
            self._common = _Kernel(name, parts.common, (), ())
            marks = (False,) * len(parts.common.out_avals) + (True,) * sum(marks)
            jaxpr = parts.own
        self._own = _Kernel(name, jaxpr, batch, marks)

    def bound(self, inputs: PyTree, outputs: PyTree) -> Callable[[], None]:
        """A call that fills `outputs`. All arrays are contiguous, and no output is an input."""
        operands = [*self._consts, *jax.tree.leaves(inputs)]
        if self._common is None:
            return self._own.bound(operands, jax.tree.leaves(outputs))
        between = [np.zeros(a.shape, a.dtype) for a in self._common.results]
        pairs = list(zip(operands, self._marks, strict=True))
        first = self._common.bound([a for a, mark in pairs if not mark], between)
        second = self._own.bound(
            between + [a for a, mark in pairs if mark], jax.tree.leaves(outputs)
        )

        def both() -> None:
            first()
            second()

        return both


class _Kernel:
    def __init__(
        self, name: str, jaxpr: Any, batch: tuple[int, ...], marks: Sequence[bool]
    ) -> None:
        count = len(jaxprs.opened(jaxpr)[0].invars)
        batches = tuple(batch if batch and marks[k] else () for k in range(count))
        function = functools.partial(_on_words, jaxpr)
        if batch:
            function = jax.vmap(function, tuple(0 if own else None for own in batches))
        self._jitted = jax.jit(function)
        self._program = None
        work = Workload(jaxprs.expanded(jaxpr), batch, batches).with_tables()
        self._tables = _on_host(work.tables)
        self.results = work.results
        setting = backends.current()
        with backends.unless_it_fails(name, setting):
            self._program = _compiled(name, work, setting)

    def bound(self, inputs: Arrays, outputs: Arrays) -> Callable[[], None]:
        pairs = zip(outputs, self.results, strict=True)
        assert all((a.shape, a.dtype) == (b.shape, b.dtype) for a, b in pairs)
        assert all(array.flags.c_contiguous for array in [*inputs, *outputs])
        if self._program is None:
            return functools.partial(self._through_xla, inputs, outputs)
        _, sizes, scratch_bytes = self._program
        scratch = np.empty(scratch_bytes + ALIGNMENT, np.uint8)
        scratch = scratch[-scratch.ctypes.data % ALIGNMENT :]
        arrays = [sizes, *inputs, *self._tables, *outputs, scratch]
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
        with jax.enable_x64(any(a.dtype.itemsize == 8 for a in [*inputs, *outputs])):
            for output, found in zip(outputs, self._jitted(*inputs), strict=True):
                output[...] = found


def _on_host(arrays: Sequence[Any]) -> list[np.ndarray]:
    return [np.array(keys.as_words(array), order="C") for array in arrays]


def _on_words(jaxpr: Any, *operands: Array) -> list[Array]:
    """Run a jaxpr on arrays as NumPy holds them."""
    typed = map(keys.from_words, operands, jaxpr.in_avals)
    return [keys.as_words(result) for result in core.jaxpr_as_fun(jaxpr)(*typed)]


def _compiled(name: str, work: Workload, setting: str) -> native.Program:
    choice.require_rules(work.jaxpr, setting)
    is_fused, reason = choice.by_size(work, work.jaxpr, "cpu", setting)
    if not is_fused:
        raise Unservable(reason)
    program = cpu.write(work, cpu.width_for(work), 1)
    native.address(program.source, "piece")
    backends.log_choice(name, "fused", reason)
    return program
