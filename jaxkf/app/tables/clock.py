"""The step between time stamps, which are numbers, dates or durations in a NumPy array."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxkf.app.model_files import TIME_UNITS

# An interval may miss a whole number of steps by this share of one: enough for rounded stamps, and
# for the day on which summer time begins.
JITTER = 0.05
# With fewer single steps than this among the intervals, they only share a divisor by chance.
_LEAST_SHARE = 0.2
_SECONDS_IN_A_MONTH = 2_629_746
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


class Step(NamedTuple):
    size: float
    unit: str = ""
    """Nothing for stamps that are numbers; otherwise "seconds" or "months"."""

    def __str__(self) -> str:
        size, unit = self
        if unit == "seconds":
            whole = [name for name, seconds in TIME_UNITS.items() if size % seconds == 0]
            unit = whole[-1] if whole else unit
            size /= TIME_UNITS[unit]
        return f"{size:.15g} {unit[:-1] if size == 1 else unit}".strip()

    def duration(self, time_unit: str | None) -> float:
        if not self.unit:
            return self.size
        seconds = self.size * (_SECONDS_IN_A_MONTH if self.unit == "months" else 1)
        return seconds / TIME_UNITS[time_unit or "seconds"]


def parse_step(text: str) -> Step:
    found = re.fullmatch(r"([\d.]+(?:e[-+]?\d+)?)? *([a-z]*)", text.strip().lower())
    try:
        size, unit = (float(found[1] or 1), found[2]) if found and found[0] else (0.0, "")
        if months := _MONTHS.get(unit.removesuffix("s")):
            step = Step(size * months if (size * months).is_integer() else 0, "months")
        elif unit:
            unit = {"d": "D", "w": "W", "week": "W", "weeks": "W"}.get(unit, unit)
            step = Step(size * (pd.Timedelta(f"1{unit}") / pd.Timedelta("1s")), "seconds")
        else:
            step = Step(size)
    except ValueError:
        step = Step(0)
    if not 0 < step.size < math.inf:
        raise ValueError(
            f"The step {text!r} must be a positive number, or a duration such as 10s, 7days or "
            "1month."
        )
    return step


def is_dated(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind in "Mm"


def elapsed(later: np.ndarray, earlier: np.ndarray, unit: str) -> np.ndarray:
    """The time between stamps. Whole numbers are subtracted before they become floats."""
    if unit == "months":
        return (later.astype("M8[M]") - earlier.astype("M8[M]")).astype(float)
    return (later - earlier) / np.timedelta64(1, "s") if unit else (later - earlier).astype(float)


def misses(intervals: np.ndarray, step: Step) -> np.ndarray:
    """How far each interval is from one or more whole steps, as a share of a step."""
    return np.abs(intervals / step.size - np.maximum(np.round(intervals / step.size), 1))


def detect_step(later: np.ndarray, earlier: np.ndarray, series: int) -> Step | None:
    """The step of which all intervals are multiples, or None if the times are irregular."""
    unit = "seconds" if is_dated(later) else ""
    intervals = elapsed(later, earlier, unit)
    if not len(intervals):
        return Step(1, unit)
    if intervals.min() <= 0:
        return None
    if later.dtype.kind == "M" and _by_the_calendar(later, earlier):
        unit, intervals = "months", elapsed(later, earlier, "months")
    single = intervals[intervals <= (1 + 3 * JITTER) * intervals.min()]
    counts = np.round(intervals / single.mean())
    size = intervals.sum() / counts.sum()
    miss = misses(intervals, Step(size)).max()
    if len(single) < _LEAST_SHARE * len(intervals) or miss > JITTER:
        return None
    doubt = 2 * miss * size * series / counts.sum() + 4 * np.spacing(size)
    rounded = (float(f"{size:.{digits}g}") for digits in range(1, 16))
    return Step(next((near for near in rounded if abs(near - size) <= doubt), size), unit)


def _by_the_calendar(later: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether the dates fall on about the same day of different months, or on their last days."""
    dates = pd.DatetimeIndex(np.concatenate([later, earlier]))
    drift = min(np.ptp(dates.day), np.ptp(dates.days_in_month - dates.day))
    return bool(drift <= 3 and elapsed(later, earlier, "months").min() >= 1)


def advance(starts: np.ndarray, counts: np.ndarray, step: Step, month_ends: bool) -> np.ndarray:
    """The stamps `counts` steps after `starts`."""
    if step.unit == "months":
        first = starts.astype("M8[M]")
        months = first + (counts * int(step.size)).astype("m8[M]")
        last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
        day = starts.astype("M8[D]")
        same = months.astype("M8[D]") + (day - first.astype("M8[D]"))
        return (last if month_ends else np.minimum(same, last)) + (starts - day)
    if step.unit:
        tick, in_a_second = ("m8[ns]", 1e9) if step.size < 1e-3 else ("m8[us]", 1e6)
        return starts + np.round(counts * (step.size * in_a_second)).astype(tick)
    if starts.dtype.kind == "i" and float(step.size).is_integer():
        return starts + counts * int(step.size)
    return np.round(starts + counts * step.size, 9 - math.floor(math.log10(step.size)))


def are_month_ends(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind == "M" and bool(pd.DatetimeIndex(stamps.ravel()).is_month_end.all())
