"""XLA's GPU compiler and ptxas, run without a GPU. They give counts, and never times.

It needs `jax[cuda13]`, or the part of it that `make install-gpu` fetches, and `JAX_PLATFORMS=cpu`.
"""

import contextlib
import importlib.util
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxkf.engine.fused import cuda

ARCHITECTURES = ("sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120")
# NVIDIA's figures for an A100 with 40 GB, under the names of XLA's `GpuDeviceInfoProto`.
_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 << 20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 << 30,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
    "compile_time_toolkit_version": '"13.0.0"',
    "dnn_version": '"9.10.0"',
}
# Instructions that only name or order buffers.
_NO_LAUNCH = "parameter constant tuple get-tuple-element bitcast opt-barrier after-all"
_NO_LAUNCH += " add-dependency async-done copy-done"


class Work(NamedTuple):
    launches: int = 0
    waits: int = 0
    """How often the host must wait for the device, to learn what to launch next."""

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(self.launches + times * other.launches, self.waits + times * other.waits)


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int


def compiled_text(function: Callable[..., Any], *arguments: Any) -> str:
    """The optimized HLO."""
    return compiled(function, *arguments).as_text()


def compiled(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """Only the shapes of the arguments are used. A study is cut into shares as for a GPU."""
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    there = NamedSharding(Mesh(topology.devices, ("card",)), PartitionSpec())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
    )
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        traced = jax.jit(function).trace(*shapes)
    return traced.lower().compile()


def count(text: str) -> Work:
    """The work of a call that takes the cheaper side of each branch, as one with no fallback does.

    A loop whose length XLA does not know counts as one turn.
    """
    found = re.findall(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: body for _, name, body in found}

    def of(name: str) -> Work:
        total = Work()
        for op, rest in re.findall(
            r"^ +(?:ROOT )?\S+ = .*?[\]})] ([a-z-]+)\((.*)", bodies[name], re.M
        ):
            called = re.findall(r"(?:body|to_apply|_computations?)=(\{[^}]*\}|\S+)", rest)
            inner = (of(each) for each in re.findall(r"%([\w.-]+)", " ".join(called)))
            if op == "conditional":
                total = total.plus(min(inner)).plus(Work(waits=1))
            elif op == "while" and (turns := re.search(r"known_trip_count\W+n\W+(\d+)", rest)):
                total = total.plus(next(inner), int(turns[1]))
            elif op in ("while", "call"):
                total = total.plus(next(inner)).plus(Work(1, 1), op == "while")
            else:
                total = total.plus(Work(launches=op not in _NO_LAUNCH.split()))
        return total

    return of(next(name for entry, name, _ in found if entry))


@contextlib.contextmanager
def kernels_written() -> Iterator[list[cuda.Kernel]]:
    """Collect the kernels that are lowered inside the block, in their order."""
    found, write = [], cuda.kernel

    def noting(problem: Any, card: Any) -> cuda.Kernel:
        found.append(kernel := write(problem, card))
        return kernel

    jax.clear_caches()
    with mock.patch.object(cuda, "kernel", noting):
        yield found


def assemble(ptx: str, architecture: str) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(ptx)
        command = [_ptxas(), "-v", f"-arch={architecture}", source, "-o", source.with_suffix(".o")]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"ptxas refuses the kernel for {architecture}: {done.stderr}")
    figures = (re.search(rf"(\d+) {what}", done.stderr) for what in ("registers", "bytes spill st"))
    return Usage(*(int(figure[1]) for figure in figures))


def _ptxas() -> str:
    """The one that came with JAX's CUDA packages, or else the system's."""
    package = importlib.util.find_spec("nvidia")
    folders = package.submodule_search_locations if package else ()
    own = (str(path) for folder in folders for path in Path(folder).glob("*/bin/ptxas"))
    return next(own, None) or shutil.which("ptxas") or "ptxas"
