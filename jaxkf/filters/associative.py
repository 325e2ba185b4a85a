"""Filtering and smoothing in parallel over time (after Sarkka and Garcia-Fernandez, 2021).

An associative scan finds the prediction at every step, and the ordinary steps are then taken from
all of those at once. Each must arrive at the next prediction, or the run is not accurate. A short
head of the series is taken in sequence, in the factored form, which disposes of diffuse and vague
priors.

A step takes the covariance `base + X` to `step(base) + L X (I + G X)^-1 L'`, with its closed loop
`L` and the information `G` in its readings. Two such maps compose to another. The base is what the
last disturbance alone leaves unknown, so `X` is semidefinite, and `G` needs the inverse of
`C base C' + R` instead of that of `R`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.filters import backward, diffuse, smoother
from jaxkf.filters.backward import Record, Unknown
from jaxkf.filters.factored import Factored
from jaxkf.filters.form import Step, reading_size, step_mean
from jaxkf.filters.forward import Keep, Moment, Pass, Plan, forward
from jaxkf.filters.kalman import Covariance, State, next_size
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.smoother import Later, Smoothed
from jaxkf.filters.steady import Recursion
from jaxkf.linalg.factors import factor
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Vector,
    diagonal,
    epsilon,
    gram,
    identity,
    keeps_digits,
    outer,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.prefixes import affine_states, prefixes
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve
from jaxkf.linalg.sums import Sum

FEWEST_STEPS = 4


class Flow(NamedTuple):
    """The map from `X` to `H + L X (I + G X)^-1 L'`."""

    L: Matrix
    G: Matrix
    H: Matrix


def compose(first: Flow, second: Flow) -> Flow:
    n = len(first.L)
    solved = solve(identity(n, first.L) + matmul(first.H, second.G), jnp.hstack([first.L, first.H]))
    return Flow(
        matmul(second.L, solved[:, :n]),
        symmetrize(first.G + matmul(first.L.T, second.G, solved[:, :n])),
        symmetrize(second.H + matmul(second.L, solved[:, n:], second.L.T)),
    )


def filter(problem: Problem, plan: Plan, keep: Keep) -> Pass:
    head, tail, run = _both(problem, plan, keep)
    late = tail.map(lambda given, now: keep(given, now, None), run.kept)
    return run._replace(kept=_joined(head.kept, late))


def smooth(problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
    plan, form, start = dataclasses.replace(plan, links=True), plan.form, _head_length(problem)
    head, tail, run = _both(problem, plan, backward.record)
    records, careful = (
        tail.map(lambda given, now: backward.record(given, now, None), run.kept),
        _for_head(plan),
    )
    if lag is None:
        r, N = _later_readings(tail, form, records)

        def retreat(given: Given, now: Record, r: Vector, N: Matrix) -> tuple[Later, Smoothed]:
            later = smoother.unseen(form, now)._replace(s=r, spread=Recursion(N))
            return smoother.retreat(form, None, later, given, now)

        ends, late = tail.map(retreat, records, r, N)
        later = _bridge(head, ends.s[0], ends.spread.state[0], plan)
        early, accurate = smoother.whole(problem.between(0, start), careful, head, later)
        accurate &= jnp.all(ends.accurate)
    else:
        longer = problem.between(0, start + lag)
        head = smoother.recorded(longer, careful)
        early = smoother.fixed_lag(longer, careful.form, head.kept, head.added, lag, _at_once)[0]
        early = jax.tree.map(lambda rows: rows[:start], early)
        late, accurate = smoother.fixed_lag(tail, form, records, None, lag, _at_once)
    return run._replace(accurate=run.accurate & accurate), _joined(early, late)


def _head_length(problem: Problem) -> int:
    return min(problem.steps // 2, 2 * len(problem.m0) + 16)


def _for_head(plan: Plan) -> Plan:
    return dataclasses.replace(plan, form=Factored(plan.differentiable), folds=False, skips=False)


def _at_once(function: Any, times: Array) -> Any:
    return jax.vmap(function)(times)


def _joined(early: Any, late: Any) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), early, late)


def _both(problem: Problem, plan: Plan, keep: Keep) -> tuple[Pass, Problem, Pass]:
    """The pass over the head, the tail, and the pass over both, which keeps the tail's moments."""
    start = _head_length(problem)
    head, tail = (
        forward(problem.between(0, start), _for_head(plan), keep),
        problem.between(start, None),
    )
    x, P, accurate = head.end.x.value, head.end.recursion.state.cov, head.accurate
    if head.end.head is not None:
        X, solution = head.end.head.loadings.error, head.end.head.solution
        x, P = x + matmul(X, solution.mean), P + gram(matmul(X, solution.root), solution.variances)
        accurate &= diffuse.is_resolved(solution)
    steps, arrives = _steps(tail, plan, P)

    def mean_step(given: Given, step: Step, x: Vector) -> tuple[Vector, Vector]:
        following, e = step_mean(Sum(x, None), step.gains, given)
        return following.value, e

    def motion(given: Given, step: Step) -> tuple[Matrix, Vector]:
        return step.gains.closed_loop(given)[1], mean_step(given, step, jnp.zeros_like(x))[0]

    loops, pushes = tail.map(motion, steps)
    predicted = affine_states(matmul, loops, pushes, x)
    following, e = tail.map(mean_step, steps, predicted)
    # These means are not compensated, so their round-off must be far below the noise.
    sizes = jax.vmap(matmul)(
        jnp.abs(steps.gains.whitener), tail.map(lambda given, x: reading_size(x, given), predicted)
    )
    accurate &= jnp.all((epsilon(x) * sizes) ** 2 * steps.gains.precisions < epsilon(x))
    terms = steps.log_normalizer - jnp.sum(e * steps.gains.precisions * e, axis=1) / 2
    value = head.log_likelihood + jnp.sum(terms)
    # A product of many steps can overflow where the steps one by one do not.
    accurate &= arrives & jnp.isfinite(value) & jnp.all(jnp.isfinite(following))
    agrees = head.agrees & jnp.all(tail.timed["observed"] != jnp.isnan(tail.timed["y"]))
    moments = Moment(steps, predicted, e, jnp.zeros(tail.steps, bool))
    return head, tail, Pass(value, head.ok, accurate, agrees, moments, head.end, None)


