"""Start the command, and turn what goes wrong into one message and an exit code."""

import importlib.util
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence

import jax

from jaxkf.app.command.cache import cache_folder, trim_cache, use_cache
from jaxkf.app.command.parser import build_parser
from jaxkf.support.reporting import JaxkfWarning

MISTAKE, INTERRUPTED, PIPE_CLOSED = 2, 130, 141
_EXTRA = ("pandas", "matplotlib", "openpyxl")


def main() -> int:
    """The entry point. Unlike the library it owns its process, so it configures JAX."""
    use_cache(cache := cache_folder())
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        code = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has seen enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    finally:
        if cache:
            trim_cache(cache)
    return code


def run(arguments: Sequence[str]) -> int:
    """Carry out one command line, and return its exit code."""
    try:
        args = build_parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.verb != "check" and any(importlib.util.find_spec(name) is None for name in _EXTRA):
        return _refuse('the command needs the cli extra. Install it with: pip install "jaxkf[cli]"')
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", JaxkfWarning)
            warnings.showwarning = _show_warning
            return _command(args.verb)(args)
    except BrokenPipeError:
        raise
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError) as error:
        if os.environ.get("JAXKF_TRACEBACK"):
            raise
        return _refuse(str(error))
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        return _refuse(f"the work does not fit this machine. {error}".strip())
    except KeyboardInterrupt:
        return INTERRUPTED


def _command(verb: str) -> Callable[[Namespace], int]:
    """Imported late, since all but one need the cli extra."""
    if verb == "check":
        from jaxkf.app.command.check import check_command

        return check_command
    from jaxkf.app.command.verbs import VERBS

    return VERBS[verb]


def _refuse(message: str) -> int:
    print(f"jaxkf: error: {message}", file=sys.stderr)
    return MISTAKE


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"jaxkf: warning: {message}", file=sys.stderr)
