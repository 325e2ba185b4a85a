"""The CUDA devices of this process. Compiling for one needs none."""

from typing import Any, NamedTuple

import jax

from jaxkf.engine import limits


class Card(NamedTuple):
    """What a kernel is made for."""

    memory: int = limits.CUDA_MEMORY
    processors: int = limits.CUDA_PROCESSORS
    double_lanes: int = 64
    """The operations in float64 that a multiprocessor starts in a cycle."""
    teams: bool | None = None
    """Whether a member gets a team of threads. With None, the rule in `limits.py` decides."""


def described(client: Any = None) -> Card:
    for device in local()[:1]:
        # Only the first model of a generation, such as sm_80 or sm_90, is made for float64.
        is_fast = str(getattr(device, "compute_capability", "")) in ("8.0", "9.0", "10.0")
        processors = getattr(device, "core_count", limits.CUDA_PROCESSORS)
        return Card(memory(client), processors, 64 if is_fast else 2)
    return Card(memory(client))


def local() -> list[Any]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def memory(client: Any = None) -> int:
    """The bytes that JAX may use on the smallest device of this process, or of a `client`.

    What is in use just now does not count, so that the same call always makes the same program.
    """
    compiled_for = (
        [device for device in client.devices() if device.platform != "cpu"] if client else []
    )
    return min(map(_limit, local() or compiled_for), default=limits.CUDA_MEMORY)


def _limit(device: Any) -> int:
    try:
        return device.memory_stats()["bytes_limit"]
    except (RuntimeError, TypeError, KeyError):
        # A device that is only described has no allocator, and some allocators keep no figures.
        return getattr(device, "device_memory_bytes_limit", 0) or limits.CUDA_MEMORY
