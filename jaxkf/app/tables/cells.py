"""From the bytes of a file, whatever its format, to a grid of strings."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxkf.app.tables.dialect import Dialect, Note
from jaxkf.app.tables.gpx import read_gpx
from jaxkf.app.tables.packed import unpacked
from jaxkf.app.tables.parquet import read_parquet
from jaxkf.app.tables.text import read_text
from jaxkf.app.tables.values import is_value
from jaxkf.app.tables.workbooks import read_sheet

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GPX = re.compile(rb"\W*<(?:[?!].*<)?gpx[\s>]", re.DOTALL)


class Cells(NamedTuple):
    rows: pd.DataFrame
    """Trimmed strings. The index counts rows from one, as a spreadsheet does."""
    delimiter: str | None
    has_names: bool = False
    """Whether the format itself says that the first row is the header."""
    zone: str | None = None
    """The time zone, if the format names one."""


def read_cells(content: bytes, dialect: Dialect, note: Note) -> Cells:
    content = unpacked(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    if content.startswith(b"PK\x03\x04"):
        cells = Cells(read_sheet(content, dialect.sheet), None)
    elif content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        rows, zone = read_parquet(content, note)
        cells = Cells(rows, ",", True, zone)
    elif _GPX.match(content[:4096].replace(b"\0", b"")):
        cells = Cells(read_gpx(content, note), ",", True)
    else:
        cells = Cells(*read_text(content, dialect, note))
    grid = np.frompyfunc(_trimmed, 1, 1)(cells.rows.to_numpy(object))
    if not (grid != "").any():
        raise ValueError("It is empty.")
    return cells._replace(rows=pd.DataFrame(grid, pd.RangeIndex(1, len(grid) + 1), dtype=object))


def _trimmed(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = unicodedata.normalize("NFC", cell).strip().strip("\u200b\u200e\u200f")
    return narrow if is_value(narrow := cell.translate(_FULL_WIDTH)) else cell
