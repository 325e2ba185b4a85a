"""From a model in continuous time to the exact model of its readings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.linalg.matrices import divide
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import (
    AXES,
    TRANSITION,
    Field,
    PerStep,
    broadcast_batches,
    values_of,
    weakly_typed,
)
from jaxkf.models.flow import flow
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.members import aligned, product, unchecked
from jaxkf.support.inputs import AnyArray, as_array, locate, on_device, stated_precision
from jaxkf.support.reporting import warn_if_failed
from jaxkf.support.tracing import is_concrete


def discretize(
    model: ContinuousLinearGaussian, *, dt: Any = None, times: Any = None
) -> LinearGaussian:
    """The discrete-time model for measurements `dt` apart, or at the sorted `times` `(..., T)`.

        A -> exp(A dt)        Q -> integral of exp(A s) Q exp(A s)' over [0, dt]
        B -> G B              state_offset -> G state_offset        G = integral of exp(A s)

    The state transition is exact for an input that is held constant between measurements. With
    `obs_noise="variance"`, `R` is unchanged, and time stamps may repeat. Otherwise `R` becomes
    `R / dt` and `S` becomes `G S / dt`, where `dt` is the interval after the measurement. The last
    measurement uses the interval before it.

    Leading axes of `dt` and `times` are batch axes. Pad the `times` of shorter series with NaN.
    """
    if not isinstance(model, ContinuousLinearGaussian):
        raise TypeError(f"discretize needs a ContinuousLinearGaussian, not {type(model).__name__}.")
    if (dt is None) == (times is None):
        raise ValueError("Give either dt= for a fixed step or times= for time stamps.")
    if isinstance(dt, PerStep):
        raise ValueError("dt cannot be PerStep: give the time stamps as times=.")
    positive = model.obs_noise == "intensity"
    steps = fixed_step(dt, positive) if times is None else intervals(times, positive=positive)
    batch = steps.shape if times is None else steps.shape[:-1]
    broadcast_batches({"the model": model.batch_shape, "dt" if times is None else "times": batch})
    if times is not None:
        check_step_count(model, steps.shape[-1] + 1, "times has {} stamps")
    A = values_of(model.A)
    single = A.weak_type and stated_precision(times if dt is None else dt) == np.float32
    steps = on_device(steps, np.dtype(np.float32) if single else A.dtype)
    discrete, ok = _discretize(model, steps if times is None else PerStep(steps))
    warn_if_failed(ok, "discretize", "an unstable mode overflows within one step. Shorten it.")
    return discrete


def intervals(times: Any, *, positive: bool) -> AnyArray:
    """Checked differences of time stamps, taken before any rounding to the model's precision."""
    if getattr(getattr(times, "dtype", None), "kind", "") in ("M", "m"):
        raise ValueError(
            "times must be numbers in the model's unit of time, not dates. For seconds, pass "
            "(times - times[0]) / np.timedelta64(1, 's')."
        )
    stamps = as_array("times", times)
    if stamps.ndim == 0 or stamps.shape[-1] < 1 + positive:
        raise ValueError(
            f"times must have shape (..., T) with T >= {1 + positive}, but has shape "
            f"{stamps.shape}. For a fixed step use dt=."
        )
    if not is_concrete(stamps):
        return jnp.diff(stamps)
    stamps = np.asarray(stamps)
    padding = np.flip(np.logical_and.accumulate(np.flip(np.isnan(stamps), -1), -1), -1)
    if (bad := ~np.isfinite(stamps) & ~padding).any():
        raise ValueError(
            f"times must be finite, but is not{locate(bad)}. NaN may only pad its end."
        )
    steps = np.diff(stamps.astype(np.int64) if stamps.dtype.kind in "ub" else stamps)
    if (steps < 0).any():
        raise ValueError(f"times must increase, but falls{locate(steps < 0)}. Sort the readings.")
    if positive and (steps == 0).any():
        raise ValueError(
            f"times repeats a stamp{locate(steps == 0)}, where the intensity R would give an "
            "infinite variance. If R is the variance of one reading, build the model with "
            "obs_noise='variance'."
        )
    return steps


