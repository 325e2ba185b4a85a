"""From the bytes of a text file or a workbook to a grid of strings."""

import csv
import io
import re
import unicodedata
from typing import NamedTuple

import pandas as pd

from jaxkf.app.disk import decode
from jaxkf.app.tables.dates import looks_like_date
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Dialect, Note, check_cells
from jaxkf.app.tables.numbers import looks_like_number
from jaxkf.app.tables.workbooks import read_sheet

_DELIMITERS = "\t;,|"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Cells(NamedTuple):
    rows: pd.DataFrame
    """Trimmed strings. The index counts rows from one, as a spreadsheet does."""
    delimiter: str | None


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def read_cells(content: bytes, dialect: Dialect, note: Note) -> Cells:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter = read_sheet(content, dialect.sheet), None
    else:
        rows, delimiter = _from_text(content, dialect, note)
    rows = rows.map(_trimmed).astype(object)
    rows.index = pd.RangeIndex(1, len(rows) + 1)
    if not (rows != "").any(axis=None):
        raise ValueError("It is empty.")
    return Cells(rows, delimiter)


def _trimmed(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = unicodedata.normalize("NFC", cell).strip().strip("\u200b\u200e\u200f")
    return narrow if is_value(narrow := cell.translate(_FULL_WIDTH)) else cell


def _from_text(content: bytes, dialect: Dialect, note: Note) -> tuple[pd.DataFrame, str]:
    try:
        text, guessed = decode(content, dialect.encoding)
    except LookupError:
        raise ValueError(
            f"--encoding {dialect.encoding} is unknown. Try cp1250 or utf-8."
        ) from None
    except ValueError as error:
        raise ValueError(f"{error} Another encoding can be named with --encoding.") from None
    if guessed:
        note("The file is not UTF-8, so it is read as cp1252. Name another with --encoding.")
    if not text.strip():
        raise ValueError("It is empty.")
    delimiter = dialect.delimiter
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    sample = text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    delimiter = delimiter or _detect_delimiter(sample)
    width = max(len(row) for row in _split(sample, delimiter))
    check_cells(text.count("\n"), width)
    try:
        rows = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(_explain(str(error))) from None
    return rows.fillna(""), delimiter


def _explain(error: str) -> str:
    if found := re.search(r"EOF inside string starting at row (\d+)", error):
        return f"Row {int(found[1]) + 1} opens a quotation mark that is never closed."
    if found := re.search(r"in line (\d+), saw (\d+)", error):
        return f"Row {found[1]} has {found[2]} cells, more than the rows above it. Correct it."
    return f"It cannot be split into cells ({error.strip()}). Check --delimiter."


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(
            f"It cannot be split into cells ({error}). Look for an unclosed quotation mark."
        ) from None


def _detect_delimiter(sample: list[str]) -> str:
    """Of the marks that split most rows, the one that leaves most cells as numbers or dates."""
    lines = [line for line in sample if re.search(r"\d", line) and not line.startswith("# ")][-50:]
    shares: dict[str, float] = {}
    for delimiter in _DELIMITERS + " ":
        rows = _split(lines or sample, delimiter)
        if 2 * sum(len(row) > 1 for row in rows) >= len(rows) and not (delimiter == " " and shares):
            cells = [cell.strip() for row in rows for cell in row if cell.strip()]
            shares[delimiter] = sum(map(is_value, cells)) / max(len(cells), 1)
    return max(shares, key=shares.__getitem__, default=",")
