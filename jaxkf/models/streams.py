"""Readings with their own time stamps, put on one clock."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxkf.support.inputs import as_array, check_number, common_precision, locate
from jaxkf.support.reporting import warn

Times = Float[np.ndarray, " count"]
# Loggers start and stop a little apart. A larger share beyond the clock suggests another epoch.
_MOST_OUTSIDE = 0.25
# In usual steps of the clock.
_MOST_SHIFT = 2


def merge_streams(
    times: Any, streams: Mapping[str, Any], *, delays: Mapping[str, float] | None = None
) -> dict[str, Float[np.ndarray, "time ..."]]:
    """Put measurements with their own time stamps on the clock `times`, such as an IMU's.

    Each of the `streams` is a pair `(stamps, values)`, or a pandas object with the stamps as its
    index. The result has, under the same name, a row for each of `times`, with NaN where there is
    no measurement. It is the `y` of a model with those `sensors`.

    A measurement goes to the step nearest to its stamp less its delay. `delays` says by name how
    late each stream's stamps are, in the unit of `times`, or in seconds if those are dates or
    durations. Measurements from before or after the clock are left out. There is a warning if those
    are over a quarter of a stream, if one falls into a gap of the clock, or if several meet at a
    step, of which the nearest is kept.
    """
    stamps = _stamps("times", times)
    clock = _since(stamps, stamps, "times")
    if len(clock) < 2 or (is_back := np.diff(clock) < 0).any():
        where = locate(is_back) if len(clock) > 1 else ""
        raise ValueError(
            f"times must be two or more stamps in order, but is not{where}. Sort them."
        )
    delays = delays or {}
    if unknown := delays.keys() - streams.keys():
        raise ValueError(
            f"delays names {min(unknown)!r}, but the streams are {', '.join(streams)}."
        )
    merged = {}
    for name, stream in streams.items():
        own, values = _unpacked(name, stream)
        delay = check_number(f"The delay of {name}", delays.get(name, 0))
        when = _since(own, stamps, f"The stamps of {name}") - delay
        is_read = ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))
        kept, steps = _nearest(name, clock, when[is_read])
        merged[name] = np.full((len(clock), *values.shape[1:]), np.nan, values.dtype)
        merged[name][steps] = values[is_read][kept]
    return merged


def _nearest(name: str, clock: Times, when: Times) -> tuple[Int[np.ndarray, " kept"], ...]:
    """Which readings are kept, and their steps."""
    usual = np.median(np.diff(clock))
    steps = np.searchsorted((clock[1:] + clock[:-1]) / 2, when)
    shifts = np.abs(when - clock[steps])
    inside = np.flatnonzero((when >= clock[0] - usual / 2) & (when <= clock[-1] + usual / 2))
    if len(inside) < (1 - _MOST_OUTSIDE) * len(when):
        warn(
            f"{len(when) - len(inside):,} of the {len(when):,} readings of {name} lie outside "
            "times, and are left out. Check that both count from the same origin, in the same unit."
        )
    if (shifts[inside] > _MOST_SHIFT * usual).any():
        warn(
            f"A reading of {name} falls into a gap of times, {shifts[inside].max():.3g} from the "
            "step that it is given to. Fill that gap, or drop the reading."
        )
    by_shift = inside[np.argsort(shifts[inside], kind="stable")]
    taken, firsts = np.unique(steps[by_shift], return_index=True)
    if len(taken) < len(inside):
        warn(
            f"{len(inside) - len(taken):,} readings of {name} share a step with a nearer one, and "
            "are left out. Average them first, or use the fastest stream as the clock."
        )
    return by_shift[firsts], taken


def _unpacked(name: str, stream: Any) -> tuple[np.ndarray, Float[np.ndarray, "count ..."]]:
    if hasattr(stream, "to_numpy"):
        stream = stream.index, stream
    if not (isinstance(stream, tuple | list) and len(stream) == 2):
        raise TypeError(f"The stream {name} must be (stamps, values), or a pandas object.")
    stamps = _stamps(f"The stamps of {name}", stream[0])
    values = np.asarray(as_array(name, stream[1]))
    if values.shape[:1] != stamps.shape:
        raise ValueError(f"{name} has {len(stamps)} stamps, but values of shape {values.shape}.")
    dtype = values.dtype if values.dtype.kind == "f" else common_precision(values)
    return stamps, np.asarray(values[:, None] if values.ndim == 1 else values, dtype)


def _stamps(name: str, given: Any) -> np.ndarray:
    # The values of pandas dates with a zone are in UTC.
    stamps = np.asarray(given.values if hasattr(given, "to_numpy") else given)
    if stamps.ndim != 1 or stamps.dtype.kind not in "iufmM":
        raise ValueError(
            f"{name} must be one column of numbers, dates or durations, but has shape "
            f"{stamps.shape} and type {stamps.dtype}."
        )
    if not np.isfinite(stamps).all():
        raise ValueError(f"{name} has no value{locate(~np.isfinite(stamps))}. Drop that row.")
    return stamps


def _since(stamps: np.ndarray, clock: np.ndarray, name: str) -> Times:
    """Counted from the clock's first, so that large stamps keep their digits."""
    kinds = {each.dtype.kind for each in (stamps, clock)}
    if kinds <= set("iuf"):
        wide = float if "f" in kinds else np.int64
        return (stamps.astype(wide) - clock[:1].astype(wide)).astype(float)
    if len(kinds) > 1:
        raise ValueError(f"{name} and times must both be numbers, dates or durations.")
    return (stamps - clock[:1]) / np.timedelta64(1, "s")
