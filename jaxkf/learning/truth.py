"""The true states that a filter is tuned against, and the parts of them that are held out."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.manifolds.checks import check_points
from jaxkf.models import parts
from jaxkf.models.base import Model
from jaxkf.models.fields import broadcast_batches
from jaxkf.support.inputs import AnyArray, as_array, check_count, locate, on_device, warn_if_cut
from jaxkf.support.tracing import is_concrete

States = Float[Array, "*batch time n"]


def withhold(y: Any, starts: Any, length: int) -> tuple[Any, Any]:
    """Make outages in the readings `y` `(..., T, m)`, of `length` steps from each of `starts`.

    It returns `y` without those readings, and those readings alone. Both have the shape of `y`, and
    NaN elsewhere. Where there is no other truth, the second serves as that of `tune`, for the
    states that the sensor reads: `truth={"position": withheld}`.
    """
    if isinstance(y, Mapping):
        raise TypeError('withhold takes the readings of one sensor, such as y["position"].')
    array = as_array("y", y)
    steps = array.shape[-2:][0] if array.ndim else 0
    first = np.atleast_1d(np.asarray(starts))
    if first.ndim > 1 or first.dtype.kind not in "iu" or not np.all((first >= 0) & (first < steps)):
        raise ValueError(
            f"starts must list steps from 0 to {steps - 1}, but is {starts!r}. For times, pass "
            "np.searchsorted(times, starts)."
        )
    since = np.arange(steps)[:, None] - first
    is_out = np.any((since >= 0) & (since < check_count("length", length)), axis=1)
    is_out = np.broadcast_to(is_out if array.ndim == 1 else is_out[:, None], array.shape)
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.where(is_out, np.nan, array), xp.where(is_out, array, np.nan)


def as_truth(name: str, given: Any, model: Model, y: Array) -> States:
    """With as many axes as `y`, and NaN for what is not known."""
    steps = y.shape[-2]
    if isinstance(given, Mapping):
        truth = _side_by_side(name, given, model, steps)
    else:
        truth = _rows(name, given, steps, model.state_size)
    broadcast_batches({"y": y.shape[:-2], name: truth.shape[:-2]})
    if is_concrete(truth):
        values = np.asarray(truth)
        if np.isinf(values).any():
            raise ValueError(f"{name} is infinite{locate(np.isinf(values))}. Mark gaps with NaN.")
        if np.isnan(values).all():
            raise ValueError(f"{name} is NaN throughout, so there is nothing to score.")
    check_points(name, model._space, truth)
    return on_device(truth.reshape((1,) * (y.ndim - truth.ndim) + truth.shape), y.dtype)


def scored_entries(
    model: Model, truth: States, states: Any, weights: Any
) -> tuple[tuple[int, ...], np.ndarray]:
    """The entries of the error that count, and their weights."""
    names = parts.error_names(model) or parts.numbered(model._errors)
    named = parts.parts_of(getattr(model, "manifold", None))
    each = np.ones(len(names))
    if isinstance(weights, Mapping):
        each = np.zeros(len(names))
        for choice, weight in weights.items():
            each[list(parts.chosen("Each key of weights", choice, names, named))] = weight
    elif weights is not None:
        each = np.array(weights, float)
    if each.shape != (len(names),) or not np.all(np.isfinite(each) & (each >= 0)):
        raise ValueError(
            f"weights must be a dict by name, or {len(names)} numbers, and none may be negative, "
            f"but is {weights!r}."
        )
    if states is not None:
        each *= np.isin(np.arange(len(names)), parts.chosen("states", states, names, named))
    if is_concrete(truth):
        is_known = ~np.isnan(np.asarray(truth)).reshape(-1, model.state_size).all(axis=0)
        each *= model._space._observed(is_known)
    if not each.any():
        raise ValueError("truth is NaN throughout for the states that states= and weights= choose.")
    return tuple(np.flatnonzero(each).tolist()), each[each > 0]


def split_off(truth: States, share: float) -> tuple[States, States]:
    """The last `share` of each series' steps with a truth is held out."""
    if not 0 < share < 1:
        raise ValueError(f"validation must be a share between 0 and 1, but is {share!r}.")
    so_far = jnp.cumsum(~jnp.isnan(truth).all(axis=-1, keepdims=True), axis=-2)
    is_late = so_far > jnp.ceil((1 - share) * so_far[..., -1:, :])
    return jnp.where(is_late, jnp.nan, truth), jnp.where(is_late, truth, jnp.nan)


def _rows(name: str, given: Any, steps: int, width: int) -> AnyArray:
    warn_if_cut(name, given)
    array = as_array(name, given)
    shape = array.shape
    array = array[:, None] if array.ndim == 1 else array
    if array.shape[-2:] != (steps, width):
        raise ValueError(
            f"{name} must have shape (..., {steps}, {width}), with a row for each step of y, but "
            f"has shape {shape}. Mark what is not known with NaN, or give a dict by state name."
        )
    return array


def _side_by_side(name: str, given: Mapping[Any, Any], model: Model, steps: int) -> AnyArray:
    names = model.state_names or parts.numbered(model.state_size)
    named = parts.parts_of(getattr(model, "manifold", None), of_points=True)
    columns: dict[int, AnyArray] = {}
    for key, value in given.items():
        own = parts.chosen(f"Each key of {name}", key, names, named)
        array = _rows(f"{name}[{key!r}]", value, steps, len(own))
        columns |= {k: array[..., j] for j, k in enumerate(own)}
    lead = broadcast_batches({f"{name}[{names[k]!r}]": a.shape for k, a in columns.items()})
    xp = np if is_concrete(columns) else jnp
    each = (xp.broadcast_to(columns.get(k, np.nan), lead or (steps,)) for k in range(len(names)))
    return xp.stack(list(each), axis=-1)