def _steps(tail: Problem, plan: Plan, first: Matrix) -> tuple[Step, Flag]:
    """The steps from the covariance `first`, and whether they are accurate."""
    covs, exists = _predicted_covs(tail, first)
    sizes = tail.map(lambda given, P: next_size(P, given), covs)[:-1]
    peaks = lax.cummax(jnp.concatenate([lax.stop_gradient(diagonal(first))[None], sizes]))

    def step(given: Given, P: Matrix, peak: Vector) -> tuple[State, Step]:
        return plan.form.step(State(P, peak, jnp.ones((), bool)), given, plan.updates, plan.links)

    states, steps = tail.map(step, covs, peaks)
    scale = jnp.sqrt(epsilon(first) ** 0.7 * sizes)
    arrives = jnp.all(jnp.abs(states.P[:-1] - covs[1:]) <= jax.vmap(outer)(scale, scale))
    sound = jnp.all(states.accurate) & ~jnp.any(steps.exact) & jnp.all(jnp.isfinite(states.P[-1]))
    return steps, exists & arrives & sound


def _predicted_covs(tail: Problem, first: Matrix) -> tuple[Float[Array, "time n n"], Flag]:
    """The predicted covariances, and whether the flows that give them exist."""
    form = Covariance()

    def step(given: Given, P: Matrix) -> tuple[State, Step]:
        return form.step(form.start(P), given, updates=False, links=False)

    def flow(given: Given, base: Matrix, next_base: Matrix) -> tuple[Flow, Array]:
        state, found = step(given, base)
        H, L = found.gains.closed_loop(given)
        return Flow(L, gram(H.T, found.gains.precisions), state.P - next_base), found.exact

    def from_first(covs: Array) -> Array:
        return jnp.concatenate([first[None], covs[:-1]])

    bases = lax.stop_gradient(tail).map(lambda given: step(given, jnp.zeros_like(first))[0].P)
    flows, exact = tail.map(flow, from_first(bases), bases)
    return from_first(bases + prefixes(compose, flows).H), ~jnp.any(exact)


def _later_readings(tail: Problem, form: Any, records: Record) -> tuple[Array, Array]:
    """`r[t+1]` and `N[t+1]` at each step."""

    def alone(given: Given, now: Record) -> tuple[Matrix, Vector, Matrix]:
        link, N = (
            form.link(now.step, given),
            form.step_back(form.unseen(now.step), now.step, given)[0],
        )
        return link.from_next, matmul(link.from_reading, now.e), N

    maps, r, N = tail.map(alone, records)
    return (
        affine_states(matmul, maps, r, jnp.zeros_like(r[0]), reverse=True),
        affine_states(sandwich, maps, N, jnp.zeros_like(N[0]), reverse=True),
    )


def _bridge(head: Pass, r: Vector, N: Matrix, plan: Plan) -> Later:
    """From the tail's first `r` and `N` to the head's last coordinates."""
    basis, sources = head.end.recursion.state
    bridge, unknown, accurate = sources.weigh(basis.T), None, jnp.ones((), bool)
    if head.end.head is not None:
        solution, columns, N, accurate = diffuse.unfold(
            head.end.head.solution, head.end.head.loadings.error, r, N
        )
        unknown = Unknown(solution, matmul(bridge, columns))
    cov = sources.matrix - sandwich(bridge, N)
    accurate &= jnp.all(keeps_digits(diagonal(cov), sources.weights))
    spread = Recursion(factor(cov, plan.differentiable, sources.weights))
    return Later(matmul(bridge, r), spread, unknown, jnp.zeros((), bool), accurate)
