"""One run of a study, as a filter around the one under test.

Its update draws a reading of the true state, filters it, decides the input and scores the estimate.
Its prediction moves the truth and the estimate. So the ordinary pass forward makes the run.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.filters.base import Row, Wrapper
from jaxkf.filters.fixed_gain import Mean
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Flag, Vector
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.manifolds.flat import Flat
from jaxkf.models.systems.base import System
from jaxkf.models.systems.draws import Draws
from jaxkf.models.systems.innovation import Innovation
from jaxkf.simulation import bound, feedback
from jaxkf.simulation.claims import Claim, claim_of, degrees_of_freedom, placed, regular_nees, taken
from jaxkf.simulation.feedback import Loop
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.observing import Observing
from jaxkf.simulation.pairs import Pairs
from jaxkf.simulation.tally import Claimed, Scores


class State(NamedTuple):
    inner: PyTree
    x: Sum
    peak: Vector
    """The largest that each scored state has been. Round-off in its error is relative to this."""
    z: Vector | None
    """The controller's own."""
    bound: PyTree
    u: Vector | None = None
    """After an update: the input, and the step's random numbers."""
    draws: Draws | None = None


class ClosedLoop(Wrapper):
    """The `details` of its innovations are the step's `Scores` and the arrays of its path."""

    truth: System
    draws: Draws
    number: Int[Array, ""]
    """Of the step."""
    loop: Loop
    controller: PyTree
    claim: Claim | None
    """The filter's, if they are known beforehand."""
    shared: Pairs = eqx.field(static=True)
    """The states that are the same: the number of each in the truth, and in the filter."""
    labels: Labels = eqx.field(static=True)
    observing: Observing
    has_gaps: bool = eqx.field(static=True)
    has_bound: bool = eqx.field(static=True)
    """Whether the bound depends on the true path."""
    precisions: bound.Precisions | None = None

    @property
    def scored(self) -> tuple[int, ...]:
        """The entries of the filter's covariance."""
        return tuple(own for _, own in self.labels.shared)

    def update(self, belief: State, system: System) -> tuple[State, Innovation]:
        draws = self.truth.with_sources(self.draws.replace(step=self.number))
        x = belief.x.value[: len(self.truth.m0)]
        system = self.observing.visible(system, x, self.truth.t)
        y = self.truth.draw_reading(belief.x, draws)
        z, u, in_force = self._act(belief, x, y.value, system)
        if in_force is not None:
            system = _with_input(system, in_force)
            D = getattr(self.truth, "D", None)
            y = y if D is None else y.add(matmul(D, in_force))
        heard = system.with_gaps(y.value) if self.has_gaps else y.value
        system = system.replace(y=heard, y_remainder=y.remainder)

        inner, innovation = self.inner.update(belief.inner, system)
        mean = self.inner.moments(inner)[0]
        if self.controller is not None and u is None:
            u = self._decide(mean)

        peak, scores, is_regular = self._scores(
            belief, Row(system, belief.inner, inner, innovation, None)
        )
        scores = scores._replace(
            cost=self.loop.stage_cost(self.number, x, self.truth.u if u is None else u)
        )
        posterior = belief._replace(inner=inner, peak=peak, z=z, u=u, draws=draws)
        return posterior, innovation.replace(
            details=(scores, (x, heard, mean, u)),
            notes=None,
            accurate=innovation.accurate & is_regular,
        )

    def _predict(self, belief: State, system: System) -> tuple[State, PyTree]:
        """Its memory is the step's term of the bound."""
        truth = self.truth
        if belief.u is not None:
            truth = truth.replace(u=belief.u)
            system = _with_input(system, belief.u)
        x = truth.draw_next(belief.x, belief.draws)  # type: ignore[arg-type]
        known = term = None
        if self.has_bound:
            known, term = bound.step(truth, belief.bound, belief.x.value, x.value, self.precisions)
        inner = self.inner.predict(belief.inner, system)
        return State(inner=inner, x=x, peak=belief.peak, z=belief.z, bound=known), term

    def _prepared(self, system: System, prior: Saved | None) -> tuple[Self, System]:
        """The inner filter has been prepared once for all runs."""
        return self, system

    def _around(self, inner: PyTree, system: System, saved: Saved) -> State:
        x = self.truth.draw_first(self.draws)
        return State(
            inner=inner,
            x=x,
            peak=jnp.zeros(len(self.scored), x.value.dtype),
            z=self.loop.initial,
            bound=bound.start(self.truth, x.value) if self.has_bound else None,
        )

    def _act(
        self, belief: State, x: Vector, y: Vector, system: System
    ) -> tuple[Vector | None, ...]:
        """The controller's next state, its input, and the input in force while `y` is read.

        A policy's input is still None here, since it follows the filter's update.
        """
        law = self.loop.law_at(self.number)
        if law is None or belief.z is None:
            is_heard = self.truth.reading_uses_input() or system.reading_uses_input()
            if self.controller is None or not is_heard:
                return None, None, None
            return None, None, self._decide(self.inner.moments(belief.inner)[0])
        if feedback.reads_state(self.controller):
            z, u, in_force = law.respond(belief.z, x, None, None)
        else:
            observed = system.observed if self.has_gaps else None
            z, u, in_force = law.respond(belief.z, y, observed, getattr(self.truth, "D", None))
        return z, u, u if in_force is None else in_force

    def _decide(self, estimate: Vector) -> Vector:
        assert self.truth.u is not None
        return feedback.apply_policy(self.controller, estimate, self.number, len(self.truth.u))

    def _error(self, truth: Sum, row: Row) -> tuple[Vector, Vector]:
        """The estimate less the truth, and the size of the numbers that it is a difference of."""
        true, own = zip(*self.shared, strict=True)
        manifold = row.system.manifold
        mean = row.posterior.sum if isinstance(row.posterior, Mean) else None
        mean = mean or Sum(self.inner.moments(row.posterior)[0], None)
        size = taken(manifold._sizes(self.inner.moments(row.prior)[0]), self.scored)
        if not manifold._is_flat:
            x = placed(truth.value, mean.value, self.shared)
            error = -manifold.local(mean.value, manifold.project(x))
            return taken(error, self.scored), taken(manifold._sizes(x), self.scored) + size
        wrapped = self.truth.manifold._angles or (), manifold._angles
        angles = (k for k, (i, j) in enumerate(self.shared) if i in wrapped[0] or j in wrapped[1])
        x = taken(truth.value, true)
        # In float32 the large parts cancel, and the error may be all in the small ones.
        small = taken(mean.rest, own) - taken(truth.rest, true)
        return Flat(tuple(angles)).retract(taken(mean.value, own) - x, small), jnp.abs(x) + size

    def _scores(self, belief: State, row: Row) -> tuple[Vector, Scores, Flag | bool]:
        own = self.scored
        error, size = self._error(belief.x, row)
        peak = jnp.maximum(belief.peak, lax.stop_gradient(size))
        is_regular: Flag | bool = True
        if row.system.plan.trial:
            cov, nees, is_regular = regular_nees(self.inner.moments(row.posterior)[1], own, error)
            dof = jnp.asarray(len(own), error.dtype)
        else:
            claim = self.claim or claim_of(self.inner, row, own)
            cov = claim.cov
            nees = claim.nees(error, peak)
            dof = degrees_of_freedom(claim.precisions)
        found = row.innovation.chi_square
        named, named_dof = self.labels.squares(error, cov, row.innovation)
        claimed = Claimed(cov, dof, nis_dof=found.dof.astype(error.dtype), named_dof=named_dof)
        scores = Scores(error, nees, found.nis, cost=None, claimed=claimed, named=named)
        return peak, scores, is_regular


def _with_input(system: System, u: Vector) -> System:
    """The filter's model may take no input."""
    return system if system.u is None else system.replace(u=u)
