"""What a workload is, and how one is measured."""

import dataclasses
import resource
import statistics
import sys
import time
from collections.abc import Callable

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Entry:
    """One way to do the work. `run` returns arrays that are comparable between entries."""

    run: Callable[[], object]
    count: int
    """How many units one call works through. A slow peer may take only the first few problems."""


def close(ours, theirs, tolerance=1e-7):
    """Whether each of a peer's arrays matches the start of ours, relative to its largest entry."""
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    arrays = ((np.atleast_1d(a), np.atleast_1d(b)) for a, b in pairs)
    return all(np.abs(a[: len(b)] - b).max() <= tolerance * np.abs(b).max() for a, b in arrays)


@dataclasses.dataclass(frozen=True)
class Workload:
    """Entries are built on demand, so that a peer's imports stay out of our peak memory."""

    name: str
    summary: str
    unit: str
    ours: Callable[[], Entry]
    peers: dict[str, Callable[[], Entry]]
    must: float | None = None
    """The least acceptable ratio of the fastest peer's time to ours."""
    aim: float | None = None
    agree: Callable[[object, object], bool] = close
    first: float = 2
    """The most that our first call may take, over that of the fastest peer if it runs on JAX."""
    environment: dict[str, str] = dataclasses.field(default_factory=dict)
    """Variables to set for the process that runs it."""
    lacks: Callable[[], str | None] = lambda: None
    """What this machine would need to run it."""


def measure(workload: Workload, seconds: float) -> dict:
    """Time all entries in turns, so that a slow spell of the machine falls on them alike."""
    entries = {"jaxkf": workload.ours()}
    answer, first = _timed(entries["jaxkf"])
    firsts, agreed, peak = {"jaxkf": first}, {}, _peak_memory()
    for name, build in workload.peers.items():
        entries[name] = build()
        theirs, firsts[name] = _timed(entries[name])
        agreed[name] = bool(workload.agree(answer, theirs))
    samples = {name: [] for name in entries}
    for _ in range(_ROUNDS):
        for name, entry in entries.items():
            end = time.perf_counter() + seconds / _ROUNDS
            samples[name].append(_timed(entry)[1])
            while time.perf_counter() < end:
                samples[name].append(_timed(entry)[1])
    times = {name: statistics.median(samples[name]) / entries[name].count for name in entries}
    return {"times": times, "first_calls": firsts, "agreed": agreed, "peak_bytes": peak}


_ROUNDS = 3


def _timed(entry: Entry) -> tuple[object, float]:
    start = time.perf_counter()
    answer = jax.block_until_ready(entry.run())
    return answer, time.perf_counter() - start


def _peak_memory() -> int:
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024
