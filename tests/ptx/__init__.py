"""Run the library as it is lowered for CUDA, with the PTX of its kernels on this CPU.

with emulated_gpu() as launches:
    value = kf.log_likelihood(model, y)
"""

import contextlib
import functools
import re
import threading
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.interpreters import mlir

from jaxkf.engine import batch, cards, limits, lowering
from jaxkf.engine.fused import cuda
from tests.ptx.machine import Program

# JAX compiles a function anew when this differs, so the CPU's own programs can stay in its caches.
_memory = jax.make_user_context(None)
_ffi_call = jax.ffi.ffi_call
_launches = []
_lock = threading.Lock()
_program = functools.lru_cache(maxsize=32)(Program)


class Launch(NamedTuple):
    threads: int
    scratch_bytes: int
    team: int
    wanted: int | None
    """For a kernel that writes into earlier results, the members that it was to run."""


@contextlib.contextmanager
def emulated_gpu(memory=limits.CUDA_MEMORY, aliases=True, teams=None):
    """Gives the launches. Without `aliases`, earlier results do not share memory with new ones.

    `teams` overrules the choice between a thread and a team for each member.
    """
    _launches.clear()
    with (
        _memory((memory, aliases, teams)),
        mock.patch.object(jax.ffi, "ffi_call", _call),
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(cards, "memory", lambda client=None: memory),
        mock.patch.object(cards, "described", lambda client=None: cards.Card(memory, teams=teams)),
    ):
        try:
            yield _launches
        finally:
            jax.effects_barrier()


def _call(target, results, **options):
    """What XLA does with the settings that it is given."""
    if target != cuda.TARGET:
        return _ffi_call(target, results, **options)
    settings = options["legacy_backend_config"]
    ptx = re.search(r'kernel_data = "(.*)", grid_x', settings)[1].encode().decode("unicode_escape")
    blocks, threads = (int(re.search(rf"{k}_x = (\d+)", settings)[1]) for k in ("grid", "block"))
    shared_bytes = int(re.search(r"shared_mem_bytes = (\d+)", settings)[1])
    team = int(re.search(r"teams_of_(\d+)", settings)[1])
    overwritten = options["input_output_aliases"]
    aliases = overwritten if _memory.value[1] else {}
    program = _program(ptx)

    def launch(*operands):
        places = list(range(len(operands), len(operands) + len(results)))
        assert f"output_indices = {places}" in settings
        operands = list(map(np.asarray, operands))
        found = [np.empty(like.shape, like.dtype) for like in results]
        with _lock:
            program.launch(operands, found, blocks, threads, aliases, shared_bytes)
        wanted = int(operands[0].sum()) if overwritten else None
        _launches.append(Launch(blocks * threads, found[-1].size, team, wanted))
        # As bytes, they keep their precision whatever JAX's setting is on this thread.
        return [(a.view(np.uint8) == 1 if a.dtype == bool else _bytes(a)) for a in found]

    def call(*operands):
        shapes = [a if a.dtype == bool else jax.eval_shape(_to_bytes, a) for a in results]
        found = jax.pure_callback(launch, shapes, *map(_to_bytes, operands))
        return list(map(_from_bytes, found, results))

    return call


def _bytes(array):
    return array.reshape(-1).view(np.uint8)


def _to_bytes(array):
    return array if array.dtype == bool else jax.numpy.ravel(array).view(np.uint8)


def _from_bytes(array, like):
    return array.view(like.dtype).reshape(like.shape)


def _lower(context, *operands, call):
    return lowering.lower("cuda" if _memory.value else "cpu", context, *operands, call=call)


mlir.register_lowering(batch._batch_p, _lower, "cpu")
