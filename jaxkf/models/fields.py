"""The fields of a linear model: their shapes, and the checks on what users give for them."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_covariance,
    check_finite,
    common_precision,
    on_device,
    stated_precision,
)
from jaxkf.support.tracing import is_concrete

# n counts states, m readings and k inputs.
AXES = {
    "A": "nn",
    "C": "mn",
    "Q": "nn",
    "R": "mm",
    "m0": "n",
    "P0": "nn",
    "B": "nk",
    "D": "mk",
    "S": "nm",
    "state_offset": "n",
    "obs_offset": "m",
}
COVARIANCES = ("Q", "R", "P0")
TRANSITION = ("A", "B", "Q", "S", "state_offset")
PRIOR = ("m0", "P0")
_MEANING = {"n": "states", "m": "readings", "k": "inputs"}


class PerStep(eqx.Module):
    """Marks a model field that changes with time: `values` is `(..., T, *field shape)`.

    Entry `t` applies to `y[t]` and to the transition from `x[t]` to `x[t+1]`. So `A`, `B`, `Q`, `S`
    and `state_offset` may have `T - 1` entries. A 1-D array is one scalar for each step.
    A variance in `R` may be NaN where its measurement is missing.
    """

    values: Float[Array, "..."]


Field = Array | PerStep
Sizes = dict[str, tuple[int, str]]


def values_of(field: Any) -> Any:
    """The array of a field, whether or not it is per step."""
    return field.values if isinstance(field, PerStep) else field


def as_stack(name: str, field: Field) -> Stack:
    """A checked field with its batch axes told from its own (time included)."""
    has_rows = PerStep in type(field).__mro__  # several times faster than isinstance of a module
    return Stack(field.values if has_rows else field, len(AXES[name]) + has_rows)  # type: ignore[arg-type, union-attr]


def check_fields(given: Mapping[str, Any], sizes: Sizes | None = None) -> dict[str, Field]:
    """Fields as arrays of one precision, with scalars expanded and shapes and values checked.

    `sizes` are those that are known beforehand, each with the name of what tells it.
    """
    timed = {name for name, field in given.items() if isinstance(field, PerStep)}
    if fixed := timed.intersection(PRIOR):
        raise ValueError(f"{min(fixed)} describes x[0] alone, so it cannot be PerStep.")
    raw = {name: values_of(field) for name, field in given.items()}
    sizes = dict(sizes or {})
    arrays = {
        name: _shaped(name, as_array(name, raw[name]), name in timed, sizes)
        for name in AXES
        if name in raw
    }
    _check_leading_axes(arrays, timed)
    dtype = common_precision(*raw.values())
    for name, array in arrays.items():
        if name == "R" and name in timed and is_concrete(array):
            array = _without_unknown(np.asarray(array))
        check_finite(name, array)
        if name in COVARIANCES:
            check_covariance(name, array)
    if "S" in arrays and is_concrete(arrays):
        _check_joint_noise(arrays, timed)
    weak = all(stated_precision(value) is None for value in raw.values())
    stored = {name: store(array, dtype, weak) for name, array in arrays.items()}
    return {name: PerStep(array) if name in timed else array for name, array in stored.items()}


def _without_unknown(R: np.ndarray) -> np.ndarray:
    """A reading that is missing may have a variance of NaN. Its covariances then do not count."""
    variances = np.diagonal(R, 0, -2, -1)
    return np.where(is_unused(variances), 0, R) if np.isnan(variances).any() else R


def is_unused(y: np.ndarray) -> np.ndarray:
    """Which entries of `R` belong to an entry of `y` that is NaN."""
    return np.isnan(y)[..., None] | np.isnan(y)[..., None, :]


def store(array: AnyArray, dtype: np.dtype, weak: bool) -> Array:
    """A model written in Python numbers stays weakly typed, and follows the data's precision."""
    array = on_device(array, dtype)
    return weakly_typed(array) if weak and dtype == np.float64 else array


@jax.jit
def weakly_typed(array: Array) -> Array:
    return jnp.broadcast_to(0.0, array.shape).at[...].set(array)


