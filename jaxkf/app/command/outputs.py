"""Results as CSV, workbooks, JSON and pictures, written whole and never over an input."""

import csv
import io
import json
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.app.disk import write_whole
from jaxkf.app.tables.dialect import Note

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg", "eps")
_MOST_SHEET_ROWS = 2**20 - 1


def notes(args: Namespace) -> Note:
    return lambda text: args.quiet or print(f"jaxkf: {text}", file=sys.stderr, flush=True)


def check_targets(args: Namespace, *sources: str | None) -> None:
    """Refuse, before any work is done, what could not or should not be written."""
    if args.plot is not None and _suffix(args.plot) not in _PICTURES:
        raise ValueError(f"--plot {args.plot} must end in one of .{', .'.join(_PICTURES)}.")
    if args.out == "-" and getattr(args, "json", False):
        raise ValueError("--out - and --json would both write to standard output. Choose one.")
    targets = {"--out": args.out, "--plot": args.plot}
    for flag, path in ((flag, path) for flag, path in targets.items() if path not in (None, "-")):
        folder = os.path.dirname(os.path.realpath(path))
        if not path or os.path.isdir(path) or path.endswith(("/", os.sep)):
            raise ValueError(f"{flag} {path} is a folder. Name a file.")
        if not os.path.isdir(folder):
            raise ValueError(f"{flag} {path}: the folder {folder} does not exist.")
        if not os.access(path if os.path.exists(path) else folder, os.W_OK):
            raise ValueError(f"{flag} {path} may not be written. Choose another place.")
        if any(_is_source(path, source) for source in sources if source is not None):
            raise ValueError(f"{flag} {path} would overwrite an input. Choose another name.")
    if args.out and args.plot and os.path.realpath(args.out) == os.path.realpath(args.plot):
        raise ValueError("--out and --plot name the same file. Give each its own.")


def _is_source(path: str, source: str) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.isfile(path) and os.path.samestat(status, os.stat(path))
    except (OSError, ValueError):
        return False


def deliver(args: Namespace, out: Callable[[], bytes] | None, draw: Callable[[], Any]) -> None:
    """Make all outputs before writing any, so that a failure leaves none."""
    files = [] if out is None else [(args.out or "-", out())]
    if args.plot is not None:
        picture = io.BytesIO()
        draw().savefig(picture, format=_suffix(args.plot), dpi=130)
        files.insert(0, (args.plot, picture.getvalue()))
    for path, content in files:
        if path == "-":
            sys.stdout.write(content.decode("utf-8-sig"))
        else:
            write_whole(path, content)
            notes(args)(f"Wrote {path}.")


def table_bytes(frame: pd.DataFrame, path: str | None) -> bytes:
    if path is not None and _suffix(path) == "xlsx":
        return _workbook(frame)
    frame = frame.copy().rename(columns=_inert)
    for k, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(k, frame.iloc[:, k].map(_inert))
    # A spreadsheet that expects semicolons or tabs must not find a cell of its own inside a name.
    words = [
        *frame.columns,
        *frame.loc[:, [d.kind == "O" for d in frame.dtypes]].to_numpy().ravel(),
    ]
    quoting = csv.QUOTE_NONNUMERIC if re.search("[;\t]", "".join(words)) else csv.QUOTE_MINIMAL
    separator = "\t" if path is not None and _suffix(path) == "tsv" else ","
    text = frame.to_csv(index=False, sep=separator, lineterminator="\n", quoting=quoting)
    # Without the mark, Excel takes UTF-8 for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    formula = re.match(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]", text) and not re.fullmatch(
        r"-[\d.]+", text
    )
    return f"'{text}" if formula else text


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


def print_json(document: Any) -> None:
    print(json.dumps(_plain(document), indent=2, allow_nan=False, ensure_ascii=False))


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _suffix(path: str) -> str:
    return Path(path).suffix[1:].lower()
