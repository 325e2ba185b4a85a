"""The rows below a header, whose columns are read by name."""

import dataclasses
import difflib
import functools
import itertools

import numpy as np
import pandas as pd

from jaxkf.app.tables.dialect import SAMPLE_ROWS, Dialect, Doubt, Note
from jaxkf.app.tables.names import folded, listed
from jaxkf.app.tables.numbers import (
    declared_codes,
    evident_marks,
    is_meant_as_number,
    is_missing,
    means_missing,
    parse_numbers,
    place,
    sentinels,
)
from jaxkf.app.tables.positions import is_coordinate, signed
from jaxkf.app.tables.values import looks_like_time


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows below the header, by row number. Columns are taken by position. They are text,
    unless the file says that they are numbers, dates or durations."""

    rows: pd.DataFrame
    names: list[str]
    empty_rows: list[int]
    """The empty rows between those of `rows`."""
    delimiter: str | None
    dialect: Dialect
    note: Note

    @functools.cached_property
    def silent(self) -> "Table":
        """The table without its notes, for a first look."""
        return dataclasses.replace(self, note=lambda _: None)

    @functools.cached_property
    def sample(self) -> "Table":
        """The first rows, by which the roles of the columns are judged."""
        rows = self.rows.head(SAMPLE_ROWS)
        is_given = ~rows.apply(is_missing, dialect=self.dialect).all(axis=1).to_numpy()
        return dataclasses.replace(self.silent, rows=rows[is_given] if any(is_given) else rows)

    @functools.cached_property
    def handles(self) -> list[str]:
        """The names, with `column1` and so on where several columns have none."""
        is_needed = self.names.count("") > 1
        return [name or f"column{k + 1}" * is_needed for k, name in enumerate(self.names)]

    def find(self, name: str) -> int:
        """The position of a column, whatever the letter case and the spaces in its name."""
        found = [k for k, own in enumerate(self.handles) if own == name.strip()]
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

    def spelt(self, names: str) -> list[str]:
        """`a,b` stands for two columns, unless one has that very name."""
        if folded(names) in map(folded, self.names):
            return [names]
        return [name for name in names.split(",") if name.strip()]

    def values(self, column: int) -> pd.Series:
        return self.rows.iloc[:, column].rename(self.names[column])

    def text(self, column: int) -> pd.Series:
        """A typed column is spelt out for labels, and for numbers such as 202401 that are dates."""
        if (cells := self.values(column)).dtype.kind == "O":
            return cells
        spelt = cells.astype(str).str.removesuffix(".0").str.removeprefix("0 days ")
        return spelt.astype(object).where(cells.notna(), "")

    def with_column(self, column: int, cells: np.ndarray | pd.Series) -> "Table":
        rows = self.rows.copy()
        rows.isetitem(column, cells)
        return dataclasses.replace(self, rows=rows)

    def kind(self, column: int) -> str:
        """What a column holds, judged by its first entries: numbers, dates, text or nothing."""
        if (kind := self.values(column).dtype.kind) != "O" and self.values(column).notna().any():
            return "dates" if kind in "Mm" else "numbers"
        declared = self.dialect.missing_words
        given = (cell for cell in self.text(column) if not means_missing(cell, declared))
        if is_coordinate(self.names[column]):
            given = (signed(cell) for cell in given)
        if not (cells := list(itertools.islice(given, SAMPLE_ROWS))):
            return "nothing"
        for kind, test in (("numbers", is_meant_as_number), ("dates", looks_like_time)):
            if 2 * sum(map(test, cells)) >= len(cells):
                return kind
        return "text"

    def numbers(self, column: int) -> pd.Series:
        if (values := self.values(column)).dtype.kind not in "iuf":
            cells = self.text(column)
            cells = cells.map(signed).astype(object) if is_coordinate(cells.name) else cells
            values = parse_numbers(cells, self.dialect, self._marks, self.delimiter, self.note)
        values = values.astype(float).mask(values.isin(declared_codes(self.dialect)))
        if (is_infinite := np.isinf(values)).any():
            raise ValueError(
                f"{place(self.text(column), is_infinite)}, which is too large for a number."
            )
        for code in sentinels(values.to_numpy()):
            self.note(
                Doubt(
                    f"{values.name!r} holds {code:.15g}, which is read as a number. If it means no "
                    f"reading, pass --missing={code:.15g}."
                )
            )
        return values

    def without_blank_rows(self, time: int) -> "Table":
        """Leave out the rows that have no time and nothing else either, such as `-,-`."""
        untimed = self.rows[is_missing(self.values(time), self.dialect)]
        blank = [
            k
            for k, *row in untimed.itertuples()
            if is_missing(pd.Series(row, dtype=object), self.dialect).all()
        ]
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
        return evident_marks(self.rows.head(SAMPLE_ROWS).select_dtypes(object).to_numpy().ravel())
