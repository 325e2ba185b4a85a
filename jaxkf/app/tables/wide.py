"""Turn a table whose time runs along its rows into one with a row for each reading."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout
from jaxkf.app.tables.calendars import is_day
from jaxkf.app.tables.dates import MONTH_NUMBERS, is_date_in_digits
from jaxkf.app.tables.daytimes import looks_like_clock
from jaxkf.app.tables.names import calendar_part, folded, listed, means_time, suggests_time, words
from jaxkf.app.tables.numbers import is_missing, looks_like_number
from jaxkf.app.tables.table import Table
from jaxkf.app.tables.values import looks_like_time

_YEAR = re.compile(r"(?:[XYF]|YR)?((?:1[6-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?")
_QUARTERS = ("q1", "q2", "q3", "q4")
_ONE_SERIES = "It is taken as one series, with a {} in each column. Otherwise pass --rows steps."
_LEAST_TIMES, _LEAST_STEPS, _LEAST_CLOCK_TIMES = 3, 4, 8


def time_columns(names: Sequence[str]) -> dict[int, str]:
    """The time that each name stands for, if most are years in order, or dates."""
    years = {k: year[1] for k, name in enumerate(names) if (year := _YEAR.fullmatch(name))}
    steps = np.diff([int(year) for year in years.values()])
    is_sorted = 0 < len(steps) == abs(np.sign(steps).sum())
    if is_sorted and np.median(abs(steps)) in (1, 5, 10):
        found, least = years, 2 if abs(steps[0]) == 1 else _LEAST_TIMES
    elif len(digits := _compact_dates(names)) >= _LEAST_TIMES:
        found, least = digits, _LEAST_TIMES
    else:
        times = (k for k, n in enumerate(names) if looks_like_time(n) and not looks_like_number(n))
        found, least = {k: names[k] for k in times}, _LEAST_TIMES
    if len(set(found.values())) < max(len(found), least):
        return {}
    others = [name for k, name in enumerate(names) if k not in found]
    return {} if any(map(looks_like_number, others)) else found


def numbered_columns(names: Sequence[str], prefix: str = r"\D*") -> list[int]:
    """The last columns, if labels come first and they count up by one, as V2, V3 and so on do."""
    found = [re.fullmatch(rf"({prefix})(\d+)", name) for name in names]
    keys = [each and (each[1], int(each[2]) - k) for k, each in enumerate(found)]
    run = [k for k in range(not prefix, len(keys)) if keys[-1] and keys[k] == keys[-1]]
    is_counted = len(run) >= _LEAST_STEPS and (prefix or names[run[0]] in ("0", "1"))
    return run if is_counted and run[0] + len(run) == len(names) else []


def _compact_dates(names: Sequence[str]) -> dict[int, str]:
    """Names such as 202401 or 20240131, if they are in order."""
    found = {k: name for k, name in enumerate(names) if is_date_in_digits(name)}
    in_order = sorted(found.values())
    return found if list(found.values()) in (in_order, in_order[::-1]) else {}


def lengthened(table: Table, wanted: DataLayout) -> tuple[Table, DataLayout]:
    """The table as it is, unless it is wide. Then the layout names the new columns."""
    named = [*(wanted.columns or ()), *(wanted.inputs or ()), *filter(None, [wanted.time])]
    known = set(map(folded, table.names))
    is_long = any(folded(part) in known for name in named for part in table.spelt(name))
    if wanted.rows == "steps" or (wanted.rows is None and is_long and wanted.columns != ("value",)):
        return table, wanted
    layout = dataclasses.replace(wanted, columns=wanted.columns or ("value",))
    if wanted.rows is None and (one := _as_calendar(table, wanted) or _as_days(table, wanted)):
        return one[0], dataclasses.replace(layout, time=one[1])
    times = time_columns(table.names)
    if wanted.rows is None and not _has_series_in_rows(table, times):
        return table, wanted
    by = [k for k, name in enumerate(table.names) if folded(name) == folded(wanted.by or "")]
    times = times or _steps(table, by)
    name, labels = _labels(table, [k for k in range(len(table.names)) if k not in times], wanted)
    first, last = table.names[min(times)], table.names[max(times)]
    table.note(
        f"Each row is taken as a series, with the columns {first!r} to {last!r} as its times. "
        "Otherwise pass --rows steps."
    )
    long = _melted(table, {name: labels}, "time", times, trim=True)
    by_name = name if len(labels) > 1 or wanted.by is not None else None
    return long, dataclasses.replace(layout, time="time", by=by_name)


def _has_series_in_rows(table: Table, times: dict[int, str]) -> bool:
    """Numbered columns such as V2, V3 are steps if the rows have names and no time."""
    others = [k for k in range(len(table.names)) if k not in times]
    if any(means_time(table.names[k]) and table.kind(k) == "numbers" for k in others):
        return False
    if times:
        return not others or table.kind(others[0]) != "dates"
    if not (steps := numbered_columns(table.names)):
        return False
    kinds = {k: table.sample.kind(k) for k in (*range(min(steps[0] + 1, 20)), steps[-1])}
    texts = [k for k, kind in kinds.items() if kind == "text"] or [0]
    labels = next((table.text(k) for k in texts if table.text(k).is_unique), None)
    is_timed = "dates" in kinds.values() or any(suggests_time(table.names[k]) for k in texts)
    if labels is None or is_timed:
        return False
    if steps[0] > len(texts) and not table.names[-1].isdigit():
        return False
    if kinds[texts[0]] == "text":  # Labels that begin with a digit may be dates of an unknown form.
        return not any(cell[:1].isdigit() for cell in labels)
    return "id" in words(table.names[0]) and suggests_time(table.names[-1].rstrip("0123456789"))


def _steps(table: Table, by: list[int]) -> dict[int, str]:
    """The columns of numbers, counted from one."""
    named = [k for k, name in enumerate(table.names) if name]
    columns = [k for k in numbered_columns(table.names) or named if k not in by]
    columns = [k for k in columns if k or "id" not in words(table.names[k])]
    for end in (0, -1):
        while columns and table.sample.kind(columns[end]) in ("text", "dates"):
            del columns[end]
    if not columns:
        raise ValueError(f"It has no columns of numbers for --rows series: {listed(table.names)}.")
    return {column: str(step) for step, column in enumerate(columns, 1)}


def _labels(table: Table, others: list[int], wanted: DataLayout) -> tuple[str, pd.Series]:
    """The name of each row: from `--by`, or from as few columns as tell the rows apart."""
    if wanted.by is not None and wanted.by != "series":
        chosen = [table.find(name) for name in table.spelt(wanted.by)]
    else:
        others = [k for k in others if table.kind(k) == "text" or k == 0]
        chosen = [k for k in others if table.text(k).is_unique and table.text(k).all()][:1]
        chosen = chosen or [k for k in others if table.text(k).nunique() > 1]
    labels = pd.concat(map(table.text, chosen), axis=1).agg(_joined, axis=1) if chosen else None
    if labels is None or (wanted.by is None and not labels.is_unique):
        return "series", pd.Series([f"row {k}" for k in table.rows.index], table.rows.index, object)
    name = ",".join(table.names[k] for k in chosen)
    return "series" if not name or folded(name) in ("time", "value") else name, labels


def _joined(cells: pd.Series) -> str:
    return " / ".join(filter(None, cells))


def _as_calendar(table: Table, wanted: DataLayout) -> tuple[Table, str] | None:
    """One series, with a row for each year and a column for each month or quarter, or turned."""
    names = [folded(name).rstrip(".") for name in table.names]
    months = {k: name for k, name in enumerate(names) if name in MONTH_NUMBERS}
    quarters = {k: name for k, name in enumerate(names) if name in _QUARTERS}
    years = [k for k, name in enumerate(names) if calendar_part(name) == "year" or k == 0]
    years = [k for k in years if all(map(_YEAR.fullmatch, table.sample.text(k).head(3)))]
    if years and (len(months) == 12 or len(quarters) == 4):
        part, times = ("month", months) if len(months) == 12 else ("quarter", quarters)
        labels, across = {"year": table.text(years[0])}, part
    elif (times := time_columns(table.names)) and len(table.rows) == 12:
        if not all(folded(cell).rstrip(".") in MONTH_NUMBERS for cell in table.text(0)):
            return None
        part, labels, across = "month", {"month": table.text(0)}, "year"
    else:
        return None
    labels |= {name: table.text(table.find(name)) for name in table.spelt(wanted.by or "")}
    table.note(_ONE_SERIES.format(across))
    long = _melted(table, labels, across, times, trim=False)
    if across == "year":
        months_in = long.text(0).map(lambda cell: MONTH_NUMBERS[folded(cell).rstrip(".")])
        long = dataclasses.replace(long, rows=long.rows.iloc[np.lexsort((months_in, long.text(1)))])
    # The months that have not come yet are no part of the series.
    given = np.flatnonzero(~is_missing(long.text(len(long.names) - 1), table.dialect))
    if len(given):
        long = dataclasses.replace(long, rows=long.rows.iloc[given[0] : given[-1] + 1])
    return long, f"year,{part}"


def _as_days(table: Table, wanted: DataLayout) -> tuple[Table, str] | None:
    """One series, with a row for each day and a column for each clock time."""
    times = {k: name for k, name in enumerate(table.names) if looks_like_clock(name)}
    if len(times) < _LEAST_CLOCK_TIMES:
        return None
    days = [k for k in range(min(times)) if is_day(table, k)]
    if len(days) != 1:
        return None
    labels = {"date": table.text(days[0])}
    labels |= {name: table.text(table.find(name)) for name in table.spelt(wanted.by or "")}
    table.note(_ONE_SERIES.format("clock time"))
    return _melted(table, labels, "time", times, trim=False), "date,time"


def _melted(
    table: Table, labels: dict[str, pd.Series], across: str, times: dict[int, str], trim: bool
) -> Table:
    """`trim` leaves out the empty cells before the first and after the last reading of a row."""
    part = table.rows.iloc[:, list(times)]
    is_typed = all(dtype.kind in "iuf" for dtype in part.dtypes)
    cells = part.to_numpy(float) if is_typed else np.stack(list(map(table.text, times)), axis=1)
    if "\\time" in folded(table.names[0]) and not is_typed:  # Eurostat has flags, as in 4.8 p
        cells = np.frompyfunc(lambda cell: re.sub(" [a-z@A-Z]{1,3}$", "", cell), 1, 1)(cells)
    kept = np.ones(cells.shape, bool)
    if trim:
        given = ~is_missing(pd.Series(cells.ravel(), dtype=object), table.dialect).to_numpy()
        given = given.reshape(cells.shape)
        kept = (given.cumsum(axis=1) > 0) & (given[:, ::-1].cumsum(axis=1) > 0)[:, ::-1]
        if not kept.any():
            raise ValueError("Its rows have no numbers.")
        if len(empty := table.rows.index[~kept.any(axis=1)]):
            table.note(
                f"{len(empty):,} row(s) without a reading are skipped, first row {empty[0]}."
            )
    rows, columns = np.nonzero(kept)
    long = {name: each.to_numpy(object)[rows] for name, each in labels.items()}
    long |= {across: np.array(list(times.values()), object)[columns]}
    frame = pd.DataFrame(long, table.rows.index[rows], dtype=object)
    frame["value"] = pd.Series(cells[kept], frame.index, cells.dtype)
    return dataclasses.replace(table, rows=frame, names=list(frame), empty_rows=[])
