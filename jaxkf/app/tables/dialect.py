"""The limits of a table, and what a user can say about one where the file leaves doubt."""

import dataclasses
from collections.abc import Callable

SAMPLE_ROWS = 500
"""How many rows are looked at to find the delimiter, the header and what each column holds."""
_MOST_COLUMNS = 16_384
_MOST_CELLS = 50_000_000

Note = Callable[[str], object]
"""Receives a sentence on everything that was assumed, skipped or filled in."""


class Doubt(str):
    """A note on something that may make the result wrong, so that `--quiet` does not hide it."""


@dataclasses.dataclass(frozen=True)
class Dialect:
    """Each field is the command's flag of the same name. None leaves it to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    header_row: int | None = None
    skip_footer: int = 0
    empty_rows: str | None = None
    repeats: str | None = None
    hold_inputs: bool = False

    @property
    def missing_words(self) -> set[str]:
        return {word.strip().lower() for word in self.missing}


def check_cells(rows: int, columns: int) -> None:
    if columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise ValueError(
            f"It is beyond the limit of {_MOST_COLUMNS:,} columns or {_MOST_CELLS:,} cells. Split "
            "it, or work on arrays from Python."
        )
