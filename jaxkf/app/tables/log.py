"""Give the columns of a table their roles, and put its rows in order of series and time."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout
from jaxkf.app.tables import calendars, daytimes, zones
from jaxkf.app.tables.clock import Step, advance, parse_step
from jaxkf.app.tables.dates import Times
from jaxkf.app.tables.frequencies import of_one_frequency
from jaxkf.app.tables.names import folded, listed, suggests_time
from jaxkf.app.tables.positions import Plane
from jaxkf.app.tables.readings import evident_readings
from jaxkf.app.tables.table import Table
from jaxkf.app.tables.timing import evident_time, sampled


class Needs(NamedTuple):
    """What a model file expects of a table."""

    width: int | None = None
    """The number of readings at each step."""
    plain_time: bool = False
    """Whether its rates are per unit of the time column, whose numbers must then stay numbers."""


@dataclasses.dataclass(frozen=True)
class Log:
    """One entry for each row. `layout` has the names as the table spells them."""

    layout: DataLayout
    stamps: np.ndarray
    utc: bool
    members: np.ndarray
    """The number of each row's series."""
    y: np.ndarray
    u: np.ndarray
    rows: np.ndarray
    """The row numbers in the file."""
    time_name: str = "time"
    """What the output calls the time."""
    offsets: np.ndarray | None = None
    """How far the clock of each row was ahead of UTC."""
    zone: str | None = None
    apart: str = ""
    """Advice on a column that tells rows of the same time apart."""
    plane: Plane | None = None

    @property
    def follows(self) -> np.ndarray:
        """The entries that continue the series of the entry before."""
        return np.flatnonzero(self.members[1:] == self.members[:-1]) + 1

    def take(self, entries: np.ndarray) -> "Log":
        names = ["stamps", "members", "y", "u", "rows", *["offsets"] * (self.offsets is not None)]
        return dataclasses.replace(self, **{name: getattr(self, name)[entries] for name in names})


def read_log(table: Table, wanted: DataLayout, needs: Needs | None = None) -> Log:
    needs = needs or Needs()
    time, by, columns, inputs = _named_columns(table, wanted)
    taken = {*time, *by, *columns, *inputs}
    rest = {k: table.kind(k) for k in range(len(table.names)) if k not in taken}
    if not time and (columns or len(rest) > 1):
        time = evident_time(table, rest, wanted)
        rest = {k: kind for k, kind in rest.items() if k not in time}
    table = table.without_blank_rows(time[0]) if time else table
    table = of_one_frequency(table, time[0], by, wanted.step) if len(time) == 1 else table
    members, series = _series(table, by)
    zone = wanted.timezone or (zones.zone_of(table.values(time[0])) if time else None)
    if time:
        times = _times(table, time, members, wanted, needs.plain_time)
        times = zones.in_zone(times, zone, members, table.values(time[-1])) if zone else times
    else:
        table.note("No column is taken as the time, so each row is one step. See --time.")
        times = Times(_counted(table, members, wanted.step))
    stamps = times.stamps if time else None
    columns = columns or evident_readings(table, rest, stamps, members, needs.width)
    y, u = (_numbers(table, group) for group in (columns, inputs))
    layout = dataclasses.replace(
        wanted,
        time=",".join(table.handles[k] for k in time) if time else None,
        by=",".join(table.names[k] for k in by) if by else None,
        columns=tuple(table.names[k] for k in columns),
        inputs=tuple(table.names[k] for k in inputs) or None,
        series=series,
    )
    name = layout.time if len(time) == 1 and layout.time else "time"
    utc, rows = times.offsets is not None, table.rows.index.to_numpy()
    zone = zone if utc else None
    log = Log(layout, times.stamps, utc, members, y, u, rows, name, times.offsets, zone)
    return _in_order(dataclasses.replace(log, apart=_apart(table, log, rest)), table)


def _named_columns(table: Table, wanted: DataLayout) -> list[list[int]]:
    """The columns of the time, of the series' names, of the readings and of the inputs."""
    lists = [[] if name is None else [name] for name in (wanted.time, wanted.by)]
    groups = [
        [table.find(name) for names in each or () for name in table.spelt(names)]
        for each in (*lists, wanted.columns, wanted.inputs)
    ]
    taken = [k for group in groups for k in group]
    if twice := [k for k in taken if taken.count(k) > 1]:
        raise ValueError(f"The column {table.names[twice[0]]!r} is named twice among the options.")
    return groups


def _series(table: Table, by: list[int]) -> tuple[np.ndarray, tuple[str, ...] | None]:
    if not by:
        return np.zeros(len(table.rows), int), None
    labels = table.filled(by[0], "series name")
    for column in by[1:]:
        labels = labels + " / " + table.text(column).to_numpy()
    members, series = pd.factorize(labels)
    spellings = pd.Series(series).groupby(series.map(folded), sort=False).agg(list)
    for one, other, *_ in spellings[spellings.map(len) > 1].head(1):
        table.note(f"{one!r} and {other!r} are taken as different series.")
    return members, tuple(series)


