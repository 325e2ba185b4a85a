"""From the bytes of a text file to a grid of strings."""

import csv
import io
import re

import pandas as pd

from jaxkf.app.disk import decode
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Dialect, Note, check_cells
from jaxkf.app.tables.names import suggests_time
from jaxkf.app.tables.values import is_value

_DELIMITERS = "\t;,|"
# A lone # before a delimiter is the name of a row counter, and #N/A and #1 are data.
_MARK = re.compile(r' *"?(?:#+(?![#\d]|N/A|"?[,;\t|]\w)|%+(?= |$)|//+|!+) *')
_PROSE = re.compile(r"(?i)\b(the|of|by|is|are|was|were|and|this|these|from|for|with)\b|[.:]$|: ")


def read_text(content: bytes, dialect: Dialect, note: Note) -> tuple[pd.DataFrame, str]:
    try:
        text, encoding = decode(content, dialect.encoding)
    except LookupError:
        raise ValueError(
            f"--encoding {dialect.encoding} is unknown. Try cp1250 or utf-8."
        ) from None
    except ValueError as error:
        raise ValueError(f"{error} Another encoding can be named with --encoding.") from None
    if not (dialect.encoding or encoding.startswith("utf")):
        note(f"The file is not UTF-8, so it is read as {encoding}. Name another with --encoding.")
    if not text.strip():
        raise ValueError("It is empty.")
    # Markets write names such as <DATE>, but no closing tags.
    is_markup = re.match(r"\s*<[?!a-zA-Z][^,;\t]*?>\s*<", text) and re.search("<[/?!]|/>", text)
    if is_markup or re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
        raise ValueError(
            "It is a web page, XML or JSON, not a table. Save it as CSV, .xlsx, Parquet or GPX."
        )
    delimiter = dialect.delimiter
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    comments = _leading_comments(text)
    text = text[sum(len(line) + 1 for line in comments) :]
    if not text.strip():
        raise ValueError("It has comments, but no rows of data.")
    sample = text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    delimiter = delimiter or _detect_delimiter(sample)
    kept = _headings(comments, sample, delimiter, dialect.header_row)
    if skipped := sum(
        bool(old.strip()) and not new for old, new in zip(comments, kept, strict=True)
    ):
        note(f"{skipped} line(s) of comments at the top are skipped.")
    content = "\n".join([*kept, text]).encode()
    width = max(len(row) for row in _split([*kept, *sample], delimiter))
    check_cells(content.count(b"\n"), width)
    del text
    try:
        rows = pd.read_csv(
            io.BytesIO(content),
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


def _leading_comments(text: str) -> list[str]:
    """The lines up to the first that is neither empty nor a comment."""
    lines, start = [], 0
    while (end := text.find("\n", start)) >= 0:
        if (line := text[start:end]).strip() and not _MARK.match(line):
            break
        lines.append(line)
        start = end + 1
    return lines


def _headings(comments: list[str], data: list[str], delimiter: str, row: int | None) -> list[str]:
    """The comments made empty, but for the last ones if they have a name for each column."""
    lines = [_MARK.sub("", line, 1) if line[:1] != '"' else line for line in comments]
    if row is not None:
        return [line if number == row else "" for number, line in enumerate(lines, 1)]
    rows = [cells for cells in _split(data, delimiter) if any(cells)]
    kept = [""] * len(lines)
    if not rows or not any(is_value(c.strip()) or c.startswith(("[", "(")) for c in rows[0]):
        return kept
    for k in reversed([k for k, line in enumerate(lines) if re.search(r"\w", line)][-3:]):
        (cells,) = _split([lines[k]], delimiter)
        if len(cells) != len(rows[0]) or _is_prose(lines[k], cells, delimiter):
            break
        kept[k] = re.sub(r",(?= )", "", lines[k]) if delimiter == " " else lines[k]
    return kept


def _is_prose(line: str, cells: list[str], delimiter: str) -> bool:
    """Whether a comment is a sentence or a title, though it has as many cells as the data."""
    is_timed = any(map(suggests_time, cells))
    if line.count('"') % 2 or (_PROSE.search(line) and (delimiter == " " or not is_timed)):
        return True
    if is_timed or len(cells) == 1:
        return False
    if delimiter == " ":
        return (
            re.fullmatch(r"[A-Z][a-z-]+( [A-Za-z-]+)* [a-z-]{3,}( [A-Za-z-]+)*", line) is not None
        )
    return all(re.fullmatch(r"[A-Za-z-]+( [A-Za-z-]+)+", cell.strip()) for cell in cells)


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
