"""Numbers with either decimal mark or a currency sign, and the spellings of a missing one."""

import re
import sys
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jaxkf.app.tables.dialect import Dialect, Note

_MISSING = frozenset(
    [
        *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "(null)", "none", "nil"),
        *("missing", "<na>", "#n/a", "#na", "#nv", "\\n", "?", ".", "..", "-", "--", "---"),
        *("\u2013", "\u2014", "...", "\u2026", ":", "***", "****", "*****"),
        *("no data", "unavailable", "nd", "n.d.", "n/d", "n.r.", "n.v.", "k.a.", "(na)", "(x)"),
    ]
)
_SPACES = " \xa0\u202f\u2009'\u2019"
_MINUS = "\u2212\u2013"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    if thousands == ",":  # in India, 1,23,456
        whole = rf"(?:{whole}|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+{_MINUS}]?{number}(?:[eE][-+{_MINUS}]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: "."} | dict.fromkeys(_MINUS, "-") | dict.fromkeys(other + _SPACES))
    for mark, other in (".,", ",.")
}
_SIGN = (
    r"(?:[A-Z]{0,2}\$|[\xa2-\xa5\u20a0-\u20c0%]|\xb0 ?[CF]|Rs\.?|kr\.?|z\u0142|K\u010d|"
    r"USD|EUR|GBP|JPY|CHF|CNY|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR)"
)
_MARKED = re.compile(
    rf"(?P<open>\()?(?P<minus>[-+{_MINUS}]?)\s*(?P<before>{_SIGN})?\s*(?P<inner>\()?"
    rf"(?P<number>[-+{_MINUS}]?[\d.,](?:[\d.,{_SPACES}]*\d)?)(?(inner)\))\s*(?P<after>{_SIGN})?"
    r"(?(open)\))"
)
_FOOTNOTE = re.compile(r"(?<=\d)[*#]{1,2}$")
# Nines, as in -99.9 or 9999, and the largest numbers of some types.
_SENTINEL = re.compile(
    r"-?9{2,}(\.9+)?|-9(\.9+)?|-(6999|7777|8888|888|32768|32767|2147483648)|32767|65535|"
    r"-?(1e\+(20|30|3[5-8])|3\.40\d*e\+38|9\.969\d*e\+36)"
)
_SURE_SENTINELS = (-999, -9999, -99999, -999.9, -999.99, -99.99)


def looks_like_number(cell: str) -> bool:
    if any(pattern.fullmatch(cell) for pattern in _NUMBER.values()):
        return True
    number, sign = _unmarked(cell)
    return bool(sign) and any(pattern.fullmatch(number) for pattern in _NUMBER.values())


def is_meant_as_number(cell: str) -> bool:
    """Also `(5)`, `5-` and `<5`, so that their column is refused, and not passed over as text."""
    return looks_like_number(cell.strip("()<>~*#- ")) or bool(_unmarked(cell)[1])


def _unmarked(cell: str) -> tuple[str, str]:
    """The number in `$5`, `5 %` or an accountant's `($5)`, and its currency or percent sign."""
    found = _MARKED.fullmatch(cell)
    if found is None or bool(found["before"]) == bool(found["after"]):
        return cell, ""
    minus = "-" if found["open"] or found["inner"] else ""
    return minus + found["minus"] + found["number"], found["before"] or found["after"]


def sentinels(values: np.ndarray) -> list[float]:
    """The extremes that look like codes for a missing reading."""
    distinct, found = np.unique(values[~np.isnan(values)]), []
    ends = np.unique(np.r_[distinct[:3], distinct[-3:]])
    codes = [end for end in ends.tolist() if _SENTINEL.fullmatch(f"{end:.15g}")]
    rest = distinct[~np.isin(distinct, codes)]
    for code in codes:
        beyond = max(rest[0] - code, code - rest[-1]) if len(rest) else 0
        if (code in _SURE_SENTINELS and beyond >= 0) or (
            len(rest) > 1 and beyond > np.ptp(rest) / 2
        ):
            found.append(code)
    # Any other whole number is suspect if it comes again, far from readings that vary.
    for end, others in ((rest[0], rest[1:]), (rest[-1], rest[:-1])) if len(rest) > 10 else ():
        is_far = np.abs(others - end).min() > 3 * np.ptp(others)
        if is_far and end % 1 == 0 and np.count_nonzero(values == end) > 1:
            found.append(float(end))
    return found


