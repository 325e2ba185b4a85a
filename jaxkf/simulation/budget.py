"""Covariance analysis: the true errors of a filter without any runs, and their sources."""

import collections
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.engine import limits
from jaxkf.engine.batch import over_batch
from jaxkf.estimation.posing import pose_filter
from jaxkf.estimation.problem import Problem, batch_of
from jaxkf.filters import passes
from jaxkf.filters.assembly import assembled
from jaxkf.linalg.matrices import Flag, keeps_digits, safe_sqrt
from jaxkf.models.base import Model, system_of
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import AXES, PerStep, broadcast_batches
from jaxkf.models.linear import StateSpace
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.models.parts import Parts
from jaxkf.models.systems.base import Plan, System
from jaxkf.models.systems.setting import Clock, Setting
from jaxkf.simulation import sources
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.nominal import Errors, Nominal
from jaxkf.simulation.observing import Observing
from jaxkf.simulation.pairs import Pairs, setting_for, shared_errors, shared_states
from jaxkf.support.inputs import check_count, check_finite, common_precision
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import Result, warn_if_failed
from jaxkf.support.tracing import is_concrete

Covariances = Float[Array, "*batch time n n"]


class CovarianceAnalysis(Result):
    """The result of `covariance_analysis`, for the states that both models have."""

    error_covs: Covariances
    """The true covariance of the filtered mean less the true state."""
    filter_covs: Covariances
    """What the filter claims that it is."""
    budget: dict[str, Covariances]
    """The share of each source in `error_covs`. The shares sum to it."""
    bias: Float[Array, "*batch time n"]
    """The mean error, from a wrong `m0`, offset or response to `u`."""
    rmse: Float[Array, "*batch time n"]
    ok: Bool[Array, "*batch"]
    state_names: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)
    _parts: Parts = eqx.field(static=True, default=(), repr=False)


def covariance_analysis(
    model: Any,
    steps: int,
    *,
    assumed: Any = None,
    u: Any = None,
    observed: Any = None,
    shared: Any = None,
    approximation: Any = None,
    times: Any = None,
    dt: Any = None,
) -> CovarianceAnalysis:
    """The errors of the filter for `assumed` when `model` is the truth, and their sources.

    For linear models it gives exactly what `monte_carlo` estimates. Nonlinear models are linearized
    along the path that `model` takes from `m0` without noise, and a function `observed` is judged
    on that path. The arguments are those of `monte_carlo`. Batch axes broadcast, and the results
    are differentiable.

    The names in `budget` start with "prior", "process noise", "sensor" or "unmodelled". The last
    is the prior and the noise of a state that the filter lacks. Sources that are correlated with
    each other are one, and those that are zero are left out.
    """
    steps = check_count("steps", steps)
    assumed = model if assumed is None else assumed
    for name, each in (("model", model), ("assumed", assumed)):
        if not isinstance(each, StateSpace | NonlinearStateSpace):
            raise TypeError(
                f"{name} must be a linear or nonlinear model with Gaussian noise, but is a "
                f"{type(each).__name__}. Make each uncertain parameter a state of model, or use "
                "monte_carlo."
            )
    pairs = shared_states(model, assumed, shared)
    labels = Labels.of(model, assumed, shared_errors(model, assumed, pairs))
    dtype = common_precision(*model._arrays(), *assumed._arrays(), u)
    both = Setting(steps=steps, u=u, like=np.zeros((), dtype), clock=Clock(times, dt))
    setting = setting_for(model, assumed, both)
    truth = system_of(model, setting)
    filter, believed = pose_filter(assumed, setting_for(assumed, model, both), approximation)
    if believed.seeds is not None:
        raise ValueError("A filter that draws random numbers has no fixed gains. Use monte_carlo.")
    for inputs in jax.tree.leaves((truth.u, believed.u)):
        check_finite("u", inputs)
    observing = Observing.of(observed, model, assumed, steps, truth)
    given = {"model": truth, "assumed": (believed, filter), "observed": observing}
    batch = broadcast_batches({name: batch_of(each) for name, each in given.items()})

    names, truth = _by_source(model, truth, setting, pairs, len(batch))
    size = 3 * len(names) * math.prod(batch) * steps * len(labels.shared) ** 2 * dtype.itemsize
    what = f"A budget of {len(names)} sources over {steps:,} steps"
    require_memory(size, what, "Take fewer steps, or fewer models at a time.")
    # Gains are found as derivatives, which a diffuse start has only if the plan asks for them.
    plan = Plan(differentiable=any(believed.diffuse) or not is_concrete((truth, believed, filter)))
    # The factored form is many times slower on a large model, so it is kept for those that need it.
    has_trial = filter._HAS_FORMS and not plan.differentiable and believed.dt is None
    has_trial &= limits.branching_pays(assumed._errors)
    problem = Problem(system=believed, filter=filter).astype(dtype)
    scored = tuple(own for _, own in labels.shared)
    stacks = truth.astype(dtype), problem, observing
    shares, fields = _analyse(stacks, steps, pairs, scored, plan, has_trial)
    result = CovarianceAnalysis(
        **fields,
        budget=collections.OrderedDict(zip(names, shares, strict=True)),
        state_names=labels.names,
        _parts=labels.parts,
    )
    cause = "the truth overflowed, a function gave NaN, or a covariance is indefinite."
    warn_if_failed(result.ok, "covariance_analysis", cause)
    return result


