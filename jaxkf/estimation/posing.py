"""Check a model against its data, and choose the filter."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.devices import as_mesh, mesh_of, place
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.known import NOTHING, what_is_known
from jaxkf.estimation.problem import Problem, batch_of
from jaxkf.estimation.runner import Options
from jaxkf.filters.approximations import EXTENDED
from jaxkf.filters.base import Filter
from jaxkf.filters.custom import Custom, is_custom
from jaxkf.filters.ensemble import Ensemble
from jaxkf.filters.forms import FORMS
from jaxkf.filters.kalman import KALMAN, Kalman, LinearFilter
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.outliers import BySensor, Outliers, StudentT, check_rule, rule_for
from jaxkf.filters.switching import Interacting
from jaxkf.manifolds import Manifold
from jaxkf.manifolds.checks import check_points
from jaxkf.models.base import Model, check_kind, system_of
from jaxkf.models.beliefs import Belief, Distribution
from jaxkf.models.fields import AXES, values_of
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import StateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.sensors import check_sensor_names, side_by_side
from jaxkf.models.switching import is_integrated, modes_of
from jaxkf.models.systems.base import System
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.setting import Clock, Setting, as_series
from jaxkf.models.systems.switching import SwitchingSystem
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import common_precision, locate, on_device, warn_if_cut
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_readable

_NO_CLOCK = Clock()


def pose(
    model: Model,
    y: Any,
    u: Any,
    approximation: Any = None,
    clock: Clock = _NO_CLOCK,
    *,
    ahead: int = 0,
    prior: Any = None,
    start: Any = None,
) -> Problem:
    """The model's arrays and the data in one precision, with `ahead` missing readings added."""
    check_kind(model)
    y = side_by_side(model, y)
    warn_if_cut("y", y)
    source = "rows of C" if isinstance(model, StateSpace) else "readings of the model"
    readings = as_series("y", y, model.obs_size, source)
    check_points("y", model._obs_space, readings)
    if ahead:
        size = 24 * math.prod(readings.shape[:-2]) * ahead * model.obs_size
        require_memory(size, f"A forecast of {ahead:,} steps", "Take fewer steps or series.")
        xp = np if isinstance(readings, np.ndarray) else jnp
        blank = np.full((*readings.shape[:-2], ahead, model.obs_size), np.nan, common_precision(y))
        readings = xp.concatenate([readings, blank], axis=-2)
    if prior is not None:
        check_belief("prior", prior, model)
        y = np.zeros((), common_precision(y, prior.mean))
    steps = readings.shape[-2]
    why = f" ({ahead} ahead)" * bool(ahead)
    setting = Setting(steps=steps, u=u, like=y, clock=clock, start=start, why=why)
    filter, system = pose_filter(model, setting, approximation, has_prior=prior is not None)
    if readings.ndim == 2 and type(system) is not SwitchingSystem:
        _warn_if_time_is_a_batch(system, steps)
    system = system.replace(y=Timed(Stack(on_device(readings, system.dtype), 2)))
    problem = Problem(system=system, filter=filter)
    if prior is not None:
        problem = _with_prior(problem, prior)
    batch_of(problem, "y and the model")
    for part in system.parts:
        _check_noise_known(getattr(part, "R", None), problem.y.value, system.obs_manifold)
    if system.u is not None:
        _check_inputs_known(system.stacks["u"].value, problem.y.value, padded=not ahead)
    return place(problem, mesh_of(problem))


def pose_filter(
    model: Model, setting: Setting, approximation: Any, *, has_prior: bool = False
) -> tuple[Filter, System]:
    """The filter of a model with its approximation, and its system, for the whole batch."""
    if getattr(approximation, "_TAKES_DIAGONALS", False):
        setting = setting.replace(compact=True)
    system = system_of(model, setting)
    if approximation is None and isinstance(system, LinearSystem):
        return KALMAN, system
    if has_prior and any(system.diffuse):
        system = system.replace(diffuse=())
    if isinstance(approximation, Filter):
        approximation = type(approximation)._named(approximation, model)
    filter = _chosen(system, approximation)
    filter, system = type(filter)._posed(filter, system)
    if isinstance(system, LinearSystem) and setting.steps is not None:
        system.warn_if_rounded_away()
    return Custom.of(filter, system) if is_custom(filter) else filter, system


