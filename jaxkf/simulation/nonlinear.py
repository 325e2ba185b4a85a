"""Studies of a nonlinear model: plant, filter, controller and scores in one loop over time."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.control.loop import Feedback
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.nonlinear import Clock, is_continuous
from jaxkf.estimation.problem import batch_of, pose_steps
from jaxkf.estimation.runner import Stacks
from jaxkf.filters.factored import Factored
from jaxkf.filters.forward import Plan
from jaxkf.filters.linearized import Belief, Linearized, Update
from jaxkf.filters.maps import wrap
from jaxkf.filters.problem import Given, Problem, blank_readings
from jaxkf.linalg.matrices import Vector
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.simulation import feedback
from jaxkf.simulation.claims import degrees_of_freedom, yardstick
from jaxkf.simulation.experiment import Footprint, Run
from jaxkf.simulation.feedback import Loop
from jaxkf.simulation.noise import Chance
from jaxkf.simulation.plant import Plant, check_substeps
from jaxkf.simulation.request import Request
from jaxkf.simulation.tally import Claimed, Scores
from jaxkf.support.inputs import check_finite, common_precision
from jaxkf.support.tracing import is_concrete


class Now(NamedTuple):
    x: Vector
    belief: Belief
    z: Vector | None


class NonlinearExperiment(eqx.Module):
    """An `Experiment` on a nonlinear model. The filter runs in the factored form."""

    request: Request
    truth: Stacks
    assumed: Stacks
    divergence: Array
    """The NEES for each state beyond which a run that ends there is lost."""
    footprint: Footprint = eqx.field(static=True)
    plant: Plant = eqx.field(static=True)
    filter: Linearized = eqx.field(static=True)

    def stacks(self) -> PyTree[Stack]:
        return self.truth, self.assumed, Loop.stacks(self.request, self.footprint)

    def prepare(self, arrays: PyTree) -> tuple[tuple, None]:
        (plant, model, loop), steps = arrays, self.footprint.steps
        assumed = self.filter.pose(model | blank_readings(model, steps))
        m0 = jnp.where(assumed.is_valid(), assumed.m0, jnp.nan)
        prior = self.filter.start(m0, assumed.P0, self._plan)
        return (self.plant.pose(plant, steps), assumed, prior, loop.over(self.request)), None

    def run(self, prepared: tuple[Problem, Problem, Belief, Loop], chance: Chance) -> Run:
        (truth, assumed, prior, loop), controller = prepared, self.request.controller

        def step(now: Now, actual: Given, t: Array, rows: dict) -> tuple[Now, tuple]:
            (x, belief, z), u, law = now, actual.u, loop.law_at(t)
            y = heard = self.plant.read(x, actual, chance, t)
            observed = None if loop.dropout is None else chance.arrivals(t, loop.dropout)
            if observed is not None:
                heard = jnp.where(observed, y, jnp.nan)
            believed = assumed.given(rows)._replace(y=heard, observed=~jnp.isnan(heard))
            update = self.filter.update(belief, believed, self._plan)
            mean = update.belief.mean
            if law is not None and z is not None:
                seen = (x, None) if feedback.reads_state(controller) else (y, observed)
                z, u, _ = law.respond(z, *seen, None)
            elif controller is not None:
                u = feedback.apply_policy(controller, mean, t, self.footprint.inputs)
            scores = self._score(belief, update, x, y)._replace(cost=loop.stage_cost(t, x, u))
            following = self.plant.move(x, actual._replace(u=u), chance, t)
            belief = self.filter.predict(update.belief, believed._replace(u=u), self._plan)[0]
            path = x, heard, mean, None if controller is None else u
            return Now(following, belief, z), (scores, path)

        start = Now(self.plant.start(truth, chance), prior, loop.initial)
        end, (scores, path) = truth.scan(step, start, jnp.arange(truth.steps), assumed.timed)
        cost = loop.total(scores.cost, end.x)
        squares = scores.error**2, scores.claimed.cov, scores.nis**2, cost
        is_finite = jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(squares))))
        return Run(
            scores, cost, is_finite & (scores.nees[-1] <= self.divergence * len(end.x)), path
        )

    @property
    def _plan(self) -> Plan:
        return Plan(
            Factored(self.plant.differentiable), (), False, self.plant.differentiable, False
        )

    def _score(self, before: Belief, update: Update, x: Vector, y: Vector) -> Scores:
        covs, error = update.step.update, wrap(update.belief.mean - x, self.filter.state_angles)
        assert covs is not None
        measure = yardstick(covs.cov, covs.predicted_cov)
        nees = measure.squared(error, lax.stop_gradient(jnp.abs(x) + jnp.abs(before.mean)))
        # The filter would take a sensor that returns NaN for one that is merely silent.
        nis = jnp.where(jnp.all(jnp.isfinite(y)), update.nis, jnp.nan)
        counts = map(degrees_of_freedom, (measure.precisions, update.step.gains.precisions))
        return Scores(error, nees, nis, None, Claimed(covs.cov, *counts))


def nonlinear_experiment(
    model: NonlinearStateSpace,
    assumed: Any,
    u: Any,
    request: Request,
    *,
    approximation: Any = None,
    times: Any = None,
    dt: Any = None,
    substeps: int | None = None,
    divergence: Any = 1000.0,
    **others: Any,
) -> NonlinearExperiment:
    if others:
        raise TypeError(f"monte_carlo has no option {min(others)!r} for a nonlinear model.")
    if np.ndim(divergence) or (is_concrete(divergence) and not divergence > 0):
        raise ValueError(f"divergence must be one positive number or inf, but is {divergence!r}.")
    assumed = model if assumed is None else assumed
    _check_assumed(model, assumed)
    dtype, steps = (
        common_precision(*jax.tree.leaves((model._stacks(), assumed._stacks())), u),
        request.steps,
    )
    if request.controller is not None:
        u = np.zeros((steps, _input_size(model, u, request.controller, dtype)), dtype)
    (method, truth), (filter, believed) = (
        pose_steps(each, u, steps, np.zeros((), dtype), approximation, Clock(times, dt))
        for each in (model, assumed)
    )
    assert isinstance(method, Linearized) and isinstance(filter, Linearized)
    if u is not None:
        check_finite("u", truth["u"].value)
    _check_loop(truth, (method, filter), request)
    batches = {"model": batch_of(truth), "assumed": batch_of(believed)}
    if not math.prod(batch := broadcast_batches(batches | request.batches)):
        raise ValueError(f"The batch is empty: the arguments broadcast to the shape {batch}.")
    inputs = 0 if u is None else truth["u"].core_shape[-1]
    size = Footprint(batch, steps, model.state_size, model.obs_size, inputs, dtype)
    moving = not is_concrete((truth, believed, request.controller))
    plant = Plant(method, check_substeps(model, substeps), moving, request.noise is not None)
    return NonlinearExperiment(
        request, truth, believed, jnp.asarray(divergence, dtype), size, plant, filter
    )


def _check_assumed(model: NonlinearStateSpace, assumed: Any) -> None:
    if not isinstance(assumed, NonlinearStateSpace) or is_continuous(assumed) != is_continuous(
        model
    ):
        raise TypeError(
            f"assumed must be a {type(model).__name__}, as model is, but is a "
            f"{type(assumed).__name__}. Build it with model.replace(...)."
        )
    found, wanted = ((each.state_size, each.obs_size) for each in (assumed, model))
    if found != wanted:
        raise ValueError(f"assumed has {found} states and readings, but model has {wanted}.")


def _input_size(model: NonlinearStateSpace, u: Any, controller: Any, dtype: np.dtype) -> int:
    """How many inputs the controller makes."""
    if u is not None:
        raise ValueError("Give u or a controller, not both. A policy can add inputs of its own.")
    if not isinstance(controller, Feedback):
        x, t = jax.ShapeDtypeStruct((model.state_size,), dtype), jax.ShapeDtypeStruct((), np.int32)
        return jax.eval_shape(lambda x, t: jnp.asarray(controller(x, t)), x, t).size
    rank = len(controller.batch_shape)
    law = jax.eval_shape(lambda each: each._realize(1, rank, dtype), controller)
    reads = law.input.shape[-1] - law.initial.shape[-2] - 1
    if reads != (given := model.state_size if feedback.reads_state(controller) else model.obs_size):
        raise ValueError(f"The controller takes {reads} readings, but the model gives {given}.")
    return law.input.shape[-2]


def _check_loop(truth: Stacks, methods: tuple[Linearized, ...], request: Request) -> None:
    if request.controller is not None and any(m.h and m.h.uses_input for m in methods):
        raise ValueError(
            "With a controller, h must not use u, which is decided after the reading. Make the "
            "last input one of the states."
        )
    if request.cost is not None and request.cost.terminal is not None:
        timed = [s for name, s in truth.items() if s.core == {"u": 2, "dt": 2, "Q": 3}.get(name)]
        if any(stack.core_shape[0] < request.steps for stack in timed):
            raise ValueError(
                "A terminal cost is on the state after the last reading, so it needs a discrete "
                f"model, and all {request.steps} steps of u and Q."
            )
