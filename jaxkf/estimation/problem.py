"""Check a model against its data, and say why a run failed."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.devices import as_mesh, mesh_of, place
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.known import NOTHING, what_is_known
from jaxkf.estimation.nonlinear import (
    Clock,
    is_continuous,
    linearize,
    warn_if_rounded_away,
    with_clock,
)
from jaxkf.estimation.runner import Exact, Method, Options, Stacks
from jaxkf.linalg.ode import MOST_STEPS
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.models.fields import AXES, TRANSITION, PerStep, broadcast_batches, check_length
from jaxkf.models.linear import LinearGaussian, StateSpace, loaded
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    common_precision,
    locate,
    on_device,
    warn_if_cut,
)
from jaxkf.support.reporting import has_failed, warn, warn_if_failed
from jaxkf.support.tracing import is_readable

FORMS = ("auto", "standard", "joseph", "factored")
Model = StateSpace | NonlinearStateSpace
_NO_CLOCK = Clock()


def pose(
    model: Model,
    y: Any,
    u: Any,
    approximation: Any = None,
    clock: Clock = _NO_CLOCK,
    *,
    ahead: int = 0,
) -> tuple[Method, Stacks]:
    """The model's arrays and the data in one precision, with `ahead` missing readings added."""
    check_kind(model)
    if isinstance(model, StateSpace):
        model = as_discrete_linear(model, approximation, clock.times, clock.dt)
    warn_if_cut("y", y)
    readings = as_series("y", y, model.obs_size, "rows of " + "RC"[isinstance(model, StateSpace)])
    if ahead:
        xp = np if isinstance(readings, np.ndarray) else jnp
        blank = np.full((*readings.shape[:-2], ahead, model.obs_size), np.nan, common_precision(y))
        readings = xp.concatenate([readings, blank], axis=-2)
    steps, why = readings.shape[-2], f" ({ahead} ahead)" * bool(ahead)
    method, stacks = pose_steps(model, u, steps, y, approximation, clock, why)
    stacks["y"] = Stack(on_device(readings, stacks["m0"].value.dtype), 2)
    batch_of(stacks, "y and the model")
    if readings.ndim == 2:
        warn_if_time_is_a_batch({k: s for k, s in stacks.items() if k in AXES}, steps)
    if "u" in stacks:
        check_inputs_known(stacks["u"].value, stacks["y"].value, padded=not ahead)
    return method, place(stacks, mesh_of(stacks))


def pose_steps(
    model: Model,
    u: Any,
    steps: int,
    like: Any = None,
    approximation: Any = None,
    clock: Clock = _NO_CLOCK,
    why: str = "",
) -> tuple[Method, Stacks]:
    """A nonlinear or a discrete linear model over `steps` steps, without readings."""
    if isinstance(model, StateSpace):
        return Exact(), with_inputs(model, u, steps, like, why)
    stacks, size = _fields(model, u, steps, like, why), None
    dtype = stacks["m0"].value.dtype
    warn_if_rounded_away(stacks)
    if u is not None:
        if not (inputs := as_array("u", u)).ndim:
            raise ValueError(f"u must have shape (..., {steps}, k), but is a scalar.")
        stacks["u"] = Stack(on_device(inputs[:, None] if inputs.ndim == 1 else inputs, dtype), 2)
        size = stacks["u"].core_shape[-1]
    method, parameters = linearize(model, "fh", size, approximation, dtype)
    if u is not None:
        may_be_short = not (method.h and method.h.uses_input)
        check_length("u", stacks["u"].core_shape[0], steps, may_be_short, why)
    return method, with_clock(model, stacks, clock, steps) | parameters


def batch_of(stacks: Stacks, what: str = "the arguments") -> tuple[int, ...]:
    batch = broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    if not math.prod(batch):
        raise ValueError(f"The batch is empty: {what} broadcast to the shape {batch}.")
    return batch


def _fields(model: Model, u: Any, steps: int, like: Any, why: str) -> Stacks:
    stacks = model._stored() if isinstance(model, StateSpace) else model._stacks()
    dtype = common_precision(*(stack.value for stack in stacks.values()), u, like)
    for name, stack in stacks.items():
        if isinstance(getattr(model, name), PerStep):
            check_length(name, stack.core_shape[0], steps, name in TRANSITION, why)
        if stack.value.dtype != dtype:
            stacks[name] = Stack(stack.value.astype(dtype), stack.core)
    return stacks