def _shaped(name: str, array: AnyArray, timed: bool, sizes: Sizes) -> AnyArray:
    """Expand a scalar, and check the field's own axes against `sizes`, which learns new ones."""
    axes, xp = AXES[name], np if isinstance(array, np.ndarray) else jnp
    given = array.shape
    if timed and array.ndim == 0:
        raise ValueError(f"{name}=PerStep(...) needs one entry for each step, but got a scalar.")
    if given == (1,) and len(axes) == 2 and not timed:
        array = array[0]
    if array.ndim == timed:
        spread = name in COVARIANCES or len(axes) == 1
        size = sizes[axes[0]][0] if spread and axes[0] in sizes else 1
        pattern = np.eye(size, dtype=bool) if len(axes) == 2 else np.ones(size, bool)
        array = array.reshape(array.shape + (1,) * len(axes))
        array = xp.where(pattern[None] if timed else pattern, array, xp.zeros_like(array))
    wanted = ", ".join(["...", *["T"] * timed, *(str(sizes.get(a, a)[0]) for a in axes)])
    if array.ndim < len(axes) + timed:
        diagonal = f"np.diag({name}) for a diagonal matrix, " if axes[0] == axes[-1] else ""
        raise ValueError(
            f"{name} must have shape ({wanted}), but has shape {given}. Write a matrix as a list "
            f"of rows, or use {diagonal}{name}[..., None, None] for many 1x1 matrices."
        )
    for axis, size in zip(axes, array.shape[-len(axes) :], strict=True):
        expected, source = sizes.setdefault(axis, (size, name))
        if size == 0:
            raise ValueError(f"{name} has shape {given}, but needs one or more {_MEANING[axis]}.")
        if size != expected and source == name:
            raise ValueError(f"{name} must be square, but has shape {given}.")
        if size != expected:
            raise ValueError(
                f"{name} must have shape ({wanted}), since {source} has {expected} "
                f"{_MEANING[axis]}, but has shape {given}."
            )
    return array


def _check_leading_axes(arrays: Mapping[str, AnyArray], timed: set[str]) -> None:
    batches = {
        name: array.shape[: array.ndim - len(AXES[name]) - (name in timed)]
        for name, array in arrays.items()
    }
    broadcast_batches(batches)
    lengths = {name: arrays[name].shape[-len(AXES[name]) - 1] for name in sorted(timed)}
    steps = max(lengths.values(), default=0)
    if any(length < steps - (name in TRANSITION) for name, length in lengths.items()):
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"The PerStep fields disagree on the number of steps: {found}. Each needs T entries; "
            "those of the transition may have T - 1."
        )


def broadcast_batches(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The common batch shape of named arguments, or an error that lists them."""
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in batches.items() if shape)
        raise ValueError(
            f"The batch axes do not broadcast: {found}. Add axes of length 1 to cross them, or "
            "wrap a field that changes with time in PerStep."
        ) from None


def _check_joint_noise(arrays: Mapping[str, AnyArray], timed: set[str]) -> None:
    steps = min((arrays[name].shape[-3] for name in timed.intersection("QRS")), default=1)
    Q, R, S = (
        np.asarray(arrays[name])[..., :steps, :, :]
        if name in timed
        else np.asarray(arrays[name])[..., None, :, :]
        for name in "QRS"
    )
    S = np.where(np.isnan(np.diagonal(R, 0, -2, -1))[..., None, :], 0, S)
    R = _without_unknown(R)
    lead = np.broadcast_shapes(Q.shape[:-2], R.shape[:-2], S.shape[:-2])
    Q, R, S = (np.broadcast_to(part, lead + part.shape[-2:]) for part in (Q, R, S))
    joint = np.block([[Q, S], [S.mT, R]])
    check_covariance(
        "The joint noise covariance [[Q, S], [S', R]]",
        joint if timed.intersection("QRS") else joint[..., 0, :, :],
        "Reduce S, or build the model with from_loadings.",
    )


def check_diffuse(diffuse: Any, size: int, has_prior: bool, prior: str = "P0") -> tuple[bool, ...]:
    """One flag for each state. Without a prior covariance every state is diffuse."""
    if not is_concrete(diffuse):
        raise ValueError("diffuse decides what is compiled: pass Python or NumPy booleans.")
    mask = np.asarray(not has_prior if diffuse is None else diffuse)
    if mask.shape not in ((), (size,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"diffuse must be True, False or one boolean for each of the {size} states, but is "
            f"{diffuse!r}."
        )
    if not has_prior and not mask.all():
        raise ValueError(f"{prior} is needed for the states that are not diffuse.")
    return tuple(np.broadcast_to(mask.astype(bool), size).tolist())


def check_length(name: str, found: int, steps: int, may_be_short: bool, why: str) -> None:
    if found != steps and not (may_be_short and found == steps - 1):
        wanted = f"{steps} or {steps - 1}" if may_be_short else f"{steps}"
        raise ValueError(
            f"{name} has {found} steps, but needs {wanted} for a series of {steps}{why}."
        )
