"""From an .xlsx workbook to a grid of values, and their types.

`pandas.read_excel` turns `#N/A` and `#DIV/0!` alike into NaN, so its engine is used directly.
"""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxkf.app.disk import check_size
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Dialect, check_cells
from jaxkf.app.tables.numbers import is_missing, looks_like_number

_CONVERSIONS = dict.fromkeys(("integer", "floating", "mixed-integer-float"), pd.to_numeric)
_CONVERSIONS |= {"datetime": pd.to_datetime, "timedelta": pd.to_timedelta}


def read_sheet(content: bytes, name: str | None) -> pd.DataFrame:
    import openpyxl

    with _reading(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_size(unpacked, "The unpacked workbook")
    with _reading():
        sheets = openpyxl.load_workbook(io.BytesIO(content), True, data_only=True).worksheets
    rows, width = [], 0
    for row in _rows(_choose(sheets, name)):
        rows.append(row)
        check_cells(len(rows), width := max(width, len(row)))
    rows = [row + (None,) * (width - len(row)) for row in rows]
    return pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object)


def typed(cells: pd.Series, values: pd.DataFrame, dialect: Dialect) -> pd.Series:
    """The values of a column, if those that are not missing have one type, or else its text."""
    own = values.loc[cells.index, cells.name].where(~is_missing(cells, dialect), None)
    kind = pd.api.types.infer_dtype(own)
    return _CONVERSIONS[kind](own) if kind in _CONVERSIONS else cells


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which play no part here
            yield
    except Exception as error:  # openpyxl has no error type of its own
        raise ValueError(
            f"It is damaged, or not an .xlsx workbook ({error}). Save it as .xlsx or as CSV."
        ) from None


def _rows(sheet: Any) -> Iterator[tuple]:
    with _reading():
        # Some programs record a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        yield from map(tuple, sheet.iter_rows(values_only=True))


def _choose(sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        found = [s for s in sheets if s.title.strip().casefold() == name.strip().casefold()]
    else:
        found = [sheet for sheet in sheets if _has_numbers(sheet)] or sheets[:1]
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise ValueError(f"It has the sheets {titles}. Pick one with --sheet.")
    return found[0]


def _has_numbers(sheet: Any) -> bool:
    """A cover sheet or a page of notes has no column of numbers."""
    with contextlib.closing(_rows(sheet)) as rows:  # type: ignore[type-var]
        columns = itertools.zip_longest(*itertools.islice(rows, SAMPLE_ROWS), fillvalue="")
    return any(sum(looks_like_number(as_text(cell)) for cell in column) > 1 for column in columns)


def as_text(cell: Any) -> str:
    """By which the header is found, and a column of several types is read."""
    if isinstance(cell, datetime.timedelta):
        return str(abs(cell))
    if isinstance(cell, float):
        # A fourth decimal keeps 1.125 from being taken for thousands.
        return re.sub(r"^-?\d{1,3}\.\d{3}$", r"\g<0>0", repr(cell))
    return "" if cell is None else str(cell)
