"""The update and the prediction as separate steps, on factors.

A reading whose noise is correlated with the next disturbance `w` tells something about that. So a
belief is about the state stacked on the part of `w` that the readings explain.

A diffuse belief starts the regression of `diffuse` at its first reading. Until that is folded in,
the steps run on the belief given `d`, and what the caller sees is worked out from it each time.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters import diffuse
from jaxkf.filters.estimates import Estimates
from jaxkf.filters.factored import step_of
from jaxkf.filters.form import contradicts, reading_size
from jaxkf.filters.forward import Plan
from jaxkf.filters.outliers import Rule, Surprise, Verdict
from jaxkf.filters.problem import Given, Problem, joint_noise
from jaxkf.filters.stepwise import Update
from jaxkf.linalg import least_squares
from jaxkf.linalg.factors import Factors, added, compress, factor, image
from jaxkf.linalg.gram_schmidt import Sources, orthogonalize
from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.least_squares import Regression
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    diagonal_matrix,
    divide,
    exact_product,
    identity,
    magnitude,
    rank_tolerance,
    sandwich,
    symmetrize,
    with_infinities,
)
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum


class Finite(NamedTuple):
    """`(x, w) = mean + loadings z + (0, rest)`.

    The covariance of `z` is `weights`, and that of the rest is `Q - explained`.
    """

    mean: Vector
    loadings: Matrix
    weights: Matrix
    explained: Matrix


class Head(NamedTuple):
    """The regression, and the belief given `d`. All zeros mean that none is under way."""

    active: Vector
    given: Finite
    X: Matrix
    prior: Matrix
    regression: Regression
    shown: Vector
    """The mean that the caller saw, and may have changed since."""

    def packed(self) -> Matrix:
        """As the rows of one matrix, which is cheaper to pass from call to call."""
        return jnp.vstack([leaf.reshape(-1, len(self.active)) for leaf in jax.tree.leaves(self)])

    @classmethod
    def unpacked(cls, rows: Matrix) -> "Head":
        n = rows.shape[1]
        one, two, square, tall = (jnp.zeros(size) for size in [n, 2 * n, (n, n), (2 * n, n)])
        regression = Regression(square, one, one, one, (square, one))
        like = cls(one, Finite(two, tall, square, square), tall, square, regression, two)
        shapes, structure = jax.tree.flatten(like)
        parts = lax.split(rows, [shape.size // n for shape in shapes])
        return jax.tree.unflatten(
            structure, [a.reshape(s.shape) for a, s in zip(parts, shapes, strict=True)]
        )


class Belief(NamedTuple):
    finite: Finite
    diffuse: Matrix
    head: Head
    shed: Vector | None = None
    """What round-off has taken from the mean of the state that the steps work on."""


class Reading(NamedTuple):
    """What an update says about its reading."""

    innovation: Vector
    surprise: Surprise
    log_likelihood: Scalar
    verdict: Verdict | None = None


@dataclasses.dataclass(frozen=True)
class Exactly:
    """These steps as a `Stepwise` filter, for a linear model with a diffuse prior or with `S`."""

    state_angles: tuple[int, ...] = ()

    def pose(self, arrays: dict[str, Array]) -> Problem:
        problem = Problem.of(arrays)
        return problem.with_parameters(typical=problem.first[:4])

    def start(self, problem: Problem, plan: Plan, run: Any = None) -> Belief:
        n, zero = len(problem.m0), jnp.zeros_like(problem.P0)
        finite = Finite(
            jnp.pad(problem.m0, (0, n)), _above_zeros(identity(n, zero)), problem.P0, zero
        )
        unknown = diagonal_matrix(jnp.asarray(plan.diffuse, zero.dtype))
        return Belief(finite, unknown, Head.unpacked(jnp.zeros((9 * n + 9, n), zero.dtype)))

    def update(self, belief: Belief, given: Given, plan: Plan) -> Update:
        typical = Problem(
            *self.moments(belief, plan),
            dict(zip("ACQR", given.parameters["typical"], strict=True)),
            {},
        )
        after, reading, ok = update(belief, given, typical, plan.differentiable, plan.outliers)
        mean, cov = self.moments(after, plan)
        unused: Any = None
        mean = jnp.where(ok, mean, jnp.nan)
        found = Estimates(typical.m0, typical.P0, unused, unused, mean, cov, reading.innovation)
        return Update(
            after, found, reading.surprise, reading.log_likelihood, ok, ok, {}, reading.verdict
        )

    def predict(self, belief: Belief, given: Given, plan: Plan) -> tuple[Belief, None]:
        return predict(belief, given, plan.differentiable)[0], None

    def moments(self, belief: Belief, plan: Plan) -> tuple[Vector, Matrix]:
        n, (mean, loadings, weights, _) = len(belief.diffuse), belief.finite
        return mean[:n], with_infinities(
            sandwich(loadings[:n], weights), belief.diffuse, belief.diffuse
        )


def update(
    belief: Belief, given: Given, typical: Problem, differentiable: bool, rule: Rule | None
) -> tuple[Belief, Reading, Flag]:
    """`typical` has the matrices that give the diffuse states their scale."""
    if rule is not None:
        surprise = update(belief, given, typical, differentiable, None)[1].surprise
        verdict = rule._judge(surprise)
        given = given._replace(**rule._applied(given, verdict.weight, None))
        belief, reading, ok = update(belief, given, typical, differentiable, None)
        log_likelihood = rule._log_likelihood(surprise, verdict.weight)
        return belief, reading._replace(log_likelihood=log_likelihood, verdict=verdict), ok
    shown = belief.finite.mean[: len(belief.diffuse)]
    starts = (belief.head.active[0] == 0) & jnp.any(belief.diffuse != 0) & jnp.any(given.observed)
    belief = lax.cond(starts, lambda: _begin(belief, typical, differentiable), lambda: belief)
    finite, n = _working(belief), len(belief.diffuse)
    joint, m = _open(finite, differentiable), len(given.y)

    cov = whole = given.R
    if given.S is not None:
        whole, cov = (
            joint_noise(Q, given.R, given.S) for Q in (given.Q, given.Q - finite.explained)
        )
    noise = factor(cov, differentiable, diagonal(whole))
    on_state = jnp.vstack([image(given.C, joint._replace(basis=joint.basis[:n])), joint.basis])
    on_noise = jnp.vstack(
        [noise.basis[-m:], jnp.pad(noise.basis[:-m], [(2 * n + m - len(cov), 0), (0, 0)])]
    )
    rows, sources = added(Factors(on_state, joint.sources), Factors(on_noise, noise.sources))
    read = orthogonalize(rows, sources, m, given.observed)
    gains, exact, *_ = step = step_of(read, given.observed, 2 * n)

    x = finite.mean[:n]
    e = matmul(gains.whitener, jnp.where(given.observed, given.innovation(Sum(x, belief.shed)), 0))
    ok = ~jnp.any(contradicts(gains, exact, e, reading_size(x, given))) & is_semidefinite(whole)
    known = finite.explained if given.S is None else given.Q
    shift = matmul(gains.predictor, e)
    mean = Sum(x, belief.shed).add(shift[:n])
    after = _close(
        jnp.hstack([mean.value, finite.mean[n:] + shift[n:]]),
        Factors(read.rest[m:], sources),
        known,
    )

    def regress(_: Surprise) -> tuple[Head, Surprise]:
        head, known = belief.head, _for(belief.head.regression, differentiable)
        E, regression, surprise = diffuse.surprise(known, head.X[:n], step, given, e)
        regression = regression._replace(slack=regression.slack or head.regression.slack)
        return head._replace(X=head.X - matmul(gains.predictor, E), regression=regression), surprise

    ways = regress, lambda plain: (belief.head, plain)
    head, surprise = lax.cond(belief.head.active[0] != 0, *ways, Surprise.of(step, e))
    innovation = jnp.where(given.observed, given.innovation(Sum(shown, belief.shed)), jnp.nan)
    reading = Reading(innovation, surprise, surprise.log_likelihood)
    ok &= is_semidefinite(symmetrize(finite.weights))
    return (
        _finish(head, after, belief.diffuse, differentiable)._replace(shed=mean.shed),
        reading,
        ok,
    )


def predict(belief: Belief, given: Given, differentiable: bool) -> tuple[Belief, Flag]:
    finite, n = _working(belief), len(belief.diffuse)
    joint, zero = _open(finite, differentiable), jnp.zeros_like(given.Q)
    moved = image(given.A, joint._replace(basis=joint.basis[:n])) + joint.basis[n:]
    noise = factor(given.Q - finite.explained, differentiable, diagonal(given.Q))
    rows, sources = added(Factors(moved, joint.sources), noise)
    x, shed = given.moved(Sum(finite.mean[:n], belief.shed), finite.mean[n:])
    after = _close(jnp.pad(x, (0, n)), Factors(_above_zeros(rows), sources), zero)

    def advance(head: Head) -> Head:
        X, prior = diffuse.Loadings(head.X[:n], head.prior).times(given.A)
        return head._replace(X=_above_zeros(X + head.X[n:]), prior=prior)

    unknown = exact_product(given.A, belief.diffuse, rank_tolerance(x))
    ok = is_semidefinite(given.Q) & is_semidefinite(symmetrize(finite.weights))
    head = lax.cond(belief.head.active[0] != 0, advance, lambda same: same, belief.head)
    return _finish(head, after, unknown, differentiable)._replace(shed=shed), ok


def _begin(belief: Belief, typical: Problem, differentiable: bool) -> Belief:
    X, finite = belief.diffuse, belief.finite
    variances = divide(1.0, magnitude(lax.stop_gradient(X.T), 1 / diffuse.added_variances(typical)))
    wider = _widened(finite, _above_zeros(X), variances, differentiable)
    regression = Regression.empty(len(X), X, differentiable=True)
    head = Head(jnp.ones_like(variances), wider, _above_zeros(X), X, regression, finite.mean)
    return belief._replace(head=head)


def _working(belief: Belief) -> Finite:
    head = belief.head
    given = head.given._replace(mean=head.given.mean + (belief.finite.mean - head.shown))
    return jax.tree.map(lambda a, b: jnp.where(head.active[0] != 0, a, b), given, belief.finite)


def _finish(moved: Head, after: Finite, unknown: Matrix, differentiable: bool) -> Belief:
    """The belief to show. Once `d` is well determined, that is all there is."""
    n = len(unknown)

    def with_head() -> Belief:
        head = moved
        solution = least_squares.solve(_for(head.regression, differentiable))
        columns = matmul(head.X, solution.root)
        shown = _widened(after, columns, solution.variances, differentiable)
        shown = shown._replace(mean=after.mean + matmul(head.X, solution.mean))
        free = exact_product(head.prior, solution.free, rank_tolerance(unknown))
        cov = matmul(after.loadings[:n], after.weights, after.loadings[:n].T)
        ready = jnp.all(free == 0) & diffuse.is_small(
            columns[:n], solution.variances, diagonal(cov)
        )
        head = head._replace(given=after, shown=shown.mean)
        return Belief(shown, free, jax.tree.map(lambda a: jnp.where(ready, 0, a), head))

    return lax.cond(moved.active[0] != 0, with_head, lambda: Belief(after, unknown, moved))


def _for(regression: Regression, differentiable: bool) -> Regression:
    return regression if differentiable else regression._replace(slack=None)


def _above_zeros(rows: Matrix) -> Matrix:
    return jnp.pad(rows, [(0, len(rows)), (0, 0)])


def _open(finite: Finite, differentiable: bool) -> Factors:
    """The loadings on uncorrelated sources."""
    inner = factor(symmetrize(finite.weights), differentiable)
    return Factors(matmul(finite.loadings, inner.basis), inner.sources)


def _close(mean: Vector, joint: Factors, explained: Matrix) -> Finite:
    """Keep as many sources as the state needs. What they leave of `w` is not explained."""
    n = len(explained)
    state, found = compress(*joint, n)
    loadings = jnp.vstack([state.basis, found.coefficients[n:]])
    return Finite(
        mean, loadings, state.sources.matrix, explained - joint.sources.covariance(found.rest[n:])
    )


def _widened(finite: Finite, columns: Matrix, variances: Vector, differentiable: bool) -> Finite:
    more = Factors(columns, Sources.of(variances, differentiable))
    return _close(finite.mean, added(_open(finite, differentiable), more), finite.explained)
