"""How a GPU runs one step of the log-likelihood, for models of several sizes."""

import jax
import numpy as np

import jaxkf as kf
from benchmarks import gpu_compiler, gpu_scale
from benchmarks.workloads import filtering
from jaxkf.engine.fused import cuda
from jaxkf.engine.fused.lifetimes import column_of

STATES, STEPS = (2, 4, 8, 15, 24, 32), 200
COLUMNS = "States", "Precision", "Threads", "Registers", "Spilled", "Shared", "Global, a step"


def traffic(kernel: cuda.Kernel) -> float:
    """The bytes of global memory for a step of a member, apart from spills: each argument once,
    and each access to scratch memory. Every branch is taken to run."""
    layout = kernel.layout
    arguments = (buffer for buffer in layout.columns if buffer.position is not None)
    in_scratch = (n for n in layout.accesses if column_of(n).buffer in layout.scratch.starts)
    once = sum(buffer.rows * buffer.dtype.itemsize for buffer in arguments)
    each = sum(n.dtype.itemsize * n.scope.runs * kernel.team**n.scope.is_dealt for n in in_scratch)
    return (once + each) / STEPS


def likelihood(p: filtering.Inputs) -> jax.Array:
    return kf.log_likelihood(filtering.model_of(p), p.y, form="standard")


def kernel_of(size: filtering.Size) -> cuda.Kernel:
    with gpu_compiler.kernels_written() as kernels:
        jax.jit(likelihood).trace(gpu_scale.shapes(size)).lower(lowering_platforms=("cuda",))
    return kernels[0]


def row(states: int, dtype: type) -> str:
    with jax.enable_x64(dtype == np.float64):
        kernel = kernel_of(filtering.Size(4096, 4096, STEPS, states, min(4, states // 2), dtype))
    usage = gpu_compiler.assemble(kernel.ptx, "sm_80")
    counts = [kernel.team, *usage, kernel.layout.shared_bytes, round(traffic(kernel))]
    return f"| {states} | {dtype.__name__} | {' | '.join(f'{k:,}' for k in counts)} |"


def main() -> None:
    print(f"| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}")
    for dtype in (np.float64, np.float32):
        for states in STATES:
            print(row(states, dtype), flush=True)


if __name__ == "__main__":
    main()
