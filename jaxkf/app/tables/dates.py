"""Dates, with or without a clock time, in their usual spellings. An order is never guessed."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxkf.app.tables import daytimes
from jaxkf.app.tables.dialect import Note
from jaxkf.app.tables.numbers import place

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
# German, French, Spanish, Italian, Portuguese and Dutch, without short forms such as "out" and
# "set", which are also names of columns.
_OTHER_MONTHS = [
    "januar jänner janvier janv enero ene gennaio janeiro januari",
    "februar février févr fév febrero febbraio fevereiro fev februari",
    "märz maerz mär mrz mars marzo março maart mrt",
    "avril avr abril abr aprile",
    "mai mayo maggio maio mei",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "août agosto ago augustus",
    "septembre septiembre settembre setembro",
    "oktober okt octobre octubre ottobre ott outubro",
    "novembre noviembre novembro",
    "dezember dez décembre déc diciembre dic dicembre dezembro",
]
MONTH_NUMBERS = {name[:end]: k + 1 for k, name in enumerate(_MONTHS) for end in (3, 4, None)}
MONTH_NUMBERS |= {name: k + 1 for k, names in enumerate(_OTHER_MONTHS) for name in names.split()}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
MONTH_NAME = rf"(?P<m>{'|'.join(MONTH_NUMBERS)})\.?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<y>\d{4}|\d{2})"
_CLOCK = re.compile(
    r"(?:(?<=\d)t|,? +|_|(?<=\d{8}):|(?<=[a-z]\d{4}):|(?<=[a-z]/\d{4}):|(?<=^\d{8})(?=\d\d:))"
    r"(\d{1,2}(?::\d| ?[ap]\.?m).*|(?:(?<=\d{8}.)|(?<=-\d\d-\d\d.)|(?<=[-./]\d{4} ))\d\d.*)",
    re.IGNORECASE | re.ASCII,
)
_MOMENT = r"(?:\d{4}-\d\d-\d\d|\d\d[./]\d\d[./]\d{4})(?:[ T]\d\d:[\d:]+Z?)?"
_SPAN = re.compile(rf"({_MOMENT})(?:/| [-\u2013] | to ){_MOMENT}")
_YEAR_LAST = re.compile(r"((?:\w{3} )?[A-Z][a-z]{2} +\d\d?) (\d\d:\d\d:\S+(?: \S+)?) (\d{4})")
_FORMS = [
    re.compile(_WEEKDAY + form, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
        r"(?P<a>\d{1,2})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{4}|\d{2})",
        rf"{_DAY}(?:[- /]?| de ){MONTH_NAME}(?:[- /,]*| de ){_YEAR}",
        rf"{MONTH_NAME}[- /]{_DAY}[- /,]+{_YEAR}",
        rf"(?P<y>\d{{4}})[- /]?{MONTH_NAME}(?:[- /]?{_DAY})?",
        r"(?P<y>\d{4})[\u5e74\ub144] ?(?P<m>\d\d?)[\u6708\uc6d4](?: ?(?P<d>\d\d?)[\u65e5\uc77c])?",
        rf"{MONTH_NAME}[- /,]+{_YEAR}",
        r"(?P<y>\d{4})(?:[-/]|-?mm?)(?P<m>\d{1,2})",
        r"(?P<m>\d{1,2})[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})[- /:]?[qt]0?(?P<q>[1-4])",
        r"q(?P<q>[1-4])[- /]?(?P<y>\d{4})",
        rf"q(?P<q>[1-4])[ ']+{_YEAR}",
        rf"(?P<q>[1-4])q[- /']?{_YEAR}",
        r"(?P<y>\d{4})[- ]?[hs](?P<h>[12])",
        r"(?P<y>(?:1[7-9]|2[01])\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d)?",
    )
]
_PLAIN = re.compile(r"\d{4}-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3]):\d\d(?::\d\d(?:\.\d+)?)?)?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Times(NamedTuple):
    stamps: np.ndarray
    """Numbers, durations or dates. Dates are in UTC if there are `offsets`."""
    offsets: np.ndarray | None = None
    """How far the clock of each row was ahead of UTC."""
    meaning: str = "dates"
    """How the cells were read, for the note that says so."""


def as_typed(values: pd.Series) -> Times:
    """Dates or durations that the file itself calls that."""
    if values.dtype.kind == "m":
        return Times(daytimes.as_durations(values.to_numpy("m8[ns]").view(int)), None, "durations")
    local = coarsest(values.dt.tz_localize(None).to_numpy())
    if values.dt.tz is None:
        return Times(local)
    utc = coarsest(values.dt.tz_convert(None).to_numpy())
    return Times(utc, (local - utc).astype("m8[s]"))


def is_date(cell: str) -> bool:
    return _parts(split_clock(cell)[0]) is not None


def is_date_in_digits(cell: str) -> bool:
    """Whether it is a month or a day such as 202401 or 20240131."""
    return cell.isdigit() and is_date(cell)


def whole_period(cell: str) -> tuple[int, int, int] | None:
    """The length in months, the year and the first month, if a cell names a month or more."""
    if re.fullmatch(r"[12][0-9]{3}", cell):
        return 12, int(cell), 1
    parts = _parts(cell) or {}
    if len(parts.get("y", "")) != 4 or parts.get("d"):
        return None
    months, key = next(pair for pair in ((1, "m"), (3, "q"), (6, "h")) if pair[1] in parts)
    number = MONTH_NUMBERS.get(parts[key].lower()) or int(parts[key])
    return months, int(parts["y"]), months * (number - 1) + 1


def split_clock(cell: str) -> tuple[str, str]:
    """The day, and the clock time if there is one. A span of time stands for its start."""
    if found := _SPAN.fullmatch(cell):
        cell = found[1]
    if found := _YEAR_LAST.fullmatch(cell):
        return f"{found[1]} {found[3]}", found[2]
    found = _CLOCK.search(cell)
    return (cell, "") if found is None else (cell[: found.start()], found[1])


def parse_dates(cells: pd.Series, order: str | None, note: Note, has_zone: bool = False) -> Times:
    """If the user `has_zone` named, its abbreviations such as CEST may follow the times."""
    if all(map(_PLAIN.fullmatch, cells)):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce").to_numpy()
        return Times(coarsest(checked(cells, dates)))
    known: dict[str, int] = {}
    codes = np.fromiter((known.setdefault(split_clock(c)[0], len(known)) for c in cells), np.int64)
    firsts = cells.iloc[np.unique(codes, return_index=True)[1]]
    days = _parse_days(firsts, list(known), order, note)
    return at_clock_times(cells, (split_clock(c)[1] or "0" for c in cells), days[codes], has_zone)


def at_clock_times(cells: pd.Series, clocks: Iterable, days: np.ndarray, has_zone: bool) -> Times:
    clock, offsets = np.fromiter(map(daytimes.time_of_day, clocks), (np.int64, 2), len(cells)).T
    invalid = (clock == daytimes.INVALID) | ((offsets == daytimes.LETTERS) & (not has_zone))
    dates = days + daytimes.as_durations(clock)
    dates = checked(cells, np.where(invalid, np.datetime64("NaT", "us"), dates))
    if not (zoned := offsets < daytimes.NO_ZONE).any():
        return Times(dates)
    if not zoned.all():
        raise ValueError(
            f"{place(cells, zoned != zoned[0])}, but either all times or none must name their zone."
        )
    return Times(dates - offsets.astype("m8[s]"), offsets.astype("m8[s]"))


def _parse_days(cells: pd.Series, days: list[str], order: str | None, note: Note) -> np.ndarray:
    found = [_parts(day) for day in days]
    if None in found:
        raise ValueError(
            f"{place(cells, np.array([each is None for each in found]))}, which is not a date "
            "like the others. Write it as 2024-01-31 or 2024-01-31 14:30, give a --time-format, "
            "or cut off closing remarks with --skip-footer."
        )
    parts = pd.DataFrame(found, cells.index, [*"ymdqhabc", "mark"], dtype=object)
    if parts["a"].notna().any():
        parts = _in_order(parts, order or _evident_order(cells, parts))
    return _days(parts, cells.name, note).to_numpy("M8[us]")


def _parts(day: str) -> dict[str, str] | None:
    day = " ".join(day.split())
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(day))), None)


def coarsest(dates: np.ndarray) -> np.ndarray:
    """In microseconds if that loses nothing, since nanoseconds end in the year 2262."""
    return coarse if ((coarse := dates.astype("M8[us]")) == dates).all() else dates


def checked(cells: pd.Series, stamps: np.ndarray) -> np.ndarray:
    if np.isnat(stamps).any():
        raise ValueError(
            f"{place(cells, np.isnat(stamps))}, which is not a valid date or time. Correct it, "
            "--date-order or --time-format. A time zone is written as Z or +01:00, or named with "
            "--timezone."
        )
    return stamps


def _in_order(parts: pd.DataFrame, order: str) -> pd.DataFrame:
    pairs = zip(order, "abc", strict=True)
    return parts.assign(**{to: parts[to].where(parts["a"].isna(), parts[of]) for to, of in pairs})


def _evident_order(cells: pd.Series, parts: pd.DataFrame) -> str:
    doubtful = parts["a"].notna()
    cells, parts = cells[doubtful], parts[doubtful]
    days = {order: _days(_in_order(parts, order)) for order in _ORDERS}
    valid = [order for order in _ORDERS if days[order].notna().all()]
    if not valid:  # the order that fits best leads to the cell that is wrong
        return max(_ORDERS, key=lambda order: days[order].count())
    # No country writes dates with points other than day first, and few begin 24/01/31 with a year.
    if (parts["mark"] == ".").all() and "dmy" in valid:
        return "dmy"
    if (parts["mark"] == "/").all() and valid != ["ymd"]:
        valid = [order for order in valid if order != "ymd"]
    if (differ := days[valid[0]] != days[valid[-1]]).any():
        raise ValueError(
            f"{place(cells, differ)}, which may be {' or '.join(_ORDERS[o] for o in valid)}. "
            f"Say which with {' or '.join(f'--date-order {order}' for order in valid)}."
        )
    return valid[0]


def full_years(years: pd.Series, name: object, note: Note) -> pd.Series:
    last = datetime.date.today().year + 10
    if (years < 100).any():
        note(f"Two-digit years in {name!r} are read as {last - 99} to {last}.")
    return years.where(years >= 100, last - (last - years) % 100)


def calendar_days(year: pd.Series, month: pd.Series | int, day: pd.Series | int) -> pd.Series:
    """NaT where there is no such day."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    # pandas packs the three into one number, in which day 101 would spill into the month.
    fits = parts["month"].between(1, 12) & parts["day"].between(1, 31) & year.between(1000, 9999)
    return pd.to_datetime(parts.where(fits, 1, axis=0), errors="coerce").where(fits)


def _days(parts: pd.DataFrame, name: object = None, note: Note = lambda _: None) -> pd.Series:
    month = parts["m"].map(lambda m: MONTH_NUMBERS.get(str(m).lower(), m)).astype(float)
    month = month.fillna(3 * parts["q"].astype(float) - 2).fillna(6 * parts["h"].astype(float) - 5)
    day = parts["d"].astype(float).fillna(1).astype(int)
    return calendar_days(full_years(parts["y"].astype(int), name, note), month.astype(int), day)
