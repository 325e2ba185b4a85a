"""A table or a document as the bytes of CSV, a workbook, Parquet or JSON."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

_MOST_SHEET_ROWS = 2**20 - 1
_PIECE_CELLS = 2**16


def _pieces(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """A few rows at a time, since all of them as text would take several times the memory."""
    rows = max(_PIECE_CELLS // frame.shape[1], 1)
    return (frame.iloc[first : first + rows] for first in range(0, max(len(frame), 1), rows))


def _delimited(frame: pd.DataFrame, separator: str) -> bytes:
    frame = frame.rename(columns=_inert)
    texts = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]
    letters = set("".join(frame.columns))
    for piece in _pieces(frame):
        letters.update(*("".join(piece.iloc[:, k]) for k in texts))
    # A spreadsheet that expects semicolons or tabs must not find a cell of its own inside a name.
    quoting = csv.QUOTE_NONNUMERIC if letters & {";", "\t"} else csv.QUOTE_MINIMAL
    content = io.BytesIO()
    # Without the mark, Excel takes UTF-8 for the local code page.
    content.write(b"" if "".join(letters).isascii() else "".encode("utf-8-sig"))
    for number, piece in enumerate(map(pd.DataFrame.copy, _pieces(frame))):
        for k in texts:
            piece.isetitem(k, piece.iloc[:, k].map(_inert))
        text = piece.to_csv(
            None,
            sep=separator,
            header=not number,
            index=False,
            lineterminator="\n",
            quoting=quoting,
        )
        content.write(text.encode())
    return content.getvalue()


def _inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    formula = re.match(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]", text)
    return f"'{text}" if formula and not re.fullmatch(r"-[\d.:]+", text) else text


def _workbook(frame: pd.DataFrame) -> bytes:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) > _MOST_SHEET_ROWS:
        raise ValueError(f"{len(frame):,} rows do not fit a sheet. Write a .csv file.")
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        try:
            frame.to_excel(writer, sheet_name="jaxkf", index=False)
        except IllegalCharacterError:
            raise ValueError("A name holds a control character. Write a .csv file.") from None
        for row in writer.sheets["jaxkf"].iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
    return content.getvalue()


def _parquet(frame: pd.DataFrame) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    content = io.BytesIO()
    pq.write_table(pa.Table.from_pandas(_distinct(frame), preserve_index=False), content)
    return content.getvalue()


def _records(frame: pd.DataFrame) -> bytes:
    """A list with an object for each row. pandas' own writer would round the numbers."""
    content, names = io.BytesIO(), list(_distinct(frame))
    for piece in _pieces(frame):
        for row in zip(*(piece[name].tolist() for name in names), strict=True):
            record = {name: _finite(cell) for name, cell in zip(names, row, strict=True)}
            content.write(b",\n" if content.tell() else b"[\n")
            content.write(json.dumps(record, ensure_ascii=False).encode())
    content.write(b"\n]\n" if content.tell() else b"[]\n")
    return content.getvalue()


def _distinct(frame: pd.DataFrame) -> pd.DataFrame:
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise ValueError(
            f"Two columns of the result are named {twice[0]!r}. Rename the table's column, or "
            "write a .csv file."
        )
    return frame


TABLES: dict[str, Callable[[pd.DataFrame], bytes]] = {
    "csv": lambda frame: _delimited(frame, ","),
    "tsv": lambda frame: _delimited(frame, "\t"),
    "xlsx": _workbook,
    "parquet": _parquet,
    "json": _records,
}


def as_json(document: Any) -> str:
    return json.dumps(_plain(document), indent=2, allow_nan=False, ensure_ascii=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return _finite(value)


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
