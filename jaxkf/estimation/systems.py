"""Each kind of model as code and arrays, checked against its inputs and its clock."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.nonlinear import (
    Clock,
    is_continuous,
    linearize,
    named_stacks,
    signature_of,
    warn_if_rounded_away,
    with_clock,
)
from jaxkf.estimation.runner import Stacks
from jaxkf.filters.linearized import LINEAR, Linearized
from jaxkf.filters.plant import SampledPlant
from jaxkf.filters.switching import Interacting
from jaxkf.filters.widening import Widened
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.models.fields import AXES, TRANSITION, check_length
from jaxkf.models.linear import LinearGaussian, StateSpace, loaded
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.models.programs import trace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import Switching
from jaxkf.support.inputs import AnyArray, as_array, common_precision, on_device

Model = StateSpace | NonlinearStateSpace | Switching | NonGaussian
System = Linearized | Interacting | SampledPlant


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a model is posed for."""

    steps: int
    u: Any = None
    like: Any = None
    """The arrays are at least as precise as this."""
    approximation: Any = None
    clock: Clock = dataclasses.field(default_factory=Clock)
    why: str = ""
    """Words that explain the number of steps."""
    functions: str = "fh"
    """Whether the dynamics, the readings or both are needed."""
    compact: bool = False
    """Whether a `Diagonal` may stay one."""
    whole_states: bool = False
    """Whether even a linear model's states are moved whole, with no compensation of round-off."""


def pose_system(model: Model, setting: Setting) -> tuple[System, Stacks]:
    """The code and the arrays of a model, without readings."""
    if isinstance(model, Switching):
        return _switching(model, setting)
    if isinstance(model, NonGaussian):
        return _sampled(model, setting)
    if isinstance(model, NonlinearStateSpace):
        return _nonlinear(model, setting)
    model = as_discrete_linear(model, setting.approximation, *setting.clock[:2])
    stacks = with_inputs(model, setting.u, setting.steps, setting.like, setting.why)
    if setting.whole_states:
        warn_if_rounded_away(stacks)
    return LINEAR, stacks


def precision_of(model: Model, *others: Any) -> np.dtype:
    return common_precision(*jax.tree.leaves(_stored(model, compact=True)), *others)


def _nonlinear(model: NonlinearStateSpace, setting: Setting) -> tuple[Linearized, Stacks]:
    compact = setting.compact and not is_continuous(model)
    stacks = _fields(model, setting.u, setting.steps, setting.like, setting.why, compact)
    dtype = stacks["m0"].value.dtype
    if "f" not in model.nonadditive:
        warn_if_rounded_away(stacks)
    inputs, size = _inputs(setting, dtype)
    method, parameters = linearize(model, setting.functions, size, setting.approximation, dtype)
    _check_inputs(inputs, setting, bool(method.h and method.h.uses_input))
    return method, with_clock(model, stacks | inputs, setting.clock, setting.steps) | parameters


def _sampled(model: NonGaussian, setting: Setting) -> tuple[SampledPlant, Stacks]:
    if setting.clock.times is not None or setting.clock.dt is not None:
        raise ValueError("A NonGaussian counts steps. Pass their lengths as the input u.")
    dtype, n, m = common_precision(setting.u, setting.like), model.state_size, model.obs_size
    inputs, size = _inputs(setting, dtype)
    signature, key = signature_of(model, size, dtype), jax.ShapeDtypeStruct((2,), np.uint32)
    wanted: dict[str, Any] = {"initial": (n, key)}
    if "f" in setting.functions:
        wanted |= {"transition": (n, key), "transition_log_density": (n, signature.x)}
    if "h" in setting.functions:
        wanted |= {"log_density": (m, jax.ShapeDtypeStruct((m,), dtype)), "observation": (m, key)}
    traced = {
        name: trace(name, function, returned, signature._replace(extra=extra))
        for name, (returned, extra) in wanted.items()
        if (function := getattr(model, name)) is not None
    }
    reads = any(traced[k][0].uses_input for k in traced.keys() & {"log_density", "observation"})
    _check_inputs(inputs, setting, reads)
    plant = SampledPlant(tuple((name, found[0]) for name, found in traced.items()))
    return plant, inputs | named_stacks(traced) | {"m0": Stack(on_device(np.zeros(n), dtype), 1)}


def _switching(model: Switching, setting: Setting) -> tuple[Interacting, Stacks]:
    dtype, size = precision_of(model, setting.u, setting.like), model.state_size
    is_linear = [isinstance(each, StateSpace) for each in model.models]
    takes_input = [getattr(each, "input_size", True) for each in model.models]
    angles = {
        name: tuple(sorted({k for each in model.models for k in getattr(each, name, ())}))
        for name in ("state_angles", "obs_angles")
    }
    modes, stacks = [], {"m0": Stack(on_device(np.zeros(size), dtype), 1)}
    for j, each in enumerate(model.models):
        # What suits only some of the models is left to those. If it suits none, each refuses it.
        own = dataclasses.replace(
            setting,
            like=np.zeros((), dtype),
            u=setting.u if takes_input[j] or not any(takes_input) else None,
            approximation=None if is_linear[j] and not all(is_linear) else setting.approximation,
            compact=False,
            whole_states=True,
        )
        mode, found = pose_system(each, own)
        assert isinstance(mode, Linearized)
        if each.state_size < size:
            f, h = (
                Widened.of(mode.f, each.state_size, True),
                Widened.of(mode.h, each.state_size, False),
            )
            mode = dataclasses.replace(mode, f=f, h=h)
        modes.append(dataclasses.replace(mode, **angles))  # type: ignore[arg-type]
        stacks |= {name if name == "u" else f"{j} {name}": stack for name, stack in found.items()}
    for name, core in (("transitions", 2), ("initial", 1)):
        stacks[name] = Stack(on_device(getattr(model, name), dtype), core)
    return Interacting(tuple(modes)), stacks


def _inputs(setting: Setting, dtype: np.dtype) -> tuple[Stacks, int | None]:
    """The inputs of a model whose functions take any number of them, and that number."""
    if setting.u is None:
        return {}, None
    if not (inputs := as_array("u", setting.u)).ndim:
        raise ValueError(f"u must have shape (..., {setting.steps}, k), but is a scalar.")
    stack = Stack(on_device(inputs[:, None] if inputs.ndim == 1 else inputs, dtype), 2)
    return {"u": stack}, stack.core_shape[-1]


def _check_inputs(inputs: Stacks, setting: Setting, is_read: bool) -> None:
    if inputs:
        check_length("u", inputs["u"].core_shape[0], setting.steps, not is_read, setting.why)


def _stored(model: Model, compact: bool) -> Stacks:
    if isinstance(model, NonlinearStateSpace):
        return model._stacks(compact)
    # Binding a method of a module takes longer than a short filter does.
    return type(model)._stored(model) if isinstance(model, StateSpace) else model._stacks()


def _fields(model: Model, u: Any, steps: int, like: Any, why: str, compact: bool = False) -> Stacks:
    stacks = _stored(model, compact)
    dtype = common_precision(*(stack.value for stack in stacks.values()), u, like)
    for name, stack in stacks.items():
        if stack.core > len(AXES.get(name, "n")):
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


def check_kind(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a LinearGaussian, a NonlinearGaussian, a continuous form of either, a "
            f"Switching or a NonGaussian, but is a {type(model).__name__}. It comes first."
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
