"""The pass forward through a series, in any form, with its log-likelihood.

log p(y) = -1/2 sum over t of (m log 2 pi + log det F + v' F^-1 v)
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters import diffuse
from jaxkf.filters.diffuse import Head
from jaxkf.filters.form import Form, Step, contradicts, reading_size, step_mean
from jaxkf.filters.kalman import Covariance
from jaxkf.filters.outliers import Rule, Surprise, Watch
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.steady import Recursion
from jaxkf.linalg.least_squares import Solution
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Scalar, Vector, diagonal_matrix, tangent_only
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum


@dataclasses.dataclass(frozen=True)
class Plan:
    form: Form
    diffuse: tuple[bool, ...]
    trial: bool
    """Whether a run that is not accurate will be repeated. Exact readings are left to that."""
    differentiable: bool
    skips: bool
    """Whether to skip steps in the steady state, which derivatives reach later than values."""
    updates: bool = False
    links: bool = False
    folds: bool = True
    """Whether a diffuse start may be folded into the state."""
    interim: bool = False
    """Whether the diffuse part is wanted at every step, as it is with `updates`."""
    last: int | None = None
    """If given, the estimates of all but so many last steps may be left out."""
    outliers: Rule | None = None

    def predicting(self, last: int | None = None) -> "Plan":
        """For estimates of which only the predictions are read."""
        form = self.form
        form = Covariance(form.joseph, True) if isinstance(form, Covariance) else form
        return dataclasses.replace(self, form=form, updates=True, last=last)


class Moment(NamedTuple):
    """What is known at one step. The means and covariances are given the diffuse part."""

    step: Step
    x: Vector
    """The prediction of the state."""
    e: Vector
    skipped: Flag
    """Whether `step` is that of the time before."""
    before: Head | None = None
    after: Head | None = None
    shed: Vector | None = None
    """What round-off has taken from `x`."""


class Carry(NamedTuple):
    recursion: Recursion
    x: Sum
    head: Head | None
    observed: Mask
    """At the last step."""
    undisturbed: Flag
    """Whether the last step left the covariance to the form."""
    normalizer: Sum
    squares: Sum
    size: Vector
    """The largest that the terms of each innovation have been."""
    agrees: Flag
    """Whether the readings that are missing are those that were said to be."""
    inexact: Flag
    watch: Watch | None = None


# Further fields of the result, by name: arrays with a row for each step, and flags.
Notes = dict[str, Array]


class Pass(NamedTuple):
    log_likelihood: Scalar
    ok: Flag
    accurate: Flag
    agrees: Flag
    kept: Any
    end: Carry
    added: Vector | None
    """The finite variances that the diffuse states were given."""
    notes: Notes = {}  # noqa: RUF012

    @property
    def flags(self) -> Notes:
        return {name: flag for name, flag in self.notes.items() if not flag.ndim}

    @property
    def solution(self) -> Solution | None:
        return None if self.end.head is None else self.end.head.solution


Keep = Callable[[Given, Moment, Vector | None], Any]


def forward(problem: Problem, plan: Plan, keep: Keep) -> Pass:
    """Filter, stacking `keep(given, moment, added)` over time."""
    form, P0, head, added, own = plan.form, problem.P0, None, None, None
    m0, origin, rule = Sum.of(problem.m0), None, plan.outliers
    if any(plan.diffuse):
        added, origin = diffuse.added_variances(problem), _origin(problem, plan)
        head = diffuse.start(plan.diffuse, added, origin, plan.differentiable)
        own = matmul(head.loadings.prior.T, added)
        P0 = P0 + diagonal_matrix(matmul(head.loadings.prior, own))
        m0 = m0 if origin is None else m0.add(matmul(head.loadings.prior, origin))
    problem = form.prepare(problem)

    def step_cov(state: Any, given: Given) -> tuple[Any, Step]:
        return form.step(state, given, plan.updates, plan.links)

    def advance(old: Carry, given: Given, is_last: Any) -> tuple[Carry, Any]:
        agrees = old.agrees & jnp.all(given.observed != jnp.isnan(given.y))
        watch, notes = old.watch, {}
        if rule and watch:
            surprise, F = _surprise(form, old, given)
            verdict = rule._judge(surprise)
            watch, notes["weights"] = watch.after(rule, verdict, given.observed)
            given = given._replace(**rule._applied(given, verdict.weight, F))
        repeats = old.undisturbed & jnp.all(given.observed == old.observed)
        recursion, step, skipped = old.recursion.advance(
            step_cov, form.is_same, repeats, given.system
        )
        x, e = step_mean(old.x, step.gains, given)
        squares, head, undisturbed = e * step.gains.precisions * e, old.head, jnp.ones((), bool)

        if old.head is not None:

            def solve(state: Any, x: Sum, head: Head) -> tuple[Any, Sum, Head]:
                head = diffuse.solved(head, origin)
                return _fold(form, state, x, head, added) if plan.folds else (state, x, head)

            def regress(state: Any, x: Sum, head: Head, _: Vector) -> tuple:
                head, squares = diffuse.step(head, step.gains, given, e)
                if plan.updates or plan.interim:
                    return *solve(state, x, head), squares
                is_due = is_last | (plan.folds & jnp.all(head.regression.weights > 0))
                return *lax.cond(is_due, solve, lambda *same: same, state, x, head), squares

            operands = recursion.state, x, head, squares
            state, x, head, squares = lax.cond(old.head.active, regress, lambda *a: a, *operands)
            recursion, undisturbed = recursion._replace(state=state), head.active == old.head.active

        size = lax.max(old.size, reading_size(old.x.value, given))
        if not plan.trial:
            squares = jnp.where(contradicts(step.gains, step.exact, e, size), jnp.nan, squares)
        normalizer = step.log_normalizer
        if rule:
            # The rule gives the whole log-likelihood. The squares only tell of a contradiction.
            normalizer = rule._log_likelihood(surprise, verdict.weight)
            squares = jnp.where(jnp.isnan(squares), jnp.nan, jnp.zeros_like(squares))
            step = step._replace(update=step.update and step.update._replace(innovation_cov=F))
        new = Carry(
            recursion,
            x,
            head,
            given.observed,
            undisturbed,
            old.normalizer.add(normalizer),
            old.squares.add(jnp.sum(squares)),
            size,
            agrees,
            old.inexact & ~jnp.any(step.exact),
            watch,
        )
        now = Moment(step, old.x.value, e, skipped, old.head, head, old.x.shed)
        return new, (
            keep(given, now, own),
            _regression_rows(given, now) if plan.differentiable and not rule else None,
            notes,
        )

    first = problem.first
    skips = plan.skips and not problem.varies() and not rule
    recursion = Recursion.start(form.start(P0), skips, step_cov, first.system)
    no, zero = jnp.zeros((), bool), Sum.empty(problem.m0[0])
    start = Carry(
        recursion,
        m0,
        head,
        first.observed,
        no,
        zero,
        zero,
        jnp.zeros_like(first.y),
        ~no,
        ~no,
        Watch.start(rule),
    )
    last = None if head is None else lax.iota(jnp.int32, problem.steps) == problem.steps - 1
    end, (kept, rows, notes) = problem.scan(advance, start, last)

    value = end.normalizer.value - end.squares.value / 2
    if end.head is not None and not rule:
        value -= end.head.solution.log_determinant / 2
    if rows is not None:
        # The rotations have no derivatives, so the regression's sum of squares is taken anew.
        e, E, precisions = rows
        residuals = e - jax.vmap(matmul, (0, None))(E, end.head.solution.mean)
        value -= tangent_only(jnp.sum(residuals * precisions * residuals)) / 2
    state = end.recursion.state
    finite = (
        jnp.isfinite(value)
        & jnp.all(jnp.isfinite(end.x.value))
        & jnp.all(jnp.isfinite(form.cov(state)))
    )
    accurate = form.is_accurate(state) & end.inexact
    if head is not None and added is not None and own is not None:
        solution = end.head.solution
        if plan.trial:
            accurate &= diffuse.is_near(solution, own)
            accurate &= diffuse.is_resolved(solution) | jnp.all(problem.timed["observed"])
        else:
            known = lax.stop_gradient((problem, head.loadings.prior, added, solution))
            finite &= ~diffuse.was_lost(*known)
    notes |= {"lost": end.watch.lost} if rule else {}
    return Pass(value, finite, accurate, end.agrees, kept, end, own, notes)


def _surprise(form: Form, old: Carry, given: Given) -> tuple[Surprise, Matrix]:
    """How far the reading is from its prediction, and `F`."""
    step, head = form.update(old.recursion.state, given)[1], old.head
    assert step.update is not None
    e = step_mean(old.x, step.gains, given)[1]
    surprise = Surprise.of(step, e)
    if head is not None:
        surprise = lax.cond(
            head.active,
            lambda: diffuse.surprise(head.regression, head.loadings.error, step, given, e)[2],
            lambda: surprise,
        )
    return surprise, step.update.innovation_cov


def _origin(problem: Problem, plan: Plan) -> Vector | None:
    """In float32, a first estimate of the diffuse part. A trial does without."""
    if plan.trial or problem.m0.dtype == jnp.float64:
        return None
    rough = Plan(Covariance(), plan.diffuse, trial=True, differentiable=False, skips=False)
    solution = forward(lax.stop_gradient(problem), rough, lambda *_: None).solution
    return solution and jnp.where(jnp.all(jnp.isfinite(solution.mean)), solution.mean, 0)


def _fold(form: Form, state: Any, x: Sum, head: Head, added: Any) -> tuple[Any, Sum, Head]:
    def fold() -> tuple[Any, Sum]:
        X, solution = head.loadings.error, head.solution
        wider = form.widen(state, matmul(X, solution.root), solution.variances)
        return wider, x.add(matmul(X, solution.mean))

    ready = diffuse.is_well_determined(head, form.cov(state), added)
    state, x = lax.cond(ready, fold, lambda: (state, x))
    return state, x, head._replace(active=~ready)


def _regression_rows(given: Given, now: Moment) -> tuple | None:
    if now.before is None:
        return None
    E = now.before.loadings.innovations(now.step.gains, given)
    return now.e, E, jnp.where(now.before.active, now.step.gains.precisions, 0)