def check_step_count(model: StateSpace, count: int, source: str) -> None:
    """Refuse `PerStep` fields that do not fit `count` readings."""
    for name, stack in model._stacks().items():
        allowed = (count, count - (name in TRANSITION))
        if isinstance(getattr(model, name), PerStep) and stack.core_shape[0] not in allowed:
            raise ValueError(
                f"{name} has {stack.core_shape[0]} steps, but {source.format(count)}. Give one "
                "entry for each."
            )


def fixed_step(dt: Any, positive: bool) -> AnyArray:
    step = as_array("dt", dt)
    if is_concrete(step):
        value = np.asarray(step)
        if (bad := ~np.isfinite(value) | (value <= 0 if positive else value < 0)).any():
            raise ValueError(
                f"dt must be positive and finite, but is {value[bad][0]}{locate(bad)}."
            )
    return step


@jax.jit
def _discretize(
    model: ContinuousLinearGaussian, dt: Field
) -> tuple[LinearGaussian, Bool[Array, "*batch"]]:
    steps, stamped = values_of(dt), isinstance(dt, PerStep)
    weak = values_of(model.A).weak_type and steps.dtype == np.float64
    model = jax.tree.map(lambda array: jnp.asarray(array, steps.dtype), model)
    fields = model.arguments()
    timed = {name for name in AXES if isinstance(fields[name], PerStep)}
    counts = [model._stacks()[name].core_shape[0] for name in timed.intersection(TRANSITION)]
    count = steps.shape[-1] if stamped else min(counts, default=1)

    def with_time(name: str, length: int | None = count) -> Array:
        array = values_of(fields[name])
        array = array[..., None] if name == "state_offset" else array
        return array[..., :length, :, :] if name in timed else array[..., None, :, :]

    def as_field(array: Array, *sources: str) -> Field:
        return PerStep(array) if stamped or timed.intersection(sources) else array[..., 0, :, :]

    spans = jnp.where(jnp.isnan(steps), 0, steps) if stamped else steps[..., None]
    exact = _flow_by_step(with_time("A"), with_time("Q"), spans)
    new = {"A": as_field(exact[0], "A", "Q"), "Q": as_field(exact[2], "A", "Q")}
    for name in ("B", "state_offset", "S"):
        if fields[name] is not None:
            loading = product(exact[1], with_time(name))
            if name == "S":
                loading = divide(*jnp.broadcast_arrays(*aligned(loading, spans[..., None, None])))
            new[name] = as_field(loading, "A", "Q", name)
    if "state_offset" in new:
        new["state_offset"] = jax.tree.map(lambda column: column[..., 0], new["state_offset"])
    if model.obs_noise == "intensity":
        windows = reading_windows(steps) if stamped else spans
        R, windows = aligned(with_time("R", None), windows[..., None, None])
        new["R"] = as_field(R / windows, "R")
    ok = jnp.all(jnp.isfinite(exact[0]) & jnp.isfinite(exact[2]), axis=(-3, -2, -1))
    discrete = unchecked(LinearGaussian, model, **new)
    return jax.tree.map(weakly_typed, discrete) if weak else discrete, ok


def _flow_by_step(A: Array, Q: Array, spans: Array) -> tuple[Array, ...]:
    if spans.shape[-1] > 0:
        return flow(A, Q, spans)
    shape = jnp.broadcast_shapes(A.shape, Q.shape, (*spans.shape, 1, 1))
    return (jnp.zeros(shape, A.dtype),) * 3


def reading_windows(steps: Float[Array, "*batch T-1"]) -> Float[Array, "*batch T"]:
    """The time over which each reading averages: the next interval, or else the last one."""
    steps = jnp.concatenate([steps, jnp.full_like(steps[..., :1], jnp.nan)], axis=-1)
    last = jnp.sum(~jnp.isnan(steps), axis=-1, keepdims=True) - 1
    return jnp.where(jnp.isnan(steps), jnp.take_along_axis(steps, last, axis=-1), steps)
