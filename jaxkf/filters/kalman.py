"""The Kalman filter. Its form carries the covariance, and gives the gains.

    e = W (y - C x)        filtered x = x + gain e        next x = A x + predictor e

Along a series the covariance takes both halves of its step at once, which is faster, and which
correlated noise needs. Live, any number of updates may come between two predictions.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxkf.filters import smoother
from jaxkf.filters.base import BuiltIn, Filter, Pass, Row, Smoothed
from jaxkf.filters.fixed_gain import Schedule
from jaxkf.filters.form import Step, chi_square, contradicts, reading_size
from jaxkf.filters.forms import form_of
from jaxkf.filters.records import Record
from jaxkf.filters.saved import Moments, Saved
from jaxkf.linalg.matrices import Matrix, Vector, larger
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem


class Estimate(NamedTuple):
    mean: Sum
    state: PyTree
    """The covariance, as the form holds it."""
    size: Vector | None = None
    """The largest that the terms of each innovation have been."""

    def moments(self) -> tuple[Vector, Matrix]:
        return self.mean.value, self.state.cov


class Updated(NamedTuple):
    """After a joint step of the covariance, when only the mean has still to move."""

    predicted: Sum
    e: Vector
    step: Step
    next_state: PyTree
    size: Vector

    def moments(self) -> tuple[Vector, Matrix]:
        update = self.step.update
        assert update is not None
        return self.predicted.value + matmul(update.gain, self.e), update.cov


class LinearFilter(BuiltIn):
    """What the diffuse start needs of the filter that it wraps. Its `details` are a `Record`."""

    def _gains(self, step: Step, system: LinearSystem) -> tuple[Matrix | None, Matrix | None]:
        """What `e` adds to the state, and to the next one beyond `A` times that. None is zero."""
        return step.gains.predictor, None

    def _widened(
        self,
        belief: PyTree,
        system: LinearSystem,
        shift: Vector,
        columns: Matrix,
        variances: Vector,
    ) -> PyTree:
        """Add an independent vector, with the covariance `columns diag(variances) columns'`."""
        state = form_of(system.plan).widen(belief.state, columns, variances)
        return belief._replace(mean=belief.mean.add(shift), state=state)

    def start(self, system: LinearSystem) -> PyTree:
        return Estimate(mean=Sum.of(system.m0), state=form_of(system.plan).start(system.P0))

    def _save(self, belief: PyTree, system: LinearSystem) -> Saved:
        return Saved(state=Moments.of(belief.mean, *form_of(system.plan).factors(belief.state)))

    def _resume(self, saved: Saved, system: LinearSystem) -> PyTree:
        state = form_of(system.plan).from_factors(saved.state.basis, saved.state.weights)
        return Estimate(mean=saved.state.sum, state=state)


def innovation_of(
    x: Sum, step: Step, system: LinearSystem, size: Vector | None = None
) -> Innovation:
    v = system.residual(x)
    e = matmul(step.gains.whitener, v)
    found = chi_square(step, e)
    size = reading_size(x.value, system) if size is None else size
    ok = system.plan.trial or ~jnp.any(contradicts(step.gains, step.exact, e, size))
    if system.plan.is_last_resort and step.kept_digits is not None:
        ok &= step.kept_digits
    return Innovation(
        value=v,
        observed=system.observed,
        expected=system.reading(x.value),
        cov=step.update and step.update.innovation_cov,  # type: ignore[arg-type]
        chi_square=found,
        log_likelihood=found.log_likelihood,
        ok=ok,
        accurate=~jnp.any(step.exact),
        details=Record(step=step, x=x.value, e=e, skipped=jnp.zeros((), bool)),
    )


class Kalman(LinearFilter):
    """For a series, in which updates and predictions alternate."""

    _HAS_FORMS = True

    def start(self, system: LinearSystem) -> Estimate:
        return super().start(system)._replace(size=jnp.zeros_like(system.y))

    def update(self, belief: Estimate, system: LinearSystem) -> tuple[Updated, Innovation]:
        return self._update_mean(belief, system, *self._step_cov(belief.state, system))

    def _predict(self, belief: Updated, system: LinearSystem) -> tuple[Estimate, None]:
        mean = system.moved(belief.predicted, matmul(belief.step.gains.predictor, belief.e))
        return Estimate(mean=mean, state=belief.next_state, size=belief.size), None

    def _step_cov(self, state: PyTree, system: LinearSystem) -> tuple[PyTree, Step]:
        plan = system.plan
        return form_of(plan).step(state, system, plan.estimates, plan.links)

    def _update_mean(
        self, belief: Estimate, system: LinearSystem, next_state: PyTree, step: Step
    ) -> tuple[Updated, Innovation]:
        size = larger(belief.size, reading_size(belief.mean.value, system))  # type: ignore[arg-type]
        innovation = innovation_of(belief.mean, step, system, size)
        updated = Updated(
            predicted=belief.mean,
            e=innovation.details.e,
            step=step,
            next_state=next_state,
            size=size,
        )
        return updated, innovation

    def _gains(self, step: Step, system: LinearSystem) -> tuple[Matrix | None, Matrix]:
        if step.update is None:
            return None, step.gains.predictor
        return step.update.gain, step.gains.predictor - matmul(system.A, step.update.gain)

    def _schedule(self, row: Row) -> Schedule:
        """The gains of this step, which are the same for any values of the readings."""
        step = row.innovation.details.step
        return Schedule(
            whitener=step.gains.whitener,
            precisions=step.gains.precisions,
            filter_gain=step.update.gain,
            predictor_gain=step.gains.predictor,
        )

    def _posed(self, system: LinearSystem) -> tuple[Self, LinearSystem]:
        return self, system

    def _prepared(self, system: LinearSystem, prior: Saved | None) -> tuple[Self, LinearSystem]:
        return self, form_of(system.plan).prepare(system)

    def _resume(self, saved: Saved, system: LinearSystem) -> Estimate:
        return super()._resume(saved, system)._replace(size=jnp.zeros_like(system.y))

    def _checked(self, run: Pass, system: LinearSystem) -> Pass:
        mean, cov = run.end.moments()
        return run._replace(
            ok=run.ok & jnp.all(jnp.isfinite(mean)) & jnp.all(jnp.isfinite(cov)),
            accurate=run.accurate & form_of(system.plan).is_accurate(run.end.state),
        )

    def _smoothed(
        self, whole: Filter, system: LinearSystem, lag: int | None
    ) -> tuple[Pass, Smoothed]:
        return smoother.smooth(whole, system, lag)


class SplitKalman(LinearFilter):
    """For live steps, without correlated noise."""

    def update(self, belief: Estimate, system: LinearSystem) -> tuple[Estimate, Innovation]:
        state, step = form_of(system.plan).update(belief.state, system)
        innovation = innovation_of(belief.mean, step, system)
        mean = belief.mean.add(matmul(step.gains.predictor, innovation.details.e))
        return Estimate(mean=mean, state=state), innovation

    def _predict(self, belief: Estimate, system: LinearSystem) -> tuple[Estimate, None]:
        mean = system.moved(belief.mean, jnp.zeros_like(belief.mean.value))
        return Estimate(mean=mean, state=form_of(system.plan).predict(belief.state, system)), None


KALMAN = Kalman()
