"""Labels of weeks, fiscal years and days, several of which look like months."""

import re

import numpy as np
import pandas as pd

from jaxkf.app.tables.dates import MONTH_NAME, MONTH_NUMBERS, Times, calendar_days, checked
from jaxkf.app.tables.dialect import SAMPLE_ROWS
from jaxkf.app.tables.names import mentions
from jaxkf.app.tables.numbers import place

_YEAR = r"(?P<y>(?:1[7-9]|2[01])\d\d)"


def _forms(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE | re.ASCII) for pattern in patterns]


_WEEKS = _forms(
    rf"{_YEAR}[- /_]?(?:w|wk|kw|week) ?(?P<n>\d\d?)(?:-?(?P<d>[1-7]))?",
    rf"(?:w|wk|kw|week) ?(?P<n>\d\d?)[- /,]+{_YEAR}",
)
_NUMBERED = _forms(rf"{_YEAR}(?:[-/_]|(?=\d\d))(?P<n>\d\d?)", rf"(?P<n>\d\d?)[-/]{_YEAR}")
_FISCAL = _forms(rf"(?:fy ?)?{_YEAR}[-/\u2013](?P<n>\d\d|\d{{4}})", rf"fy ?{_YEAR}")
_ORDINAL = _forms(rf"{_YEAR}-?(?P<n>[0-3]\d\d)")
# These are numbers too: 2023.04 or, with its last zero lost, 2023.1 for October; and 20234.
_MONTHS = _forms(rf"{_YEAR}\.(?P<n>0[1-9]|1[0-2]?)")
_MONTHS_FIRST = _forms(rf"(?P<n>0[1-9]|1[0-2])\.{_YEAR}")
_QUARTERS = _forms(rf"{_YEAR}[-./]?(?P<n>[1-4])")
_YEARLESS = _forms(rf"{MONTH_NAME}[- /]?(?P<n>\d\d?)", rf"(?P<n>\d\d?)\.?[- /]?{MONTH_NAME}")
_ALL = [*_WEEKS, *_FISCAL, *_ORDINAL, *_YEARLESS]
FORMATS = ("year-week", "fiscal-year", "year-day", "year-month", "year-quarter", "month-day")


def is_period(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _ALL)


def evident_format(cells: pd.Series) -> str | None:
    """One of `FORMATS`, or None for cells that are months or something else altogether."""
    name = str(cells.name)
    if any(form.fullmatch(cells.iloc[0]) for form in _WEEKS):
        return "year-week"
    if (parts := _parts(cells, _FISCAL)) is not None:
        spans = (parts["n"] - parts["y"]) % 100 == 1
        if (spans | parts["n"].isna()).all() and (len(parts) > 1 or not parts["n"].le(12).all()):
            return "fiscal-year"
    if _parts(cells, _MONTHS_FIRST) is not None and any(cell[0] == "0" for cell in cells):
        return "year-month"
    for form, forms, last in (("quarter", _QUARTERS, 4), ("month", _MONTHS + _MONTHS_FIRST, 12)):
        parts = _parts(cells, forms)
        if parts is not None and (mentions(name, form) or _turns_a_year(parts, last)):
            return f"year-{form}"
    if (parts := _parts(cells, _NUMBERED)) is not None and parts["n"].between(1, 53).all():
        return "year-week" if _are_weeks(cells, parts) else None
    if (parts := _parts(cells, _ORDINAL)) is not None and parts["n"].between(1, 366).all():
        is_marked = "-" in cells.iloc[0] or mentions(name, "day") or "date" in name.lower()
        return "year-day" if is_marked or _turns_a_year(parts, 365) else None
    if (parts := _parts(cells, _YEARLESS)) is not None and parts["n"].between(1, 31).all():
        return "month-day" if _are_days(cells, parts) else None
    return None


def parse_periods(cells: pd.Series, form: str) -> Times:
    forms = {"year-week": _WEEKS + _NUMBERED, "fiscal-year": _FISCAL, "year-day": _ORDINAL}
    forms |= {"year-month": _MONTHS + _MONTHS_FIRST + _NUMBERED}
    forms |= {"year-quarter": _QUARTERS, "month-day": _YEARLESS}
    if (parts := _parts(cells, forms[form])) is None:
        bad = np.array([not any(f.fullmatch(cell) for f in forms[form]) for cell in cells])
        raise ValueError(
            f"{place(cells, bad)}, which does not fit --time-format {form}. Correct it, or cut "
            "off closing remarks with --skip-footer."
        )
    parts = parts.loc[cells.to_numpy()]
    if form == "fiscal-year":
        return Times(parts["y"].to_numpy(np.int64), None, "fiscal years, named by the first number")
    if form == "year-week":
        days = week_days(parts["y"], parts["n"], parts["d"].fillna(1))
        return Times(checked(cells, days), None, kind_of_weeks(days))
    if form in ("year-month", "year-quarter"):
        is_october = [cell.endswith(".1") for cell in parts.index]
        months = parts["n"].mask(is_october, 10) if form == "year-month" else 3 * parts["n"] - 2
        days = calendar_days(parts["y"].reset_index(drop=True), months.reset_index(drop=True), 1)
        return Times(checked(cells, days.to_numpy("M8[us]")), None, f"{form[5:]}s")
    if form == "year-day":
        return Times(checked(cells, year_days(parts["y"], parts["n"])), None, "days of the year")
    days = checked(cells, without_years(parts["m"], parts["n"]))
    return Times(days, None, f"days of no stated year, for which {str(days.min())[:4]} stands")


