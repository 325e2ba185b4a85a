"""The smoother, over the whole series or a fixed lag.

It runs backward in the coordinates `s` of the form's `Link`, so it never inverts a covariance:

    s[t] = from_reading e[t] + from_next s[t+1]         smoothed x[t] = predicted x[t] + basis s[t]

The form gives the covariances.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters import backward, diffuse
from jaxkf.filters.backward import Record, Unknown
from jaxkf.filters.form import Form
from jaxkf.filters.forward import Pass, Plan, forward
from jaxkf.filters.kalman import Covariance
from jaxkf.filters.outliers import StudentT
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.steady import Recursion
from jaxkf.linalg.matrices import Flag, Matrix, Vector, identity, row, tangent_only
from jaxkf.linalg.products import matmul


class Smoothed(NamedTuple):
    means: Vector
    covs: Matrix
    lag_one_covs: Matrix


class Later(NamedTuple):
    """What the later readings say about the coordinates of the next state."""

    s: Vector
    spread: Recursion
    unknown: Unknown | None
    repeats: Flag
    accurate: Flag


def smooth(problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
    if (rule := plan.outliers) is not None:
        return _with_weights(problem, plan, lag, isinstance(rule, StudentT))
    run = recorded(problem, plan)
    if lag is None:
        smoothed, accurate = whole(problem, plan, run)
    else:
        smoothed, accurate = fixed_lag(problem, plan.form, run.kept, run.added, lag)
    return run._replace(accurate=run.accurate & accurate), smoothed


def _with_weights(
    problem: Problem, plan: Plan, lag: int | None, changes_noise: bool
) -> tuple[Pass, Smoothed]:
    """The ordinary smoother, on the readings as the filter has weighted them."""
    names = ("observed", "R", "S") if changes_noise else ("observed",)
    run = forward(problem, plan, lambda given, *_: [getattr(given, name) for name in names])
    for name, rows in zip(names, run.kept, strict=True):
        problem = problem if rows is None else problem.replace(name, rows)
    second, smoothed = smooth(problem, dataclasses.replace(plan, outliers=None), lag)
    return run._replace(ok=run.ok & second.ok, accurate=run.accurate & second.accurate), smoothed


def recorded(problem: Problem, plan: Plan) -> Pass:
    """The pass forward. Only `r` and `N` can go back through a fold, so only their form folds."""
    plan = dataclasses.replace(plan, links=True, folds=isinstance(plan.form, Covariance))
    return forward(problem, plan, backward.record)


def unseen(form: Form, last: Record) -> Later:
    """No readings after `last`."""
    unknown = None if last.solution is None else Unknown.last(last.solution, len(last.x))
    no = jnp.zeros((), bool)
    return Later(jnp.zeros_like(last.x), Recursion(form.unseen(last.step)), unknown, no, ~no)


def retreat(
    form: Form, added: Vector | None, later: Later, given: Given, now: Record
) -> tuple[Later, Smoothed]:
    """One step back."""
    s, spread, unknown, repeats, accurate = later
    if unknown is not None and isinstance(form, Covariance):
        unknown, N, kept = backward.through_fold(given, now, unknown, s, spread.state)
        spread, accurate = spread._replace(state=N), accurate & kept
    spread, found, _ = spread.advance(
        form.step_back, form.is_same_spread, repeats, now.step, given.system
    )
    link, cov = form.link(now.step, given), found.cov
    cov = jnp.where((identity(len(cov), cov) > 0) & (cov < 0), tangent_only(cov), cov)

    def given_all(s: Vector, unknown: Unknown | None) -> tuple:
        s, mean = link.back(s, now.e, now.x)
        return s, unknown, Smoothed(mean, cov, found.lag_one_cov)

    def with_unknown(s: Vector, unknown: Unknown) -> tuple:
        assert added is not None and now.loadings is not None
        solution, following = unknown.solution, backward.next_loadings(given, now)
        means, loadings = backward.at_solution(given, now, solution)
        (s, mean), (columns, own) = link.back(s, *means), link.back(unknown.columns, *loadings)
        after = matmul(following.error, solution.root) + matmul(link.next_basis, unknown.columns)
        both = following._replace(error=after), now.loadings._replace(error=own)
        covs = (
            diffuse.marginal_cov(cov, solution, added, both[1]),
            diffuse.marginal_cov(found.lag_one_cov, solution, added, *both),
        )
        return s, Unknown(solution, columns), Smoothed(mean, *covs)

    if unknown is None:
        s, unknown, result = given_all(s, unknown)
    else:
        s, unknown, result = lax.cond(now.active, with_unknown, given_all, s, unknown)
    return Later(s, spread, unknown, now.skipped, accurate & found.accurate), result


def whole(
    problem: Problem, plan: Plan, run: Pass, later: Later | None = None
) -> tuple[Smoothed, Flag]:
    """Given all readings, and whether that was accurate. `later` may sum up some beyond them."""
    last = jax.tree.map(lambda rows: rows[-1], run.kept)
    later = later or unseen(plan.form, last._replace(solution=run.solution))
    skips, inputs = plan.skips and not problem.varies(), (last.step, problem.first.system)
    later = later._replace(
        spread=Recursion.start(later.spread.state, skips, plan.form.step_back, *inputs)
    )

    def step(later: Later, given: Given, now: Record) -> tuple[Later, Smoothed]:
        return retreat(plan.form, run.added, later, given, now)

    end, smoothed = problem.scan(step, later, run.kept, reverse=True)
    return smoothed, end.accurate


def fixed_lag(
    problem: Problem,
    form: Form,
    records: Record,
    added: Vector | None,
    lag: int,
    each: Callable = lax.map,
) -> tuple[Smoothed, Flag]:
    """At each time, go back from `lag` steps later. `each(function, times)` maps over the times."""

    def at(time: Array) -> tuple[Given, Record]:
        rows, now = jax.tree.map(lambda rows: row(rows, time), (problem.timed, records))
        return problem.given(rows), now

    def window(time: Array) -> tuple[Smoothed, Flag]:
        def step(carry: tuple[Later, Smoothed], t: Array) -> tuple[tuple, None]:
            return lax.cond(
                t < problem.steps, lambda: retreat(form, added, carry[0], *at(t)), lambda: carry
            ), None

        start = unseen(form, at(jnp.minimum(time + lag, problem.steps - 1))[1])
        zero = jnp.zeros_like(problem.P0)
        times = time + lax.iota(jnp.int32, lag + 1)
        end, smoothed = lax.scan(step, (start, Smoothed(start.s, zero, zero)), times, reverse=True)[
            0
        ]
        return smoothed, end.accurate

    smoothed, accurate = each(window, lax.iota(jnp.int32, problem.steps))
    return smoothed, jnp.all(accurate)