def with_inputs(model: StateSpace, u: Any, steps: int, like: Any = None, why: str = "") -> Stacks:
    """The model's fields and `u` for `steps` steps, as precise as they or `like` are."""
    stacks = _fields(model, u, steps, like, why)
    if check_input_given(model, u):
        inputs = as_series("u", u, model.input_size, "columns of B or D")
        check_length("u", inputs.shape[-2], steps, model.D is None, why)
        stacks["u"] = Stack(on_device(inputs, stacks["m0"].value.dtype), 2)
        stacks |= {"C": loaded(model, stacks["C"], stacks["u"].value)} if model.drifting else {}
    return stacks


def choose(
    model: Model,
    method: Method,
    form: str,
    *,
    guarded: bool = False,
    devices: Any = None,
    parallel: bool = False,
) -> Options:
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.")
    if parallel and method != Exact():
        raise ValueError(
            "parallel=True needs a linear model: a nonlinear filter cannot linearize a step before "
            "it has taken the one before. Leave it out."
        )
    first, guarded = "standard" if form == "auto" else form, guarded or form == "auto"
    # Beside an integration the factored form costs little, and a trial would repeat the former.
    first = "factored" if guarded and is_continuous(model) else first
    method = Exact(parallel=True) if parallel else method
    known = what_is_known(model) if method == Exact() else NOTHING
    return Options(method, first, model.diffuse, guarded, devices=as_mesh(devices), known=known)


def check_kind(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a LinearGaussian, a NonlinearGaussian or a continuous form of either, "
            f"but is a {type(model).__name__}. It comes first."
        )


def as_discrete_linear(model: Any, approximation: Any, times: Any, dt: Any) -> LinearGaussian:
    """The discrete model of a linear model's readings, if the options suit it."""
    check_kind(model)
    if approximation is not None:
        raise ValueError(
            "approximation= is for a nonlinear model. The filter of a linear one is exact: leave "
            "it out."
        )
    if isinstance(model, ContinuousLinearGaussian):
        return discretize(model, dt=dt, times=times)
    if times is not None or dt is not None:
        raise ValueError(
            "times= and dt= need a ContinuousLinearGaussian, since a LinearGaussian has its step "
            "built in. Mark readings that were skipped with NaN."
        )
    return model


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


def as_series(name: str, value: Any, width: int, source: str = "rows of C") -> AnyArray:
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
        raise ValueError(
            f"{name} must have shape (..., T, {width}), to match the {width} {source}, but has "
            f"shape {given}. {remedy}".strip()
        )
    return array


def report(
    what: str, ok: Array, y: AnyArray, model: Model, options: Options | None = None, also: str = ""
) -> None:
    """Outside a trace, explain a failure. Only then is it worth searching `y` for infinities."""
    if not has_failed(ok):
        return
    check_not_infinite(y)
    if options is not None and options.form != "factored" and not options.guarded:
        also += f'round-off broke form="{options.form}" (use form="auto"), '
    warn_if_failed(ok, what, also + causes(model))


def check_not_infinite(y: AnyArray) -> None:
    if is_readable(y) and (infinite := np.isinf(np.asarray(y))).any():
        raise ValueError(f"y is infinite{locate(infinite)}. Mark a missing reading with NaN.")


def causes(model: Model) -> str:
    """Why a filter of this model can fail."""
    exact = (
        "a reading contradicts a prediction that the model holds to be exact (give R some "
        "variance), "
    )
    indefinite = "a covariance of the model is not positive semidefinite"
    if isinstance(model, StateSpace):
        overflow = "the state overflowed (look for unstable states that no reading sees)"
        lost = (
            "a gap before the first readings let diffuse states decay into round-off (cut the gap "
            "off, or give P0), "
        ) * any(model.diffuse)
        return f"{exact}{lost}{indefinite}, or {overflow}."
    stiff = f"the dynamics need over {MOST_STEPS} steps between two readings, "
    return (
        "the filter diverged. Either f, h or a derivative of theirs is not finite at the estimate "
        f"(start from a better m0, or try another approximation=), {stiff * is_continuous(model)}"
        f"{exact}or {indefinite}."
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
