"""The runs of a study, for any filter on any truth, and what they have in common."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.engine import limits
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.problem import Problem
from jaxkf.filters import passes
from jaxkf.filters.assembly import assembled
from jaxkf.filters.base import Filter, Row
from jaxkf.filters.fixed_gain import FixedGain
from jaxkf.filters.kalman import Kalman
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.outliers import Outliers
from jaxkf.linalg.matrices import Flag, Matrix, Vector, diagonal
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import Plan, System
from jaxkf.models.systems.draws import Draws, seeds_in_run
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.nonlinear import NonlinearSystem
from jaxkf.models.systems.timed import Timed
from jaxkf.simulation import bound
from jaxkf.simulation.claims import claim_of, degrees_of_freedom, without_readings
from jaxkf.simulation.closed_loop import ClosedLoop
from jaxkf.simulation.drawn import Drawn, Parameters
from jaxkf.simulation.experiment import Footprint, Run
from jaxkf.simulation.feedback import Loop
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.observing import Observing, thinned
from jaxkf.simulation.pairs import Pairs
from jaxkf.simulation.recorded import Recorded
from jaxkf.simulation.request import Request
from jaxkf.simulation.tally import Claimed


class Common(NamedTuple):
    """What the runs of one model share, if the same readings arrive in all."""

    truth: System
    assumed: System
    filter: Filter
    loop: Loop
    observing: Observing
    is_valid: Flag
    drawn: tuple[Drawn, System] | None
    """What makes each run's truth, and the system that it fills in."""
    claim: Timed | None = None
    """That of a Kalman filter, whose gains are then found beforehand too."""
    least: Matrix | None = None
    """The bound on the variances of a linear truth."""
    precisions: bound.Precisions | None = None


