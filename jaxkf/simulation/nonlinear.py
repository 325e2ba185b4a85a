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
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.estimation.nonlinear.forms import Factored
from jaxkf.estimation.nonlinear.maps import wrap
from jaxkf.estimation.nonlinear.problem import (
    Clock,
    Problem,
    as_settings,
    at_step,
    batch_of,
    is_continuous,
    is_valid,
    pose_steps,
    precision_of,
)
from jaxkf.estimation.nonlinear.programs import Parameters
from jaxkf.estimation.nonlinear.step import Belief, Stepper, Update
from jaxkf.kernels.algebra import Lanes, Matrix, diagonal, epsilon, symmetrize
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.random import Words
from jaxkf.kernels.recursion import sweep
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.simulation import feedback
from jaxkf.simulation.claims import degrees_of_freedom, squared_norm, yardstick
from jaxkf.simulation.experiment import Footprint, Paths
from jaxkf.simulation.linear import study_stacks
from jaxkf.simulation.noise import Chance
from jaxkf.simulation.plant import Plant, check_substeps, step_numbers
from jaxkf.simulation.request import Request
from jaxkf.simulation.study import set_up
from jaxkf.simulation.tally import Counted, Scores, Tally, step_sums, tally
from jaxkf.support.inputs import check_finite
from jaxkf.support.tracing import is_concrete


class Now(NamedTuple):
    x: Matrix
    belief: Belief
    z: Matrix | None
    cost: Lanes | None


class NonlinearExperiment(eqx.Module):
    """An `Experiment` on a nonlinear model. The filter runs in the factored form."""

    request: Request
    truth: Problem
    assumed: Problem
    divergence: Array
    """The NEES for each state beyond which a run that ends there is lost."""
    footprint: Footprint = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)

    def stacks(self) -> PyTree[Stack]:
        return study_stacks(self.truth.fields, self.assumed.fields, self.request, self.footprint)

    def prepare(self, arrays: PyTree, platform: Platform) -> PyTree:
        return arrays

    def run(
        self, arrays: PyTree, numbers: Words, wanted: Counted, keep: bool, platform: Platform
    ) -> tuple[Tally, Paths | None]:
        (truth, assumed, law, weights, dropout), size = arrays, self.footprint
        chance, form = (
            Chance.of(self.request.key, numbers, size.dtype),
            Factored(self.differentiable),
        )
        how = self.request.noise, self.substeps, self.differentiable
        plant = Plant(self.truth.scheme, _values(self.truth), chance, *how)
        filter = Stepper(self.assumed.scheme, _values(self.assumed), form, self.differentiable)
        x = plant.start(truth["m0"][:, None], truth["P0"])

        def each_run(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda a: jnp.broadcast_to(a, a.shape[:-2] + x.shape[2:]), tree)

        actual, believed = as_settings(truth, size.steps), as_settings(assumed, size.steps)
        m0, P0 = wrap(assumed["m0"][:, None], filter.scheme.state_angles), symmetrize(assumed["P0"])
        prior = Belief(jnp.where(is_valid(believed, P0)[None, None], m0, jnp.nan), form.start(P0))
        z, cost = law and law.initial, weights and jnp.zeros_like(x[0, 0])
        start = Now(x, *each_run((prior, z, cost)))

        def advance(now: Now, inputs: tuple) -> tuple[Now, tuple]:
            number, actual, believed, *rest = inputs
            number = number.reshape(())
            believed = believed._replace(Q=each_run(believed.Q), R=each_run(believed.R))
            settings = (at_step(setting, number) for setting in (actual, believed))
            now, scores, path = self._step(plant, filter, now, number, *settings, *rest)
            return now, (scores, path if keep else None)

        observed = None if dropout is None else chance.arrivals(size.steps, dropout)
        inputs = (
            step_numbers(size.steps),
            actual,
            believed,
            plant.roots(actual),
            law,
            weights,
            observed,
        )
        end, (scores, paths) = sweep(advance, start, inputs)
        costs = end.cost
        if weights is not None and self.request.cost.terminal is not None:
            final = feedback.quadratic(weights["terminal"], end.x)
            costs = costs + weights["discount"] ** size.steps * final
        on_track = self._is_on_track(scores, costs)
        counted = wanted & on_track
        sums = lax.map(lambda scores: step_sums(scores, counted), scores)
        return tally(sums, costs, counted, wanted & ~on_track), paths and Paths(*paths, costs)  # type: ignore[call-arg]

    def _step(
        self, plant: Plant, filter: Stepper, now: Now, *inputs: Any
    ) -> tuple[Now, Scores, tuple]:
        number, actual, believed, roots, law, weights, observed = inputs
        controller, x, z = self.request.controller, now.x, now.z
        w, v = plant.sources(number, actual)
        y = plant.read(x, actual, roots[1], v)
        heard = y if observed is None else jnp.where(observed, y, jnp.nan)
        update, u = filter.update(now.belief, heard, believed), actual.u
        mean = update.belief.mean
        if law is not None:
            seen = (x, None) if feedback.reads_state(controller) else (y, observed)
            z, u, _ = law.respond(z, *seen, None)
        elif controller is not None:
            u = feedback.apply_policy(controller, mean, number, self.footprint.inputs)
        scores, cost = _score(filter, now.belief, update, x, y), None
        if weights is not None:
            scores = scores._replace(cost=feedback.stage_cost(weights, x, u))
            horizon = self.footprint.steps, self.request.burn_in
            weight = feedback.step_weight(weights["discount"], number, *horizon)
            cost = now.cost + weight * scores.cost  # type: ignore[operator]
        following = plant.move(x, actual._replace(u=u), roots[0], w, number)
        belief = filter.predict(update.belief, believed._replace(u=u))[0]
        path = x, heard, mean, None if controller is None else u
        after = Now(following, belief, z, cost)
        return after, scores, jax.tree.map(lambda column: column[:, 0], path)

    def _is_on_track(self, scores: Scores, costs: Lanes | None) -> Counted:
        squares = jnp.sum(scores.error**2 + scores.cov, axis=(1, 2)) + scores.nis**2
        is_finite = jnp.isfinite(jnp.sum(squares, axis=0) + (0 if costs is None else costs))
        return is_finite & (scores.nees[-1] <= self.divergence * self.footprint.states)


