"""Choosing a back end by hand, and what follows when the fused one cannot serve."""

import contextlib
import logging
import os
import re
from collections.abc import Iterator

import jax

from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.setting import chosen, value
from jaxkf.support.reporting import warn

NAMES = ("auto", "scan", "fused")
# Not for users: while a direct call is traced, the members' code becomes part of its own.
INLINE = "inline"
_logger = logging.getLogger("jaxkf")
# The unexpected errors that have had their warning.
_errors: set[str] = set()


def backend(name: str) -> contextlib.AbstractContextManager[None]:
    """Choose how filters, fits, studies and equation solvers inside a `with` block are compiled.

    - "fused": jaxkf generates one kernel for the whole series. A call that cannot be compiled that
      way raises `NotImplementedError` with the reason.
    - "scan": XLA compiles `jax.vmap` of a `lax.scan`.
    - "auto": "fused" where that is possible and most of the work is on small matrices, otherwise
      "scan". The logger "jaxkf" gets each choice and its reason, at the level INFO.

    Outside any block the environment variable `JAXKF_BACKEND` decides. The default is "auto".
    Results agree up to round-off.
    """
    return chosen(_checked("name", name))


def inline() -> contextlib.AbstractContextManager[None]:
    return chosen(INLINE)


def without_insisting() -> contextlib.AbstractContextManager[None]:
    """For the bookkeeping around a call, which need not be fused even where that must."""
    return chosen("auto") if current() == "fused" else contextlib.nullcontext()


def current() -> str:
    return value() or _checked("JAXKF_BACKEND", os.environ.get("JAXKF_BACKEND") or "auto")


def log_choice(call: str, name: str, reason: str, error: Exception | None = None) -> None:
    _logger.info('%s: "%s", since %s', call, name, reason, exc_info=error)


def refuse(call: str, setting: str, reason: str) -> None:
    """The fused back end cannot serve a call, which is an error only if it was asked for."""
    if setting == "fused":
        raise NotImplementedError(
            f'The "fused" back end cannot serve this call: {reason}. Use "auto" or "scan".'
        )
    log_choice(call, "scan", reason)


@contextlib.contextmanager
def unless_it_fails(call: str, setting: str) -> Iterator[None]:
    """Around the making of generated code. If that fails, the caller goes on to use XLA's.

    The generator leans on parts of JAX, XLA and LLVM that a later version may change.
    """
    try:
        yield
    except Unservable as reason:
        refuse(call, setting, str(reason))
    except Exception as error:
        if setting == "fused" or isinstance(error, Warning):
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        log_choice(call, "scan", f"building a kernel failed ({cause})", error)
        if (kind := re.sub(r"\d+", "", cause)) not in _errors:
            warn(
                f'The slower "scan" back end is used, since building a kernel failed ({cause}). '
                f"The results are not affected. Please report this; JAX is {jax.__version__}."
            )
            _errors.add(kind)


def has_failed() -> bool:
    """Whether building a kernel has failed unexpectedly in this process."""
    return bool(_errors)


def _checked(what: str, name: str) -> str:
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(f"{what} must be one of {', '.join(map(repr, NAMES))}, but is {name!r}.")
    return name