def _chosen(system: System, approximation: Any) -> Filter:
    is_linearized = isinstance(approximation, Linearized) and not is_custom(approximation)
    is_linear = all(isinstance(part, LinearSystem) for part in system.parts)
    if is_linear and is_linearized and approximation._IS_EXACT_IF_LINEAR:
        raise ValueError(
            "approximation= is for a nonlinear model. The filter of a linear one is exact: leave "
            "it out."
        )
    if not isinstance(approximation, Filter | None):
        raise (ValueError if is_linear else TypeError)(
            "approximation must be Extended() or Unscented(), with the parentheses, or else "
            "Particles(key, count), Ensemble(key, count) or an instance of your own Filter, but is "
            f"{approximation!r}."
        )
    filter = approximation or EXTENDED
    if isinstance(system, SwitchingSystem) and (is_linearized or approximation is None):
        return Interacting(filter)  # type: ignore[arg-type]
    return filter


def check_belief(name: str, belief: Any, model: Model) -> None:
    if not isinstance(belief, Distribution):
        raise TypeError(
            f"{name} must be a Gaussian or a Belief, such as model.prior, but is a "
            f"{type(belief).__name__}."
        )
    if belief.mean.shape[-1] != model.state_size:
        raise ValueError(
            f"{name} has {belief.mean.shape[-1]} states, but the model has {model.state_size}."
        )
    rows = belief._factors.weights.shape[-1] if isinstance(belief, Gaussian) else model._errors
    if rows != model._errors:
        raise ValueError(
            f"The cov of {name} has {rows} rows, but an error on the model's manifold has "
            f"{model._errors}. Build it as Gaussian(mean, cov, manifold=model.manifold)."
        )
    check_points(f"The mean of {name}", model._space, belief.mean)


def check_takes(filter: Filter, name: str, belief: Distribution) -> None:
    """Any filter can start from a Gaussian, but only a linear one from a diffuse one."""
    if isinstance(belief, Belief):
        if not isinstance(belief._state, type(filter)._state_type(filter)) and (
            belief._state is not None
        ):
            raise ValueError(
                f"{name} comes from another kind of filter. Pass the same model and approximation= "
                f"as there, or start from Gaussian({name}.mean, {name}.cov)."
            )
    elif not isinstance(filter, LinearFilter) and _has_any(belief._factors.diffuse, False):  # type: ignore[attr-defined]
        raise ValueError(
            f"{name} is diffuse, which only the exact filter of a linear model can start from. "
            "Give a cov."
        )


def may_be_diffuse(belief: Distribution) -> bool:
    if not isinstance(belief, Gaussian):
        return False
    return _has_any(belief._factors.diffuse, True) or _has_any(belief._factors.regression, True)


def _with_prior(problem: Problem, prior: Distribution) -> Problem:
    check_takes(problem.filter, "prior", prior)
    if isinstance(prior, Gaussian) and _has_any(prior._factors.explained, False):
        raise ValueError(
            "prior has been updated with a reading whose noise is correlated with the next "
            "disturbance. Call predict on it first."
        )
    is_diffuse = isinstance(problem.filter, Kalman) and may_be_diffuse(prior)
    system = problem.system.replace(diffuse=(is_diffuse,) * prior.mean.shape[-1])
    return problem.replace(system=system, prior=prior._stacks())  # type: ignore[attr-defined]


def _has_any(array: Array, if_traced: bool) -> bool:
    """Whether some entry is a number other than zero."""
    return bool(np.any(np.abs(np.asarray(array)) > 0)) if is_readable(array) else if_traced


