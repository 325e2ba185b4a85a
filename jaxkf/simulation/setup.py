"""Check the models of a study against each other and the controller, and set up its runs."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxkf.control.controller import Controller
from jaxkf.control.loop import Feedback, check_loop
from jaxkf.engine import limits
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.posing import check_outliers, pose_filter
from jaxkf.estimation.problem import Problem, batch_of
from jaxkf.filters.kalman import Kalman
from jaxkf.filters.linearized import Linearized
from jaxkf.models.base import Model, system_of
from jaxkf.models.fields import PerStep, broadcast_batches
from jaxkf.models.linear import LinearGaussian, StateSpace, check_not_drifting
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import has_clock, modes_of
from jaxkf.models.systems.base import Plan, System
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.setting import Clock, Setting
from jaxkf.simulation.drawn import Drawn, Parameters
from jaxkf.simulation.experiment import Footprint
from jaxkf.simulation.feedback import reads_state
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.observing import Observing
from jaxkf.simulation.pairs import (
    check_assumed,
    discretized,
    setting_for,
    shared_errors,
    shared_states,
)
from jaxkf.simulation.paths import check_drawable
from jaxkf.simulation.recorded import Recording
from jaxkf.simulation.request import Request, as_dropout, check_divergence
from jaxkf.simulation.runs import Runs
from jaxkf.simulation.truths import Dispersed, Truth
from jaxkf.support.inputs import check_finite, common_precision
from jaxkf.support.tracing import is_concrete


def set_up(
    given: Model | Truth,
    assumed: Any,
    u: Any,
    request: Request,
    shared: Any,
    *,
    approximation: Any = None,
    outliers: Any = None,
    times: Any = None,
    dt: Any = None,
    substeps: int | None = None,
    divergence: Any = None,
    observed: Any = None,
    **others: Any,
) -> Runs:
    if others:
        raise TypeError(f"monte_carlo has no option {min(others)!r}.")
    steps = request.steps
    controller = request.controller
    model, assumed = _examples(given, assumed, request)
    if isinstance(model, Recording):
        u = _check_scenario(model, assumed, u, request, shared)
    request = dataclasses.replace(request, dropout=as_dropout(request.dropout, model.obs_size))
    model, assumed, clock = discretized(model, assumed, Clock(times, dt))
    pairs = shared_states(model, assumed, shared)
    # A study of the plain Kalman filter has draws of its own, and gives up no run.
    is_plain = (
        all(
            option is None for option in (approximation, outliers, *clock[:2], substeps, divergence)
        )
        and all(isinstance(each, LinearGaussian) for each in (model, assumed))
        and len({(each.state_size, each.input_size) for each in (model, assumed)}) == 1  # type: ignore[union-attr]
        and pairs == tuple((k, k) for k in range(model.state_size))
    )
    designs = (controller if isinstance(controller, Feedback) else None, request.cost) * is_plain
    dtype = common_precision(*model._arrays(), *assumed._arrays(), *jax.tree.leaves(designs), u)
    if controller is not None:
        u = np.zeros((steps, _input_size(model, assumed, u, request, dtype)), dtype)

    both = Setting(steps=steps, u=u, like=np.zeros((), dtype), clock=clock)
    drawn = None
    if isinstance(given, Truth):

        def draw(key: PRNGKeyArray) -> tuple[System, Parameters]:
            own, parameters = given._drawn(key, assumed, steps)
            setting = both.replace(clock=Clock(times, dt)) if has_clock(own) else both
            return system_of(own, setting_for(own, assumed, setting)), parameters

        drawn, truth = Drawn.of(draw, dtype)
    else:
        truth = system_of(model, setting_for(model, assumed, both))
    filter, believed = pose_filter(assumed, setting_for(assumed, model, both), approximation)
    timing = believed if isinstance(model, Recording) else truth
    observing = Observing.of(observed, model, assumed, steps, timing)
    rule = check_outliers(assumed, filter, outliers)
    if isinstance(assumed, NonGaussian) and assumed.observation is None:
        raise ValueError("A study needs the observation(key, x, u, t) of a NonGaussian. Add it.")
    _check_loop(truth, believed, request)
    inputs = (believed.stacks | truth.stacks).get("u")
    batches = {
        "model": batch_of(truth.replace(u=None)),
        "assumed": batch_of((believed.replace(u=None), filter)),
        "observed": batch_of(observing),
    }
    if inputs is not None:
        check_finite("u", inputs.value)
        batches["u"] = inputs.batch_shape
    batch = broadcast_batches(batches | request.batches)
    if not math.prod(batch):
        raise ValueError(f"The batch is empty: the arguments broadcast to the shape {batch}.")
    size = 0 if inputs is None else inputs.core_shape[-1]
    if controller is not None:  # it decides each step's input
        none_yet = Stack(jnp.zeros(size, dtype), 1)
        truth = truth.replace(u=none_yet)
        believed = believed.replace(u=believed.u and none_yet)

    moving = not is_concrete((truth, drawn, believed, filter, controller))
    plan = Plan(differentiable=moving)
    is_scheduled = isinstance(filter, Kalman) and rule is None and observing.visibility is None
    if is_scheduled:
        moves = not is_concrete(assumed) or not is_concrete(clock)
        skips = limits.skipping_pays(steps, assumed.state_size) and not moves
        plan = Plan(differentiable=moves, skips=skips)
    is_linear = isinstance(truth, LinearSystem)
    shares_claims = is_linear and is_scheduled and request.dropout is None
    sums = 7 if request.bound and not (is_linear or drawn) else 2
    is_gaussian = isinstance(truth, GaussianSystem) and isinstance(filter, Kalman | Linearized)
    is_exact = not (rule or approximation) and _is_linear(assumed)
    is_exact &= _is_linear(model) or isinstance(model, Recording)
    return Runs(
        request=request,
        truth=truth.planned(differentiable=moving),
        drawn=drawn,
        observing=observing,
        assumed=Problem(system=believed.replace(plan=plan), filter=filter),
        divergence=None if is_plain else _divergence(divergence, is_exact, dtype),
        footprint=Footprint(
            batch=batch,
            steps=steps,
            states=model.state_size,
            readings=model.obs_size,
            inputs=size,
            dtype=dtype,
            parameters=drawn.parameter_entries if drawn else 0,
            summed_matrices=1 if shares_claims else sums,
        ),
        outliers=rule,
        labels=Labels.of(model, assumed, shared_errors(model, assumed, pairs)),
        states=pairs,
        is_scheduled=is_scheduled,
        shares_claims=shares_claims,
        has_tails=request.noise is not None or rule is not None or not is_gaussian,
        substeps=check_drawable(model, substeps, request.noise),
        rank=_noise_rank(model, request, drawn) if is_plain else None,  # type: ignore[arg-type]
        believes_truth=assumed is model and pairs == tuple((k, k) for k in range(model.state_size)),
    )


def _examples(given: Model | Truth, assumed: Any, request: Request) -> tuple[Model, Model]:
    """A model like that of each run's truth, and the filter's."""
    controller = request.controller
    has_filter = isinstance(controller, Controller) and not reads_state(controller)
    if assumed is None and has_filter and isinstance(given, StateSpace | Dispersed):
        assumed = controller.model
    elif assumed is None:
        assumed = getattr(given, "model", None) if isinstance(given, Truth) else given
    if assumed is None:
        raise TypeError(f"A {type(given).__name__} needs assumed=, the model of the filter.")
    check_assumed(assumed)
    return given._example(assumed, request.steps) if isinstance(given, Truth) else given, assumed


def _check_scenario(run: Recording, assumed: Model, u: Any, request: Request, shared: Any) -> Any:
    """Gives inputs of the shape that the filter gets."""
    for name in ("controller", "cost", "noise"):
        if getattr(request, name) is not None:
            raise ValueError(
                f"A Scenario makes its runs beforehand, so it takes no {name}=. Use Dispersed."
            )
    is_paired = shared is not None or (run.state_names and assumed.state_names)
    if run.state_size != assumed.state_size and not is_paired:
        raise ValueError(
            f"states from draw(key) has {run.state_size} columns, but the filter has "
            f"{assumed.state_size} states. Pair them up with shared=, or give both state_names."
        )
    if run.u is not None and u is not None:
        raise ValueError("draw(key) gives the inputs of each run. Leave u= out.")
    return u if run.u is None else run.u


def _divergence(given: Any, is_exact: bool, dtype: np.dtype) -> jax.Array:
    if given is None:
        given = math.inf if is_exact else 1000.0
    check_divergence(given)
    return jnp.asarray(given, dtype)


def _is_linear(model: Model) -> bool:
    return all(isinstance(each, StateSpace) for each in modes_of(model))


def _input_size(model: Model, assumed: Model, u: Any, request: Request, dtype: np.dtype) -> int:
    """How many inputs the controller makes."""
    controller = request.controller
    if u is not None:
        raise ValueError("Give u or a controller, not both. A policy can add inputs of its own.")
    if isinstance(model, StateSpace) and model.B is None:
        raise ValueError("A controller needs a model with B. Add it with model.replace(B=...).")
    for each in (model, assumed):
        check_not_drifting(each)
    takes = getattr(model, "input_size", None)
    if not isinstance(controller, Feedback):
        x = jax.ShapeDtypeStruct((assumed.state_size,), dtype)
        t = jax.ShapeDtypeStruct((), np.int32)
        return takes or jax.eval_shape(lambda x, t: jnp.asarray(controller(x, t)), x, t).size
    if isinstance(model, LinearGaussian) and model.state_size == assumed.state_size:
        check_loop("monte_carlo", model, controller)
        for name, length in controller._lengths(model).items():
            if length < request.steps:
                raise ValueError(f"{name} has {length} steps, but the study has {request.steps}.")
    rank = len(controller.batch_shape)
    law = jax.eval_shape(lambda each: each._realize(request.steps, rank, dtype), controller)
    makes = law.input.shape[-2]
    reads = law.input.shape[-1] - law.initial.shape[-2] - 1
    gives = model.state_size if reads_state(controller) else model.obs_size
    if takes is not None and (makes, reads) != (takes, gives):
        raise ValueError(
            f"The controller makes {makes} inputs from {reads} readings, but the model takes "
            f"{takes} and gives {gives}."
        )
    if reads != gives:
        raise ValueError(f"The controller takes {reads} readings, but the model gives {gives}.")
    return makes


def _check_loop(truth: System, believed: System, request: Request) -> None:
    # Only with a D can the loop from the input through the reading be solved.
    systems = (each for each in (truth, believed) if not isinstance(each, LinearSystem))
    if request.controller is not None and any(each.reading_uses_input() for each in systems):
        raise ValueError(
            "With a controller, h must not use u, nor a mode have a D, since u is decided after "
            "the reading. Make the last input one of the states."
        )
    short = truth.short_field(request.steps)
    if short and request.cost is not None and request.cost.terminal is not None:
        raise ValueError(
            f"With a terminal cost, {short} needs all {request.steps} steps, since that cost is on "
            "the state after the last reading. Time stamps then need one more."
        )


def _noise_rank(model: LinearGaussian, request: Request, drawn: Drawn | None) -> int:
    """A bound on the rank of every member's noise, so that no normal is drawn for nothing."""
    parts = [model.Q, model.R]
    is_known = is_concrete(parts) and not any(isinstance(part, PerStep) for part in parts)
    if request.noise is not None or not is_known or (drawn and drawn.varies("Q", "R")):
        return model.state_size + model.obs_size
    return max(1, sum(_rank(np.asarray(part)) for part in parts))


def _rank(cov: np.ndarray) -> int:
    """At least the rank that `ldl` finds, which has a wider margin."""
    if cov.size > 2**12:
        return int(np.count_nonzero(np.diagonal(cov, 0, -2, -1), axis=-1).max())
    deviations = np.sqrt(np.abs(np.diagonal(cov, 0, -2, -1)), dtype=np.float64)
    deviations[deviations == 0] = 1
    values = np.linalg.eigvalsh(cov / deviations[..., None] / deviations[..., None, :])
    return int((values > cov.shape[-1] * np.finfo(cov.dtype).eps).sum(axis=-1).max())
