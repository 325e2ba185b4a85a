"""Check a nonlinear model against its inputs and its clock, and lay them out for a tile."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.engine.stacks import Stack
from jaxkf.estimation import problem as linear
from jaxkf.estimation.nonlinear.approximations import check_approximation
from jaxkf.estimation.nonlinear.flow import MOST_STEPS
from jaxkf.estimation.nonlinear.programs import Parameters, Signature, trace
from jaxkf.estimation.nonlinear.step import Scheme, Setting
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.tile import as_matrices
from jaxkf.kernels.algebra import symmetrize
from jaxkf.kernels.recursion import each_step, is_timed
from jaxkf.kernels.whitening import is_semidefinite
from jaxkf.models.discretization import fixed_step, intervals, reading_windows
from jaxkf.models.fields import PerStep, broadcast_batches
from jaxkf.models.members import aligned
from jaxkf.models.nonlinear import ContinuousNonlinearGaussian, NonlinearStateSpace
from jaxkf.support.inputs import AnyArray, as_array, common_precision, on_device, warn_if_cut
from jaxkf.support.reporting import has_failed, warn_if_failed


class Problem(NamedTuple):
    scheme: Scheme
    fields: Stacks
    """The model's arrays, any `y` and `u`, and in continuous time `t` and `dt` for each step."""
    parameters: Parameters


class Clock(NamedTuple):
    """When the readings of a continuous model are taken."""

    times: Any = None
    dt: Any = None
    origin: Any = 0
    """The time from which `times` are counted."""


def pose(
    model: NonlinearStateSpace, y: Any, u: Any, approximation: Any, clock: Clock, ahead: int = 0
) -> Problem:
    """The problem of filtering `y`, with `ahead` missing readings added."""
    warn_if_cut("y", y)
    try:
        readings = linear.as_series("y", y, model.obs_size)
    except ValueError as error:
        raise ValueError(str(error).replace("rows of C", "rows of R")) from None
    if ahead:
        blank = np.full((*readings.shape[:-2], ahead, model.obs_size), np.nan, common_precision(y))
        xp = np if isinstance(readings, np.ndarray) else jnp
        readings = xp.concatenate([readings, blank], axis=-2)
    dtype, steps = precision_of(model, u, y), readings.shape[-2]
    problem = pose_steps(model, steps, u, approximation, clock, dtype)
    fields = problem.fields | {"y": Stack(on_device(readings, dtype), 2)}
    if not math.prod(batch := batch_of(fields)):
        raise ValueError(f"The batch is empty: y and the model broadcast to the shape {batch}.")
    if readings.ndim == 2:
        linear.warn_if_time_is_a_batch(model._stacks(), steps)
    if u is not None:
        linear.check_inputs_known(fields["u"].value, fields["y"].value, padded=not ahead)
    return problem._replace(fields=fields)


def pose_steps(
    model: NonlinearStateSpace,
    steps: int,
    u: Any,
    approximation: Any,
    clock: Clock,
    dtype: np.dtype,
) -> Problem:
    """The model over `steps` steps, without readings."""
    fields = {name: Stack(on_device(s.value, dtype), s.core) for name, s in model._stacks().items()}
    for name in "QR":
        if isinstance(getattr(model, name), PerStep):
            linear.check_length(name, fields[name].core_shape[0], steps, name == "Q", "")
    if u is not None:
        if not (inputs := as_array("u", u)).ndim:
            raise ValueError(f"u must have shape (..., {steps}, k), but is a scalar.")
        fields["u"] = Stack(on_device(inputs[:, None] if inputs.ndim == 1 else inputs, dtype), 2)
    size = None if u is None else fields["u"].core_shape[-1]
    scheme, parameters = compile_model(model, "fh", size, approximation, dtype)
    if u is not None:
        may_be_short = not (scheme.h and scheme.h.uses_input)
        linear.check_length("u", fields["u"].core_shape[0], steps, may_be_short, "")
    return Problem(scheme, _with_clock(model, fields, clock, steps), parameters)


