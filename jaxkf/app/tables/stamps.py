"""The times in one column: which format they have, and what they are in that format."""

import re

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout
from jaxkf.app.tables import daytimes, periods
from jaxkf.app.tables.clock import parse_step
from jaxkf.app.tables.dates import (
    Times,
    as_typed,
    checked,
    coarsest,
    is_date,
    is_date_in_digits,
    parse_dates,
)
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Doubt
from jaxkf.app.tables.names import calendar_part, folded, mentions, words
from jaxkf.app.tables.numbers import looks_like_number, place
from jaxkf.app.tables.table import Table

_EPOCHS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_IN_A_SECOND = {unit: 1000**power for power, unit in enumerate(_EPOCHS)}
_UNIT_WORDS = {word: unit for unit, name in _EPOCHS.items() for word in (unit, name)}
_UNIT_WORDS |= {"sec": "s", "millis": "ms", "\u03bcs": "us", "micros": "us", "nanos": "ns"}
_CLOCKS = {
    "hh:mm": "hours and minutes",
    "mm:ss": "minutes and seconds",
    "hhmm": "clock times, as hhmm",
    "hhmmss": "clock times, as hhmmss",
}
FORMATS = (
    *("number", "date", "month-year", *periods.FORMATS, *_CLOCKS, "spreadsheet"),
    *(f"{origin}-{unit}" for origin in ("epoch", "boot") for unit in _EPOCHS),
)
_WHOLE = re.compile(r"-?[0-9]{1,18}|[1-8][0-9]{18}")
_DAY = r"(?:18[5-9]|19\d|20\d)\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_COMPACT = re.compile(rf"{_DAY}(?:[01]\d|2[0-4])(?:[0-5]\d(?:[0-5]\d(?:\.?\d{{3}})?)?)?")
_SERIAL_DATE = re.compile(r"[1-6]\d{4}(?:[.,]\d+)?")
_DOUBTFUL = {6: ("%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%d%m%Y", "%m%d%Y")}


def check_format(form: str) -> None:
    if "%" not in form and form not in FORMATS:
        raise ValueError(
            f"--time-format {form} is unknown. Give a pattern such as '%d/%m/%Y %H:%M', or one of "
            f"{', '.join(FORMATS)}."
        )


def is_compact(cell: str) -> bool:
    """Whether a number spells a day, or a day and a clock time, as 20240131 does."""
    return bool(_COMPACT.fullmatch(cell) or re.fullmatch(_DAY, cell))


def read_stamps(table: Table, column: int, wanted: DataLayout, plain: bool = False) -> Times:
    """`plain` keeps stamps of digits as numbers, for a model whose rates are in their unit."""
    if (values := table.values(column)).dtype.kind in "Mm" and values.notna().all():
        return as_typed(values)
    table = _in_digits(table, column)
    cells = table.filled(column, "time")
    form = wanted.time_format or _evident_format(table, column, wanted, plain)
    if "%" in form:
        return by_pattern(cells, form)
    if form in periods.FORMATS:
        return periods.parse_periods(cells, form)
    if form in ("date", "month-year"):
        if _COMPACT.fullmatch(cells.iloc[0]):
            cells = cells.map(lambda c: f"{c[:8]}T{c[8:14]}.{c[14:].lstrip('.')}".rstrip("."))
        return parse_dates(cells, table.dialect.date_order, table.note, bool(wanted.timezone))
    if form in ("hh:mm", "mm:ss"):
        is_short = cells.iloc[0].count(":") == 1
        meaning = _CLOCKS["mm:ss" if "." in cells.iloc[0] else form] if is_short else "clock times"
        return Times(daytimes.parse_clock(cells, form == "mm:ss"), None, meaning)
    values = _numbers(table, column)
    if form == "number":
        return Times(values, None, "plain numbers")
    if form in _CLOCKS:
        durations = daytimes.from_digits(values, form == "hhmmss")
        return Times(checked(cells, durations), None, _CLOCKS[form])
    if form == "spreadsheet":
        days = _since_1970(cells, np.round((values - 25_569) * 86_400_000), "ms")
        return Times(days, None, "a spreadsheet's day numbers")
    origin, _, unit = form.partition("-")
    if origin == "boot":
        return Times(values / _IN_A_SECOND[unit], None, f"{_EPOCHS[unit]}, turned into seconds")
    offsets = np.zeros(len(values), "m8[s]")
    return Times(_since_1970(cells, values, unit), offsets, f"{_EPOCHS[unit]} since 1970")


