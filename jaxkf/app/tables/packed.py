"""Unpack gzip, bzip2, xz and zip files, no further than the limit on a file's size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from jaxkf.app.disk import MOST_BYTES, check_size
from jaxkf.app.tables.names import listed

_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def unpacked(content: bytes) -> bytes:
    """What a packed file holds. Any other file, a workbook included, is returned as it is."""
    opener = next((f for sign, f in _STREAMS.items() if re.match(sign, content)), None)
    try:
        if content.startswith(b"PK\x03\x04"):
            stream = _only_member(content)
        else:
            stream = None if opener is None else opener(io.BytesIO(content))
        if stream is None:
            return content
        whole = io.BytesIO()
        with stream:
            while whole.tell() <= MOST_BYTES and (piece := stream.read(2**20)):
                whole.write(piece)
    except _DAMAGED as error:
        raise ValueError(
            f"It is packed, but damaged or cut short ({error}). Fetch it again."
        ) from None
    check_size(whole.tell(), "The unpacked file")
    return whole.getvalue()


def _only_member(content: bytes) -> Any:
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    if len(names) != 1:
        raise ValueError(f"It is an archive of {listed(names)}. Unpack it, and name one file.")
    return archive.open(names[0])
