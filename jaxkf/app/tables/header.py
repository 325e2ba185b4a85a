"""Find the header among the cells, and give each column its name."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxkf.app.tables.cells import Cells, read_cells
from jaxkf.app.tables.dates import is_date
from jaxkf.app.tables.daytimes import looks_like_clock
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Dialect, Doubt, Note
from jaxkf.app.tables.names import folded, means_time, suggests_time
from jaxkf.app.tables.numbers import means_missing
from jaxkf.app.tables.remarks import doubt_a_total, without_remarks
from jaxkf.app.tables.table import Table
from jaxkf.app.tables.values import is_value
from jaxkf.app.tables.wide import numbered_columns, time_columns
from jaxkf.app.tables.workbooks import typed

_BRACKETS = re.compile(r"[\[(].*[\])]")
_UNIT = re.compile(
    r"[kcm]?[mgsVAW]|h?Pa|deg\w*|[%\xb0].*|\w{1,4}/\w{1,4}[\xb2\xb3]?|UTC|Ticker|Units?"
)


def read_table(content: bytes, dialect: Dialect, note: Note, wanted: Sequence[str] = ()) -> Table:
    """`wanted` has names that the header is expected to hold, which help to find it."""
    cells = read_cells(content, dialect, note)
    is_given = cells.rows.notna() & (cells.rows != "")
    rows = cells.rows[is_given.any(axis=1)]
    empty = cells.rows.index.difference(rows.index)
    rows = rows.iloc[: max(len(rows) - dialect.skip_footer, 0)]
    if rows.empty:
        raise ValueError(
            "It has no rows of data." + " Check --skip-footer." * bool(dialect.skip_footer)
        )

    def table(body: pd.DataFrame, names: list[str]) -> Table:
        between = empty[(body.index[0] < empty) & (empty < body.index[-1])].tolist()
        return Table(body, names, between, cells.delimiter, dialect, note)

    if cells.names is not None:
        return table(rows, cells.names)
    rows = rows.loc[:, (rows != "").any()]
    number = _find_header(rows.head(SAMPLE_ROWS), wanted, dialect, cells)
    if number not in (0, *rows.index[: np.searchsorted(rows.index, number) + 1][-1:]):
        raise ValueError(f"Row {number} is empty, so it is not the header. Check --header-row.")
    header = rows.loc[number] if number else pd.Series("", rows.columns)
    body, below = without_remarks(rows.loc[number + 1 :], number, note)
    if body.empty:
        raise ValueError("It has no rows of data below its header.")
    above = rows.loc[: number - 1]
    if number and cells.delimiter == " ":
        body = _with_whole_times(header, body)
    if number:
        header, above = _whole_header(header, above, below, (body.head(SAMPLE_ROWS) != "").any())
    if number and cells.delimiter is not None and _beyond(header, body).any(axis=None):
        if dialect.decimal == "," and dialect.delimiter is None and (header != "").sum() == 1:
            return read_table(content, dataclasses.replace(dialect, delimiter=";"), note, wanted)
        raise ValueError(_describe_overflow(header, body))
    if len(above):
        note(f"The header is row {number}; {len(above)} row(s) of text above it are skipped.")
    if not number:
        note("It has no header, so its columns are called column1, column2 and so on.")
    if not number and dialect.header_row is None:
        _doubt_the_first_row(body, note)
    doubt_a_total(body, note)
    used = (header != "") | (body != "").any()
    names = [" ".join(name.removeprefix("# ").split()) for name in header[used]]
    names = names if number else [f"column{k + 1}" for k in range(len(names))]
    body = body.loc[:, used]
    body = body if cells.values is None else body.apply(typed, args=(cells.values, dialect))
    return table(body, names)


def _find_header(rows: pd.DataFrame, wanted: Sequence[str], dialect: Dialect, cells: Cells) -> int:
    """The row above the data that has most words over the columns of values, or 0 for none."""
    if dialect.header_row is not None:
        return dialect.header_row
    if _signs_of_default_names(rows) == 2:
        return rows.index[0]
    if number := _row_of_times(rows):
        return number
    # Judging every cell of a panel with thousands of columns would take minutes.
    rows = rows.iloc[:, :200]
    values = rows.map(is_value).astype(bool)
    words = ~values & ~rows.map(means_missing, declared=dialect.missing_words).astype(bool)
    words |= (rows == "MM").where(~values.any(axis=1), False, axis=0)  # among words, the month
    later = slice(len(rows) // 2, None)
    numeric = values.iloc[later].sum() >= np.maximum(words.iloc[later].sum(), 1)
    if not numeric.any():
        return rows.index[0]
    scores = words.loc[:, numeric].sum(axis=1)
    # Lines such as "Station, 12" also hold values, but fewer than the rows of data do.
    counts = values.sum(axis=1)
    filled = (~words & (rows != "")).sum(axis=1).where(counts > 0, 0)
    data = (scores == 0) & (filled >= max(counts.iloc[later].median(), 1))
    begun = data & data.shift(-1, fill_value=True) & data.shift(-2, fill_value=True)
    above = rows.loc[: begun.idxmax() - 1] if begun.any() else rows
    names = {folded(name) for name in wanted}

    def rank(number: int) -> tuple:
        row = [cell for cell in rows.loc[number] if cell]
        named = len(names & {folded(cell.removeprefix("# ")) for cell in row})
        bracketed = any(map(_BRACKETS.fullmatch, row))
        timed = (any(map(suggests_time, row)) + any(map(means_time, row))) * (not counts[number])
        units = sum(_UNIT.fullmatch(cell) is not None for cell in row)
        early = not data.loc[:number].any()
        # A row that names every column but the first leaves that one to an index.
        corner = not rows.loc[number].iloc[0] and words.loc[number].sum() == rows.shape[1] - 1 > 1
        clues = (
            scores[number] + corner,
            timed,
            len(set(row)) + corner,
            -counts[number],
            early,
            -units,
        )
        return named, not bracketed, *clues, number

    best = max(above.index, key=rank, default=0)
    if not best or not (scores[best] or rank(best)[0] or not counts[best]):
        return 0
    # Spaces split a sentence into more cells than the data have columns.
    is_prose = cells.delimiter == " " and rows.loc[best, (rows.iloc[later] == "").all()].any()
    return 0 if is_prose and not (rank(best)[0] or suggests_time(rows.loc[best].iloc[0])) else best


def _row_of_times(rows: pd.DataFrame) -> int:
    """The header of a wide panel, whose years or dates would pass for data."""
    widths = (rows != "").sum(axis=1)
    for at, number in enumerate(rows.index[:-1][:50]):
        row = rows.loc[number].tolist()
        is_widest = (widths.iloc[:at] < widths[number]).all()
        if is_widest and (times := time_columns(row) or numbered_columns(row, prefix="")):
            is_labelled = not any(map(is_value, row[: min(times)]))
            return number if is_labelled and not time_columns(rows.iloc[at + 1].tolist()) else 0
        if sum(map(is_value, row)) >= 3:
            break
    return 0


def _signs_of_default_names(rows: pd.DataFrame) -> int:
    """Whether the first row is the 0, 1, 2 that pandas writes for names: no, maybe or surely."""
    first, *others = rows.to_numpy().tolist()
    names = first if first[0] else first[1:]
    if not others or names != [str(k) for k in range(len(names))]:
        return 0
    if not first[0]:  # the place of the index's name
        return 2
    return (len(names) > 2) + (not any(cell.isdigit() for row in others for cell in row))


def _doubt_the_first_row(body: pd.DataFrame, note: Note) -> None:
    if _signs_of_default_names(body.head(SAMPLE_ROWS)):
        doubt = f"Row {body.index[0]} is read as data, though it may number the columns from 0."
        note(Doubt(f"{doubt} If it is a header, pass --header-row {body.index[0]}."))


def _with_whole_times(header: pd.Series, body: pd.DataFrame) -> pd.DataFrame:
    """Rejoin a date and a clock time that have one name, but were split at their space."""
    first = body.iloc[0].tolist()
    if sum(map(bool, first)) != (header != "").sum() + 1:
        return body
    for k in range(len(first) - 1):
        if is_date(first[k]) and looks_like_clock(first[k + 1]):
            cells = body.to_numpy(object, copy=True)
            cells[:, k] += " " + cells[:, k + 1]
            cells[:, k + 1 : -1], cells[:, -1] = cells[:, k + 2 :], ""
            return pd.DataFrame(cells, body.index, body.columns, object)
    return body


def _whole_header(
    header: pd.Series, above: pd.DataFrame, below: pd.DataFrame, used: pd.Series
) -> tuple[pd.Series, pd.DataFrame]:
    """The names, completed from the header's other rows, and the rows above that are no part."""
    header = header.copy()
    # pandas puts the name of the index in a row of its own, below those of the columns.
    is_index = len(below) and not below.iloc[-1, 1:].any()
    if is_index and (suggests_time(below.iloc[-1, 0]) or not header.iloc[0]):
        header.iloc[0], below = below.iloc[-1, 0], below.iloc[:-1]
    touches = len(above) and above.index[-1] == header.name - 1 and above.iloc[-1, 1:].any()
    others = [(above.iloc[-1], True)] if touches else []
    for row, is_above in [*others, *((row, False) for _, row in below.iterrows())]:
        unnamed = used & (header == "") & (row != "") & ~row.map(is_value).astype(bool)
        repeated = used & (header != "") & header.duplicated(keep=False)
        # A merged cell names the columns to its right too.
        spread = row.iloc[np.maximum.accumulate(np.arange(len(row)) * (row != ""))].to_numpy()
        merged = used & (header == "") & (row != "") & (not is_above) & (header.cumsum() != "")
        if merged.any() and not any(map(_BRACKETS.fullmatch, row)):
            last = np.maximum.accumulate(np.arange(len(row)) * (header != ""))
            header[merged] = header.iloc[last].to_numpy()[merged]
            repeated = used & (header != "") & header.duplicated(keep=False)
        joined = (spread + " " + header if is_above else header + " " + spread).str.strip()
        if joined[repeated].nunique() > header[repeated].nunique():
            header[repeated], above = joined[repeated], above.iloc[: len(above) - is_above]
        header[unnamed & (header == "")] = row
    return header, above


def _beyond(header: pd.Series, body: pd.DataFrame) -> pd.DataFrame:
    """In a text file, a cell beyond the header shows that its row was split in the wrong places."""
    last = np.flatnonzero(header != "")[-1]
    return body.iloc[:, last + 1 :] != ""


def _describe_overflow(header: pd.Series, body: pd.DataFrame) -> str:
    row = _beyond(header, body).any(axis=1).idxmax()
    remedy = "Name every column, quote cells that hold the delimiter, or check --delimiter."
    if (header != "").sum() == 1:
        remedy = "For one column with decimal commas pass --decimal comma; otherwise name each."
    return f"Row {row} has more cells than the header in row {header.name}. {remedy}"
