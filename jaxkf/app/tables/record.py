"""Lay the rows of a log out as a batch of series: on a grid with gaps, or at their own times."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxkf.app.model_files import TIME_UNITS, DataLayout
from jaxkf.app.tables import clock, zones
from jaxkf.app.tables.clock import Step
from jaxkf.app.tables.dialect import Doubt, Note
from jaxkf.app.tables.log import Log, repeats
from jaxkf.app.tables.positions import Plane

MOST_READINGS = 50_000_000


@dataclasses.dataclass(frozen=True)
class Record:
    """Series that each begin at index zero, padded at their ends with missing readings."""

    layout: DataLayout
    stamps: Shaped[np.ndarray, "series time"]
    utc: bool
    lengths: Int[np.ndarray, " series"]
    y: Float[np.ndarray, "series time m"]
    u: Float[np.ndarray, "series time k"]
    step: Step
    """The step of the grid, or else the typical interval."""
    regular: bool
    time_name: str
    offsets: Shaped[np.ndarray, "series time"] | None
    """Those from UTC, if the stamps follow local clocks."""
    zone: str | None
    plane: Plane | None

    @property
    def reading_names(self) -> list[str]:
        """The names of the columns, or of the axes that took the place of some."""
        axes = {} if self.plane is None else {self.plane.east: "east", self.plane.north: "north"}
        return [axes.get(k, name) for k, name in enumerate(self.layout.columns or ())]

    @property
    def present(self) -> Bool[np.ndarray, "series time"]:
        return np.arange(self.stamps.shape[1]) < self.lengths[:, None]

    @property
    def ends(self) -> Int[np.ndarray, " series"]:
        """The index that follows the last reading."""
        seen = ~np.isnan(self.y).all(axis=2)
        return np.max(seen * np.arange(1, seen.shape[1] + 1), axis=1)

    @property
    def times(self) -> Float[np.ndarray, "series time"]:
        """The time since each series began, in the model's unit, and NaN after its end."""
        stamps = self.stamps if self.offsets is None else self.stamps - self.offsets
        times = clock.elapsed(stamps, stamps[:, :1], clock.plain_step(stamps))
        scale = TIME_UNITS[self.layout.time_unit or "seconds"] if clock.is_dated(stamps) else 1
        return np.where(self.present, times / scale, np.nan)

    def extended(self, steps: int) -> Self:
        """With `steps` more missing readings at the end of each series. Their inputs are zero."""
        count, length = self.stamps.shape
        _check_room(count, length + steps, self.y.shape[2], "Ask for fewer --steps.")
        padding = [(0, 0), (0, steps), (0, 0)]
        ahead = np.arange(length + steps) - self.lengths[:, None] + 1
        last = self.stamps[np.arange(count), self.lengths - 1]
        _check_reach(last, steps, self.step)
        anchor = clock.month_anchor(self.stamps[self.present], self.step)
        future = clock.advance(last[:, None], np.maximum(ahead, 0), self.step, anchor)
        offsets = None if self.offsets is None else np.pad(self.offsets, padding[:2], "edge")
        if offsets is not None and self.zone is not None:
            offsets = np.where(ahead > 0, zones.offsets_of_clocks(future, self.zone), offsets)
        return dataclasses.replace(
            self,
            stamps=np.where(ahead > 0, future, np.pad(self.stamps, padding[:2], "edge")),
            offsets=offsets,
            lengths=self.lengths + steps,
            y=np.pad(self.y, padding, constant_values=np.nan),
            u=np.pad(self.u, padding),
        )


def grid_step(log: Log) -> Step | None:
    """The step that is asked for, or else the one that the times show, if they are regular."""
    later, earlier = log.stamps[log.follows], log.stamps[log.follows - 1]
    if log.layout.step is None and log.layout.time is None:
        return Step(1)
    if log.layout.step is None:
        return clock.detect_step(later, earlier, log.members.max() + 1)
    step = _given_step(log)
    fits = clock.misses(_intervals(log, step), step) <= clock.JITTER
    return step if fits.all() else None


