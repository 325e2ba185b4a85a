"""Any filter on any truth: plant, filter, controller and scores in one loop over time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.runner import Stacks
from jaxkf.filters.forward import Plan
from jaxkf.filters.maps import wrap
from jaxkf.filters.noise import Chance
from jaxkf.filters.outliers import Watch
from jaxkf.filters.plant import Plant
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.stepwise import Stepwise, Update
from jaxkf.linalg.matrices import Vector, diagonal
from jaxkf.simulation import bound, feedback
from jaxkf.simulation.claims import degrees_of_freedom, yardstick
from jaxkf.simulation.experiment import Footprint, Run
from jaxkf.simulation.feedback import Loop
from jaxkf.simulation.request import Request
from jaxkf.simulation.tally import Claimed, Scores

Pairs = tuple[tuple[int, int], ...]


class Now(NamedTuple):
    x: Vector
    belief: Any
    z: Vector | None
    known: Any
    """What the bound carries."""
    watch: Watch | None


class GeneralExperiment(eqx.Module):
    """An `Experiment` in which each run has a filter of its own, in the factored form."""

    request: Request
    truth: Stacks
    assumed: Stacks
    divergence: Array
    """The NEES for each state beyond which a run that ends there is lost."""
    footprint: Footprint = eqx.field(static=True)
    plant: Plant = eqx.field(static=True)
    filter: Stepwise = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    shared: Pairs = eqx.field(static=True)
    """The states that are scored: the number of each in the truth, and in the filter."""
    has_tails: bool = eqx.field(static=True)

    def stacks(self) -> PyTree[Stack]:
        return self.truth, self.assumed, Loop.stacks(self.request, self.footprint)

    def prepare(self, arrays: PyTree) -> tuple[tuple, None]:
        (plant, model, loop), size = arrays, self.footprint
        blank = {"y": jnp.zeros((size.steps, size.readings), size.dtype)}
        assumed = self.filter.pose(model | blank)
        return (
            self.plant.pose(plant | blank),
            assumed,
            assumed.is_valid(),
            loop.over(self.request),
        ), None

    def run(self, prepared: tuple[Problem, Problem, Array, Loop], chance: Chance) -> Run:
        (truth, assumed, is_valid, loop), controller = prepared, self.request.controller
        n, has_bound = self.footprint.states, self.request.bound and bound.is_known_for(self.plant)

        def step(now: Now, actual: Given, t: Array, rows: dict) -> tuple[Now, tuple]:
            x, z, u, law = now.x[:n], now.z, actual.u, loop.law_at(t)
            y = heard = self.plant.read(now.x, actual, chance, t)
            observed = None if loop.dropout is None else chance.arrivals(t, loop.dropout)
            if observed is not None:
                heard, actual = jnp.where(observed, y, jnp.nan), actual._replace(observed=observed)
            believed = assumed.given(rows)._replace(y=heard, observed=~jnp.isnan(heard))
            update = self.filter.update(now.belief, believed, self.plan)
            mean, watch, rule = update.estimates.means, now.watch, self.plan.outliers
            if watch and rule and update.verdict:
                watch = watch.after(rule, update.verdict, believed.observed)[0]
            if law is not None and z is not None:
                seen = (x, None) if feedback.reads_state(controller) else (y, observed)
                z, u, _ = law.respond(z, *seen, None)
            elif controller is not None:
                u = feedback.apply_policy(controller, mean, t, self.footprint.inputs)
            if controller is not None:
                actual, believed = actual._replace(u=u), believed._replace(u=u)
            following, known, least = self.plant.move(now.x, actual, chance, t), None, None
            if has_bound:
                known, least = bound.step(self.plant, now.known, actual, truth.m0, now.x, following)
            scores = self._score(update, x, y, least)._replace(cost=loop.stage_cost(t, x, u))
            belief = self.filter.predict(update.belief, believed, self.plan)[0]
            path = x, heard, mean, None if controller is None else u
            return Now(following, belief, z, known, watch), (scores, path)

        x, prior = (
            self.plant.start(truth, chance),
            self.filter.start(assumed, self.plan, chance.number),
        )
        known = bound.start(self.plant, truth, x) if has_bound else None
        start = Now(x, prior, loop.initial, known, Watch.start(self.plan.outliers))
        end, (scores, path) = truth.scan(step, start, jnp.arange(truth.steps), assumed.timed)
        cost = loop.total(scores.cost, end.x[:n])
        # A diffuse state has an infinite variance, and is no reason to give up a run.
        squares = scores.error**2, jnp.sign(scores.claimed.cov), scores.nis**2, cost
        is_finite = is_valid & jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(squares))))
        is_near = scores.nees[-1] <= self.divergence * len(self.shared)
        if end.watch:
            is_near &= ~end.watch.lost | jnp.isinf(self.divergence)
        return Run(scores, cost, is_finite & is_near, path)

    def _score(self, update: Update, x: Vector, y: Vector, least: Any) -> Scores:
        found, (true, own) = update.estimates, zip(*self.shared, strict=True)
        angles = {
            *self.filter.state_angles,
            *(own[true.index(k)] for k in self._angles if k in true),
        }
        x, mean, before = (
            _taken(x, true),
            _taken(found.means, own),
            _taken(found.predicted_means, own),
        )
        cov, earlier = (_taken(_taken(P, own).T, own) for P in (found.covs, found.predicted_covs))
        error = wrap(mean - x, tuple(k for k, state in enumerate(own) if state in angles))
        tested, finite = error, cov
        if any(self.plan.diffuse):
            is_known = ~jnp.isinf(diagonal(cov))
            tested, finite = (
                jnp.where(is_known, error, 0),
                jnp.where(is_known[None] & is_known[:, None], cov, 0),
            )
        measure = yardstick(finite, earlier)
        nees = measure.squared(tested, lax.stop_gradient(jnp.abs(x) + jnp.abs(before)))
        # The filter would take a sensor that returns NaN for one that is merely silent.
        nis = jnp.where(jnp.all(jnp.isfinite(y)), update.surprise.nis, jnp.nan)
        counts = degrees_of_freedom(measure.precisions), update.surprise.dof.astype(nis.dtype)
        return Scores(error, nees, nis, None, Claimed(cov, *counts, least))

    @property
    def _angles(self) -> tuple[int, ...]:
        """Those of the truth."""
        return getattr(self.plant, "method", self.plant).state_angles  # type: ignore[union-attr]


def _taken(rows: Array, numbers: tuple[int, ...]) -> Array:
    is_all = np.array_equal(numbers, np.arange(len(rows)))
    return rows if is_all else jnp.stack([rows[k] for k in numbers])
