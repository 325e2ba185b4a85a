"""Bytes in and out: a size limit, text in any usual encoding, and files that are written whole."""

import math
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import BinaryIO, NamedTuple

import charset_normalizer

MOST_BYTES = 256 * 2**20
PathLike = str | os.PathLike[str]

# Among more code pages, the few letters of a header would often pass for Chinese or Japanese.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


class Text(NamedTuple):
    content: str
    encoding: str


def check_size(size: int, what: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{what} is larger than the limit of {MOST_BYTES / 2**20:g} MiB. Split it, or work on "
            "arrays from Python."
        )


def read_file(path: PathLike) -> bytes:
    with open(path, "rb") as stream:
        check_size(os.fstat(stream.fileno()).st_size, "The file")
        return read_stream(stream)


def read_stream(stream: BinaryIO) -> bytes:
    content = stream.read(MOST_BYTES + 1)
    check_size(len(content), "The input")
    return content


def decode(content: bytes, encoding: str | None = None) -> Text:
    """Text with plain line ends."""
    if encoding is None:
        found = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
        # Symbols count against UTF-8 there, but only the NUL bytes of UTF-16 should.
        best = min(found, key=lambda match: match.encoding != "utf_8" or match.chaos > 1)
        encoding = best.encoding
    try:
        text = content.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} is not valid {encoding} text.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} has a NUL byte, as a packed or damaged file does.")
    return Text(re.sub(r"\r\r?\n|\r", "\n", text), encoding)


def write_whole(path: PathLike, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there before."""
    if os.path.exists(path) and not os.path.isfile(path):
        # A device or a pipe must be written to, not replaced.
        Path(path).write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jaxkf-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
