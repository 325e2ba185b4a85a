"""Choosing a back end by hand."""

import contextlib
import os

import jax

NAMES = ("auto", "scan", "fused")
# Not for users: while a direct call is traced, the members' code becomes part of its own.
INLINE = "inline"
# JAX compiles a function anew when such a setting differs.
_chosen = jax.make_user_context(None)


def backend(name: str) -> contextlib.AbstractContextManager[None]:
    """Choose how filters, fits, studies and equation solvers inside a `with` block are compiled.

    - "fused": jaxkf generates one kernel for the whole series. A call that cannot be compiled that
      way raises `NotImplementedError` with the reason.
    - "scan": XLA compiles `jax.vmap` of a `lax.scan`.
    - "auto": "fused" where that is possible and the matrices are small enough, otherwise "scan".

    Outside any block the environment variable `JAXKF_BACKEND` decides. The default is "auto".
    Results agree up to round-off.
    """
    return _chosen(_checked("name", name))


def inline() -> contextlib.AbstractContextManager[None]:
    return _chosen(INLINE)


def without_insisting() -> contextlib.AbstractContextManager[None]:
    """For the bookkeeping around a call, which need not be fused even where that must."""
    return _chosen("auto") if current() == "fused" else contextlib.nullcontext()


def current() -> str:
    return _chosen.value or _checked("JAXKF_BACKEND", os.environ.get("JAXKF_BACKEND") or "auto")


def refuse(name: str, reason: str) -> None:
    """The fused back end cannot serve a call, which is an error only if it was asked for."""
    if name == "fused":
        raise NotImplementedError(
            f'The "fused" back end cannot serve this call: {reason}. Use "auto" or "scan".'
        )


def _checked(what: str, name: str) -> str:
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(f"{what} must be one of {', '.join(map(repr, NAMES))}, but is {name!r}.")
    return name