def compile_model(
    model: NonlinearStateSpace, names: str, inputs: int | None, approximation: Any, dtype: np.dtype
) -> tuple[Scheme, Parameters]:
    """Trace those of `f` and `h` that are named."""
    rule = check_approximation(approximation, model.state_size)
    signature = Signature(
        jax.ShapeDtypeStruct((model.state_size,), dtype),
        None if inputs is None else jax.ShapeDtypeStruct((inputs,), dtype),
        jax.ShapeDtypeStruct((), dtype if is_continuous(model) else jnp.result_type(int)),
    )
    sizes = {"f": model.state_size, "h": model.obs_size}
    traced = {name: trace(name, getattr(model, name), sizes[name], signature) for name in names}
    f, h = (traced[name][0] if name in traced else None for name in "fh")
    scheme = Scheme(f, h, model.state_angles, model.obs_angles, rule)
    return scheme, {name: arrays for name, (_, arrays) in traced.items()}


def is_continuous(model: object) -> bool:
    return isinstance(model, ContinuousNonlinearGaussian)


def has_intensity(model: object) -> bool:
    """Whether `R` is to be divided by the time between readings."""
    return getattr(model, "obs_noise", None) == "intensity"


def precision_of(model: NonlinearStateSpace, *data: Any) -> np.dtype:
    return common_precision(*(stack.value for stack in model._stacks().values()), *data)


def batch_of(fields: Stacks) -> tuple[int, ...]:
    return broadcast_batches({name: stack.batch_shape for name, stack in fields.items()})


def as_settings(arrays: dict[str, Array], steps: int) -> Setting:
    """The settings of all steps of a tile. In discrete time, `at_step` supplies `t`."""
    if "u" in arrays and 0 < len(arrays["u"]) < steps:
        # The step after the last reading is not used, but its derivatives must be finite.
        arrays = arrays | {"u": jnp.concatenate([arrays["u"], arrays["u"][-1:]])}
    arrays = as_matrices(arrays, steps)
    Q, R = (each_step(symmetrize, arrays[name]) for name in "QR")
    return Setting(Q, R, arrays.get("u"), arrays.get("t"), arrays.get("dt"))  # type: ignore[arg-type]


def at_step(now: Setting, number: Array) -> Setting:
    return now if now.dt is not None else now._replace(t=number)


def is_valid(settings: Setting, P0: Array) -> Bool[Array, "*lanes"]:
    """The check that a model built inside a trace could not be given."""
    valid = is_semidefinite(P0)
    for cov in (settings.Q, settings.R):
        flags = each_step(is_semidefinite, cov)
        valid &= jnp.all(flags, axis=0) if is_timed(cov) else flags
    return valid


def report(what: str, ok: Array, y: AnyArray, model: NonlinearStateSpace) -> None:
    """Outside a trace, explain a failure."""
    if not has_failed(ok):
        return
    if linear.is_readable(y) and np.isinf(np.asarray(y)).any():
        linear.report(what, ok, y)
    stiff = f"the dynamics need over {MOST_STEPS} steps between two readings, "
    cause = (
        "the filter diverged. Either f, h or a derivative of theirs is not finite at the estimate "
        f"(start from a better m0, or try another approximation=), {stiff * is_continuous(model)}"
        "a reading contradicts a prediction that the model holds to be exact (give R some "
        "variance), or a covariance of the model is not positive semidefinite."
    )
    warn_if_failed(ok, what, cause)


def _with_clock(model: NonlinearStateSpace, fields: Stacks, clock: Clock, steps: int) -> Stacks:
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
        linear.check_length("times", gaps.shape[-1] + 1, steps, False, "")
        stamps, windows = on_device(as_array("times", times), dtype), reading_windows(gaps)
        stamps = jnp.where(jnp.isnan(stamps), jnp.nanmax(stamps, axis=-1, keepdims=True), stamps)
        stamps = stamps + origin
        # Stamps that are being traced could not be checked.
        gaps = jnp.where(gaps < 0, jnp.nan, jnp.where(jnp.isnan(gaps), 0, gaps))
    batch_of(fields | {"dt" if times is None else "times": Stack(stamps, 1)})
    if intensity:
        R = fields["R"].value if fields["R"].core == 3 else fields["R"].value[..., None, :, :]
        fields = fields | {"R": Stack(jnp.divide(*aligned(R, windows[..., None, None])), 3)}
    clocks = {"t": stamps, "dt": gaps[..., : steps - 1]}
    return fields | {name: Stack(array[..., None, None], 3) for name, array in clocks.items()}
