"""Where results and notes go. A file is written whole, and never over an input."""

import codecs
import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxkf.app.command import formats, process
from jaxkf.app.disk import write_whole
from jaxkf.app.tables.dialect import Doubt, Note

PICTURES = ("png", "svg", "pdf", "jpg", "jpeg", "eps")
# Endings that name a format which is not written. Any other gets CSV.
_OTHER_FORMATS = {*PICTURES, "xls", "xlsm", "ods", "feather", "arrow", "h5", "hdf5", "nc", "npy"}
_OTHER_FORMATS |= {"npz", "pkl", "mat", "gz", "bz2", "xz", "zip", "xml", "html", "gpx", "toml"}
_PIECE_BYTES = 2**20


def notes(args: Namespace) -> Note:
    def note(text: str) -> None:
        if isinstance(text, Doubt):
            process.say(f"warning: {text}")
        elif not args.quiet:
            process.say(text)

    return note


def progress(args: Namespace) -> bool | None:
    """Whether to show a progress bar. None leaves it to the terminal."""
    return True if args.progress else False if args.quiet else None


def check_targets(args: Namespace, *sources: str | None) -> None:
    """Refuse, before any work is done, what could not or should not be written."""
    if args.plot is not None and suffix(args.plot) not in PICTURES:
        raise ValueError(f"--plot {args.plot} must end in one of .{', .'.join(PICTURES)}.")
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
    _check_ending(args)
    if args.out and args.plot and os.path.realpath(args.out) == os.path.realpath(args.plot):
        raise ValueError("--out and --plot name the same file. Give each its own.")


def _check_ending(args: Namespace) -> None:
    ending = suffix(args.out or "")
    if args.verb == "fit" and ending in (*formats.TABLES, *PICTURES, "gz", "xls", "zip"):
        raise ValueError(
            f"--out {args.out}: fit writes a model file, so name it .toml. For a table use smooth, "
            "and for JSON --json."
        )
    if args.verb != "fit" and ending in _OTHER_FORMATS:
        raise ValueError(f"--out {args.out} must end in one of .{', .'.join(formats.TABLES)}.")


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
        draw().savefig(picture, format=suffix(args.plot), dpi=130)
        files.insert(0, (args.plot, picture.getvalue()))
    for path, content in files:
        if path == "-":
            pieces = (content[k : k + _PIECE_BYTES] for k in range(0, len(content), _PIECE_BYTES))
            sys.stdout.writelines(codecs.iterdecode(pieces, "utf-8-sig"))
        else:
            with process.cleaning_up_on_interrupt():
                write_whole(path, content)
            notes(args)(f"Wrote {path}.")


def table_bytes(frame: pd.DataFrame, path: str | None) -> bytes:
    return formats.TABLES.get(suffix(path or ""), formats.TABLES["csv"])(frame)


def print_json(document: Any) -> None:
    print(formats.as_json(document))


def suffix(path: str) -> str:
    return Path(path).suffix[1:].lower()
