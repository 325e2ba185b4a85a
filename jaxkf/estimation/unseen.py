"""Inputs whose effect the data cannot have told, such as a first promotion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_readable

_TOLERANCE = 1e-6


def warn_of_new_inputs(
    y: Any, u: Any, names: Sequence | None, has_level: bool, is_pooled: bool
) -> None:
    """For a forecast: the inputs after the last reading do what those before it never did.

    An input that was constant cannot be told from the level of a model that `has_level`.
    """
    _warn(
        _unseen(y, u, has_level, is_pooled, True),
        names,
        (
            "The forecast is too sure of itself if the effect of {} was fitted to these readings, "
            "since they cannot tell it: until the last of them it is zero, constant or in step "
            "with other inputs. Give its coefficient a value, or use regression(drifting=True)."
        ),
    )


def warn_of_idle_inputs(y: Any, u: Any, names: Sequence | None, is_pooled: bool) -> None:
    """For a fit that learns the inputs' coefficients."""
    _warn(
        _unseen(y, u, False, is_pooled, False),
        names,
        (
            "The readings cannot tell the effect of {}: it is zero throughout, or in step with "
            "other inputs. A forecast that uses it will be too sure of itself. Leave its entries "
            "out of learn."
        ),
    )


def _warn(unseen: Bool[np.ndarray, " k"], names: Sequence | None, text: str) -> None:
    if unseen.any():
        words = (
            f"u[..., {k}]" if names is None else repr(names[k])
            for k in np.flatnonzero(unseen).tolist()
        )
        warn(text.format(" and ".join(words)))


def _unseen(
    y: Any, u: Any, has_level: bool, is_pooled: bool, ahead: bool
) -> Bool[np.ndarray, " k"]:
    """The inputs in any combination that the past leaves open, or in those that come `ahead`."""
    if u is None or not u.shape[-1] or not (is_readable(y) and is_readable(u)):
        return np.zeros(0, bool)
    inputs = np.asarray(u, float)
    is_read = ~np.isnan(np.asarray(y)).all(axis=-1)
    is_past = np.flip(np.logical_or.accumulate(np.flip(is_read, -1), axis=-1), -1)
    rows = np.concatenate([inputs, np.ones_like(inputs[..., :has_level])], axis=-1)
    rows, is_past = np.broadcast_arrays(np.nan_to_num(rows), is_past[..., : rows.shape[-2], None])
    shape = (1, -1, rows.shape[-1]) if is_pooled else (-1, *rows.shape[-2:])
    rows, is_past = rows.reshape(shape), is_past.reshape(shape)
    if has_level:  # so that time stamps are not taken for a constant
        rows = np.concatenate(
            [rows[..., :-1] - rows[:, :1, :-1] * rows[..., -1:], rows[..., -1:]], -1
        )
    sizes = np.abs(rows * is_past).max(axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, np.abs(rows).max(axis=1, keepdims=True))
    rows = rows / np.where(sizes > 0, sizes, 1)
    open_part = _open_directions(rows * is_past)
    found = (rows * ~is_past) @ open_part if ahead else open_part
    return (np.abs(found) > 1e3 * _TOLERANCE).any(axis=(0, 1))[: inputs.shape[-1]]


def _open_directions(rows: Float[np.ndarray, "series time k"]) -> Float[np.ndarray, "series k k"]:
    """The projector on what is orthogonal to all the rows."""
    squares, axes = np.linalg.eigh(rows.mT @ rows)
    return (axes * (squares <= _TOLERANCE**2 * squares[:, -1:])[:, None]) @ axes.mT