def means_missing(cell: str, declared: Collection[str] = ()) -> bool:
    """`declared` has further spellings, in lower case. Buoys write MM, but mm is a unit."""
    return (lower := cell.lower()) in _MISSING or lower in declared or cell == "MM"


def is_missing(cells: pd.Series, dialect: Dialect) -> pd.Series:
    declared = dialect.missing_words
    words = (cell for cell in cells if isinstance(cell, str)) if cells.dtype.kind == "O" else ()
    return cells.isna() | cells.isin({word for word in words if means_missing(word, declared)})


def declared_codes(dialect: Dialect) -> list[float]:
    return [float(w.translate(_PLAIN["."])) for w in dialect.missing if _NUMBER["."].fullmatch(w)]


def evident_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some of these cells would not be numbers."""
    numbers = (_unmarked(cell)[0] for cell in cells)
    fits = ([mark for mark in _NUMBER if _NUMBER[mark].fullmatch(cell)] for cell in numbers)
    return {marks[0] for marks in fits if len(marks) == 1}


def place(cells: pd.Series, bad: pd.Series | np.ndarray) -> str:
    """Words for the first bad cell of a column."""
    first = int(np.argmax(bad))
    cell = str(cells.iloc[first])
    shown = cell if len(cell) <= 40 else cell[:40] + "..."
    return f"Row {cells.index[first]} of the column {cells.name!r} has {shown!r}"


def parse_numbers(
    cells: pd.Series, dialect: Dialect, elsewhere: set[str], delimiter: str | None, note: Note
) -> pd.Series:
    """Floats, with NaN where a value is missing. `elsewhere` has the marks of the whole table."""
    present = ~is_missing(cells, dialect).to_numpy(bool)
    fits = _fits(given := cells[present])
    if not (fits["."] | fits[","]).all():
        fits = _fits(given := _without_footnotes(given, note))
    if not (fits["."] | fits[","]).all():
        given, sign = _without_signs(given, note)
        fits, elsewhere = _fits(given), elsewhere or ({"."} if sign in ("$", "\xa3") else set())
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
    values = np.full(len(cells), np.nan)
    values[present] = np.fromiter((float(cell.translate(_PLAIN[mark])) for cell in given), float)
    return pd.Series(values, cells.index, name=cells.name)


def _fits(cells: pd.Series) -> dict[str, np.ndarray]:
    return {mark: cells.str.fullmatch(form).to_numpy(bool) for mark, form in _NUMBER.items()}


def _without_footnotes(cells: pd.Series, note: Note) -> pd.Series:
    """Weather services mark an estimate or another instrument, as in 18.1* and 190.1#."""
    if not (marked := cells.str.contains(_FOOTNOTE).to_numpy(bool)).any():
        return cells
    note(f"{place(cells, marked)}. {marked.sum():,} such number(s) are read without their mark.")
    return cells.str.replace(_FOOTNOTE, "", regex=True)


def _without_signs(cells: pd.Series, note: Note) -> tuple[pd.Series, str]:
    signs = np.array([sys.intern(_unmarked(cell)[1]) for cell in cells], object)
    if not (sign := next(filter(None, signs), "")):
        return cells, ""
    # Beside 5%, a bare 0.05 may be the same or a hundredth of it.
    bare = (signs == "") & (sign == "%") & _fits(cells)["."]
    if (other := ((signs != sign) & (signs != "")) | bare).any():
        raise ValueError(
            f"{place(cells, other)}, but other cells are in {sign}. Give the column one unit."
        )
    note(f"The numbers in {cells.name!r} are read without their sign {sign}.")
    return cells.map(lambda cell: _unmarked(cell)[0]).astype(object), sign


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