def _times(
    table: Table, columns: list[int], members: np.ndarray, wanted: DataLayout, plain: bool
) -> Times:
    times, cells = calendars.read_times(table, columns, wanted, plain), table.values(columns[-1])
    names = listed([table.handles[k] for k in columns])
    subject = f"The columns {names} are" if len(columns) > 1 else f"The column {names} is"
    table.note(
        f"{subject} taken as the time, and read as {times.meaning}. See --time and --time-format."
    )
    if times.stamps.dtype.kind == "m":
        if (days := daytimes.past_midnight(times.stamps, members, cells)).any():
            table.note("The clock passes midnight, so the hours are counted on beyond 24.")
        times = times._replace(stamps=times.stamps + days)
    return times


def _apart(table: Table, log: Log, rest: dict[int, str]) -> str:
    keys = pd.DataFrame({"series": log.members, "time": log.stamps})
    if not keys.duplicated().any():
        return ""
    times = [k for k in rest if rest[k] == "dates" or suggests_time(table.names[k])]
    times = [k for k in times if not (np.diff(sampled(table, k)) == 1).all()]
    # Neither a reading nor a row counter names a series.
    labels = [k for k in rest if rest[k] != "numbers" or not (sampled(table, k) % 1).any()]
    labels = [k for k in labels[:20] if 1 < table.values(k).nunique() <= len(keys) / 2]
    for k in times + labels:
        if not keys.assign(other=table.values(k).to_numpy()).duplicated().any():
            name = table.names[k]
            if k in times:
                return f"If {name!r} completes the time, pass --time '{log.layout.time},{name}'"
            by = ",".join(filter(None, [log.layout.by, name]))
            return f"If {name!r} tells series apart, pass --by '{by}'"
    return "If they belong to different series, name those columns with --by" * bool(labels)


def _numbers(table: Table, columns: list[int]) -> np.ndarray:
    values = np.empty((len(table.rows), len(columns)))
    for at, column in enumerate(columns):
        values[:, at] = table.numbers(column)
        if (absent := np.isnan(values[:, at])).all():
            raise ValueError(f"The column {table.names[column]!r} has no numbers.")
        if absent.any():
            table.note(
                f"{table.names[column]!r} has {absent.sum():,} missing value(s), the first in row "
                f"{table.rows.index[absent][0]}."
            )
    return values


def _counted(table: Table, members: np.ndarray, step: str | None) -> np.ndarray:
    """Without a time column each row is one step, so an empty row may be a step too."""
    counts = pd.Series(members).groupby(members).cumcount().to_numpy()
    if table.empty_rows and not members.any():
        if table.dialect.empty_rows is None:
            raise ValueError(
                f"Row {table.empty_rows[0]} is empty, and without a time column it may be a "
                "missing reading or nothing. Pass --empty-rows gap or --empty-rows skip."
            )
        if table.dialect.empty_rows == "gap":
            counts = counts + np.searchsorted(table.empty_rows, table.rows.index)
    size = Step(1) if step is None else parse_step(step)
    if size.unit in ("months", "working days"):
        raise ValueError(f"A step of {size} needs a column of dates. Name it with --time.")
    return advance(np.zeros(len(counts), "m8[us]" if size.unit else int), counts, size)


def _in_order(log: Log, table: Table) -> Log:
    log = log.take(np.argsort(log.members, kind="stable"))
    entries = log.follows
    if len(early := entries[log.stamps[entries] < log.stamps[entries - 1]]):
        cause = f"Row {log.rows[early[0]]} is earlier than row {log.rows[early[0] - 1]}"
        cause = "The newest row comes first" if len(early) == len(entries) > 1 else cause
        table.note(f"{cause}, so the rows are sorted by time.")
    return log.take(np.lexsort((log.stamps, log.members)))


def repeats(log: Log) -> np.ndarray:
    """The entries whose time is that of the entry before."""
    entries = log.follows
    return entries[log.stamps[entries] == log.stamps[entries - 1]]


def merge_repeats(log: Log, table: Table) -> Log:
    if table.dialect.repeats is None or not len(repeated := repeats(log)):
        return log
    table.note(f"{len(repeated):,} row(s) repeat a time; the {table.dialect.repeats} is used.")
    fresh = ~np.isin(np.arange(len(log.rows)), repeated)
    merged = pd.DataFrame(np.hstack([log.y, log.u])).groupby(np.cumsum(fresh))
    y, u = np.hsplit(merged.agg(table.dialect.repeats).to_numpy(float), [log.y.shape[1]])
    return dataclasses.replace(log.take(fresh), y=y, u=u)