class Runs(eqx.Module):
    """The `Experiment`."""

    request: Request
    truth: System
    drawn: Drawn | None
    assumed: Problem
    observing: Observing
    divergence: Array | None
    """The NEES for each state beyond which a run that ends there is lost. With None no run is."""
    footprint: Footprint = eqx.field(static=True)
    outliers: Outliers | None = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    states: Pairs = eqx.field(static=True)
    """The entries of the states whose errors are scored, in the truth and in the filter."""
    is_scheduled: bool = eqx.field(static=True)
    """Whether the gains follow from which readings arrive, and that is known before the run."""
    shares_claims: bool = eqx.field(static=True)
    """Whether the covariances and the bound are the same in every run."""
    has_tails: bool = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)
    """If given, a step's noise is made from so many normals, and no member's has a higher rank."""
    believes_truth: bool = eqx.field(static=True)

    def stacks(self) -> PyTree[Stack]:
        dtype = self.footprint.dtype
        return (
            self.truth.astype(dtype),
            self.assumed.astype(dtype),
            Loop.stacks(self.request, self.footprint),
            self.observing,
            self.drawn,
        )

    def quick(self) -> "Runs | None":
        system = self.assumed.system
        is_small = len(self.labels.shared) ** 2 <= limits.STRUCTURED_ENTRIES
        is_suited = isinstance(self.assumed.filter, Linearized) and system.dt is None and is_small
        if not is_suited or system.plan.differentiable:
            return None
        has_gaps = self.request.dropout is not None or self.truth.has_schedule
        has_gaps |= self.observing.has_gaps
        skips = has_gaps and limits.branching_pays(len(self.labels.shared))
        system = system.replace(plan=Plan(form="standard", trial=True, skips_unread=skips))
        return dataclasses.replace(self, assumed=self.assumed.replace(system=system))

    def prepare(self, arrays: tuple) -> tuple[Common, Claimed | None]:
        blank, problem, loop, observing, drawn = arrays
        assumed = problem.system.prepared(self.footprint.steps)
        truth, assumed = observing.scheduled(self._drawable(blank), assumed)
        filter = assembled(problem.filter, assumed, self.outliers)
        filter, assumed = filter._prepared(assumed, None)
        common = Common(
            truth=truth,
            assumed=assumed,
            filter=filter,
            loop=loop.over(self.request),
            observing=observing,
            is_valid=assumed.is_valid(),
            drawn=drawn and (drawn, blank),
        )
        if self._has_own_gaps:
            return common, None
        common = self._with_covariances(common)
        if not self.shares_claims:
            return common, None
        assert common.claim is not None and isinstance(common.filter, FixedGain)
        return common, Claimed(
            cov=common.claim.rows.cov,
            nees_dof=degrees_of_freedom(common.claim.rows.precisions),
            nis_dof=degrees_of_freedom(common.filter.schedule.rows.precisions),  # type: ignore[attr-defined]
            bound=common.least,
        )

    def run(self, common: Common, draws: Draws) -> Run:
        numbers = lax.iota(jnp.int32, self.footprint.steps)
        common, parameters = self._with_own_truth(common, draws)
        if common.loop.dropout is not None:
            arrivals = lax.map(
                lambda t: draws.replace(step=t).arrivals(common.loop.dropout), numbers
            )
            truth, assumed = (thinned(each, arrivals) for each in common[:2])
            common = common._replace(truth=truth, assumed=assumed)
        if self._has_own_gaps:
            common = self._with_covariances(common)
        system = common.assumed
        if system.seeds is not None:
            system = system.replace(seeds=seeds_in_run(system.seeds, draws.run))
        loop = ClosedLoop(
            inner=common.filter,
            truth=common.truth,
            draws=draws.replace(substeps=self.substeps),
            number=Timed(numbers),  # type: ignore[arg-type]
            loop=common.loop,
            controller=self.request.controller,
            claim=common.claim,  # type: ignore[arg-type]
            shared=self.states,
            labels=self.labels,
            observing=common.observing,
            has_gaps=timed.is_timed(system.observed) or common.observing.has_gaps,
            precisions=common.precisions,
            has_bound=self._has_bound and not isinstance(self.truth, LinearSystem),
        )
        run = passes.forward(loop, system, lambda _, row: (*row.innovation.details, row.memory))
        scores, path, terms = run.kept
        claimed = scores.claimed._replace(bound=common.least if terms is None else terms)
        scores = scores._replace(claimed=None if self.shares_claims else claimed)
        if isinstance(common.truth, Recorded):
            path = *path[:-1], timed.unmarked(common.truth.inputs)
        cost = common.loop.total(scores.cost, run.end.x.value[: self.footprint.states])
        on_track = None
        if self.divergence is not None:
            # A diffuse state has an infinite variance, and is no reason to give up a run.
            signs = jnp.sign(jax.vmap(diagonal)(claimed.cov))
            squares = jax.tree.leaves((scores.error**2, signs, scores.nis**2, cost))
            on_track = common.is_valid & jnp.isfinite(sum(map(jnp.sum, squares)))
            # An infinite NEES is the fault of a singular covariance, which the verdict names.
            last = scores.nees[-1]
            on_track &= (last <= self.divergence * len(self.labels.shared)) | jnp.isposinf(last)
            if self.outliers is not None:
                on_track &= ~run.notes["lost"] | jnp.isinf(self.divergence)
        return Run(scores, cost, on_track, path, accurate=run.accurate, parameters=parameters)

    def _drawable(self, truth: System) -> System:
        joint = {} if self.rank is None else {"rank": self.rank}
        truth = truth.prepared(self.footprint.steps)
        return truth.with_loadings(self.request.noise is not None, **joint)

    def _with_own_truth(self, common: Common, draws: Draws) -> tuple[Common, Parameters | None]:
        if common.drawn is None:
            return common, None
        drawn, blank = common.drawn
        truth, parameters = drawn.in_run(blank, draws)
        truth = self._drawable(truth)
        if not isinstance(truth, Recorded):
            return common._replace(truth=truth), parameters
        assumed = truth.handed_to(common.assumed, self.states)
        return common._replace(truth=truth.replace(t=assumed.t), assumed=assumed), parameters

    def _with_covariances(self, common: Common) -> Common:
        """With what follows from which readings arrive."""
        own = tuple(state for _, state in self.labels.shared)
        if self.is_scheduled:

            def keep(filter: Kalman, row: Row) -> tuple:
                return filter._schedule(row), claim_of(filter, row, own)

            run = without_readings(common.assumed, keep)  # type: ignore[arg-type]
            m0 = jnp.where(run.ok & common.is_valid, common.assumed.m0, jnp.nan)
            common = common._replace(
                assumed=common.assumed.replace(m0=m0),
                filter=FixedGain(Timed(run.kept[0])),  # type: ignore[arg-type]
                claim=Timed(run.kept[1]),
            )
        if self._has_bound and isinstance(common.truth, NonlinearSystem):
            return common._replace(precisions=bound.Precisions.of(common.truth))
        if not (self._has_bound and isinstance(common.truth, LinearSystem)):
            return common
        if self.believes_truth and common.claim is not None:
            return common._replace(least=jax.vmap(diagonal)(common.claim.rows.cov))

        def variances(filter: Filter, row: Row) -> Vector:
            return diagonal(filter.moments(row.posterior)[1])

        # The Cramer-Rao bound is the covariance of the filter that believes the truth.
        truth = lax.stop_gradient(common.truth).replace(plan=Plan())
        return common._replace(least=without_readings(truth, variances).kept)

    @property
    def _has_own_gaps(self) -> bool:
        return self.request.dropout is not None or isinstance(self.truth, Recorded)

    @property
    def _has_bound(self) -> bool:
        spaces = self.truth.manifold, self.assumed.system.manifold
        # A bound on the truth's errors must be one on the filter's.
        is_comparable = all(space._is_flat for space in spaces) or spaces[0] == spaces[1]
        is_wanted = self.request.bound and self.request.noise is None
        # Neither a drawn parameter nor the absence of a reading has a place in its recursion.
        is_wanted &= self.drawn is None and self.observing.visibility is None
        return is_wanted and is_comparable and bound.is_known_for(self.truth)
