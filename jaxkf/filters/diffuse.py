"""The exact diffuse start, as de Jong's (1991) augmented filter around a linear one.

The first state is `m0 + X0 d` plus noise, where `d` is wholly unknown. Given `d` the filter is the
ordinary one, with the mean `x + X d` and the whitened innovation `e - E d`:

    E = W C X                       next X = A X - predictor E

So `e = E d + noise` is a regression, which is solved by QR. Its estimate is folded into the state
once it is well determined, and from then on nothing here costs anything. The log-likelihood is
that given the estimate, less half the log-determinant of the information about `d`.

Infinity plus any variance is infinity, so the diffuse states are also given a finite one, of about
the size of the noise. Then no reading depends on `d` exactly, even if `R` is zero.

Round-off in `X` is multiplied by `d`, so a large `d` is counted from an `origin` near its estimate.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxkf.filters import leading_gap, passes, unknown
from jaxkf.filters.base import Pass, Row, Wrapper
from jaxkf.filters.fixed_gain import Schedule
from jaxkf.filters.form import chi_square
from jaxkf.filters.kalman import KALMAN, Kalman
from jaxkf.filters.outliers import Rule, Verdict
from jaxkf.filters.records import Record
from jaxkf.filters.saved import Saved, Unresolved
from jaxkf.filters.unknown import Loadings
from jaxkf.linalg import least_squares
from jaxkf.linalg.least_squares import Regression, Solution
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Vector,
    diagonal_matrix,
    divide,
    exact_product,
    gram,
    identity,
    magnitude,
    rank_tolerance,
    scale_rows,
    tangent_only,
)
from jaxkf.linalg.products import matmul
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import Plan
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.linear import LinearSystem


class DiffusePart(NamedTuple):
    """It stops changing when it is folded in."""

    loadings: Loadings
    pushed: Matrix
    """What the updates since the last prediction add to the next `X`, beyond `A` times this one."""
    regression: Regression
    solution: Solution
    active: Flag
    is_sharp: Flag | None = None
    """In a trial, whether the regression has been far from collinear at every step."""


class Augmented(NamedTuple):
    inner: PyTree
    """Given `d`, while the part is active."""
    part: DiffusePart
    added: Vector
    """The finite variance of each entry of `d`."""


class Diffuse(Wrapper):
    """The fields other than `inner` are found by `_prepared`."""

    inner: Kalman
    """Or any `LinearFilter`, or `Steady`."""
    X0: Matrix = None  # type: ignore[assignment]
    scales: Vector = None  # type: ignore[assignment]
    """A variance for each state, of about the size of the noise."""
    origin: Vector | None = None
    gap: leading_gap.Gap | None = None

    def update(self, belief: Augmented, system: LinearSystem) -> tuple[Augmented, Innovation]:
        system = self._held(system)
        inner, given_d = self.inner.update(belief.inner, system)
        before = belief.part

        def regress() -> tuple[DiffusePart, tuple]:
            part, found = self._regressed(before, given_d.details, system)
            if not system.plan.estimates:
                return part, (found, given_d.value, given_d.expected, given_d.cov)
            on_reading = before.loadings.times(system.C)
            shift, cov = unknown.marginal(given_d.cov, on_reading, before.solution, belief.added)
            value = jnp.where(system.observed, given_d.value - shift, 0)
            return part, (found, value, given_d.expected + shift, cov)

        same = given_d.chi_square, given_d.value, given_d.expected, given_d.cov
        part, (found, value, expected, cov) = lax.cond(
            before.active, regress, lambda: (before, same)
        )
        record = given_d.details._replace(
            loadings=before.loadings, solution=part.solution, active=before.active
        )
        if self.gap is not None:
            record = record._replace(held=self.gap.is_held)
            found = found._replace(log_normalizer=found.log_normalizer - self.gap.log_volume)
        innovation = given_d.replace(
            value=value,
            expected=expected,
            cov=cov,
            chi_square=found,
            log_likelihood=found.log_likelihood,
            details=record,
        )
        return belief._replace(inner=inner, part=part), innovation

    def _predict(self, belief: Augmented, system: LinearSystem) -> tuple[Augmented, Flag]:
        """Its memory says whether `d` was folded in at this step."""

        def advance(inner: PyTree, part: DiffusePart) -> tuple[PyTree, DiffusePart]:
            moved = part.loadings.times(self._held(system).A)
            moved = moved._replace(error=moved.error + part.pushed)
            part = part._replace(loadings=moved, pushed=jnp.zeros_like(part.pushed))
            if not _folds(system.plan):
                return inner, part
            return lax.cond(unknown.is_resolved(part.solution), fold, _same, inner, part)

        def fold(inner: PyTree, part: DiffusePart) -> tuple[PyTree, DiffusePart]:
            X = part.loadings.error
            mean, root, variances, *_ = part.solution
            columns = matmul(X, root)
            is_ready = unknown.is_small(
                columns, variances, self.inner.moments(inner)[1], self.scales
            )
            wider = lambda: self.inner._widened(inner, system, matmul(X, mean), columns, variances)  # noqa: E731
            return lax.cond(is_ready, wider, lambda: inner), part._replace(active=~is_ready)

        inner = self.inner.predict(belief.inner, system)
        inner, part = lax.cond(belief.part.active, advance, _same, inner, belief.part)
        return belief._replace(inner=inner, part=part), belief.part.active & ~part.active

    def moments(self, belief: Augmented) -> tuple[Vector, Matrix]:
        mean, cov = self.inner.moments(belief.inner)
        part = belief.part

        def marginal() -> tuple[Vector, Matrix]:
            shift, wider = unknown.marginal(cov, part.loadings, part.solution, belief.added)
            return mean + shift, wider

        return lax.cond(part.active, marginal, lambda: (mean, cov))

    def _held(self, system: LinearSystem) -> LinearSystem:
        return system if self.gap is None else leading_gap.held(self.gap.is_held, system)

    def _regressed(
        self, old: DiffusePart, record: Record, system: LinearSystem
    ) -> tuple[DiffusePart, ChiSquare]:
        """With the reading added, and its own share of the NIS and of the log-likelihood."""
        step = record.step
        plan = system.plan
        E, regression, residuals = unknown.regress(
            old.regression, old.loadings.error, step.gains, system, record.e
        )
        if plan.estimates or plan.interim or plan.differentiable:
            solution = self._solved(regression)
        else:
            # The changes of the log-determinant add up to the same, whenever they are counted.
            is_due = system.is_last | (_folds(plan) & jnp.all(regression.weights > 0))
            solution = lax.cond(is_due, lambda: self._solved(regression), lambda: old.solution)
        nis = jnp.sum(residuals.squares)
        if old.regression.slack is not None:
            # The rotations have no derivatives, so the rise in the sum of squares is taken anew.
            left = chi_square(step, record.e - matmul(E, solution.mean)).nis
            moved = solution.mean - old.solution.mean
            normal = (
                gram(old.regression.triangle.T, old.regression.weights) + old.regression.slack[0]
            )
            nis += tangent_only(left + jnp.sum(moved * matmul(normal, moved)))
        information = solution.log_determinant - old.solution.log_determinant
        gain, noise_gain = self.inner._gains(step, system)
        part = old._replace(
            loadings=old.loadings if gain is None else old.loadings.corrected(gain, E),
            pushed=old.pushed if noise_gain is None else old.pushed - matmul(noise_gain, E),
            regression=regression,
            solution=solution,
        )
        if old.is_sharp is not None:
            part = part._replace(is_sharp=old.is_sharp & least_squares.keeps_digits(regression))
        return part, ChiSquare(
            nis=nis,
            log_normalizer=step.log_normalizer - information / 2,
            counted=residuals.weights > 0,
        )

    def _solved(self, regression: Regression) -> Solution:
        return unknown.counted_from(self.origin, least_squares.solve(regression))

    def _prepared(self, system: LinearSystem, prior: Saved | None) -> tuple[Self, LinearSystem]:
        if prior is None:
            unit = identity(len(system.m0), system.m0)
            X0 = jnp.stack([unit[k] for k, mark in enumerate(system.diffuse) if mark], axis=1)
        else:
            X0 = prior.diffuse  # type: ignore[assignment]
        found = dataclasses.replace(self, X0=X0, scales=unknown.added_variances(system))
        if system.plan.is_last_resort and prior is None and all(system.diffuse):
            found = dataclasses.replace(found, gap=leading_gap.find(system))  # type: ignore[arg-type]
        if system.m0.dtype == jnp.float32 and not system.plan.trial and timed.is_timed(system.y):
            # A trial does without an origin, and so gives a first estimate.
            rough = system.replace(plan=Plan(form="standard", trial=True, estimates=False))
            rough, start = lax.stop_gradient((rough, prior))
            d = passes.forward(Diffuse(KALMAN), rough, passes.nothing, start).end.part.solution.mean
            is_usable = jnp.all(jnp.isfinite(d)) & jnp.any(X0 != 0)
            found = dataclasses.replace(found, origin=jnp.where(is_usable, d, 0))
        return Wrapper._prepared(found, system, prior)

    def _around(self, inner: PyTree, system: LinearSystem, saved: Saved) -> Augmented:
        X = self.X0
        size = X.shape[1]
        differentiable = system.plan.differentiable
        added = divide(1.0, magnitude(lax.stop_gradient(X.T), 1 / self.scales))
        # A column of zeros acts on nothing, and counts as known.
        idle = (added == 0).astype(X.dtype)
        zero = jnp.zeros(size, X.dtype)
        unit = identity(size, X)
        nothing = Solution(mean=zero, root=unit, variances=zero, free=unit, log_determinant=zero[0])
        part = DiffusePart(
            loadings=Loadings(error=X, prior=X),
            pushed=jnp.zeros_like(X),
            regression=Regression.empty(size, X, differentiable)._replace(weights=idle, norms=idle),
            solution=unknown.counted_from(self.origin, nothing),
            active=jnp.any(X != 0),
            is_sharp=jnp.ones((), bool) if system.plan.trial else None,
        )
        shift = jnp.zeros_like(self.scales) if self.origin is None else matmul(X, self.origin)

        def begin() -> Augmented:
            return Augmented(
                self.inner._widened(inner, system, shift, X, added), part, added + idle
            )

        if saved.unresolved is None:
            return begin()
        earlier = saved.unresolved

        def go_on() -> Augmented:
            known = (
                earlier.regression if differentiable else earlier.regression._replace(slack=None)
            )
            is_active = earlier.added[0] != 0
            solution = lax.cond(is_active, lambda: self._solved(known), lambda: nothing)
            own = part._replace(
                loadings=earlier.loadings,
                pushed=earlier.pushed,
                regression=known,
                solution=solution,
                active=is_active,
            )
            return Augmented(inner, own, earlier.added)

        return lax.cond(part.active, begin, go_on)

    def _save(self, belief: Augmented, system: LinearSystem) -> Saved:
        part = belief.part
        slack = (
            part.regression.slack or Regression.empty(len(belief.added), belief.added, True).slack
        )
        found = Unresolved(
            added=belief.added,
            loadings=part.loadings,
            pushed=part.pushed,
            regression=part.regression._replace(slack=slack),
        )
        found = jax.tree.map(lambda array: jnp.where(part.active, array, 0), found)
        return super()._save(belief, system)._replace(unresolved=found)

    def _checked(self, run: Pass, system: LinearSystem) -> Pass:
        solution = run.end.part.solution
        run = super()._checked(run, system)._replace(added=run.end.added, solution=solution)
        is_settled = ~run.end.part.active | unknown.is_resolved(solution)
        if system.plan.trial:
            accurate = is_settled & run.end.part.is_sharp & unknown.is_near(solution, run.end.added)
            if solution.mean.dtype == jnp.float64:
                # A repeat would have no more digits. It can only deal with gaps.
                observed = jnp.atleast_2d(timed.unmarked(system.observed))
                accurate |= jnp.all(observed) | (is_settled & jnp.any(observed[0]))
            return run._replace(accurate=run.accurate & accurate)
        known = lax.stop_gradient((system, self.X0, self.scales, solution))
        was_lost = lax.cond(is_settled, lambda: ~is_settled, lambda: unknown.was_lost(*known))
        return run._replace(ok=run.ok & ~was_lost)

    def _reweighed(
        self,
        prior: Augmented,
        system: LinearSystem,
        plain: Innovation,
        rule: Rule,
        verdict: Verdict,
    ) -> tuple[Augmented, Innovation]:
        # The noise of the weighted reading must be finite, so it comes from F given `d`.
        finite = plain.replace(cov=plain.details.step.update.innovation_cov)
        posterior, innovation = super()._reweighed(prior, system, finite, rule, verdict)
        return posterior, innovation.replace(cov=plain.cov)

    def _finite_cov(self, belief: Augmented) -> tuple[Matrix, Matrix]:
        X = belief.part.loadings
        solution = belief.part.solution
        is_active = belief.part.active
        spread = gram(matmul(X.error, solution.root), solution.variances)
        free = exact_product(X.prior, solution.free, rank_tolerance(spread))
        cov = self.inner.moments(belief.inner)[1]
        return cov + jnp.where(is_active, spread, 0), jnp.where(is_active, free, 0)

    def _schedule(self, row: Row) -> Schedule:
        """The estimate of `d` moves by `G e`, which adds to the gains."""
        before = row.prior.part
        after = row.posterior.part
        gains = row.innovation.details.step.gains
        unit = identity(len(gains.whitener), gains.whitener)
        slack = None if before.regression.slack is None else jnp.zeros_like(unit)
        plain = self.inner._schedule(row)._replace(residuals=unit, slack=slack)

        def respond(e: Vector) -> tuple[Vector, Vector, Vector]:
            X = before.loadings.error
            _, regression, left = unknown.regress(before.regression, X, gains, row.system, e)
            return least_squares.solve(regression).mean, *left

        def with_unknown() -> Schedule:
            G, residuals, precisions = jax.vmap(respond, out_axes=(1, 1, None))(unit)
            E = before.loadings.innovations(gains, row.system)
            form = diagonal_matrix(gains.precisions) - scale_rows(gains.precisions, matmul(E, G))
            following = matmul(row.system.A, after.loadings.error) + after.pushed
            return plain._replace(
                filter_gain=row.innovation.details.step.update.gain
                + matmul(after.loadings.error, G),
                predictor_gain=gains.predictor + matmul(following, G),
                precisions=precisions,
                residuals=residuals,
                slack=None if slack is None else tangent_only(form),
            )

        return lax.cond(before.active, with_unknown, lambda: plain)


def _folds(plan: Plan) -> bool:
    """Only `r` and `N` can go back through a fold, and the factored form has neither."""
    return not (plan.links and plan.form == "factored")


def _same(*operands: PyTree) -> tuple:
    return operands
