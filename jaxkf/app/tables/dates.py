"""Dates and clock times in their usual spellings. An order in doubt is never guessed."""

import datetime
import re
import warnings

import pandas as pd

from jaxkf.app.tables.dialect import Note
from jaxkf.app.tables.numbers import place

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_MONTH_NUMBERS = {name[:end]: k + 1 for k, name in enumerate(_MONTHS) for end in (3, 4, None)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NAME = rf"(?P<m>{'|'.join(_MONTH_NUMBERS)})\.?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<y>\d{4}|\d{2})"
_CLOCK = r"(?:(?:t|,? +|_)(?P<clock>\d{1,2}(?::\d|\d{2}| ?[ap]m).*))?"
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
        r"(?P<a>\d{1,2})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{4}|\d{2})",
        rf"{_DAY}[- /]?{_NAME}[- /,]*{_YEAR}",
        rf"{_NAME}[- /]{_DAY}[- /,]+{_YEAR}",
        rf"(?P<y>\d{{4}})[- /]{_NAME}(?:[- /]{_DAY})?",
        rf"{_NAME}[- /,]+{_YEAR}",
        r"(?P<y>\d{4})[-/m](?P<m>\d{1,2})",
        r"(?P<m>\d{1,2})[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])[- /](?P<y>\d{4})",
        r"(?P<y>(?:1[7-9]|2[01])\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d)?",
    )
]
_TIME_OF_DAY = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_ZONE = r"(?i)(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)$"
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def looks_like_date(cell: str) -> bool:
    return _parts(cell) is not None or _TIME_OF_DAY.fullmatch(cell) is not None


def parse_dates(cells: pd.Series, order: str | None, note: Note) -> pd.Series:
    """Dates, in UTC if they name a zone; or durations, if the cells hold clock times alone."""
    if _TIME_OF_DAY.fullmatch(cells.iloc[0]):
        return _durations(cells)
    if cells.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?").all():
        return _checked(cells, pd.to_datetime(cells, format="ISO8601", errors="coerce"))
    found = cells.map(_parts)
    if found.isna().any():
        raise ValueError(
            f"{place(cells, found.isna())}, which is not a date like the others. Write it as "
            "2024-01-31 or 2024-01-31 14:30, or cut off closing remarks with --skip-footer."
        )
    parts = pd.DataFrame(found.tolist(), cells.index, [*"ymdqabc", "mark", "clock"], dtype=object)
    if parts["a"].notna().any():
        order = order or _evident_order(cells, parts)
        parts = _in_order(parts, order)
    if (parts["y"].str.len() <= 2).any():
        note(
            f"Two-digit years in {cells.name!r} are read as {_last_year() - 99} to {_last_year()}."
        )
    return _checked(cells, _with_clock(cells, _days(parts), parts["clock"]))


def _parts(cell: str) -> dict[str, str] | None:
    cell = " ".join(cell.split())
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(cell))), None)


def _checked(cells: pd.Series, dates: pd.Series) -> pd.Series:
    if dates.isna().any():
        raise ValueError(
            f"{place(cells, dates.isna())}, which is not a valid date or time. Correct it, or "
            "--date-order. A time zone is written as Z or +01:00."
        )
    return dates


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


def _last_year() -> int:
    return datetime.date.today().year + 10


def _days(parts: pd.DataFrame) -> pd.Series:
    year = parts["y"].astype(int)
    year = year.where(parts["y"].str.len() > 2, _last_year() - (_last_year() - year) % 100)
    month = parts["m"].map(lambda m: _MONTH_NUMBERS.get(str(m).lower(), m)).astype(float)
    month = month.fillna(3 * parts["q"].astype(float) - 2).astype(int)
    day = parts["d"].astype(float).fillna(1).astype(int)
    text = year.astype(str).str.zfill(4) + "-" + month.astype(str) + "-" + day.astype(str)
    return pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")


def _with_clock(cells: pd.Series, days: pd.Series, clock: pd.Series) -> pd.Series:
    if clock.isna().all() or days.isna().any():
        return days
    clock = clock.where(clock.notna(), "00:00").astype(str).str.upper().str.replace(",", ".")
    zoned = clock.str.contains(_ZONE)
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"{place(cells, zoned != zoned.iloc[0])}, but either all times or none must name "
            "their zone."
        )
    # dateutil reads UTC+1 as one hour behind UTC.
    clock = clock.str.replace(r" ?(?:UTC|GMT)(?=[-+])", "", regex=True)
    text = days.dt.strftime("%Y-%m-%d ") + clock.str.replace(r" ?(?:UTC|GMT)$", "Z", regex=True)
    text = text.where(~clock.str.contains(r"(?!UTC|GMT)\b[A-Z]{3,}"), "")
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
    if dates.isna().any():
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(text, format="mixed", errors="coerce", utc=bool(zoned.any()))
    return dates


def _durations(cells: pd.Series) -> pd.Series:
    if not (fits := cells.str.fullmatch(_TIME_OF_DAY).astype(bool)).all():
        raise ValueError(f"{place(cells, ~fits)}, which is not a clock time like the others.")
    parts = cells.str.extract(_TIME_OF_DAY).fillna("0")
    hours, half = parts[0].astype(int), parts[3].str.lower()
    hours = hours.where(half == "0", hours % 12 + 12 * (half == "pm"))
    seconds = (
        3600 * hours + 60 * parts[1].astype(int) + parts[2].str.replace(",", ".").astype(float)
    )
    if (back := seconds.diff() < -12 * 3600).any():
        raise ValueError(
            f"{place(cells, back)}, so the log seems to pass midnight. Add the date to the times."
        )
    return pd.to_timedelta((seconds * 1e6).round().astype("int64"), unit="us").rename(cells.name)
