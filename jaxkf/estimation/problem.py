"""Check a model against its data, and choose the filter."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.devices import as_mesh, mesh_of, place
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.known import NOTHING, what_is_known
from jaxkf.estimation.nonlinear import Clock, is_continuous
from jaxkf.estimation.runner import Exact, Method, Options, Stacks
from jaxkf.estimation.sampling import pose_sampler
from jaxkf.estimation.systems import (
    Model,
    Setting,
    as_discrete_linear,
    as_series,
    check_kind,
    pose_system,
)
from jaxkf.filters.approximations import Extended, Unscented
from jaxkf.filters.ensemble import Ensemble, SquareRoot
from jaxkf.filters.linearized import LINEAR
from jaxkf.filters.outliers import Rule, StudentT, check_rule
from jaxkf.filters.particles import Bootstrap, Particles
from jaxkf.models.fields import AXES, broadcast_batches, values_of
from jaxkf.models.linear import StateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import modes_of
from jaxkf.support.inputs import common_precision, locate, on_device, warn_if_cut
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_readable

FORMS = ("auto", "standard", "joseph", "factored")
Approximation = Extended | Unscented | Particles | Ensemble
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
        model, clock = as_discrete_linear(model, None, clock.times, clock.dt), _NO_CLOCK
    warn_if_cut("y", y)
    source = "rows of C" if isinstance(model, StateSpace) else "readings of the model"
    readings = as_series("y", y, model.obs_size, source)
    if ahead:
        xp = np if isinstance(readings, np.ndarray) else jnp
        blank = np.full((*readings.shape[:-2], ahead, model.obs_size), np.nan, common_precision(y))
        readings = xp.concatenate([readings, blank], axis=-2)
    steps, why = readings.shape[-2], f" ({ahead} ahead)" * bool(ahead)
    method, stacks = pose_filter(model, Setting(steps, u, y, approximation, clock, why))
    method = Exact() if method is LINEAR else method
    stacks["y"] = Stack(on_device(readings, stacks["m0"].value.dtype), 2)
    batch_of(stacks, "y and the model")
    if readings.ndim == 2:
        warn_if_time_is_a_batch({k: s for k, s in stacks.items() if k in AXES}, steps)
    if "u" in stacks:
        check_inputs_known(stacks["u"].value, stacks["y"].value, padded=not ahead)
    return method, place(stacks, mesh_of(stacks))


def pose_filter(model: Model, setting: Setting) -> tuple[Any, Stacks]:
    """The `Stepwise` filter of a model with its approximation, and their arrays."""
    if isinstance(setting.approximation, Particles | Ensemble) or isinstance(model, NonGaussian):
        return pose_sampler(model, setting)
    return pose_system(model, setting)


def batch_of(stacks: Stacks, what: str = "the arguments") -> tuple[int, ...]:
    batch = broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    if not math.prod(batch):
        raise ValueError(f"The batch is empty: {what} broadcast to the shape {batch}.")
    return batch


def choose(
    model: Model,
    method: Method,
    form: str,
    *,
    guarded: bool = False,
    devices: Any = None,
    parallel: bool = False,
    outliers: Any = None,
) -> Options:
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.")
    rule = check_outliers(model, method, outliers)
    if parallel and (method != Exact() or rule):
        raise ValueError(
            "parallel=True needs a linear model without outliers= or approximation=. Any other "
            "filter cannot begin a step before it has taken the one before. Leave it out."
        )
    first, guarded = "standard" if form == "auto" else form, guarded or form == "auto"
    # Beside an integration the factored form costs little, and a trial would repeat the former.
    first = "factored" if guarded and is_continuous(model) else first
    first = (
        "factored" if isinstance(method, Bootstrap | SquareRoot) else first
    )  # they have no forms
    method = Exact(parallel=True) if parallel else method
    known = what_is_known(model) if method == Exact() else NOTHING
    known = known._replace(diagonal=known.diagonal and not rule)
    return Options(method, first, model.diffuse, guarded, None, as_mesh(devices), known, rule)


def check_outliers(model: Model, method: Any, outliers: Any) -> Rule | None:
    """`method` is the filter, or the approximation that stands for it."""
    if (rule := check_rule(outliers)) is None:
        return None
    if isinstance(method, SquareRoot | Ensemble):
        raise ValueError("Ensemble takes no outliers=. Mark the bad readings with NaN beforehand.")
    if isinstance(model, NonGaussian):
        raise ValueError("A NonGaussian takes no outliers=. Give its log_density heavy tails.")
    noises = [values_of(each.R) for each in modes_of(model)]
    if isinstance(rule, StudentT) and any(is_readable(R) and not np.any(R) for R in noises):
        raise ValueError(
            "StudentT weighs a reading down by raising R, but this model's R is zero. Use "
            "Gate(probability), or add noise to the readings, as with + kf.models.white_noise()."
        )
    return rule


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
