"""Start the command, and turn what goes wrong into one message and an exit code.

JAX is imported late, so that Ctrl-C is handled while it loads.
"""

import importlib.util
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence

from jaxkf.app.command import process

FAILED, MISTAKE, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141
_EXTRA = ("pandas", "matplotlib", "openpyxl")
_EXTRA_MESSAGE = 'the command needs the cli extra. Install it with: pip install "jaxkf[cli]"'
_CACHE_BYTES = 256 << 20
_ON_DEMAND = ("pyarrow", "gpxpy", "pynmeagps", "pyproj")
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate", re.I)


def main() -> int:
    """The entry point. Unlike the library it owns its process, so it configures JAX."""
    process.stop_at_once_on_interrupt()
    process.guard_streams()
    import jax

    from jaxkf.support.cache import cache_folder

    folder = cache_folder()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A folder that is JAX's own keeps its own settings.
    if folder and ("JAXKF_CACHE_DIR" in os.environ or not jax.config.jax_compilation_cache_dir):
        jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    return run(sys.argv[1:])


def run(arguments: Sequence[str]) -> int:
    """Carry out one command line, and return its exit code."""
    import jax

    try:
        code = _carry_out(arguments)
        sys.stdout.flush()
        return code
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        if error.filename == "standard output":
            message += " The result is incomplete."
        return _refuse(message, PIPE_CLOSED if isinstance(error, BrokenPipeError) else MISTAKE)
    except ModuleNotFoundError as error:
        if error.name not in _ON_DEMAND:
            raise
        return _refuse(f"{error.name} is missing: {_EXTRA_MESSAGE}")
    except (ValueError, TypeError, MemoryError, jax.errors.JaxRuntimeError) as error:
        if os.environ.get("JAXKF_TRACEBACK"):
            raise
        is_jax = isinstance(error, jax.errors.JaxRuntimeError)
        message = " ".join(str(error).split()) if is_jax else str(error)
        if isinstance(error, MemoryError) or (is_jax and _OUT_OF_MEMORY.search(message)):
            return _refuse(f"the work does not fit this machine. {message}".strip())
        return _refuse(f"the computation failed: {message}", FAILED) if is_jax else _refuse(message)
    except KeyboardInterrupt:
        return INTERRUPTED


def _carry_out(arguments: Sequence[str]) -> int:
    from jaxkf.app.command.parser import build_parser
    from jaxkf.support.reporting import JaxkfWarning

    try:
        args = build_parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.verb != "check" and any(importlib.util.find_spec(name) is None for name in _EXTRA):
        return _refuse(_EXTRA_MESSAGE)
    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxkfWarning)
        warnings.showwarning = _show_warning
        return _command(args.verb)(args)


def _command(verb: str) -> Callable[[Namespace], int]:
    """Imported late, since all but one need the cli extra."""
    if verb == "check":
        from jaxkf.app.command.check import check_command

        return check_command
    if verb == "export":
        from jaxkf.app.command.export import export_command

        return export_command
    from jaxkf.app.command.verbs import VERBS

    return VERBS[verb]


def _refuse(message: str, code: int = MISTAKE) -> int:
    process.say(f"error: {message}")
    return code


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    process.say(f"warning: {message}")
