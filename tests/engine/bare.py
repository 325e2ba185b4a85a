"""Run a member function on each kind of kernel, and the bare kernels between guard zones."""

import ctypes
import math

import jax
import numpy as np

import jaxkf as kf
from jaxkf.engine import entrywise, limits
from jaxkf.engine.batch import over_batch
from jaxkf.engine.cards import Card
from jaxkf.engine.fused import coverage, cpu, cuda, ffi, jaxprs, native
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.stacks import Stack
from tests.ptx.machine import Program

GUARD, PATTERN = 4096, 0xA5


def fused(function, *arrays):
    """`jax.vmap(function)(*arrays)` as one CPU kernel."""
    stacks = [Stack(jax.numpy.asarray(a), a.ndim - 1) for a in arrays]
    with kf.backend("fused"):
        return over_batch(lambda own: function(*own), stacks)


def problem_of(function, arrays, masked=False):
    """Each array has one batch axis, which may be 1. Also gives the operands."""
    closed = jax.make_jaxpr(function)(*(a[0] for a in arrays))
    jaxpr, consts = jaxprs.without_constants(closed)
    jaxpr = jaxprs.expanded(jaxpr)
    assert coverage.refusal(jaxpr) is None
    batches = [()] * len(consts) + [a.shape[:1] for a in arrays]
    return Workload(jaxpr, max(batches), tuple(batches), masked), [*consts, *arrays]


def written_out(function, *arrays):
    """As the scan back end runs on a GPU."""
    closed = jax.make_jaxpr(function)(*(a[0] for a in arrays))
    return jax.jit(jax.vmap(lambda *own: entrywise.evaluate(closed, *own)))(*arrays)


class Guarded:
    """A buffer in the middle of memory that is filled with a pattern."""

    def __init__(self, shape, dtype, values=None):
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self.memory = np.full(size + 2 * GUARD, PATTERN, np.uint8)
        self.array = self.memory[GUARD : GUARD + size].view(dtype).reshape(shape)
        self.address = self.memory.ctypes.data + GUARD
        if values is not None:
            # Read as a number, a NaN outside an operand would show in the results.
            self.memory[:] = 0xFF
            self.array[...] = values
        self.before = self.memory.copy()

    def is_intact(self, whole):
        parts = [slice(None)] if whole else [slice(GUARD), slice(-GUARD, None)]
        return all((self.memory[part] == self.before[part]).all() for part in parts)


def _guarded_run(run, problem, operands, mask, scratch_bytes):
    given = [np.asarray(a) for a in ([] if mask is None else [mask]) + operands]
    inputs = [Guarded(a.shape, a.dtype, a) for a in given]
    outputs = [Guarded(a.shape, a.dtype) for a in problem.results]
    outputs.append(Guarded((scratch_bytes,), np.uint8))
    run([each.address for each in inputs], [each.address for each in outputs])
    assert all(each.is_intact(whole=True) for each in inputs)
    assert all(each.is_intact(whole=False) for each in outputs)
    if mask is not None:
        for each in outputs[:-1]:
            assert (each.array[~mask].view(np.uint8) == PATTERN).all()
    return [each.array for each in outputs[:-1]]


def on_emulated_gpu(function, *arrays, mask=None, teams=False):
    """The PTX of the CUDA kernel, for every thread of its grid."""
    problem, operands = problem_of(function, arrays, mask is not None)
    kernel = cuda.kernel(problem, Card(teams=teams))
    given = [np.asarray(a) for a in ([] if mask is None else [mask]) + operands]
    results = [np.empty(a.shape, a.dtype) for a in problem.results]
    scratch = np.empty(kernel.scratch_bytes, np.uint8)
    Program(kernel.ptx).launch(
        given, [*results, scratch], kernel.blocks, limits.WARP, {}, kernel.asked_bytes
    )
    if mask is not None:
        assert all((result[~mask].view(np.uint8) == 0xFF).all() for result in results)
    return results


def on_bare_cpu(function, *arrays, width, mask=None):
    """The CPU kernel's handler, with a call frame made by hand."""
    problem, operands = problem_of(function, arrays, mask is not None)
    source, sizes, scratch_bytes = cpu.write(problem, width, cores=1)
    engine, at = native.load(source), {name: offset // 8 for name, offset in ffi.OFFSETS.items()}

    def run(inputs, outputs):
        addresses = [*inputs, sizes.ctypes.data, *outputs]
        buffers, frame = np.zeros((len(addresses), 8), np.uint64), np.zeros(32, np.uint64)
        buffers[:, at["Buffer.data"]] = addresses
        table = np.array([row.ctypes.data for row in buffers], np.uint64)
        frame[at["CallFrame.args.args"]] = table.ctypes.data
        frame[at["CallFrame.rets.rets"]] = table[-len(outputs) :].ctypes.data
        kind = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
        assert kind(engine.get_function_address("handler"))(frame.ctypes.data) is None

    return _guarded_run(run, problem, operands, mask, scratch_bytes)
