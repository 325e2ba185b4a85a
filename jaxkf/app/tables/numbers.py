"""Numbers with either decimal mark, and the spellings of a missing one."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxkf.app.tables.dialect import Dialect

MISSING = frozenset(
    [
        *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "(null)", "none", "nil"),
        *("missing", "<na>", "#n/a", "#na", "#nv", "\\n", "?", ".", "..", "-", "--", "---"),
        *("\u2013", "\u2014"),
    ]
)
_SPACES = " \xa0\u202f\u2009'\u2019"
_MINUS = "\u2212\u2013"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+{_MINUS}]?{number}(?:[eE][-+{_MINUS}]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: "."} | dict.fromkeys(_MINUS, "-") | dict.fromkeys(other + _SPACES))
    for mark, other in (".,", ",.")
}


def looks_like_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_missing(cells: pd.Series, dialect: Dialect) -> pd.Series:
    spellings = MISSING | {word.strip().lower() for word in dialect.missing}
    return cells.str.lower().isin(spellings)


def evident_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some of these cells would not be numbers."""
    fits = ([mark for mark in _NUMBER if _NUMBER[mark].fullmatch(cell)] for cell in cells)
    return {marks[0] for marks in fits if len(marks) == 1}


def place(cells: pd.Series, bad: pd.Series | np.ndarray) -> str:
    """Words for the first bad cell of a column."""
    first = int(np.argmax(bad))
    cell = cells.iloc[first]
    shown = cell if len(cell) <= 40 else cell[:40] + "..."
    return f"Row {cells.index[first]} of the column {cells.name!r} has {shown!r}"


def parse_numbers(
    cells: pd.Series, dialect: Dialect, elsewhere: set[str], delimiter: str | None
) -> pd.Series:
    """Floats, with NaN where a value is missing. `elsewhere` has the marks of the whole table."""
    given = cells[~is_missing(cells, dialect)]
    fits = {mark: given.str.fullmatch(_NUMBER[mark]).to_numpy(bool) for mark in _NUMBER}
    if (text := ~fits["."] & ~fits[","]).any():
        raise ValueError(
            f"{place(given, text)}, which is not a number. Correct it, declare it with --missing "
            "if it means no reading, or cut off closing remarks with --skip-footer."
        )
    mark = dialect.decimal or _decimal_mark(given, fits, elsewhere, delimiter)
    if not fits[mark].all():
        raise ValueError(
            f"{place(given, ~fits[mark])}, but the column's decimal mark is {mark!r}. Correct the "
            "cell, or --decimal."
        )
    values = given.str.translate(_PLAIN[mark]).to_numpy(object).astype(float)
    if np.isinf(values).any():
        raise ValueError(f"{place(given, np.isinf(values))}, which is too large for a number.")
    codes = [
        word.translate(_PLAIN["."]) for word in dialect.missing if _NUMBER["."].fullmatch(word)
    ]
    values[np.isin(values, np.array(codes, float))] = np.nan
    return pd.Series(values, given.index, name=cells.name).reindex(cells.index)


def _decimal_mark(
    cells: pd.Series, fits: dict[str, np.ndarray], elsewhere: set[str], delimiter: str | None
) -> str:
    if not (fits["."].all() and fits[","].all()):
        return max(fits, key=lambda mark: fits[mark].sum())
    points, commas = (cells.str.contains(mark, regex=False).to_numpy(bool) for mark in ".,")
    if not (points | commas).any():
        return "."
    # Only cells such as 1.234 and 1,234 are left, which either mark explains.
    if len(elsewhere) == 1:
        return min(elsewhere)
    if not commas.any() and (delimiter == "," or (delimiter != ";" and points.all())):
        return "."
    if delimiter == ";" and commas.all():
        return ","
    raise ValueError(
        f"{place(cells, points | commas)}, whose mark may stand for decimals or for thousands. "
        "Name the decimal mark with --decimal point or --decimal comma."
    )
