"""The calls on a whole series, for a nonlinear model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.estimation import runner as linear
from jaxkf.estimation.filtering import Filtered, Forecast
from jaxkf.estimation.nonlinear.maps import wrap
from jaxkf.estimation.nonlinear.problem import Clock, pose, report
from jaxkf.estimation.nonlinear.runner import Names, solve
from jaxkf.estimation.problem import choose
from jaxkf.estimation.smoothing import Smooth, Smoothed
from jaxkf.models.fields import AXES, TRANSITION
from jaxkf.models.members import nan_unless
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import check_count

_MEANS = ("means", "predicted_means", "innovations")
_COVARIANCES = ("covs", "predicted_covs", "innovation_covs")
_LINEARIZED = ("A", "C", "Q", "R", "state_offset")


class Call(NamedTuple):
    """The arguments that all the verbs take."""

    model: NonlinearStateSpace
    y: Any
    u: Any
    approximation: Any
    clock: Clock
    form: str
    devices: Any = None

    def run(self, what: str, keep: Names, ahead: int = 0) -> linear.Answer:
        problem = pose(self.model, self.y, self.u, self.approximation, self.clock, ahead)
        answer = solve(problem, keep, self.options(guarded=what == "smooth"))
        report(what, answer.ok, problem.fields["y"].value, self.model)
        return answer

    def options(self, guarded: bool) -> linear.Options:
        return choose(self.model, self.form, guarded=guarded, devices=self.devices)  # type: ignore[arg-type]


def filter(call: Call, covariances: bool) -> Filtered:
    value, ok, values = call.run("filter", _MEANS + _COVARIANCES * bool(covariances))
    return Filtered(**(dict.fromkeys(_COVARIANCES) | values), log_likelihood=value, ok=ok)


def log_likelihood(call: Call) -> Float[Array, "*batch"]:
    return call.run("log_likelihood", ()).log_likelihood


def forecast(call: Call, steps: int) -> Forecast:
    steps = check_count("steps", steps)
    keep = ("predicted_means", "predicted_covs", "obs_means", "innovation_covs")
    _, ok, values = call.run("forecast", keep, ahead=steps)
    last = [lax.slice_in_dim(values[name], -steps, None, axis=ok.ndim) for name in keep]
    return Forecast(*last, ok)  # type: ignore[call-arg]


def smooth(call: Call, lag: int | None, covariances: bool) -> Smoothed:
    """The linear smoother, on the model that the filter has made for its own prediction errors.

    In those coordinates nothing wraps, so angles need no care until the end.
    """
    lag = None if lag is None else check_count("lag", lag, least=0)
    value, ok, values = call.run("smooth", ("predicted_means", "innovations", *_LINEARIZED))
    predicted = values["predicted_means"]
    task = Smooth(bool(covariances), None if lag is None or lag >= predicted.shape[-2] else lag)
    stacks = _error_model(values, call.model.P0, ok)
    errors = linear.solve(task, stacks, call.options(guarded=True))
    report("smooth", errors.ok, predicted, call.model)
    return _restore(errors, predicted, value, ok, call.model.state_angles)


@jax.jit
def _error_model(values: dict[str, Array], P0: Array, ok: Array) -> linear.Stacks:
    """A run that has failed gets a harmless model, so as not to slow the others down."""
    stacks = {}
    for name in (*_LINEARIZED, "innovations"):
        array = values[name]
        harmless = jnp.eye(array.shape[-1], dtype=array.dtype) if name in ("Q", "R") else 0
        harmless = jnp.broadcast_to(harmless, array.shape)
        array = jnp.where(jnp.expand_dims(ok, range(ok.ndim, array.ndim)), array, harmless)
        array = lax.slice_in_dim(array, 0, -1, axis=ok.ndim) if name in TRANSITION else array
        stacks[name if name in AXES else "y"] = Stack(array, array.ndim - ok.ndim)
    P0 = P0.astype(array.dtype)
    return stacks | {"m0": Stack(jnp.zeros(P0.shape[-1], P0.dtype), 1), "P0": Stack(P0, 2)}


@jax.jit(static_argnums=4)
def _restore(
    errors: linear.Answer, predicted: Array, value: Array, ok: Array, angles: tuple[int, ...]
) -> Smoothed:
    means, ok = wrap(predicted + errors.values["means"], angles, axis=-1), ok & errors.ok
    values = errors.values | {"means": means, "log_likelihood": value}
    return Smoothed(**nan_unless(ok, values), ok=ok)
