"""From an .xlsx workbook to a grid of strings.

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
from jaxkf.app.tables.dialect import SAMPLE_ROWS, check_cells
from jaxkf.app.tables.numbers import looks_like_number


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
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which play no part here
            yield
    except Exception as error:  # openpyxl has no error type of its own
        raise ValueError(
            f"It is damaged, or not an .xlsx workbook ({error}). Save it as .xlsx or as CSV."
        ) from None


def _rows(sheet: Any) -> Iterator[list[str]]:
    with _reading():
        # Some programs record a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        for row in sheet.iter_rows(values_only=True):
            yield [_as_text(cell) for cell in row]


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
    return any(sum(map(looks_like_number, column)) > 1 for column in columns)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):
        # A fourth decimal keeps 1.125 from being taken for thousands.
        return re.sub(r"^-?\d{1,3}\.\d{3}$", r"\g<0>0", repr(cell))
    return "" if cell is None else str(cell)
