"""One time from several columns: a date and a clock time, or a year, a month, a day and so on."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout
from jaxkf.app.tables import dates, daytimes, periods
from jaxkf.app.tables.dates import Times
from jaxkf.app.tables.names import calendar_part, folded, listed, words
from jaxkf.app.tables.numbers import place
from jaxkf.app.tables.stamps import by_pattern, is_compact, read_stamps
from jaxkf.app.tables.table import Table

Parts = dict[str, int]
"""The column of each part, from the largest to the smallest."""

_RANGES = {
    "year": (0, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day": (1, 31),
    "day of the year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59.999999999),
}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_WITHIN_A_YEAR = (("month", "day"), ("day of the year",), ("week",), ("month",), ("quarter",))
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_CLOCK_NAME = re.compile(
    r"(utc |local )?(time|zeit|uhrzeit|hhmmss|column\d+)( utc| gmt| local| lst)?"
)
_LABELLED = re.compile(r"(?:[mqw]|kw|qtr|week) ?(\d\d?)")


def by_names(table: Table, columns: Sequence[int]) -> Parts:
    """A year and the parts that go with it, or nothing."""
    named = _named(table, columns)
    if "year" not in named:
        return {}
    if "day" in named and "month" not in named and "week" not in named:
        named.setdefault("day of the year", named["day"])
    if table.sample.text(named["year"]).is_unique and len(table.rows) > 2:
        named.pop("day of the year", None)  # the day on which something happened is a reading
    within = next((parts for parts in _WITHIN_A_YEAR if named.keys() >= set(parts)), ())
    found = {part: named[part] for part in ("year", *within)}
    if within and within[-1].startswith("day"):
        found |= clock_parts(table, [k for k in columns if k not in found.values()], named["year"])
    return found if within else {}


def by_values(table: Table, columns: Sequence[int]) -> Parts:
    """The first columns, if they count through years, months and so on, whatever their names."""
    found, sample = {}, table.sample
    for part, column in zip(_IN_ORDER, columns, strict=False):
        values = _values(sample.text(column), part)
        if values.isna().any() or (part == "year" and not values.between(1600, 2200).all()):
            break
        found[part] = column
        index = pd.MultiIndex.from_arrays([_values(sample.text(k), p) for p, k in found.items()])
        if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            break
        if index.is_unique:
            is_even = len(index) > 2 and np.ptp(np.diff(values)) == 0
            return found if len(found) > 1 or is_even else {}
    return {}


def clock_parts(table: Table, columns: Sequence[int], day: int) -> Parts:
    """What tells the time of day that goes with the date in the column `day`."""
    sample, named = table.sample, _named(table, columns)
    clocks = [k for k in columns if _is_clock(sample, k)]
    if clocks and sample.text(day).is_unique:
        # Beside dates that tell the rows apart, a clock time may be that of the sunrise.
        clocks = [k for k in clocks if _is_named_as_clock(table.names[k])]
    if clocks:
        nearest = min(clocks, key=lambda k: (abs(k - day - 0.5), k))
        if nearest != named.get("hour") or "minute" not in named:
            return {"clock": nearest}
    return {part: named[part] for part in itertools.takewhile(named.__contains__, _SECONDS)}


def is_day(table: Table, column: int) -> bool:
    """Whether a column holds dates that have no clock time, or only that of midnight."""
    verdicts = [
        (is_compact(day) and len(day) == 8 if day.isdigit() else dates.is_date(day))
        and not clock.strip("0:.")
        for day, clock in map(dates.split_clock, table.sample.text(column))
        if day[-1:].isdigit()
    ]
    return bool(verdicts) and all(verdicts)


def parts_of(table: Table, columns: Sequence[int], wanted: DataLayout) -> Parts:
    """The parts that some columns are, which were named as the time together."""
    named = by_names(table, columns)
    if len(named) == len(columns):
        return named
    days = [k for k in columns if is_day(table, k)]
    first, second = (calendar_part(table.names[k]) for k in columns[:2])
    if days or wanted.time_format or ((first or "").startswith("day") and second != "month"):
        day = (days or columns)[0]
        rest = [k for k in columns if k != day]
        within = ["clock"] if len(rest) == 1 else list(_SECONDS)
        if len(rest) <= len(within):
            return {"date": day} | dict(zip(within, rest, strict=False))
    elif len(columns) <= len(_IN_ORDER) and first in ("year", None):
        return dict(zip(_IN_ORDER, columns, strict=False))
    raise ValueError(
        f"The columns {listed([table.names[k] for k in columns])} do not make a time. Name a date "
        "and a clock time, or a year, a month, a day and so on; or give a --time-format pattern "
        "for their cells joined by spaces."
    )


def read_times(table: Table, columns: Sequence[int], wanted: DataLayout, plain: bool) -> Times:
    if len(columns) == 1:
        return read_stamps(table, columns[0], wanted, plain)
    if "%" in (wanted.time_format or ""):
        return by_pattern(_joined(table, columns), wanted.time_format or "")
    parts = parts_of(table, columns, wanted)
    day = parts.get("date")
    days = _days(table, parts) if day is None else read_stamps(table, day, wanted).stamps
    if days.dtype.kind == "i" and np.abs(days).max() < 10_000:  # days that are counted, not dated
        days = days.astype("m8[D]")
    if days.dtype.kind not in "Mm":
        raise ValueError(f"{table.names[parts['date']]!r} must hold dates. Check --time-format.")
    if np.isnat(days).any():
        dates.checked(_joined(table, columns), days)
    meaning = f"the {', '.join(list(parts)[:-1])} and {list(parts)[-1]}"
    meaning = meaning.replace("clock", "clock time")
    meaning += f" ({periods.kind_of_weeks(days)})" if "week" in parts else ""
    for part in _SECONDS.keys() & parts.keys():
        seconds = _filled(table, parts[part], part).to_numpy() * _SECONDS[part]
        days = days + np.round(seconds * 1e6).astype("m8[us]")
    if "clock" not in parts:
        return Times(days, None, meaning)
    return _with_clock(table, parts["clock"], days, wanted)._replace(meaning=meaning)


def _joined(table: Table, columns: Sequence[int]) -> pd.Series:
    first, *rest = (table.filled(k, "time") for k in columns)
    joined = pd.Series(list(map(" ".join, zip(first, *rest, strict=True))), first.index, object)
    return joined.rename(",".join(table.names[k] for k in columns))


def _named(table: Table, columns: Sequence[int]) -> Parts:
    """The columns that have the name of a part, and its values."""
    found: Parts = {}
    for column in columns:
        name = table.names[column]
        part, cells = calendar_part(name), table.sample.text(column)
        if folded(name) == "mm" and "hour" in found:
            part = "minute"
        elif folded(name) == "period":
            part = {"M": "month", "Q": "quarter"}.get(cells.iloc[0][:1])
        elif part == "day" and _values(cells, part).isna().mean() > 0.5:
            part = "day of the year"
        if part is not None and _values(cells, part).notna().mean() > 0.5:
            found.setdefault(part, column)
    return found


def _is_named_as_clock(name: str) -> bool:
    return calendar_part(name) == "hour" or bool(_CLOCK_NAME.fullmatch(" ".join(words(name))))


def _is_clock(sample: Table, column: int) -> bool:
    cells, name = sample.text(column), sample.names[column]
    if daytimes.looks_like_clock(cells.iloc[0]):
        return True
    if name.startswith("column") or not _is_named_as_clock(name):
        return False
    if all(re.fullmatch(r"\d\d?\.[0-5]\d\.[0-5]\d", cell) for cell in cells):
        return True
    return not np.isnat(_from_numbers(cells)).any()


def _from_numbers(cells: pd.Series) -> np.ndarray:
    """Hours, hhmm or hhmmss, as the widest cell tells."""
    values = pd.to_numeric(cells, errors="coerce").fillna(-1).clip(-1, 1e6).to_numpy(float)
    if (width := max(len(cell.partition(".")[0]) for cell in cells)) > 2:
        return daytimes.from_digits(values, width > 4)
    # Under another name than the hour's, 10.30 may as well be half past ten.
    is_hour = (values % 1 == 0) | (calendar_part(str(cells.name)) == "hour")
    hours = np.round(values * 3600e6).astype("m8[us]")
    return np.where(is_hour & (values >= 0) & (values <= 24), hours, np.timedelta64("NaT", "us"))


def _values(cells: pd.Series, part: str) -> pd.Series:
    """Numbers, with NaN for the cells that cannot be this part."""

    def read(cell: str) -> str | int:
        cell = cell.lower().rstrip(".").replace(",", ".")
        if part == "month" and cell in dates.MONTH_NUMBERS:
            return dates.MONTH_NUMBERS[cell]
        return found[1] if (found := _LABELLED.fullmatch(cell)) else cell

    codes, distinct = pd.factorize(cells)
    values = pd.to_numeric(pd.Series([read(cell) for cell in distinct], dtype=object), "coerce")
    fits = values.between(*_RANGES[part]) & ((values % 1 == 0) | (part == "second"))
    return pd.Series(values.where(fits).to_numpy(float)[codes])


def _filled(table: Table, column: int, part: str) -> pd.Series:
    values = _values(cells := table.filled(column, "time"), part)
    if values.isna().any():
        raise ValueError(
            f"{place(cells, values.isna())}, which is no {part}. Correct it, name the time "
            "with --time, or cut off closing remarks with --skip-footer."
        )
    return values


def _days(table: Table, parts: Parts) -> np.ndarray:
    dated = (part for part in parts if part in _RANGES and part not in _SECONDS)
    found = {part: _filled(table, parts[part], part).astype(int) for part in dated}
    years = dates.full_years(found["year"], table.names[parts["year"]], table.note)
    if "week" in found:
        return periods.week_days(years, found["week"])
    if "day of the year" in found:
        return periods.year_days(years, found["day of the year"])
    months = found["month"] if "month" in found else 3 * found["quarter"] - 2
    return dates.calendar_days(years, months, found.get("day", 1)).to_numpy("M8[us]")


def _with_clock(table: Table, column: int, days: np.ndarray, wanted: DataLayout) -> Times:
    cells = table.filled(column, "time")
    if table.kind(column) == "numbers":
        return Times(days + dates.checked(cells, _from_numbers(cells)))
    return dates.at_clock_times(cells, cells, days, bool(wanted.timezone))
