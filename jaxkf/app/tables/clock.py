"""The step between time stamps, which are numbers, dates or durations in a NumPy array."""

import math
import re
import warnings
from typing import Any, NamedTuple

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
DAY = 86_400
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_USUAL_WEEK = " ".join(_WEEKDAYS[:5])
# The days off that make a working week, and how often they must have been skipped to show it.
_WEEKENDS = {(5, 6): 1, (4, 5): 3, (6,): 3, (5,): 3, (4,): 3}
_ANCHORS = (
    pd.offsets.MonthEnd,
    pd.offsets.MonthBegin,
    pd.offsets.BMonthEnd,
    pd.offsets.BMonthBegin,
)
_WORKING = re.compile(r"(?:1 *)?(?:b|(?:work(?:ing)?|business|week)[- ]?days?)(?: *\((.*)\))?")


class Step(NamedTuple):
    size: float
    unit: str = ""
    """Nothing for stamps that are numbers; otherwise "seconds", "months" or "working days"."""
    week: str = _USUAL_WEEK
    """The working days."""

    @property
    def is_by_the_calendar(self) -> bool:
        return self.unit in ("months", "working days") or (bool(self.unit) and not self.size % DAY)

    def __str__(self) -> str:
        size, unit, week = self
        if week != _USUAL_WEEK:
            return f"{Step(size, unit)} ({week})"
        if unit == "seconds":
            whole = [name for name, seconds in TIME_UNITS.items() if size % seconds == 0]
            unit = whole[-1] if whole else unit
            size /= TIME_UNITS[unit]
        return f"{size:.15g} {unit[:-1] if size == 1 else unit}".strip()

    def duration(self, time_unit: str | None) -> float:
        if not self.unit:
            return self.size
        seconds = self.size * {"months": _SECONDS_IN_A_MONTH, "working days": DAY}.get(self.unit, 1)
        return seconds / TIME_UNITS[time_unit or "seconds"]


def parse_step(text: str) -> Step:
    if working := _WORKING.fullmatch(text.strip().lower()):
        days = (working[1] or _USUAL_WEEK).title().split()
        if days and set(days) <= set(_WEEKDAYS):
            return Step(1, "working days", _week({_WEEKDAYS.index(day) for day in days}))
    found = re.fullmatch(r"([\d.]+(?:e[-+]?\d+)?)? *([a-z]*)", text.strip().lower())
    try:
        size, unit = (float(found[1] or 1), found[2]) if found and found[0] else (0.0, "")
        if months := _MONTHS.get(unit.removesuffix("s")):
            step = Step(size * months if (size * months).is_integer() else 0, "months")
        elif unit:
            unit = {"d": "D", "w": "W", "week": "W", "weeks": "W"}.get(unit, unit)
            with warnings.catch_warnings(action="ignore"):  # from pandas 2 with NumPy 2.5
                step = Step(size * (pd.Timedelta(f"1{unit}").value / 1e9), "seconds")
        else:
            step = Step(size)
    except ValueError:
        step = Step(0)
    if not 0 < step.size < math.inf:
        raise ValueError(
            f"The step {text!r} must be a positive number, or a duration such as 10s, 7days, "
            "1workday or 1month."
        )
    return step


