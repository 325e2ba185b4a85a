"""The folder in which jaxkf keeps what need not be done again in the next process."""

import os
from pathlib import Path


def cache_folder() -> Path | None:
    """The folder, or None if that is switched off or cannot be written."""
    chosen = os.environ.get("JAXKF_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen) if chosen else Path(base or Path.home() / ".cache", "jaxkf")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
