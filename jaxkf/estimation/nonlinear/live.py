"""One step of a nonlinear filter, for readings that arrive one by one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation import factored
from jaxkf.estimation.nonlinear.forms import Factored, triangular
from jaxkf.estimation.nonlinear.problem import (
    as_settings,
    batch_of,
    compile_model,
    has_intensity,
    is_continuous,
    is_valid,
    precision_of,
    report,
)
from jaxkf.estimation.nonlinear.programs import Parameters, map_lanes
from jaxkf.estimation.nonlinear.step import Belief, Scheme, Stepper
from jaxkf.estimation.runner import Stacks
from jaxkf.kernels import platform
from jaxkf.kernels.algebra import everywhere, matmul, symmetrize
from jaxkf.kernels.platform import Platform
from jaxkf.models.discretization import fixed_step
from jaxkf.models.fields import PerStep
from jaxkf.models.gaussian import Factors, Gaussian, head_shape
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import as_array, check_count, check_finite, on_device
from jaxkf.support.tracing import is_concrete


def advance(
    model: NonlinearStateSpace, belief: Gaussian, y: Any, u: Any, t: Any, dt: Any, rule: Any
) -> Gaussian:
    """The update with the reading `y`, or without one the prediction."""
    verb, name, noise = ("predict", "f", "Q") if y is None else ("update", "h", "R")
    if is_concrete(belief) and np.asarray(belief._factors.diffuse).any():
        raise ValueError("belief is diffuse, which a nonlinear model cannot linearize. Give a cov.")
    dtype = precision_of(model, belief.mean, y, u)
    data = {
        key: as_array(key, value) for key, value in {"y": y, "u": u}.items() if value is not None
    }
    fields = {key: Stack(on_device(a.reshape(a.shape or 1), dtype), 1) for key, a in data.items()}
    if u is not None:
        check_finite("u", data["u"])
    inputs = None if u is None else fields["u"].core_shape[0]
    scheme, parameters = compile_model(model, name, inputs, rule, dtype)
    if t is None and (
        getattr(scheme, name).uses_time or isinstance(getattr(model, noise), PerStep)
    ):
        raise ValueError(f"{name} or {noise} depends on time, so {verb} needs to know it: pass t=.")
    fields |= _clock(model, verb, 0 if t is None else t, dt, dtype)
    fields[noise] = _noise(model, noise, t, dtype)
    batch_of(fields | {"belief": Stack(belief.mean, 1)})
    belief, ok = _advance(scheme, platform.current(), fields, parameters, belief)
    report(verb, ok, data.get("y", np.zeros(())), model)
    return belief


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


def _noise(model: NonlinearStateSpace, name: str, t: Any, dtype: np.dtype) -> Stack:
    field = getattr(model, name)
    if isinstance(field, PerStep):
        if is_continuous(model):
            raise ValueError(f"Give each live step its own {name} with model.replace({name}=...).")
        if is_concrete(t) and t >= (steps := field.values.shape[-3]):
            raise ValueError(f"t must be below {steps}, the steps that {name} covers, but is {t}.")
        field = jnp.take(field.values, t, axis=-3, mode="fill", fill_value=jnp.nan)
    return Stack(on_device(field, dtype), 2)


@jax.jit(static_argnums=(0, 1))
def _advance(
    scheme: Scheme, device: Platform, fields: Stacks, parameters: Parameters, belief: Gaussian
) -> tuple[Gaussian, Array]:
    dtype = fields["Q" if scheme.f else "R"].value.dtype
    known = jax.tree.map(lambda array: array.astype(dtype), belief._stacks())
    size = belief.mean.shape[-1] + (fields["y"].core_shape[0] if scheme.h else 0)
    tile = device.tile(size, 256 * size**2, 1)[0]

    def kernel(arrays: tuple, differentiable: bool) -> tuple:
        def on_tile(own: tuple, parameters: Parameters) -> tuple:
            stepper = Stepper(scheme, parameters, Factored(differentiable), differentiable)
            return _step(stepper, *own)

        return map_lanes(on_tile, arrays, tile)

    mean, factors, ok = call_batched(kernel, ((fields, *known), parameters))
    return Gaussian._from_factors(mean, factors), ok


def _step(stepper: Stepper, arrays: dict[str, Array], mean: Array, known: Factors) -> tuple:
    weights = symmetrize(known.weights)
    inner = factored.factor(weights, stepper.differentiable)
    state = triangular(inner._replace(basis=matmul(known.basis, inner.basis)))
    belief, noise = Belief(mean[:, None], state), arrays["Q" if stepper.scheme.f else "R"]
    clock = {name: arrays[name][None, None] for name in ("t", "dt") if name in arrays}
    if "y" in arrays and "dt" in clock:
        noise = noise / clock["dt"]
    now = as_settings(arrays | clock | {"Q": noise, "R": noise}, 1)
    ok = is_valid(now, weights) & everywhere(known.diffuse == 0)
    if "y" in arrays:
        update = stepper.update(belief, arrays["y"][:, None], now)
        belief, ok = update.belief, ok & jnp.isfinite(update.log_likelihood)
    else:
        belief = stepper.predict(belief, now)[0]
    mean, weights = belief.mean, belief.state.sources.matrix
    ok &= everywhere(jnp.isfinite(mean)) & everywhere(jnp.isfinite(weights))
    mean, weights = (jnp.where(ok[None, None], array, jnp.nan) for array in (mean, weights))
    zero = jnp.zeros_like(weights)
    head = jnp.zeros((*head_shape(len(zero)), *zero.shape[2:]), zero.dtype)
    return mean[:, 0], Factors(belief.state.basis, weights, zero, zero[0], zero, zero, head), ok