def _in_digits(table: Table, column: int) -> Table:
    """Make 20240131.0 and 2.0240131e7 the digits that they were before they became floats."""
    first = table.filled(column, "time").iloc[0]
    if first.isdigit() or not looks_like_number(first):
        return table
    values = _numbers(table.silent, column)
    is_whole = values.dtype.kind == "i" and values.min() >= 10_000
    return table.with_column(column, values) if is_whole else table


def by_pattern(cells: pd.Series, pattern: str) -> Times:
    """As `strptime` reads them. A pattern without a day gives durations."""
    has_zone, has_year = "%z" in pattern.lower(), re.search("%[YyGcx]", pattern)
    texts, whole = (cells, pattern) if has_year else ("2000 " + cells, f"%Y {pattern}")
    try:
        dates = pd.to_datetime(texts, format=whole, errors="coerce", utc=has_zone)
    except (ValueError, re.error) as error:
        raise ValueError(f"--time-format {pattern} is not a valid pattern: {error}.") from None
    if dates.isna().any():
        raise ValueError(
            f"{place(cells, dates.isna())}, which does not fit --time-format {pattern}."
        )
    stamps = coarsest((dates.dt.tz_convert(None) if has_zone else dates).to_numpy())
    if not has_year:
        stamps = stamps - stamps.astype("M8[D]")
        if not re.search("%[mbBdj]", pattern):
            return Times(stamps, None, pattern)
        stamps = stamps + checked(cells, periods.without_years(dates.dt.month, dates.dt.day))
    return Times(stamps, np.zeros(len(cells), "m8[s]") if has_zone else None, pattern)


def _numbers(table: Table, column: int) -> np.ndarray:
    """Whole numbers keep all their digits."""
    if all(map(_WHOLE.fullmatch, cells := table.text(column))):
        return cells.to_numpy(object).astype(np.int64)
    values = table.numbers(column).to_numpy()
    whole = (values == values.round()).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values


def _since_1970(cells: pd.Series, values: np.ndarray, unit: str) -> np.ndarray:
    if (far := np.abs(values / _IN_A_SECOND[unit]) > 9e9).any():
        raise ValueError(f"{place(cells, far)}, which is too far from 1970. Check --time-format.")
    if values.dtype.kind == "f":
        values, unit = np.round(values * (1e6 / _IN_A_SECOND[unit])), "us"
    stamps = values.astype(np.int64).astype(f"M8[{unit}]")
    return stamps if unit == "ns" else stamps.astype("M8[us]")


def _evident_format(table: Table, column: int, wanted: DataLayout, plain: bool) -> str:
    cells = table.text(column)
    if daytimes.looks_like_clock(cells.iloc[0]):
        return _clock_format(cells, wanted)
    # A step says what the times are: months and not weeks, or plain numbers.
    unit = None if wanted.step is None else parse_step(wanted.step).unit
    if unit == "months" and all(map(is_date, table.sample.text(column))):
        return "date"
    if table.kind(column) != "numbers":
        return periods.evident_format(cells) or "date"
    form = None if unit == "" else periods.evident_format(cells)
    if form is None and all(map(is_date_in_digits, cells)):
        return "date"
    if unit == "" or (form := form or _format_of_numbers(table, column)) is None:
        return "number"
    if plain:
        doubt = (
            f"{cells.name!r} seems to hold dates or clock times, but the model file has no unit of "
            "time, so they stay numbers. Name the unit of its rates with --time-unit."
        )
        table.note(Doubt(doubt))
    return "number" if plain else form


def _format_of_numbers(table: Table, column: int) -> str | None:
    cells, name = table.text(column), table.names[column]
    if all(map(_COMPACT.fullmatch, cells)):
        return "date"
    if "date" in folded(name) and all(map(_SERIAL_DATE.fullmatch, cells)):
        doubt = f"{name!r} seems to hold spreadsheet day numbers. They stay numbers"
        table.note(Doubt(f"{doubt}, unless you pass --time-format spreadsheet."))
        return None
    _check_not_dates(cells)
    values = _numbers(table.silent, column)
    form = epoch_format(name, values) or _digits_format(cells, values)
    if not (form or "").startswith("hh") and _may_count_from_boot(folded(name), values, form):
        meaning = "dates since 1970" if form else "plain numbers, to which all rates then refer"
        remedy = "If it counts microseconds since a device began, pass --time-format boot-us"
        table.note(Doubt(f"{name!r} is read as {meaning}. {remedy} (or boot-ms or boot-ns)."))
    if form == "hhmm" and "hhmm" not in folded(name) and set(map(len, cells)) != {4}:
        doubt = f"{name!r} is read as clock times, so 100 is one hour."
        table.note(Doubt(f"{doubt} If it is not, pass --time-format number."))
    return form