def _by_source(
    model: Model, truth: System, setting: Setting, pairs: Pairs, rank: int
) -> tuple[tuple[str, ...], System]:
    """The truth with a first batch axis, along which it has the noise of one source at a time."""
    names, stacks = sources.split(model, pairs, rank)
    if not isinstance(model, ContinuousLinearGaussian):
        return names, truth.replace(**setting.fields(stacks, truth.dtype))
    # A step mixes the noises, so they are told apart before that.
    fields: Any = {
        k: PerStep(a.value) if a.core > len(AXES[k]) else a.value for k, a in stacks.items()
    }
    return names, system_of(ContinuousLinearGaussian(**(model.arguments() | fields)), setting)


@eqx.filter_jit
def _analyse(
    stacks: tuple, steps: int, pairs: Pairs, scored: tuple[int, ...], plan: Plan, has_trial: bool
) -> tuple[list[Array], dict[str, Array]]:
    """The engine's member is one source of one model."""

    def over(plan: Plan, **options: Any) -> tuple[Errors, Flag, Flag]:
        def member(arrays: tuple[Any, Problem, Observing]) -> tuple[Errors, Flag, Flag]:
            truth, problem, observing = arrays
            systems: Any = (
                each.replace(plan=plan).prepared(steps) for each in (truth, problem.system)
            )
            truth, assumed = observing.scheduled(*systems)
            filter, assumed = assembled(problem.filter, assumed)._prepared(assumed, None)
            nominal = Nominal(filter, truth, observing.replace(schedule=None), pairs, scored)
            run = passes.forward(nominal, assumed, lambda _, row: row.innovation.details)
            return run.kept, run.ok & truth.is_valid() & assumed.is_valid(), run.accurate

        return over_batch(member, stacks, remember=False, **options)

    def variances(errors: Errors) -> Float[Array, "*batch time n"]:
        return jnp.diagonal(jnp.sum(errors.cov, axis=0), 0, -2, -1)

    if has_trial:
        errors, ok, accurate = found = over(Plan(form="standard", trial=True))
        keeps = keeps_digits(variances(errors), jnp.sum(errors.terms, axis=0))
        accurate = jnp.all(ok & accurate, axis=0) & jnp.all(keeps, axis=(-2, -1))
        errors, ok, _ = over(plan, where=~accurate, otherwise=found, rare=True)
    else:
        errors, ok, _ = over(plan)
    squares = variances(errors) + errors.bias[0] ** 2
    ok = jnp.all(ok, axis=0) & jnp.all(jnp.isfinite(squares), axis=(-2, -1))

    def if_ok(array: Array) -> Array:
        return jnp.where(jnp.expand_dims(ok, range(ok.ndim, array.ndim)), array, jnp.nan)

    fields = {
        "error_covs": jnp.sum(errors.cov, axis=0),
        "filter_covs": errors.claimed[0],
        "bias": errors.bias[0],
        "rmse": safe_sqrt(squares),
    }
    shares, fields = jax.tree.map(if_ok, (list(errors.cov), fields))
    return shares, fields | {"ok": ok}
