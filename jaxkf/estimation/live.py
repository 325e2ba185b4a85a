"""One step at a time, for readings that arrive one by one. Always in the factored form."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxkf.engine.batch import over_batch
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation.nonlinear import live as nonlinear
from jaxkf.estimation.nonlinear.approximations import Approximation
from jaxkf.estimation.problem import check_input_given, report
from jaxkf.estimation.verbs import Model, as_discrete_linear, check_kind
from jaxkf.filters import live
from jaxkf.filters.problem import Given, Problem
from jaxkf.linalg.matrices import symmetrize
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import AXES, PerStep, broadcast_batches
from jaxkf.models.gaussian import Factors, Gaussian
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_count,
    check_finite,
    common_precision,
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
) -> Gaussian:
    """From the distribution of `x[t]` before the reading `y` `(..., m)` to the one after it.

    Start from `model.prior`, and alternate with `predict`. NaN marks what is missing. `u` is needed
    if the reading depends on it, and `t` if the model changes with time. A continuous model whose
    `R` is an intensity needs `dt`, the time that the reading averages over. `approximation` is as
    in `filter`.
    """
    _check_belief(model, belief)
    warn_if_cut("y", y)
    reading = _vector("y", y, model.obs_size)
    if isinstance(model, NonlinearStateSpace):
        return nonlinear.advance(model, belief, y, u, t, dt, approximation)
    if dt is None and getattr(model, "obs_noise", None) == "variance":
        dt = 0
    model = _linear(model, t, dt, approximation, "update")
    data = {"y": reading, **_input(model, u, model.D)}
    belief, ok = _advance("update", model, belief, data, t)
    report("update", ok, *jax.tree.leaves(reading))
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
    """From the distribution of `x[t]` to that of `x[t+1]`, or in continuous time `x(t + dt)`.

    `u` `(..., k)` is needed if the dynamics depend on it, and `t` if they change with time. It is
    the step number, but the time for a continuous nonlinear model. What the last `update` revealed
    about correlated noise is taken into account. `approximation` is as in `filter`.
    """
    _check_belief(model, belief)
    if isinstance(model, NonlinearStateSpace):
        return nonlinear.advance(model, belief, None, u, t, dt, approximation)
    model = _linear(model, t, dt, approximation, "predict")
    data = _input(model, u, model.B)
    belief, ok = _advance("predict", model, belief, data, t)
    report("predict", ok, np.zeros(()))
    return belief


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


def _linear(given: StateSpace, t: Any, dt: Any, approximation: Any, verb: str) -> LinearGaussian:
    """The discrete model of this step, checked against its number."""
    if dt is None and isinstance(given, ContinuousLinearGaussian):
        raise ValueError(f"{verb} needs dt=, the length of the step, for this continuous model.")
    model = as_discrete_linear(given, approximation, None, dt)
    for name in _used(model, verb):
        if not isinstance(field := getattr(model, name), PerStep):
            continue
        if t is None:
            raise ValueError(f"{name} is PerStep, so {verb} needs the step number: pass t=.")
        steps = field.values.shape[-len(AXES[name]) - 1] + (verb == "update" and name in "QS")
        if is_concrete(t) and check_count("t", t, least=0) >= steps:
            raise ValueError(f"t must be below {steps}, the steps that {name} covers, but is {t}.")
    return model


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
    if stated_precision(value) is None and is_concrete(array):
        return _Unstated(array.astype(float))
    return array


def _input(model: LinearGaussian, u: Any, loading: Any) -> dict[str, Any]:
    if (u is None and loading is None) or not check_input_given(model, u):
        return {}
    check_finite("u", as_array("u", u))
    return {"u": _vector("u", u, model.input_size)}


class _Unstated(NamedTuple):
    """Numbers that ask for no precision of their own."""

    array: AnyArray


@jax.jit(static_argnums=0)
def _advance(
    verb: str, model: LinearGaussian, belief: Gaussian, data: dict, t: Any
) -> tuple[Gaussian, Array]:
    stacks = _fields_at(model, _used(model, verb), t)
    stated = [value for value in data.values() if not isinstance(value, _Unstated)]
    dtype = common_precision(*jax.tree.leaves((stacks, belief.mean)), *stated)
    stacks |= {name: Stack(jnp.atleast_1d(jax.tree.leaves(v)[0]), 1) for name, v in data.items()}
    broadcast_batches(
        {"belief": belief.mean.shape[:-1]} | {k: s.batch_shape for k, s in stacks.items()}
    )
    mean, factors = belief._stacks()
    stacks |= factors._asdict() | {"mean": mean}  # type: ignore[operator]
    if verb == "update":
        # Only the scale of a diffuse state depends on these, so they add no batch axes.
        for name, stack in model._stacks().items():
            if name in ("A", "Q"):
                average = jnp.mean(lax.stop_gradient(stack.value), range(stack.value.ndim - 2))
                stacks[f"typical {name}"] = Stack(average, 2)
    stacks = map_stacks(lambda s: Stack(s.value.astype(dtype), s.core), stacks)
    mean, factors, ok = call_batched(
        lambda own, moving: over_batch(_Step(verb, moving), own), stacks
    )
    return Gaussian._from_factors(mean, factors), ok


def _fields_at(model: LinearGaussian, names: list[str], t: Any) -> dict[str, Stack]:
    """The fields of step `t`. Past their end they are NaN, but for the noise that a last `update`
    has no use for."""
    stacks, spare = {}, "S" in names
    for name in names:
        field, core = getattr(model, name), len(AXES[name])
        if isinstance(field, PerStep):
            fill = 0 if spare and name in "QS" else jnp.nan
            field = jnp.take(field.values, t, axis=-core - 1, mode="fill", fill_value=fill)
        stacks[name] = Stack(field, core)
    if spare and isinstance(model.Q, PerStep):
        stacks["S"] = Stack(jnp.where(t < model.Q.values.shape[-3], stacks["S"].value, 0), 2)
    return stacks


@dataclasses.dataclass(frozen=True)
class _Step:
    """The update or the prediction of one member."""

    verb: str
    differentiable: bool

    def __call__(self, arrays: dict[str, Array]) -> tuple[Array, Factors, Array]:
        known, n = Factors._make(arrays[name] for name in Factors._fields), len(arrays["mean"])
        mean, loadings = (
            jnp.hstack([arrays["mean"], known.noise_mean]),
            jnp.vstack([known.basis, known.coupling]),
        )
        finite = live.Finite(mean, loadings, known.weights, known.explained)
        belief = live.Belief(finite, known.diffuse, live.Head.unpacked(known.head))
        fields: dict[str, Any] = {name: arrays.get(name) for name in Given._fields}
        fields |= {name: symmetrize(arrays[name]) for name in "QR" if name in arrays}
        if self.verb == "update":
            given = Given(**fields | {"observed": ~jnp.isnan(arrays["y"])})
            scales = {name: arrays[f"typical {name}"] for name in "AQ"} | {
                "C": given.C,
                "R": given.R,
            }
            typical = Problem(arrays["mean"], known.weights, scales, {})
            belief, ok = live.update(belief, given, typical, self.differentiable)
        else:
            belief, ok = live.predict(belief, Given(**fields), self.differentiable)
        mean, loadings, weights, explained = belief.finite
        ok &= jnp.all(jnp.isfinite(mean[:n])) & jnp.all(jnp.isfinite(weights))
        x, weights = (jnp.where(ok, array, jnp.nan) for array in (mean[:n], weights))
        head = belief.head.packed()
        return (
            x,
            Factors(loadings[:n], weights, belief.diffuse, mean[n:], loadings[n:], explained, head),
            ok,
        )
