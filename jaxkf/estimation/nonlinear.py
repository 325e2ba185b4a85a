"""A nonlinear model as arrays and traced functions, checked against its inputs and its clock."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.runner import Stacks
from jaxkf.filters.approximations import check_approximation
from jaxkf.filters.linearized import Linearized
from jaxkf.models.discretization import fixed_step, intervals, reading_windows
from jaxkf.models.fields import broadcast_batches, check_length, values_of
from jaxkf.models.members import aligned
from jaxkf.models.nonlinear import ContinuousNonlinearGaussian, NonlinearStateSpace
from jaxkf.models.programs import Program, Signature, trace
from jaxkf.models.switching import modes_of
from jaxkf.support.inputs import as_array, on_device
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete


class Clock(NamedTuple):
    """When the readings of a continuous model are taken."""

    times: Any = None
    dt: Any = None
    origin: Any = 0
    """The time from which `times` are counted."""


def linearize(
    model: NonlinearStateSpace, names: str, inputs: int | None, approximation: Any, dtype: np.dtype
) -> tuple[Linearized, Stacks]:
    """Trace those of `f` and `h` that are named. Also gives their arrays."""
    rule = check_approximation(approximation, model.state_size)
    signature, traced = signature_of(model, inputs, dtype), {}
    for name in names:
        size, cov = (model.state_size, model.Q) if name == "f" else (model.obs_size, model.R)
        noise = jax.ShapeDtypeStruct(values_of(cov).shape[-1:], dtype)
        own = signature._replace(extra=noise if name in model.nonadditive else None)
        traced[name] = trace(name, getattr(model, name), size, own)
    f, h = (traced[name][0] if name in traced else None for name in "fh")
    return Linearized(f, h, model.state_angles, model.obs_angles, rule), named_stacks(traced)


def signature_of(model: Any, inputs: int | None, dtype: np.dtype) -> Signature:
    return Signature(
        jax.ShapeDtypeStruct((model.state_size,), dtype),
        None if inputs is None else jax.ShapeDtypeStruct((inputs,), dtype),
        jax.ShapeDtypeStruct((), dtype if is_continuous(model) else jnp.result_type(int)),
    )


def named_stacks(traced: dict[str, tuple[Program, list]]) -> Stacks:
    """The arrays of traced functions."""
    each = ((name, enumerate(arrays)) for name, (_, arrays) in traced.items())
    return {f"{name} {i:04}": Stack(a, a.ndim) for name, arrays in each for i, a in arrays}


def warn_if_rounded_away(stacks: Stacks) -> None:
    """Only the exact filter compensates round-off. A user's `f` and a sampler move whole states."""
    m0, own = stacks["m0"].value, [s for k, s in stacks.items() if k.startswith(("m0", "Q", "P0"))]
    if m0.dtype != np.float32 or not is_concrete(own):
        return

    def variances(name: str) -> np.ndarray:
        if name in stacks:
            return np.diagonal(np.asarray(stacks[name].value), 0, -2, -1)
        return np.asarray(stacks[f"{name} variances"].value)

    def largest(rows: np.ndarray) -> np.ndarray:
        return np.abs(rows).reshape(-1, m0.shape[-1]).max(axis=0, initial=0).astype(float)

    sizes = largest(np.asarray(m0))
    noise, prior = (largest(variances(name)) for name in ("Q", "P0"))
    # A state without noise of its own is moved by others, and judged by its prior.
    rounding, spread = (
        (np.finfo(np.float32).eps * sizes) ** 2,
        np.where(noise > 0, noise, 1e-4 * prior),
    )
    if (lost := np.flatnonzero((rounding > spread) & (spread > 0))).size:
        warn(
            f"State {lost[0]} starts at {sizes[lost[0]]:.3g}, where float32 rounds away more than "
            "its noise adds in a step, so the results may be wrong. Measure the states from a "
            "nearby origin, or use float64."
        )


def is_continuous(model: object) -> bool:
    """Whether the model, or one of its modes, is nonlinear and continuous."""
    return any(isinstance(m, ContinuousNonlinearGaussian) for m in modes_of(model))


def has_clock(model: object) -> bool:
    """Whether the model is in continuous time, linear or not."""
    return hasattr(modes_of(model)[0], "obs_noise")


def has_intensity(model: object) -> bool:
    """Whether `R` is to be divided by the time between readings."""
    return any(getattr(m, "obs_noise", "") == "intensity" for m in modes_of(model))


def with_clock(model: NonlinearStateSpace, fields: Stacks, clock: Clock, steps: int) -> Stacks:
    """The fields, and in continuous time the `t` of each step and the `dt` to the next."""
    times, dt, origin = clock
    if not is_continuous(model):
        if times is not None or dt is not None:
            raise ValueError(
                "times= and dt= need a ContinuousNonlinearGaussian. A NonlinearGaussian counts "
                "steps; to tell f their lengths, pass those as the input u."
            )
        return fields
    if (dt is None) == (times is None):
        raise ValueError("Give either dt= for a fixed step or times= for time stamps.")
    intensity, dtype = has_intensity(model), fields["Q"].value.dtype
    if times is None:
        step = on_device(fixed_step(dt, intensity), dtype)[..., None]
        gaps = windows = jnp.broadcast_to(step, (*step.shape[:-1], steps))
        stamps = gaps * jnp.broadcast_to(jnp.arange(steps, dtype=dtype), gaps.shape)
    else:
        gaps = on_device(intervals(times, positive=intensity), dtype)
        check_length("times", gaps.shape[-1] + 1, steps, False, "")
        stamps, windows = on_device(as_array("times", times), dtype), reading_windows(gaps)
        stamps = jnp.where(jnp.isnan(stamps), jnp.nanmax(stamps, axis=-1, keepdims=True), stamps)
        stamps = stamps + origin
        # Stamps that are being traced could not be checked.
        gaps = jnp.where(gaps < 0, jnp.nan, jnp.where(jnp.isnan(gaps), 0, gaps))
    batches = {name: stack.batch_shape for name, stack in fields.items()}
    broadcast_batches(batches | {"dt" if times is None else "times": stamps.shape[:-1]})
    if intensity:
        R = fields["R"].value if fields["R"].core == 3 else fields["R"].value[..., None, :, :]
        fields = fields | {"R": Stack(jnp.divide(*aligned(R, windows[..., None, None])), 3)}
    clocks = {"t": stamps, "dt": gaps[..., : steps - 1]}
    return fields | {name: Stack(array[..., None], 2) for name, array in clocks.items()}
