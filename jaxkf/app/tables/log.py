"""Give the columns of a table their roles, and put its rows in order of series and time."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout
from jaxkf.app.tables.clock import Step, advance, parse_step
from jaxkf.app.tables.table import Table, folded, listed

_TIME_NAME = re.compile(
    r"(t|time|timestamp|date|date ?time|year|month|week|day|step|seconds)([ _]*[\[(].*[\])]|_m?s)?"
)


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

    @property
    def follows(self) -> np.ndarray:
        """The entries that continue the series of the entry before."""
        return np.flatnonzero(self.members[1:] == self.members[:-1]) + 1

    def take(self, entries: np.ndarray) -> "Log":
        names = ("stamps", "members", "y", "u", "rows")
        return dataclasses.replace(self, **{name: getattr(self, name)[entries] for name in names})


def read_log(table: Table, wanted: DataLayout) -> Log:
    time, by, columns, inputs = _roles(table, wanted)
    table = table if time is None else table.without_blank_rows(time)
    members, series = np.zeros(len(table.rows), int), None
    if by is not None:
        members, labels = pd.factorize(table.filled(by, "series name"))
        series = _distinct(tuple(labels), table)
    y, u = (_numbers(table, group) for group in (columns, inputs))
    rows, utc = table.rows.index.to_numpy(), False
    if time is None:
        stamps = _counted(table, members, wanted.step)
    else:
        times = table.times(time)
        utc = isinstance(times.dtype, pd.DatetimeTZDtype)
        stamps = (times.dt.tz_convert(None) if utc else times).to_numpy()
    layout = dataclasses.replace(
        wanted,
        time=None if time is None else table.names[time],
        by=None if by is None else table.names[by],
        columns=tuple(table.names[k] for k in columns),
        inputs=tuple(table.names[k] for k in inputs) or None,
        series=series,
    )
    log = Log(layout, stamps, utc, members, y, u, rows)
    return _merge_repeats(_in_order(log, table), table)


def _roles(table: Table, wanted: DataLayout) -> tuple[int | None, int | None, list[int], list[int]]:
    time, by = (None if name is None else table.find(name) for name in (wanted.time, wanted.by))
    columns, inputs = (_find_all(table, names) for names in (wanted.columns, wanted.inputs))
    taken = [k for k in (time, by, *columns, *inputs) if k is not None]
    if twice := [k for k in taken if taken.count(k) > 1]:
        raise ValueError(f"The column {table.names[twice[0]]!r} is named twice among the options.")
    rest = {k: table.kind(k) for k in range(len(table.names)) if k not in taken}
    if time is None and (time := _evident_time(table, rest, alone=not columns)) is not None:
        del rest[time]
    if not columns:
        columns = [k for k, kind in rest.items() if kind == "numbers" and table.names[k]]
        if not columns:
            raise ValueError(
                f"It has no column of numbers to use among {listed(table.names)}. Name the "
                "readings with --columns, or check --delimiter."
            )
        if left := [table.names[k] or "(no name)" for k in rest if k not in columns]:
            table.note(f"Left out, as they hold no readings: {listed(left)}. See --columns.")
        for k in columns:
            table.find(table.names[k])
    return time, by, columns, inputs


def _find_all(table: Table, names: tuple[str, ...] | None) -> list[int]:
    """`a,b` stands for two columns, unless one has that very name."""
    known = set(map(folded, table.names))
    parts = ([name] if folded(name) in known else name.split(",") for name in names or ())
    return [table.find(name) for part in parts for name in part if name.strip()]


def _evident_time(table: Table, kinds: dict[int, str], alone: bool) -> int | None:
    found = [
        k
        for k, kind in kinds.items()
        if kind == "dates" or (kind == "numbers" and _TIME_NAME.fullmatch(folded(table.names[k])))
    ]
    if len(found) > 1:
        names = listed([table.names[k] for k in found])
        raise ValueError(f"The time may be in any of {names}. Name one with --time.")
    if not found or (alone and len(kinds) == 1):
        return None
    table.note(f"The column {table.names[found[0]]!r} is taken as the time. See --time.")
    return found[0]


def _distinct(series: tuple[str, ...], table: Table) -> tuple[str, ...]:
    seen: dict[str, str] = {}
    for label in series:
        if (other := seen.setdefault(folded(label), label)) != label:
            table.note(f"{other!r} and {label!r} are taken as different series.")
            break
    return series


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
    if size.unit == "months":
        raise ValueError(f"A step of {size} needs a column of dates. Name it with --time.")
    return advance(np.zeros(len(counts), "m8[us]" if size.unit else int), counts, size, False)


def _in_order(log: Log, table: Table) -> Log:
    log = log.take(np.argsort(log.members, kind="stable"))
    entries = log.follows
    if len(early := entries[log.stamps[entries] < log.stamps[entries - 1]]):
        table.note(
            f"Row {log.rows[early[0]]} is earlier than row {log.rows[early[0] - 1]}, so the rows "
            "are sorted by time."
        )
    return log.take(np.lexsort((log.stamps, log.members)))


def repeats(log: Log) -> np.ndarray:
    """The entries whose time is that of the entry before."""
    entries = log.follows
    return entries[log.stamps[entries] == log.stamps[entries - 1]]


def _merge_repeats(log: Log, table: Table) -> Log:
    if table.dialect.repeats is None or not len(repeated := repeats(log)):
        return log
    table.note(f"{len(repeated):,} row(s) repeat a time; the {table.dialect.repeats} is used.")
    fresh = ~np.isin(np.arange(len(log.rows)), repeated)
    merged = pd.DataFrame(np.hstack([log.y, log.u])).groupby(np.cumsum(fresh))
    y, u = np.hsplit(merged.agg(table.dialect.repeats).to_numpy(float), [log.y.shape[1]])
    return dataclasses.replace(log.take(fresh), y=y, u=u)
