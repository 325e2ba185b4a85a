"""Find the header among the cells, and read columns by name."""

import dataclasses
import difflib
import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxkf.app.tables.cells import Cells, is_value, read_cells
from jaxkf.app.tables.dates import looks_like_date, parse_dates
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Dialect, Note
from jaxkf.app.tables.numbers import (
    MISSING,
    evident_marks,
    is_missing,
    looks_like_number,
    parse_numbers,
    place,
)

_SENTINELS = (-999, -9999, -99999, -999.9, -999.99, -99.99)
_SERIAL_DATE = r"[1-6]\d{4}(?:[.,]\d+)?"
_UNITS = re.compile(r"[\[(].*[\])]")


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows below the header as text, by row number. Columns are taken by position."""

    rows: pd.DataFrame
    names: list[str]
    empty_rows: list[int]
    """The empty rows between those of `rows`."""
    delimiter: str | None
    dialect: Dialect
    note: Note

    def find(self, name: str) -> int:
        """The position of a column, whatever the letter case and the spaces in its name."""
        found = [k for k, own in enumerate(self.names) if own == name.strip()]
        found = found or [k for k, own in enumerate(self.names) if folded(own) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}. Rename one.")
        if not found:
            known = {folded(own): own for own in self.names}
            hint = "See --header-row and --encoding."
            if name.isascii() and (close := difflib.get_close_matches(folded(name), known, n=1)):
                hint = f"Did you mean {known[close[0]]!r}?"
            raise ValueError(f"It has no column {name!r}, only {listed(self.names)}. {hint}")
        return found[0]

    def text(self, column: int) -> pd.Series:
        return self.rows.iloc[:, column].rename(self.names[column])

    def kind(self, column: int) -> str:
        """What a column holds, judged by its first entries: numbers, dates, text or nothing."""
        cells = self.text(column)
        cells = cells[~is_missing(cells, self.dialect)].head(SAMPLE_ROWS)
        if cells.empty:
            return "nothing"
        for kind, test in (("numbers", looks_like_number), ("dates", looks_like_date)):
            if 2 * sum(map(test, cells)) >= len(cells):
                return kind
        return "text"

    def numbers(self, column: int) -> pd.Series:
        values = parse_numbers(self.text(column), self.dialect, self._marks, self.delimiter)
        if (lowest := values.min()) in _SENTINELS:
            self.note(
                f"{values.name!r} holds {lowest:g}, which is read as a number. If it means no "
                f"reading, pass --missing={lowest:g}."
            )
        return values

    def times(self, column: int) -> pd.Series:
        """Whole numbers, floats, dates or durations."""
        cells = self.filled(column, "time")
        if "date" in folded(self.names[column]) and cells.str.fullmatch(_SERIAL_DATE).all():
            self.note(f"{cells.name!r} seems to hold spreadsheet day numbers. They stay numbers.")
        if self.kind(column) != "numbers":
            return parse_dates(cells, self.dialect.date_order, self.note)
        if not cells.str.fullmatch(r"-?[0-9]{1,18}|[1-8][0-9]{18}").all():
            values = self.numbers(column)
            whole = (values == values.round()).all() and values.abs().max() < 2**53
            return values.astype(np.int64) if whole else values
        if all(map(looks_like_date, cells)):
            self.note(f"{cells.name!r} is read as dates, with the year first.")
            return parse_dates(cells, None, self.note)
        return cells.astype(np.int64)

    def without_blank_rows(self, time: int) -> "Table":
        """Leave out the rows that have no time and nothing else either, such as `-,-`."""
        untimed = self.rows[is_missing(self.text(time), self.dialect)]
        blank = [k for k, row in untimed.iterrows() if is_missing(row, self.dialect).all()]
        if len(blank) in (0, len(self.rows)):
            return self
        self.note(f"{len(blank)} row(s) without time or value are skipped, first row {blank[0]}.")
        return dataclasses.replace(self, rows=self.rows.drop(blank))

    def filled(self, column: int, role: str) -> pd.Series:
        """A column that every row needs. A label may well be NA, but a time may not."""
        cells = self.text(column)
        if (blank := is_missing(cells, self.dialect) if role == "time" else cells == "").any():
            raise ValueError(
                f"{place(cells, blank)}, but every row needs a {role}. Fill it in, delete the row, "
                "or cut off closing remarks with --skip-footer."
            )
        return cells

    @functools.cached_property
    def _marks(self) -> set[str]:
        return evident_marks(self.rows.head(SAMPLE_ROWS).to_numpy().ravel())


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(repr, names[:most])) + f" and {len(names) - most} more" * (
        len(names) > most
    )


def read_table(content: bytes, dialect: Dialect, note: Note, wanted: Sequence[str] = ()) -> Table:
    """`wanted` has names that the header is expected to hold, which help to find it."""
    cells = read_cells(content, dialect, note)
    rows = cells.rows[(cells.rows != "").any(axis=1)]
    rows = rows.iloc[: max(len(rows) - dialect.skip_footer, 0)]
    rows = rows.loc[:, (rows != "").any()]
    if rows.empty:
        raise ValueError("No rows are left. Check --skip-footer.")
    number = _find_header(rows.head(SAMPLE_ROWS), wanted, dialect)
    if number not in (0, *rows.index[: np.searchsorted(rows.index, number) + 1][-1:]):
        raise ValueError(f"Row {number} is empty, so it is not the header. Check --header-row.")
    header = rows.loc[number] if number else pd.Series("", rows.columns)
    body = _without_remarks(rows.loc[number + 1 :], note)
    if body.empty:
        raise ValueError("It has no rows of data below its header.")
    if number and _overflows(header, body, cells):
        if dialect.decimal == "," and dialect.delimiter is None and (header != "").sum() == 1:
            return read_table(content, dataclasses.replace(dialect, delimiter=";"), note, wanted)
        raise ValueError(_describe_overflow(header, body))
    if above := int((rows.index < number).sum()):
        note(f"The header is row {number}; {above} row(s) of text above it are skipped.")
    if not number:
        note("It has no header, so its columns are called column1, column2 and so on.")
    used = (header != "") | (body != "").any()
    names = [" ".join(name.removeprefix("# ").split()) for name in header[used]]
    names = names if number else [f"column{k + 1}" for k in range(len(names))]
    empty = cells.rows.loc[body.index[0] : body.index[-1]].index.difference(rows.index)
    return Table(body.loc[:, used], names, empty.tolist(), cells.delimiter, dialect, note)


def _find_header(rows: pd.DataFrame, wanted: Sequence[str], dialect: Dialect) -> int:
    """The row above the data that has most words over the columns of values, or 0 for none."""
    if dialect.header_row is not None:
        return dialect.header_row
    values = rows.map(is_value).astype(bool)
    missing = MISSING | {word.lower() for word in dialect.missing}
    words = ~values & ~rows.map(lambda cell: cell.lower() in missing).astype(bool)
    later = slice(len(rows) // 2, None)
    numeric = values.iloc[later].sum() >= np.maximum(words.iloc[later].sum(), 1)
    if not numeric.any():
        return rows.index[0]
    scores = words.loc[:, numeric].sum(axis=1)
    # Lines such as "Station, 12" also hold values, but fewer than the rows of data do.
    counts = values.sum(axis=1)
    data = (scores == 0) & (counts >= max(counts.iloc[later].median(), 1))
    begun = data & data.shift(-1, fill_value=True) & data.shift(-2, fill_value=True)
    above = rows.loc[: begun.idxmax() - 1] if begun.any() else rows
    names = {folded(name) for name in wanted}

    def rank(number: int) -> tuple:
        row = [cell for cell in rows.loc[number] if cell]
        named = len(names & {folded(cell.removeprefix("# ")) for cell in row})
        units = any(map(_UNITS.fullmatch, row))
        early = not data.loc[:number].any()
        return named, not units, scores[number], len(row), -counts[number], early, number

    best = max(above.index, key=rank, default=0)
    return best if best and (scores[best] or rank(best)[0] or not counts[best]) else 0


def _without_remarks(body: pd.DataFrame, note: Note) -> pd.DataFrame:
    """Leave out comments, and a row of units directly below the header."""
    marked = body[body.iloc[:, 0].str.startswith(("#", "```"))] if len(body) else body
    remarks = [k for k, *row in marked.itertuples() if _is_comment(row)]
    if min(body.shape) > 1 and _is_wordy(body.iloc[0][body.iloc[1].map(is_value).astype(bool)]):
        remarks = sorted({body.index[0], *remarks})
    if remarks:
        note(f"{len(remarks)} row(s) of units or comments are skipped, first row {remarks[0]}.")
    return body.drop(remarks)


def _is_comment(row: Sequence[str]) -> bool:
    return re.match(r"#+(?: +[^\W\d]|$|\w+ )|```$", row[0]) is not None


def _is_wordy(row: Sequence[str]) -> bool:
    words = [cell for cell in row if cell.lower() not in MISSING]
    begins_with_digit = any(re.match(r"[-+<>]?[\d.,]*\d(?!/[a-z])", cell) for cell in words)
    return bool(words) and not begins_with_digit and not any(map(is_value, words))


def _beyond(header: pd.Series, body: pd.DataFrame) -> pd.DataFrame:
    last = np.flatnonzero(header != "")[-1]
    return body.iloc[:, last + 1 :] != ""


def _overflows(header: pd.Series, body: pd.DataFrame, cells: Cells) -> bool:
    """In a text file, a cell beyond the header shows that its row was split in the wrong places."""
    return cells.delimiter is not None and bool(_beyond(header, body).any(axis=None))


def _describe_overflow(header: pd.Series, body: pd.DataFrame) -> str:
    row = _beyond(header, body).any(axis=1).idxmax()
    remedy = "Name every column, quote cells that hold the delimiter, or check --delimiter."
    if (header != "").sum() == 1:
        remedy = "For one column with decimal commas pass --decimal comma; otherwise name each."
    return f"Row {row} has more cells than the header in row {header.name}. {remedy}"
