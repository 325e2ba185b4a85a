"""Bytes in and out: a size limit, text in any usual encoding, and files that are written whole."""

import codecs
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import BinaryIO, NamedTuple

MOST_BYTES = 256 * 2**20
PathLike = str | os.PathLike[str]

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Text(NamedTuple):
    content: str
    guessed: bool
    """Whether nothing in the file told its encoding, so that cp1252 was assumed."""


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
    """Text with plain line ends, and without the marks that editors put at its start and end."""
    encoding, guessed = encoding or _evident_encoding(content), False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = content.count(b"\n", 0, error.start) + 1
            raise ValueError(f"Line {line} is not valid {encoding} text.") from None
        text, guessed = _from_code_page(content), True
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} has a NUL byte, as a packed or damaged file does.")
    return Text(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed)


def _from_code_page(content: bytes) -> str:
    """All of it as cp1252, or only the stray bytes of what is mostly UTF-8."""

    def as_cp1252(raw: bytes) -> str:
        # Every byte keeps a spelling of its own, so different names stay different.
        return raw.decode("cp1252", errors="backslashreplace")

    text, stray = content.decode(errors="surrogateescape"), re.compile("[\udc80-\udcff]")
    if 2 * len(stray.findall(text)) > len(re.findall(r"[^\x00-\x7f]", text)):
        return as_cp1252(content)
    return stray.sub(lambda byte: as_cp1252(byte[0].encode(errors="surrogateescape")), text)


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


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
