"""One run of a linear model: plant, filter, controller and scores in one loop over time."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.engine import limits
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.runner import Stacks
from jaxkf.filters.factored import Factored
from jaxkf.filters.forward import Plan
from jaxkf.filters.noise import Chance, noise_root, with_noise
from jaxkf.filters.problem import Given, Problem, joint_noise
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Scalar, Vector, diagonal
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.simulation import feedback
from jaxkf.simulation.claims import Claims, claims, degrees_of_freedom
from jaxkf.simulation.experiment import Footprint, Run
from jaxkf.simulation.feedback import Law, Loop
from jaxkf.simulation.request import Request
from jaxkf.simulation.tally import Claimed, Scores


class Shared(NamedTuple):
    """What the runs of a model have in common."""

    truth: Problem
    assumed: Problem
    prior_root: Matrix | None
    loop: Loop
    filter: tuple[Claims, Flag] | None
    """None if readings drop out, which gives each run a filter of its own."""


class Now(NamedTuple):
    x: Sum
    predicted: Sum
    peak: Vector
    """The largest that each state has been. Round-off in its error is relative to this."""
    z: Vector | None


class LinearExperiment(eqx.Module):
    """An `Experiment` on a `LinearGaussian`."""

    request: Request
    truth: Stacks
    assumed: Stacks
    footprint: Footprint = eqx.field(static=True)
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    """No member's noise has a higher rank."""
    differentiable: bool = eqx.field(static=True)
    """Whether derivatives could reach the filter's covariances."""
    true_diffuse: tuple[bool, ...] | None = eqx.field(static=True)
    """Those of the truth, or None if the filter believes it."""

    @property
    def has_tails(self) -> bool:
        return self.request.noise is not None

    def stacks(self) -> PyTree[Stack]:
        models = jax.tree.map(lambda a: a.astype(self.footprint.dtype), (self.truth, self.assumed))
        return *models, Loop.stacks(self.request, self.footprint)

    def prepare(self, arrays: PyTree) -> tuple[Shared, Claimed | None]:
        (plant, model, loop), steps = arrays, self.footprint.steps
        truth, assumed = (Problem.unread(each, steps) for each in (plant, model))
        if "S" in plant and all(len(plant[k]) == steps for k in "QS" if plant[k].ndim == 3):
            truth = truth.replace("S", plant["S"])  # a terminal cost sees the last disturbance

        def root(*noise: Matrix) -> Matrix:
            return noise_root(joint_noise(*noise), self.request.noise is not None)[
                :, : self.sources
            ]

        filter = claims(assumed, self._plan) if loop.dropout is None else None
        prior_root = noise_root(truth.P0) if "P0" in plant else None
        shared = Shared(
            with_noise(truth, root, "QRS"), assumed, prior_root, loop.over(self.request), filter
        )
        return shared, filter and self._claimed(filter[0], truth)

    def run(self, shared: Shared, chance: Chance) -> Run:
        truth, assumed, prior_root, loop, filter = shared
        times, observed = jnp.arange(truth.steps, dtype=jnp.int32), None
        if filter is None:
            observed = lax.map(functools.partial(chance.arrivals, dropout=loop.dropout), times)
            filter = claims(assumed.replace("observed", observed), self._plan)

        def advance(
            now: Now, given: Given, t: Array, rows: dict, *others: Any
        ) -> tuple[Now, tuple]:
            sources = chance.disturbances(t, self.sources, len(given.noise))
            return self._step(now, t, sources, given, assumed.given(rows), loop, *others)

        x, predicted = (
            chance.first_state(truth.m0, prior_root),
            jnp.where(filter[1], assumed.m0, jnp.nan),
        )
        start = Now(x, Sum.of(predicted), jnp.zeros_like(predicted), loop.initial)
        end, (scores, path) = truth.scan(advance, start, times, assumed.timed, filter[0], observed)
        if observed is not None:
            own = truth.replace("observed", observed)
            scores = scores._replace(claimed=self._claimed(filter[0], own))
        return Run(scores, loop.total(scores.cost, end.x.value), jnp.ones((), bool), path)

    @property
    def _plan(self) -> Plan:
        size, moving = self.footprint, self.differentiable
        skips = limits.skipping_pays(size.steps, size.states) and not moving
        return Plan(Factored(moving), self.diffuse, False, moving, skips, updates=True)

    def _claimed(self, filter: Claims, truth: Problem) -> Claimed:
        """The Cramer-Rao bound is the covariance of the filter that believes the truth."""
        counted, least = (filter.yardstick.precisions, filter.precisions), None
        if self.request.bound and not self.has_tails:
            best = filter
            if self.true_diffuse is not None:
                plan = Plan(Factored(False), self.true_diffuse, False, False, False, updates=True)
                best = claims(lax.stop_gradient(truth), plan)[0]
            least = jax.vmap(diagonal)(best.cov)
        return Claimed(filter.cov, *map(degrees_of_freedom, counted), least)  # type: ignore[call-arg, arg-type]

    def _step(
        self,
        now: Now,
        t: Array,
        sources: Vector,
        truth: Given,
        assumed: Given,
        loop: Loop,
        filter: Claims,
        observed: Mask | None,
    ) -> tuple[Now, tuple[Scores, tuple]]:
        controller, x, law = self.request.controller, now.x.value, loop.law_at(t)
        w, v = jnp.split(matmul(truth.noise, sources), [len(x)])
        # The large and the small part of the reading, whose sum may round the second away.
        level, rest = truth._replace(u=None).reading(x), v + matmul(truth.C, now.x.rest)
        z, u, in_force = self._act(now, t, level + rest, observed, truth, assumed, law)
        if truth.D is not None:
            rest = rest + matmul(truth.D, in_force)

        y = level + rest
        innovation = assumed._replace(y=level, u=in_force).innovation(now.predicted) + rest
        e = matmul(filter.whitener, _where_observed(observed, innovation, 0))
        shift = matmul(filter.filter_gain, e) + now.predicted.rest
        mean = now.predicted.value + shift
        if controller is not None and law is None:
            u = self._decide(mean, t)

        peak = jnp.maximum(now.peak, lax.stop_gradient(jnp.abs(x)))
        error = (now.predicted.value - x) + (shift - now.x.rest)
        nees = filter.yardstick.squared(error, peak)
        scores = Scores(error, nees, filter.nis(e), loop.stage_cost(t, x, u), None)
        predicted = assumed._replace(u=u).moved(now.predicted, matmul(filter.predictor, e))
        path = x, _where_observed(observed, y, jnp.nan), mean, None if controller is None else u
        return Now(truth._replace(u=u).moved(now.x, w), predicted, peak, z), (scores, path)

    def _act(
        self,
        now: Now,
        t: Array,
        y: Vector,
        observed: Mask | None,
        truth: Given,
        assumed: Given,
        law: Law | None,
    ) -> tuple:
        """The controller's next state, its input, and the input in force while `y` is read.

        A policy's input is still None here, since it follows the filter's update.
        """
        controller = self.request.controller
        if controller is None:
            return None, truth.u, truth.u
        if law is None or now.z is None:
            is_heard = truth.D is not None or assumed.D is not None
            return None, None, self._decide(now.predicted.value, t) if is_heard else None
        if feedback.reads_state(controller):
            z, u, _ = law.respond(now.z, now.x.value, None, None)
            return z, u, u
        z, u, in_force = law.respond(now.z, y, observed, truth.D)
        return z, u, u if in_force is None else in_force

    def _decide(self, estimate: Vector, t: Array) -> Vector:
        return feedback.apply_policy(self.request.controller, estimate, t, self.footprint.inputs)


def _where_observed(observed: Mask | None, values: Vector, otherwise: Scalar | float) -> Vector:
    return values if observed is None else jnp.where(observed, values, otherwise)
