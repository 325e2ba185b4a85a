"""One step at a time, for readings that arrive one by one. Always in the factored form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxkf.engine.batch import over_batch
from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation.failures import report
from jaxkf.estimation.live_steps import LiveStep
from jaxkf.estimation.nonlinear import has_intensity, is_continuous, linearize
from jaxkf.estimation.problem import Approximation, check_outliers
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.systems import Model, as_discrete_linear, check_input_given, check_kind
from jaxkf.filters.ensemble import Ensemble
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.outliers import Rule
from jaxkf.filters.particles import Particles
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.diagonal import Diagonal
from jaxkf.models.discretization import fixed_step
from jaxkf.models.fields import AXES, PerStep, broadcast_batches, values_of
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import LinearGaussian, StateSpace, check_not_drifting
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import Switching
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_count,
    check_finite,
    common_precision,
    on_device,
    stated_precision,
    warn_if_cut,
)
from jaxkf.support.tracing import is_concrete


def update(
    model: Model,
    belief: Gaussian,
    y: Any,
    u: Any = None,
    *,
    t: Any = None,
    dt: Any = None,
    approximation: Approximation | None = None,
    outliers: Rule | None = None,
) -> Gaussian:
    """The measurement update: condition `belief`, the distribution of `x[t]`, on `y` `(..., m)`.

    Start from `model.prior`, and alternate with `predict`. NaN marks missing entries. Pass `u` if
    the measurement depends on it, and `t` if the model changes with time. A continuous-time model
    whose `R` is an intensity needs `dt`, the time over which the measurement is averaged.
    `approximation` and `outliers` are as in `filter`, except that particles, ensembles and
    `Switching` models need a `LiveFilter`.

    The result also has the `innovation`, `nis`, `log_likelihood` and `weight` of this measurement.
    """
    request = pose_step("update", model, belief, y, u, t, dt, approximation, outliers)
    belief, ok = request.take(belief)
    report("update", ok, *jax.tree.leaves(request.data["y"]), model)  # type: ignore[call-arg]
    return belief


def predict(
    model: Model,
    belief: Gaussian,
    u: Any = None,
    *,
    t: Any = None,
    dt: Any = None,
    approximation: Approximation | None = None,
) -> Gaussian:
    """The time update: from `belief` about `x[t]` to the distribution of `x[t+1]` or `x(t + dt)`.

    Pass `u` `(..., k)` if the dynamics depend on it, `t` if they change with time, and `dt` for a
    continuous-time model. `t` is the step number, except that it is the time for a
    `ContinuousNonlinearGaussian`. If the model has correlated noise `S`, the prediction uses what
    the last `update` revealed about the process noise. `approximation` is as in `update`.
    """
    belief, ok = pose_step("predict", model, belief, None, u, t, dt, approximation).take(belief)
    report("predict", ok, np.zeros(()), model)
    return belief


class Request(NamedTuple):
    """A step whose arguments have been checked."""

    verb: str
    method: Linearized | None
    """None for a linear model."""
    outliers: Rule | None
    fields: dict[str, Any]
    data: dict[str, Any]
    extras: Stacks
    """The clock of a nonlinear model, and the arrays of its function."""
    t: Any

    def take(self, belief: Gaussian) -> tuple[Gaussian, Array]:
        mean, factors, innovation, ok = _advance(*self, belief)
        return Gaussian._from_factors(mean, factors, innovation), ok


def pose_step(
    verb: str,
    model: Model,
    belief: Gaussian,
    y: Any,
    u: Any,
    t: Any,
    dt: Any,
    approximation: Any,
    outliers: Any = None,
) -> Request:
    if not is_one_gaussian(model, approximation):
        raise TypeError(
            f"{verb} works on one Gaussian. Step a Switching model, Particles or an Ensemble with "
            "LiveFilter."
        )
    _check_belief(model, belief)
    data, method, extras = {}, None, dict[str, Stack]()
    if verb == "update":
        warn_if_cut("y", y)
        data["y"] = _vector("y", y, model.obs_size)
    if u is not None:
        check_finite("u", as_array("u", u))
    if isinstance(model, NonlinearStateSpace):
        if u is not None:
            data["u"] = _vector("u", u, (np.shape(u) or (1,))[-1])
        method, extras = _nonlinear(verb, model, belief, data, t, dt, approximation)
        names = ["R" if verb == "update" else "Q"]
    else:
        assert isinstance(model, StateSpace)
        check_not_drifting(model := _linear(verb, model, dt, approximation))
        loading, names = model.D if verb == "update" else model.B, _used(model, verb)
        if (u is not None or loading is not None) and check_input_given(model, u):
            data["u"] = _vector("u", u, model.input_size)
    fields = {name: getattr(model, name) for name in names}
    fields = {k: jnp.asarray(f) if isinstance(f, Diagonal) else f for k, f in fields.items()}
    _check_step_number(verb, fields, t)
    if method is None and verb == "update":
        fields |= {f"typical {name}": getattr(model, name) for name in "AQ"}
    return Request(verb, method, check_outliers(model, method, outliers), fields, data, extras, t)


def is_one_gaussian(model: Model, approximation: Any) -> bool:
    """Whether that is all that the filter carries from step to step."""
    return not isinstance(model, Switching | NonGaussian) and not isinstance(
        approximation, Particles | Ensemble
    )


def _check_belief(model: Model, belief: Gaussian) -> None:
    check_kind(model)
    if not isinstance(belief, Gaussian):
        raise TypeError(
            f"belief must be a Gaussian, such as model.prior, but is a {type(belief).__name__}."
        )
    if belief.mean.shape[-1] != model.state_size:
        raise ValueError(
            f"belief has {belief.mean.shape[-1]} states, but the model has {model.state_size}."
        )


def _linear(verb: str, model: StateSpace, dt: Any, approximation: Any) -> LinearGaussian:
    """The discrete model of this step."""
    if dt is None and isinstance(model, ContinuousLinearGaussian):
        if verb == "predict" or has_intensity(model):
            raise ValueError(
                f"{verb} needs dt=, the length of the step, for this continuous model."
            )
        dt = 0
    return as_discrete_linear(model, approximation, None, dt)


def _nonlinear(
    verb: str, model: NonlinearStateSpace, belief: Gaussian, data: dict, t: Any, dt: Any, rule: Any
) -> tuple[Linearized, Stacks]:
    name, noise = ("h", "R") if verb == "update" else ("f", "Q")
    if is_concrete(belief) and np.asarray(belief._factors.diffuse).any():
        raise ValueError("belief is diffuse, which a nonlinear model cannot linearize. Give a cov.")
    dtype = _precision(getattr(model, noise), belief, data)
    inputs = jax.tree.leaves(data["u"])[0].shape[-1] if "u" in data else None
    method, parameters = linearize(model, name, inputs, rule, dtype)
    if t is None and getattr(method, name).uses_time:
        raise ValueError(f"{name} depends on time, so {verb} needs to know it: pass t=.")
    if is_continuous(model) and isinstance(getattr(model, noise), PerStep):
        raise ValueError(f"Give each live step its own {noise} with model.replace({noise}=...).")
    return method, parameters | _clock(model, verb, 0 if t is None else t, dt, dtype)


def _clock(model: NonlinearStateSpace, verb: str, t: Any, dt: Any, dtype: np.dtype) -> Stacks:
    if not is_continuous(model):
        if dt is not None:
            raise ValueError("dt= needs a ContinuousNonlinearGaussian. This model counts steps.")
        if is_concrete(t):
            t = check_count("t", t, least=0)
        return {"t": Stack(on_device(as_array("t", t), jnp.result_type(int)), 0)}
    clock = {"t": Stack(on_device(as_array("t", t), dtype), 0)}
    if verb == "update" and not has_intensity(model):
        return clock
    if dt is None:
        why = (
            "the time to advance by" if verb == "predict" else "by which to divide the intensity R"
        )
        raise ValueError(f"{verb} needs dt=, {why}.")
    return clock | {"dt": Stack(on_device(fixed_step(dt, verb == "update"), dtype), 0)}


def _check_step_number(verb: str, fields: dict[str, Any], t: Any) -> None:
    for name, field in fields.items():
        if not isinstance(field, PerStep):
            continue
        if t is None:
            raise ValueError(f"{name} is PerStep, so {verb} needs the step number: pass t=.")
        steps = field.values.shape[-len(AXES[name]) - 1] + (verb == "update" and name in "QS")
        if is_concrete(t) and check_count("t", t, least=0) >= steps:
            raise ValueError(f"t must be below {steps}, the steps that {name} covers, but is {t}.")


def _used(model: LinearGaussian, verb: str) -> list[str]:
    names = ["A", "Q", "B", "state_offset"]
    if verb == "update":
        names = ["C", "R", "D", "obs_offset"] + ["Q", "S"] * (model.S is not None)
    return [name for name in names if getattr(model, name) is not None]


def _vector(name: str, value: Any, size: int) -> Any:
    array = as_array(name, value)
    if (array.shape or (1,))[-1] != size:
        remedy = f"For a batch of scalars pass {name}[..., None]." if size == 1 else ""
        raise ValueError(
            f"{name} must have shape (..., {size}) for one step, but has shape {array.shape}. "
            + remedy
        )
    array = array.reshape(array.shape or 1)
    if stated_precision(value) is None and is_concrete(array):
        return _Unstated(array.astype(float))
    return array


class _Unstated(NamedTuple):
    """Numbers that ask for no precision of their own."""

    array: AnyArray


def _precision(fields: Any, belief: Gaussian, data: dict[str, Any]) -> np.dtype:
    stated = [value for value in data.values() if not isinstance(value, _Unstated)]
    return common_precision(*jax.tree.leaves((fields, belief.mean)), *stated)


@jax.jit(static_argnums=(0, 1, 2))
def _advance(
    verb: str,
    method: Linearized | None,
    outliers: Rule | None,
    fields: dict[str, Any],
    data: dict[str, Any],
    extras: Stacks,
    t: Any,
    belief: Gaussian,
) -> tuple:
    dtype, stacks = _precision(fields, belief, data), _fields_at(fields, t)
    stacks |= {name: Stack(jax.tree.leaves(value)[0], 1) for name, value in data.items()}
    batches = {name: stack.batch_shape for name, stack in (stacks | extras).items()}
    broadcast_batches({"belief": belief.mean.shape[:-1]} | batches)
    mean, factors = belief._stacks()
    stacks |= factors._asdict() | {"mean": mean}  # type: ignore[operator]
    stacks = {name: Stack(s.value.astype(dtype), s.core) for name, s in stacks.items()} | extras
    return call_batched(
        lambda own, moving: over_batch(LiveStep(verb, method, moving, outliers), own), stacks
    )


def _fields_at(fields: dict[str, Any], t: Any) -> Stacks:
    """The fields of step `t`. Past their end they are NaN, but for the noise that a last `update`
    has no use for."""
    stacks, spare = {}, "S" in fields
    for name, field in fields.items():
        if name not in AXES:
            # Only the scale of a diffuse state depends on these, so they add no batch axes.
            values = lax.stop_gradient(values_of(field))
            stacks[name] = Stack(jnp.mean(values, range(values.ndim - 2)), 2)
            continue
        core, fill = len(AXES[name]), 0 if spare and name in "QS" else jnp.nan
        if isinstance(field, PerStep):
            field = jnp.take(field.values, t, axis=-core - 1, mode="fill", fill_value=fill)
        stacks[name] = Stack(field, core)
    if spare and isinstance(Q := fields["Q"], PerStep):
        stacks["S"] = Stack(jnp.where(t < Q.values.shape[-3], stacks["S"].value, 0), 2)
    return stacks