def _values(problem: Problem) -> Parameters:
    return map_stacks(lambda stack: stack.value, problem.parameters)


def _score(filter: Stepper, before: Belief, update: Update, x: Matrix, y: Matrix) -> Scores:
    cov, precisions = filter.form.cov(update.belief.state), update.conditioned.gains.precisions
    error = wrap(update.belief.mean - x, filter.scheme.state_angles)
    scale = diagonal(cov) + epsilon(cov) ** 0.5 * diagonal(filter.form.cov(before.state))
    measure = yardstick(cov, scale)
    size = lax.stop_gradient(jnp.abs(x) + jnp.abs(before.mean))
    # The filter would take a sensor that returns NaN for one that is merely silent.
    failed = 0 * lax.stop_gradient(jnp.sum(y, axis=(0, 1)))
    return Scores(
        error,
        cov,
        measure.squared(error, size),
        degrees_of_freedom(measure.precisions),
        squared_norm(update.whitened, precisions) + failed,
        degrees_of_freedom(precisions),
    )


@set_up.register
def _(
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
    dtype, steps = precision_of(model, u, *jax.tree.leaves(assumed._stacks())), request.steps
    if request.controller is not None:
        u = np.zeros((steps, _input_size(model, u, request.controller, dtype)), dtype)
    truth, believed = (
        pose_steps(each, steps, u, approximation, Clock(times, dt), dtype)
        for each in (model, assumed)
    )
    if u is not None:
        check_finite("u", truth.fields["u"].value)
    _check_loop(truth, believed, request)
    batches = {"model": batch_of(truth.fields), "assumed": batch_of(believed.fields)}
    if not math.prod(batch := broadcast_batches(batches | request.batches)):
        raise ValueError(f"The batch is empty: the arguments broadcast to the shape {batch}.")
    inputs = 0 if u is None else truth.fields["u"].core_shape[-1]
    return NonlinearExperiment(
        request,
        truth,
        believed,
        jnp.asarray(divergence, dtype),
        Footprint(batch, steps, model.state_size, model.obs_size, inputs, dtype, True),
        check_substeps(model, substeps),
        differentiable=not is_concrete((truth, believed, request.controller)),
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


def _check_loop(truth: Problem, assumed: Problem, request: Request) -> None:
    if request.controller is not None and any(p.scheme.h.uses_input for p in (truth, assumed)):  # type: ignore[union-attr]
        raise ValueError(
            "With a controller, h must not use u, which is decided after the reading. Make the "
            "last input one of the states."
        )
    if request.cost is not None and request.cost.terminal is not None:
        timed = [s for name, s in truth.fields.items() if name in ("u", "dt") or s.core == 3]
        if any(stack.core_shape[0] < request.steps for stack in timed):
            raise ValueError(
                "A terminal cost is on the state after the last reading, so it needs a discrete "
                f"model, and all {request.steps} steps of u and Q."
            )