def week_days(years: pd.Series, weeks: pd.Series, days: pd.Series | int = 1) -> np.ndarray:
    """The days of ISO weeks, or of epidemiological ones if only those have a week 53 then."""
    years, weeks = (each.reset_index(drop=True) for each in (years, weeks))

    def starts(weekday: int) -> np.ndarray:
        """The first week has 4 January in it, and a week belongs to the year of its fourth day."""
        first = calendar_days(years, 1, 4) + pd.offsets.Day() - pd.offsets.Week(weekday=weekday)
        found = first + pd.to_timedelta(7 * (weeks - 1), "D")
        return found.where((found + pd.offsets.Day(3)).dt.year == years).to_numpy("M8[us]")

    iso = starts(0) + (np.asarray(days, int) - 1).astype("m8[D]")
    is_other = np.isnat(iso).any() and np.all(days == 1) and not np.isnat(starts(6)).any()
    return starts(6) if is_other else iso


def kind_of_weeks(days: np.ndarray) -> str:
    if (pd.DatetimeIndex(days).day_of_week == 6).all():
        return "epidemiological weeks, which begin on Sunday"
    return "ISO weeks, which begin on Monday"


def year_days(years: pd.Series, numbers: pd.Series) -> np.ndarray:
    """The days that have these numbers in their years, or NaT."""
    days = calendar_days(years, 1, 1) + pd.to_timedelta(numbers.clip(0, 367) - 1, "D")
    return days.where(days.dt.year == years).to_numpy("M8[us]")


def _parts(cells: pd.Series, forms: list[re.Pattern[str]]) -> pd.DataFrame | None:
    """The numbers in each distinct cell, if all have one of the forms."""
    found = {}
    for cell in cells.unique() if any(f.fullmatch(cells.iloc[0]) for f in forms) else [""]:
        if (match := next(filter(None, (form.fullmatch(cell) for form in forms)), None)) is None:
            return None
        parts = {key: text.lower() for key, text in match.groupdict().items() if text}
        found[cell] = [
            float(MONTH_NUMBERS.get(parts.get(k, ""), parts.get(k, "nan"))) for k in "ymnd"
        ]
    return pd.DataFrame(list(found.values()), pd.Index(list(found), object), list("ymnd"))


def _turns_a_year(parts: pd.DataFrame, last: int) -> bool:
    """Whether the number `last`, or the next, ends a year that another follows."""
    ends = parts.groupby("y")["n"].max().iloc[:-1]
    return bool(ends.isin([last, last + 1]).any())


def _are_weeks(cells: pd.Series, parts: pd.DataFrame) -> bool:
    name, beyond = str(cells.name), (parts["n"] > 12).sum()
    if not mentions(name, "week"):
        if cells.iloc[0].isdigit():
            return _turns_a_year(parts, 52)
        return bool(beyond > 1) and not mentions(name, "month")
    if not beyond and _turns_a_year(parts, 12):
        raise ValueError(
            f"The column {name!r} is named for weeks, but its years end at 12, as with months. "
            "Say which with --time-format year-week or --time-format year-month."
        )
    return True


def _are_days(cells: pd.Series, parts: pd.DataFrame) -> bool:
    """Mar-01 is the first of March, or March 2001."""
    same = (parts["m"].head(SAMPLE_ROWS).diff().dropna() == 0).to_numpy()
    can_be_year = cells.iloc[0][0].isalpha() and all(cell[-2:].isdigit() for cell in parts.index)
    if not can_be_year:
        return True
    if len(same) and same.mean() <= 0.5:
        return False
    if not same.all():
        return True
    raise ValueError(
        f"{place(cells, np.ones(1, bool))}, whose number may be a day or a year. Say which with "
        "--time-format month-day or --time-format month-year."
    )


def without_years(months: pd.Series, days: pd.Series) -> np.ndarray:
    """From 1900 on, or from the first year after it that has room for a 29 February."""
    turns = months.diff().fillna(0)
    years = ((turns < -6).astype(int) - (turns > 6).astype(int)).cumsum()
    years, months, days = (pd.Series(each.to_numpy()) for each in (years, months, days))
    tries = [calendar_days(years - years.min() + k, months, days) for k in range(1900, 1905)]
    return max(tries, key=pd.Series.count).to_numpy("M8[us]")