def by_local_clocks(log: Log) -> Log:
    """Times with offsets are stepped by local clocks if that is the calendar's way, else in UTC."""
    if log.offsets is None:
        return log
    utc = dataclasses.replace(log, offsets=None)
    # Times in UTC still show a change of clocks, and are then written in UTC again.
    is_named = bool(log.offsets.any() or log.zone)
    offsets = log.offsets if is_named else zones.summer_time(log.stamps)
    local = dataclasses.replace(log, stamps=log.stamps + offsets, offsets=offsets, utc=not is_named)
    if not (is_named or offsets.any()) or (step := grid_step(local)) is None:
        return utc
    by_clocks, by_utc = (clock.misses(_intervals(each, step), step) for each in (local, utc))
    gain = by_utc.max(initial=0) - by_clocks.max(initial=0)
    return local if gain > 1e-9 or (gain > -1e-9 and step.is_by_the_calendar) else utc


def _intervals(log: Log, step: Step) -> np.ndarray:
    return clock.elapsed(log.stamps[log.follows], log.stamps[log.follows - 1], step)


def why_irregular(log: Log) -> str:
    entries = log.follows
    if len(repeated := repeats(log)):
        rows = f"Rows {log.rows[repeated[0] - 1]} and {log.rows[repeated[0]]}"
        remedy = log.apart
        if not (remedy or log.utc) and zones.may_be_a_change(log.stamps[repeated[0]]):
            remedy = "If clocks were set back then, name their zone with --timezone"
        remedy = f"{remedy}; otherwise pass" if remedy else "Pass"
        return f"{rows} have the same time. {remedy} --repeats mean, first or last."
    step = _typical_step(log)
    intervals = _intervals(log, step)
    worst = np.argmax(clock.misses(intervals, step))
    return (
        f"The times are irregular: row {log.rows[entries[worst]]} comes "
        f"{Step(float(f'{intervals[worst]:.9g}'), step.unit)} after row "
        f"{log.rows[entries[worst] - 1]}, but the {'usual ' * (log.layout.step is None)}step is "
        f"{step}."
    )


def on_grid(log: Log, step: Step, hold_inputs: bool, note: Note) -> Record:
    """Every step between the first and the last time, with NaN for those that were skipped."""
    entries, counts = log.follows, np.zeros(len(log.rows))
    intervals = _intervals(log, step)
    counts[entries] = np.round(intervals / step.size)
    places = pd.Series(counts).groupby(log.members).cumsum().to_numpy()
    remedy = f"Check the time in row {log.rows[np.argmax(counts)]}, after the longest gap."
    _check_room(log.members.max() + 1, places.max() + 1, log.y.shape[1], remedy)
    if log.layout.time is not None or log.layout.step is not None:
        hint = step.unit == "working days" and log.layout.step is None
        note(f"The step is {step}." + " With --step 1day, the days off are gaps." * hint)
    if skipped := int(np.sum(counts[entries] - 1)):
        note(
            f"{skipped:,} skipped step(s) become gaps, the longest before row "
            f"{log.rows[np.argmax(counts)]}."
        )
    if (miss := clock.misses(intervals, step).max(initial=0)) > 1e-4:
        note(f"The times are taken as {step} apart, which they miss by up to {miss:.2%} of that.")
    if step.unit == "seconds" and not log.utc and log.offsets is None:
        for k in entries[intervals == step.size + 3600][:100]:
            if zones.may_be_a_change(log.stamps[k]):
                remedy = "If clocks were set forward then, name their zone with --timezone."
                note(Doubt(f"An hour is skipped before row {log.rows[k]}. {remedy}"))
                break
    return _laid_out(log, places.astype(int), step, True, hold_inputs)


def as_stamped(log: Log, hold_inputs: bool) -> Record:
    """The rows at their own times, for a continuous model."""
    places = pd.Series(log.members).groupby(log.members).cumcount().to_numpy()
    _check_room(log.members.max() + 1, places.max() + 1, log.y.shape[1], "Split the file.")
    return _laid_out(log, places, grid_step(log) or _typical_step(log), False, hold_inputs)