def _may_count_from_boot(name: str, values: np.ndarray, form: str | None) -> bool:
    """Steps of a thousand or more, which as dates would not keep to the clock."""
    if len(values) < 3 or re.search("unix|epoch|utc", name):
        return False
    step = np.median(np.abs(np.diff(values))) / _IN_A_SECOND[(form or "-s").split("-")[1]]
    if form is None:
        return step >= 1000 and bool(re.search("stamp|boot|up|micro|nano|[nu]s(ec)?$", name))
    is_near_clock = abs(step / np.array([3600, 86400, 604800]) - 1).min() <= 0.01
    return step >= 1000 and bool(step % 60) and not is_near_clock


def _clock_format(cells: pd.Series, wanted: DataLayout) -> str:
    """12:30 is a time of day, unless the column begins near zero, as a stopwatch does."""
    name = folded(str(cells.name))
    if not all(re.fullmatch(r"\d+:\d\d", cell) for cell in cells) or "h:m" in name:
        return "hh:mm"
    if "m:s" in name:
        return "mm:ss"
    if wanted.step is not None:
        return "mm:ss" if parse_step(wanted.step).duration("seconds") % 60 else "hh:mm"
    first = cells.map(lambda cell: int(cell[:-3]))
    is_a_day = first.max() <= 24 and (first.min() > 0 or first.max() >= 23)
    if is_a_day or mentions(name, "hour") or wanted.time_unit is not None:
        return "hh:mm"
    raise ValueError(
        f"{place(cells, first == first.max())}, which may be hours and minutes or minutes and "
        "seconds. Say which with --time-format hh:mm or --time-format mm:ss."
    )


def epoch_format(name: str, values: np.ndarray) -> str | None:
    """The unit in which the numbers are recent dates. It must not contradict the name."""
    own = words(name, units=True)
    stated = {_UNIT_WORDS[word] for word in own if word in _UNIT_WORDS}
    least, recent = (-3e9, 1e8) if re.search("unix|epoch", folded(name)) else (1e8, 9e8)
    for unit, scale in _IN_A_SECOND.items():
        low, high, span = values.min() / scale, values.max() / scale, np.ptp(values) / scale
        if least <= low and recent <= high <= 2.6e9 and stated <= {unit} and not 0 < span < 1e-3:
            return f"epoch-{unit}"
    return None


def _digits_format(cells: pd.Series, values: np.ndarray) -> str | None:
    """125959 and 130000 are clock times if they are spaced more evenly as such than as numbers."""
    name = folded(str(cells.name))
    if stated := re.search("hhmm(ss)?", name):
        return stated[0]
    if calendar_part(name) not in (None, "hour") or _UNIT_WORDS.keys() & set(words(name, True)):
        return None
    widths = {len(cell.partition(".")[0]) for cell in cells.head(SAMPLE_ROWS)}
    seconds = values.max() > 2400 or widths == {6}
    durations = daytimes.from_digits(values, seconds)
    if np.isnat(durations).any() or len(values) < 3 or values.max() < (10_000 if seconds else 100):
        return None
    as_numbers, as_clock = (
        pd.Series(np.diff(np.unique(each)).round(6)).value_counts().max()
        for each in (values, durations / np.timedelta64(1, "s"))
    )
    # Of many numbers that run through the hundreds, some would end in 60 or more.
    avoids_sixties = len(np.unique(values % 100 // 1)) >= 20 and np.ptp(values // 100) >= 2
    is_clock = as_clock > as_numbers and (as_clock >= 3 or len(values) <= 4)
    return ("hhmmss" if seconds else "hhmm") if is_clock or avoids_sixties else None


def _check_not_dates(cells: pd.Series) -> None:
    """Refuse to take 240131 or 31012024 in a column of dates for a plain number."""
    if not re.search("date|datum|fecha|yymm|ddmm", folded(str(cells.name))):
        return
    width = 6 if (longest := max(map(len, cells))) <= 6 else 8
    if longest < 5 or not all(cell.isdigit() and len(cell) >= width - 1 for cell in cells):
        return
    padded = cells.drop_duplicates().str.zfill(width)
    tries = {p: pd.to_datetime(padded, format=p, errors="coerce") for p in _DOUBTFUL[width]}
    if fitting := [pattern for pattern, dates in tries.items() if dates.notna().all()]:
        raise ValueError(
            f"{place(cells, np.ones(1, bool))}, which may be a date or a number. Say which with "
            f"{' or '.join(f'--time-format {form}' for form in (*fitting, 'number'))}."
        )
