"""The compiled code that the command keeps from one run to the next."""

import contextlib
import os
from pathlib import Path

import jax

MOST_BYTES = 256 << 20


def use_cache(folder: Path | None) -> None:
    """None switches it off, whatever JAX's own variables say."""
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def trim_cache(folder: Path, most: int = MOST_BYTES) -> None:
    """Delete the programs that were used longest ago. A folder that is JAX's own is left alone."""
    if "JAXKF_CACHE_DIR" not in os.environ and "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError):  # another run may be at work on it too
        entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
        for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (most := most - status.st_size) < 0:
                path.unlink()