def _given_step(log: Log) -> Step:
    step = clock.parse_step(log.layout.step or "")
    kinds = {"": "iuf", "seconds": "Mm", "months": "M", "working days": "M"}[step.unit]
    if log.stamps.dtype.kind not in kinds:
        dated = clock.is_dated(log.stamps)
        raise ValueError(
            f"The step is {step}, but the times are {'not ' * dated}plain numbers"
            f". Give a --step of their kind, such as {'10s or 7days' if dated else '1'}."
        )
    return step


def _typical_step(log: Log) -> Step:
    if log.layout.step is not None:
        return _given_step(log)
    unit = clock.plain_step(log.stamps).unit
    intervals = _intervals(log, Step(1, unit))
    if not (intervals > 0).any():
        return Step(1, unit)
    return Step(float(f"{np.quantile(intervals[intervals > 0], 0.5, method='lower'):.9g}"), unit)


def _check_room(series: int, steps: float, width: int, remedy: str) -> None:
    if float(series) * steps * width > MOST_READINGS:
        raise ValueError(
            f"{series:,} series of {steps:,.0f} steps are beyond the limit of {MOST_READINGS:,} "
            f"readings. {remedy}"
        )


def _check_reach(last: np.ndarray, steps: int, step: Step) -> None:
    if last.dtype.kind != "M":
        return
    limit = 2261 if last.dtype == "M8[ns]" else 9999
    days = steps * step.duration("days") * (7 / len(step.week.split())) ** ("work" in step.unit)
    if pd.Timestamp(last.max()).year + days / 365.25 > limit:
        raise ValueError(
            f"The forecast would pass the limit of the year {limit}. Ask for fewer --steps."
        )


def _laid_out(log: Log, places: np.ndarray, step: Step, regular: bool, hold: bool) -> Record:
    lengths = np.zeros(log.members.max() + 1, int)
    np.maximum.at(lengths, log.members, places + 1)
    at, shape = (log.members, places), (len(lengths), lengths.max())
    latest = np.zeros(shape, int)
    latest[at] = np.arange(len(places))
    latest = np.maximum.accumulate(latest, axis=1)
    since = np.arange(shape[1]) - places[latest]
    stamps = clock.advance(log.stamps[latest], since, step, clock.month_anchor(log.stamps, step))
    stamps[at] = log.stamps
    offsets = None if log.offsets is None else log.offsets[latest]
    if offsets is not None and log.zone is not None:
        offsets = np.where(since > 0, zones.offsets_of_clocks(stamps, log.zone), offsets)
    y = np.full((*shape, log.y.shape[1]), np.nan)
    y[at] = log.y
    present = np.arange(shape[1]) < lengths[:, None]
    u = np.where(present[..., None], _inputs(log, hold, latest[present & (since > 0)])[latest], 0)
    known = regular and log.layout.time is not None
    layout = dataclasses.replace(log.layout, step=str(step)) if known else log.layout
    about = log.time_name, offsets, log.zone, log.plane
    return Record(layout, stamps, log.utc, lengths, y, u, step, regular, *about)


def _inputs(log: Log, hold: bool, before_gaps: np.ndarray) -> np.ndarray:
    if not log.layout.inputs:
        return log.u
    u = pd.DataFrame(log.u).groupby(log.members).ffill().to_numpy() if hold else log.u
    remedy = "Fill it in" + ", or keep the last value with --hold-inputs" * (not hold)
    if len(absent := np.argwhere(np.isnan(u))):
        row, name = log.rows[absent[0, 0]], log.layout.inputs[absent[0, 1]]
        raise ValueError(f"Row {row} has no value for the input {name!r}. {remedy}.")
    if len(before_gaps) and not hold:
        row = log.rows[before_gaps[0]]
        raise ValueError(f"A step is skipped after row {row}, so its input is unknown. {remedy}.")
    return u
