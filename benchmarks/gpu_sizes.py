"""What a GPU thread does in one step of the log-likelihood, for models of several sizes."""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxkf as kf
from benchmarks import gpu_compiler
from benchmarks.workloads import filtering
from jaxkf.engine.fused import cuda, scratch

STATES, STEPS = (2, 4, 6, 8, 12, 16), 200
COLUMNS = (
    "States",
    "Measurements",
    "Precision",
    "Launches",
    "Registers",
    "Spilled bytes",
    "Coalesced bytes a step",
    "Strided bytes a step",
    "Launches a step on `scan`",
)


class Traffic(NamedTuple):
    """The bytes that a thread loads and stores in one step, apart from its spills."""

    coalesced: float
    """Scratch memory, in which the threads are interleaved, and arrays that all of them share."""
    strided: float
    """A member's own operands and results, which lie a whole series apart from the next one's."""


def traffic(kernel: cuda.Kernel, steps: int) -> Traffic:
    """Every branch is taken to run, and the work before and after the loop is shared out."""
    writer, moved = kernel.writer, collections.Counter()
    for node in writer.live:
        if node.op in ("load", "store"):
            buffer = scratch.column_of(node).buffer
            is_strided = (
                buffer.position is not None and math.prod(writer.batches[buffer.position]) > 1
            )
            moved[is_strided] += node.dtype.itemsize * math.prod(_turns(node.scope))
    return Traffic(moved[False] / steps, moved[True] / steps)


def _turns(scope) -> Iterator[int]:
    while scope.owner is not None:
        yield scope.turns
        scope = scope.owner.scope


def likelihood(p: filtering.Inputs) -> jax.Array:
    """Without the fallback, so that the launches on `scan` are those of one form."""
    return kf.log_likelihood(filtering.model_of(p), p.y, form="standard")


def work(size: filtering.Size) -> gpu_compiler.Work:
    return gpu_compiler.count(gpu_compiler.compiled_text(likelihood, filtering.make(size)))


def row(states: int, dtype: type) -> str:
    size = filtering.Size(4096, 4096, STEPS, states, min(4, states // 2), dtype)
    with jax.enable_x64(dtype == np.float64):
        with gpu_compiler.kernels_written() as kernels, kf.backend("fused"):
            launches = work(size).launches
        with kf.backend("scan"):
            short, long = (work(size._replace(steps=k)).launches for k in (20, 40))
        usage, moved = gpu_compiler.assemble(kernels[0].ptx, "sm_80"), traffic(kernels[0], STEPS)
    counts = [launches, *usage, *map(round, moved), (long - short) // 20]
    cells = [str(states), str(size.readings), dtype.__name__, *(f"{k:,}" for k in counts)]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print(f"| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}")
    for dtype in (np.float64, np.float32):
        for states in STATES:
            print(row(states, dtype), flush=True)


if __name__ == "__main__":
    main()
