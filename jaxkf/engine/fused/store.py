"""Compiled kernels, kept beside JAX's own programs when it has a folder for those."""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path

import jax

from jaxkf.engine.fused.toolchain import binding

MOST_BYTES = 128 << 20
_SEAL_BYTES = hashlib.sha256().digest_size


def kept(make: Callable[[], bytes], *made_from: object) -> bytes:
    """What `make` gives, which depends only on LLVM's version and on what it is `made_from`."""
    if (folder := _folder()) is None:
        return make()
    key = hashlib.sha256(repr((binding().llvm_version_info, *made_from)).encode()).hexdigest()
    path = folder / f"{key}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_SEAL_BYTES] == _seal(key, code := stored[_SEAL_BYTES:]):
            with contextlib.suppress(OSError):  # The folder may be one that is only read.
                os.utime(path)
            return code
    code = make()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f"{secrets.token_hex(8)}.kernel"
        draft.write_bytes(_seal(key, code) + code)
        draft.replace(path)
        _trim(folder)
    return code


def _folder() -> Path | None:
    """A bucket, such as gs://cache, is left to JAX."""
    chosen = jax.config.jax_compilation_cache_dir
    if not (chosen and jax.config.jax_enable_compilation_cache) or "://" in str(chosen):
        return None
    return Path(chosen, "jaxkf-kernels")


def _seal(key: str, code: bytes) -> bytes:
    """Damaged machine code would crash the process, or give wrong numbers."""
    return hashlib.sha256(key.encode() + code).digest()


def _trim(folder: Path) -> None:
    """Those that have gone unused the longest go first, and drafts that were left behind."""
    limit = jax.config.jax_compilation_cache_max_size
    room = MOST_BYTES if limit < 0 else min(limit, MOST_BYTES)
    files = {path: path.stat() for path in folder.glob("*.kernel")}
    for path in sorted(files, key=lambda path: -files[path].st_mtime):
        if (room := room - files[path].st_size) < 0:
            path.unlink(missing_ok=True)
