"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
import sys
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: float, what: str, remedy: str, available: int | None = None) -> None:
    """Raise `MemoryError` if `size` bytes are not `available`, by default on JAX's device."""
    available = available or available_memory()
    if available is not None and size > available:
        raise MemoryError(
            f"{what} needs about {format_bytes(size)} of memory, but {format_bytes(available)} "
            f"is available. {remedy}"
        )


def available_memory() -> int | None:
    """The bytes that the default device can still allocate, or None where nothing tells."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [_host_memory(), *(_number_in(path) for path in _CONTAINER_LIMITS)]
    limits.append(_address_space())
    return min((limit for limit in limits if limit is not None), default=None)


def format_bytes(size: float) -> str:
    units = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")
    power = sum(size >= 1000 * 1024**k for k in range(len(units) - 1))
    return f"{size / 1024**power:.3g} {units[power]}"


def _host_memory() -> int | None:
    if (kibibytes := _number_in("/proc/meminfo", after="MemAvailable:")) is not None:
        return 1024 * kibibytes
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return None


def _address_space() -> int | None:
    """What a cap such as `ulimit -v` leaves."""
    if sys.platform == "win32":
        return None
    import resource

    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return None
    return max(cap - 1024 * (_number_in("/proc/self/status", after="VmSize:") or 0), 0)


def _number_in(path: str, after: str | None = None) -> int | None:
    try:
        words = Path(path).read_text().split()
        return int(words[0 if after is None else words.index(after) + 1])
    except (OSError, ValueError, IndexError):
        return None
