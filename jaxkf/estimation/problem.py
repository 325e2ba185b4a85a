"""Check a model against its data, and say why a run failed."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.devices import as_mesh, mesh_of, place
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.runner import Options, Stacks
from jaxkf.models.fields import TRANSITION, PerStep, broadcast_batches
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    common_precision,
    locate,
    on_device,
    warn_if_cut,
)
from jaxkf.support.reporting import has_failed, warn, warn_if_failed
from jaxkf.support.tracing import is_concrete

FORMS = ("auto", "standard", "joseph", "factored")


def pose(model: LinearGaussian, y: Any, u: Any, *, ahead: int = 0) -> Stacks:
    """The model's fields and the data in one precision, with `ahead` missing readings added."""
    check_model(model)
    warn_if_cut("y", y)
    readings = as_series("y", y, model.obs_size)
    if ahead:
        xp = np if isinstance(readings, np.ndarray) else jnp
        blank = np.full((*readings.shape[:-2], ahead, model.obs_size), np.nan, common_precision(y))
        readings = xp.concatenate([readings, blank], axis=-2)
    stacks = with_inputs(model, u, readings.shape[-2], y, why=f" ({ahead} ahead)" * bool(ahead))
    stacks["y"] = Stack(on_device(readings, stacks["A"].value.dtype), 2)
    batch = broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    if not math.prod(batch):
        raise ValueError(f"The batch is empty: y and the model broadcast to the shape {batch}.")
    if readings.ndim == 2:
        warn_if_time_is_a_batch(stacks, readings.shape[-2])
    if "u" in stacks:
        check_inputs_known(stacks["u"].value, stacks["y"].value, padded=not ahead)
    return place(stacks, mesh_of(stacks))


def with_inputs(model: StateSpace, u: Any, steps: int, like: Any = None, why: str = "") -> Stacks:
    """The model's fields and `u` for `steps` steps, as precise as they or `like` are."""
    stacks = model._stacks()
    dtype = common_precision(*(stack.value for stack in stacks.values()), u, like)
    for name, stack in stacks.items():
        if isinstance(getattr(model, name), PerStep):
            check_length(name, stack.core_shape[0], steps, name in TRANSITION, why)
        if stack.value.dtype != dtype:
            stacks[name] = Stack(stack.value.astype(dtype), stack.core)
    if check_input_given(model, u):
        inputs = as_series("u", u, model.input_size)
        check_length("u", inputs.shape[-2], steps, model.D is None, why)
        stacks["u"] = Stack(on_device(inputs, dtype), 2)
    return stacks


def choose(
    model: StateSpace,
    form: str,
    *,
    guarded: bool = False,
    devices: Any = None,
    parallel: bool = False,
) -> Options:
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.")
    first = "standard" if form == "auto" else form
    mesh, guarded = as_mesh(devices), guarded or form == "auto"
    return Options(first, model.diffuse, guarded, devices=mesh, parallel=bool(parallel))


def check_model(model: object) -> None:
    if not isinstance(model, LinearGaussian):
        remedy = "Discretize it first." if isinstance(model, StateSpace) else "It comes first."
        raise TypeError(
            f"model must be a LinearGaussian, but is a {type(model).__name__}. {remedy}"
        )


def check_input_given(model: StateSpace, u: Any) -> bool:
    """Whether there is an input. It must be given exactly if the model has a use for it."""
    if model.input_size and u is None:
        raise ValueError(
            f"u is missing: the model has {'D' if model.B is None else 'B'}, and takes "
            f"{model.input_size} input(s) at each step. Pass zeros if there were none."
        )
    if u is not None and not model.input_size:
        raise ValueError("u was given, but the model has neither B nor D. Add one, or leave u out.")
    return u is not None


def as_series(name: str, value: Any, width: int) -> AnyArray:
    """An array `(..., T, width)`. A 1-D array is one scalar series."""
    array = as_array(name, value)
    given = array.shape
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim and array.shape[-2] == 0 and name == "y":
        raise ValueError(f"y is empty, with shape {given}. It needs at least one step.")
    if not array.ndim or array.shape[-1] != width:
        if width == 1 and array.ndim:
            remedy = f"For a batch of scalar series pass {name}[..., None]."
        elif len(given) > 1 and given[-2] == width:
            remedy = "Time comes first: transpose it."
        else:
            remedy = "Mark readings that are absent with NaN." if name == "y" else ""
        source = "rows of C" if name == "y" else "columns of B or D"
        raise ValueError(
            f"{name} must have shape (..., T, {width}), to match the {width} {source}, but has "
            f"shape {given}. {remedy}".strip()
        )
    return array


def report(
    what: str, ok: Array, y: AnyArray, options: Options | None = None, also: str = ""
) -> None:
    """Outside a trace, explain a failure. Only then is it worth searching `y` for infinities."""
    if not has_failed(ok):
        return
    if is_readable(y) and (infinite := np.isinf(np.asarray(y))).any():
        raise ValueError(f"y is infinite{locate(infinite)}. Mark a missing reading with NaN.")
    cause = (
        "a reading contradicts a prediction that the model holds to be exact (give R some "
        "variance), a covariance of the model is not positive semidefinite, or the state "
        "overflowed (look for unstable states that no reading sees)."
    )
    if options is not None and options.form != "factored" and not options.guarded:
        cause = f'round-off broke form="{options.form}" (use form="auto"), {cause}'
    warn_if_failed(ok, what, also + cause)


def is_readable(array: AnyArray) -> bool:
    """Whether this process holds all the values."""
    return is_concrete(array) and getattr(array, "is_fully_addressable", True)


def check_length(name: str, found: int, steps: int, may_be_short: bool, why: str) -> None:
    if found != steps and not (may_be_short and found == steps - 1):
        wanted = f"{steps} or {steps - 1}" if may_be_short else f"{steps}"
        raise ValueError(
            f"{name} has {found} steps, but needs {wanted} for a series of {steps}{why}."
        )


def check_inputs_known(u: Array, y: Array, padded: bool) -> None:
    """Inputs are numbers, except where they pad a series that has ended."""
    if not is_readable(u) or np.isfinite(inputs := np.asarray(u)).all():
        return
    bad = np.isinf(inputs) if padded else ~np.isfinite(inputs)
    if not bad.any() and is_readable(y):
        seen = ~np.isnan(np.asarray(y)).all(axis=-1, keepdims=True)
        running = np.flip(np.logical_or.accumulate(np.flip(seen, -2), axis=-2), -2)
        bad = np.isnan(inputs) & running[..., : inputs.shape[-2], :]
    if bad.any():
        raise ValueError(
            f"u must be finite, but is not{locate(bad)}. Only readings may be missing: fill the "
            "gaps in the inputs."
        )


def warn_if_time_is_a_batch(stacks: Stacks, steps: int) -> None:
    for name, stack in stacks.items():
        size = (stack.batch_shape or (1,))[-1]
        if name not in ("y", "u", "m0", "P0") and size > 1 and size in (steps, steps - 1):
            warn(
                f"{name} has a leading axis of {size} and y has {steps} steps, so this is a batch "
                f"of {size} models. If {name} changes with time, pass {name}=PerStep(...). If a "
                "batch is meant, give y a batch axis of length 1."
            )
            return
