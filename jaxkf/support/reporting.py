"""How the library warns, and how its results print."""

import dataclasses
import inspect
import os
import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.support.tracing import is_concrete, is_readable

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class JaxkfWarning(UserWarning):
    """A numerical failure, or input that is probably not what was meant."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith("equinox.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxkfWarning, stacklevel=level)


def has_failed(ok: Bool[Array, "*batch"]) -> bool:
    """Whether some member is known to have failed. Inside a trace nothing is known."""
    if not is_readable(ok):
        return False
    return not np.all(np.asarray(ok))


def warn_if_failed(ok: Bool[Array, "*batch"], what: str, cause: str) -> None:
    """Outside a trace, give one warning for all the members whose `ok` is False."""
    if not has_failed(ok):
        return
    warn(f"{what} failed{which_members(~np.asarray(ok))}, giving NaN: {cause}")


def which_members(marks: np.ndarray) -> str:
    """Words for the marked members of a batch."""
    if not marks.ndim:
        return ""
    first = np.argwhere(marks)[0].tolist()
    return f" for {marks.sum()} of {marks.size} batch members (first: {first})"


class Result(eqx.Module):
    """A module that prints its scalars by value and its arrays by shape."""

    def __repr__(self) -> str:
        fields = ((f.name, getattr(self, f.name)) for f in dataclasses.fields(self) if f.repr)
        shown = (f"{name}={brief(value)}" for name, value in fields if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if value.ndim or not is_concrete(value):
        return f"{value.dtype}[{', '.join(map(str, value.shape))}]"
    item = value.item()
    return f"{item:.9g}" if isinstance(item, float) else str(item)