def choose(
    model: Model,
    problem: Problem,
    form: str,
    *,
    guarded: bool = False,
    devices: Any = None,
    parallel: bool = False,
    outliers: Any = None,
) -> Options:
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.")
    rule = check_outliers(model, problem.filter, outliers)
    is_exact = isinstance(problem.filter, Kalman)
    if parallel and (not is_exact or rule):
        raise ValueError(
            "parallel=True needs a linear model without outliers= or approximation=. Any other "
            "filter cannot begin a step before it has taken the one before. Leave it out."
        )
    guarded = guarded or form == "auto"
    # Beside an integration the factored form costs little, and a trial would repeat the former.
    if not problem.filter._HAS_FORMS or (guarded and is_integrated(model)):
        form = "factored"
    known = what_is_known(model) if problem.filter._HAS_FORMS and not parallel else NOTHING
    if not is_exact and isinstance(model, StateSpace):
        known = NOTHING
    if known.diagonal and (rule or any(problem.system.diffuse)):
        known = known._replace(diagonal=False)
    return Options(
        form="standard" if form == "auto" else form,
        guarded=guarded,
        parallel=bool(parallel),
        devices=as_mesh(devices),
        known=known,
        outliers=rule,
    )


def check_outliers(model: Model, filter: Filter | None, outliers: Any) -> Outliers | None:
    rule = check_rule(outliers)
    if rule is None:
        return None
    if isinstance(filter.arrays if isinstance(filter, Custom) else filter, Ensemble):
        raise ValueError("Ensemble takes no outliers=. Mark the bad readings with NaN beforehand.")
    if isinstance(model, NonGaussian):
        raise ValueError("A NonGaussian takes no outliers=. Give its log_density heavy tails.")
    sensors = getattr(model, "sensors", None)
    if isinstance(rule, BySensor):
        if (
            sensors is None
            or not isinstance(filter, Linearized | None)
            or (filter and is_custom(filter))
        ):
            raise ValueError(
                "outliers by name needs a model with sensors=, and Extended() or Unscented(). Pass "
                "one rule."
            )
        check_sensor_names("outliers", dict(rule.rules), sensors)
    sources = sensors.items() if sensors else (("", mode) for mode in modes_of(model))
    noises = [
        values_of(getattr(source, "R", 1))
        for name, source in sources
        if isinstance(rule_for(rule, name), StudentT)
    ]
    if any(is_readable(R) and not np.any(R) for R in noises):
        raise ValueError(
            "StudentT weighs a reading down by raising R, but this model's R is zero. Use "
            "Gate(probability), or add noise to the readings, as with + kf.models.white_noise()."
        )
    return rule


def _check_noise_known(R: Any, y: Array, manifold: Manifold) -> None:
    if not (isinstance(R, Timed) and is_readable(R.rows.value) and is_readable(y)):
        return
    unknown = np.isnan(np.diagonal(np.asarray(R.rows.value), 0, -2, -1))
    if not unknown.any():
        return
    observed = manifold._observed(~np.isnan(np.asarray(y)))
    if unknown.shape[-1] == observed.shape[-1]:
        unknown = unknown & observed
    if unknown.any():
        raise ValueError(
            f"R has a variance of NaN for the reading in y{locate(unknown)}. Give it a number, or "
            "mark that reading as missing too."
        )


def _check_inputs_known(u: Array, y: Array, padded: bool) -> None:
    """Inputs are numbers, except where they pad a series that has ended."""
    if not is_readable(u) or np.isfinite(np.asarray(u)).all():
        return
    inputs = np.asarray(u)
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


def _warn_if_time_is_a_batch(system: System, steps: int) -> None:
    for name, stack in system.stacks.items():
        size = (stack.batch_shape or (1,))[-1]
        if size > 1 and size in (steps, steps - 1) and name in AXES.keys() - {"m0", "P0"}:
            warn(
                f"{name} has a leading axis of {size} and y has {steps} steps, so this is a batch "
                f"of {size} models. If {name} changes with time, pass {name}=PerStep(...). If a "
                "batch is meant, give y a batch axis of length 1."
            )
            return
