"""From the bytes of a file, whatever its format, to a grid of cells."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxkf.app.tables.dialect import Dialect, Note
from jaxkf.app.tables.packed import unpacked
from jaxkf.app.tables.parquet import read_parquet
from jaxkf.app.tables.text import read_text
from jaxkf.app.tables.tracks import SENTENCE, read_gpx, read_nmea
from jaxkf.app.tables.values import is_value
from jaxkf.app.tables.workbooks import as_text, read_sheet

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GPX = re.compile(rb"\W*<(?:[?!].*<)?gpx[\s>]", re.DOTALL)


class Cells(NamedTuple):
    rows: pd.DataFrame
    """Trimmed strings, by their row as a spreadsheet counts; or the typed columns of `names`."""
    delimiter: str | None = ","
    names: list[str] | None = None
    values: pd.DataFrame | None = None
    """What the strings of a workbook stand for."""


def read_cells(content: bytes, dialect: Dialect, note: Note) -> Cells:
    content = unpacked(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    is_plain = dialect.delimiter or dialect.header_row is not None
    if content.startswith(b"PK\x03\x04"):
        values = read_sheet(content, dialect.sheet)
        cells = Cells(values.map(as_text), None, values=values)
    elif content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        return _typed(read_parquet(content, note))
    elif _GPX.match(content[:4096].replace(b"\0", b"")):
        return _typed(read_gpx(content, note))
    elif not is_plain and len(SENTENCE.findall(content[:65536])) > 1:
        return _typed(read_nmea(content, note))
    else:
        cells = Cells(*read_text(content, dialect, note))
    grid = np.frompyfunc(_trimmed, 1, 1)(cells.rows.to_numpy(object))
    if not (grid != "").any():
        raise ValueError("It is empty.")
    return cells._replace(rows=pd.DataFrame(grid, pd.RangeIndex(1, len(grid) + 1), dtype=object))


def _typed(frame: pd.DataFrame) -> Cells:
    names = [" ".join(_trimmed(name).split()) for name in frame]
    rows = frame.set_axis(range(len(names)), axis=1).set_axis(range(2, len(frame) + 2))
    return Cells(rows, names=names)


def _trimmed(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = unicodedata.normalize("NFC", cell).strip().strip("\u200b\u200e\u200f")
    return narrow if is_value(narrow := cell.translate(_FULL_WIDTH)) else cell