def is_dated(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind in "Mm"


def _week(days: set[int]) -> str:
    """The names of the working days, from the first after a day off."""
    first = next((k for k in sorted(days) if (k - 1) % 7 not in days), 0)
    return " ".join(_WEEKDAYS[k % 7] for k in range(first, first + 7) if k % 7 in days)


def plain_step(stamps: np.ndarray) -> Step:
    """One second, or one unit of stamps that are numbers."""
    return Step(1, "seconds" * is_dated(stamps))


def elapsed(later: np.ndarray, earlier: np.ndarray, step: Step) -> np.ndarray:
    """The time between stamps, in the step's unit. Whole numbers are subtracted as such."""
    if (unit := step.unit) == "working days":
        days = [each.astype("M8[D]") for each in (earlier, later)]
        within = ((later - days[1]) - (earlier - days[0])) / np.timedelta64(1, "D")
        is_off = ~(np.is_busday(days[0], step.week) & np.is_busday(days[1], step.week))
        # A day off lies between the steps.
        return np.busday_count(days[0], days[1], step.week) + within + 0.5 * is_off
    if unit == "months":
        return (later.astype("M8[M]") - earlier.astype("M8[M]")).astype(float)
    return (later - earlier) / np.timedelta64(1, "s") if unit else (later - earlier).astype(float)


def misses(intervals: np.ndarray, step: Step) -> np.ndarray:
    """How far each interval is from one or more whole steps, as a share of a step."""
    return np.abs(intervals / step.size - np.maximum(np.round(intervals / step.size), 1))


def detect_step(later: np.ndarray, earlier: np.ndarray, series: int) -> Step | None:
    """The step of which all intervals are multiples, or None if the times are irregular."""
    step = plain_step(later)
    intervals = elapsed(later, earlier, step)
    if not len(intervals):
        return step
    if intervals.min() <= 0:
        return None
    if later.dtype.kind == "M" and _by_months(later, earlier):
        step = Step(1, "months")
        intervals = elapsed(later, earlier, step)
    elif later.dtype.kind == "M" and _by_days(intervals):
        intervals = np.round(intervals / DAY) * DAY
        if intervals.min() == DAY and (working := _working_days(later, earlier)) is not None:
            return working
    single = intervals[intervals <= (1 + 3 * JITTER) * intervals.min()]
    counts = np.round(intervals / single.mean())
    size = intervals.sum() / counts.sum()
    miss = misses(intervals, Step(size)).max()
    if len(single) < _LEAST_SHARE * len(intervals) or miss > JITTER:
        return None
    doubt = 2 * miss * size * series / counts.sum() + 4 * np.spacing(size)
    rounded = (float(f"{size:.{digits}g}") for digits in range(1, 16))
    return Step(next((near for near in rounded if abs(near - size) <= doubt), size), step.unit)


def _by_months(later: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether the dates fall on about the same day of different months, or on their last days."""
    dates = pd.DatetimeIndex(np.concatenate([later, earlier]))
    drift = min(np.ptp(dates.day), np.ptp(dates.days_in_month - dates.day))
    return bool(drift <= 3 and elapsed(later, earlier, Step(1, "months")).min() >= 1)


def _by_days(intervals: np.ndarray) -> bool:
    """Whether the intervals are whole days, but for the hour by which clocks change."""
    beyond = np.abs(intervals - np.maximum(np.round(intervals / DAY), 1) * DAY)
    return bool(np.isin(beyond, (0, 1800, 3600)).all() and np.mean(beyond == 0) >= 0.5)


def _working_days(later: np.ndarray, earlier: np.ndarray) -> Step | None:
    seen = set(pd.DatetimeIndex(np.concatenate([later, earlier])).day_of_week.unique())
    if (off := tuple(sorted(set(range(7)) - seen))) not in _WEEKENDS:
        return None
    step = Step(1, "working days", _week(seen))
    skipped = np.busday_count(earlier.astype("M8[D]"), later.astype("M8[D]"), _WEEKDAYS[off[0]])
    fits = misses(elapsed(later, earlier, step), step).max() <= JITTER
    return step if fits and skipped.sum() >= _WEEKENDS[off] else None


def month_anchor(stamps: np.ndarray, step: Step) -> Any:
    """The pandas offset to the day of the month that all stamps keep to, such as the last."""
    if step.unit != "months":
        return None
    days = pd.DatetimeIndex(np.unique(stamps)).normalize()
    shares = {anchor: np.mean(days + anchor(0) == days) for anchor in _ANCHORS}
    # A holiday moves a few of the first or last working days.
    working = (a for a in _ANCHORS[2:] if shares[a] >= 0.7 and (days.day_of_week < 5).all())
    fixed = (a for a in _ANCHORS[:2] if shares[a] == 1)
    return next(fixed, None) or (next(working, None) if days.day.nunique() > 1 else None)


def advance(starts: np.ndarray, counts: np.ndarray, step: Step, anchor: Any = None) -> np.ndarray:
    """The stamps `counts` steps after `starts`."""
    if step.unit == "months":
        starts, counts = np.broadcast_arrays(starts.astype("M8[us]"), counts * int(step.size))
        stamps = starts.flatten()
        for months, own in pd.Series(stamps).groupby(counts.ravel()).indices.items():
            dates = pd.DatetimeIndex(stamps[own]) + pd.DateOffset(months=int(months))
            if anchor is not None and months:
                first = dates - pd.to_timedelta(dates.day - 1, "D").as_unit("s")
                dates = first + anchor(0)
            stamps[own] = dates.to_numpy("M8[us]")
        return stamps.reshape(starts.shape)
    if step.unit == "working days":
        days = starts.astype("M8[D]")
        return np.busday_offset(days, counts, "backward", step.week) + (starts - days)
    if step.unit:
        tick, in_a_second = ("m8[ns]", 1e9) if step.size < 1e-3 else ("m8[us]", 1e6)
        return starts + np.round(counts * (step.size * in_a_second)).astype(tick)
    if starts.dtype.kind == "i" and float(step.size).is_integer():
        return starts + counts * int(step.size)
    return np.round(starts + counts * step.size, 9 - math.floor(math.log10(step.size)))
