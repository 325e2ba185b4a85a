"""Filtering and smoothing in parallel over time (after Sarkka and Garcia-Fernandez, 2021).

An associative scan finds the prediction at every step, and the ordinary steps are then taken from
all of those at once. Each must arrive at the next prediction, or the run is not accurate. A few
leading steps are taken in sequence, in the factored form, which disposes of diffuse and vague
priors.

A step takes the covariance `base + X` to `step(base) + L X (I + G X)^-1 L'`, with its closed loop
`L` and the information `G` in its readings. Two such maps compose to another. The base is what the
last disturbance alone leaves unknown, so `X` is semidefinite, and `G` needs the inverse of
`C base C' + R` instead of that of `R`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxkf.filters import passes, records, smoother, unknown
from jaxkf.filters.assembly import assembled
from jaxkf.filters.base import Keep, Pass, Row, Smoothed
from jaxkf.filters.covariance import Covariance, State, next_size
from jaxkf.filters.form import Form, Step, reading_size
from jaxkf.filters.forms import form_of
from jaxkf.filters.kalman import KALMAN, Estimate
from jaxkf.filters.records import Record, Unknown
from jaxkf.filters.recursion import Recursion
from jaxkf.filters.saved import Saved
from jaxkf.filters.smoother import Later, LinearSmoother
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
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem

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


def filter(system: LinearSystem, keep: Keep, prior: Saved | None) -> tuple[Pass, Saved]:
    """Also gives the belief at the end."""
    first, rest, run = _both(system, keep, prior)
    leading = _leading(system)
    saved = assembled(KALMAN, leading)._save(first.end, leading)
    saved = saved._replace(
        state=KALMAN._save(run.end, rest).state,
        unresolved=jax.tree.map(jnp.zeros_like, saved.unresolved),
    )
    return run._replace(kept=_joined(first.kept, run.kept)), saved


def smooth(system: LinearSystem, lag: int | None) -> tuple[Pass, Smoothed]:
    system = system.planned(estimates=False, links=True, interim=lag is not None)
    first, rest, run = _both(system, records.record, None)
    quick = LinearSmoother(form_of(system.plan))
    leading = _leading(system, lag or 0)
    careful = LinearSmoother(form_of(leading.plan), first.added)
    if lag is None:

        def retreat(now: LinearSystem, record: Record, r: Vector, N: Matrix) -> Later:
            return quick.retreat(
                quick.unseen(record)._replace(s=r, spread=Recursion(N)), now, record
            )

        ends = timed.at_once(retreat, rest, run.kept, *_later_readings(rest, quick.form, run.kept))
        later = _bridge(careful, first, ends.s[0], ends.spread.state[0], system.plan.differentiable)
        early, accurate = passes.backward(careful, leading, first.kept, None, later)
        late = ends.smoothed
        accurate &= jnp.all(ends.accurate)
    else:
        kept = smoother.recorded(assembled(KALMAN, leading), leading).kept
        early = passes.backward(careful, leading, kept, lag, each=_at_once)[0]
        early = jax.tree.map(lambda rows: rows[: _leading_steps(system)], early)
        late, accurate = passes.backward(quick, rest, run.kept, lag, each=_at_once)
    return run._replace(accurate=run.accurate & accurate), _joined(early, late)


def _leading_steps(system: LinearSystem) -> int:
    return min(timed.count_steps(system) // 2, 2 * len(system.m0) + 16)


def _leading(system: LinearSystem, more: int = 0) -> LinearSystem:
    """The steps that are taken in sequence. None of them is the last, so each must be solved."""
    careful = system.planned(form="factored", skips=False, interim=True)
    return timed.between(careful, 0, _leading_steps(system) + more)


def _at_once(function: Callable, times: Array) -> PyTree:
    return jax.vmap(function)(times)


def _joined(early: PyTree, late: PyTree) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), early, late)


def _both(system: LinearSystem, keep: Keep, prior: Saved | None) -> tuple[Pass, LinearSystem, Pass]:
    """The pass over the leading steps, the rest, and the pass over both, which keeps the rest."""
    leading = _leading(system)
    sequential = assembled(KALMAN, leading)
    first = passes.forward(sequential, leading, keep, prior)
    rest = timed.between(system, _leading_steps(system), None)
    x = sequential.moments(first.end)[0]
    P, free = sequential._finite_cov(first.end)
    states, next_states, steps, accurate = _steps(rest, P)
    accurate &= first.accurate if free is None else first.accurate & jnp.all(free == 0)

    def row(now: LinearSystem, x: Vector, state: State, next_state: State, step: Step) -> tuple:
        prior = Estimate(mean=Sum(x, None), state=state, size=jnp.zeros_like(now.y))
        posterior, innovation = KALMAN._update_mean(prior, now, next_state, step)
        kept = keep(KALMAN, Row(now, prior, posterior, innovation, None))
        return KALMAN.predict(posterior, now), innovation.log_likelihood, kept

    def motion(now: LinearSystem, *covariances: PyTree) -> tuple[Matrix, Vector]:
        push = row(now, jnp.zeros_like(x), *covariances)[0].mean.value
        return covariances[-1].gains.closed_loop(now)[1], push

    loops, pushes = timed.at_once(motion, rest, states, next_states, steps)
    predicted = affine_states(matmul, loops, pushes, x)
    following, terms, kept = timed.at_once(row, rest, predicted, states, next_states, steps)
    # These means are not compensated, so their round-off must be far below the noise.
    sizes = timed.at_once(lambda now, x: reading_size(x, now), rest, predicted)
    sizes = jax.vmap(matmul)(jnp.abs(steps.gains.whitener), sizes)
    accurate &= jnp.all((epsilon(x) * sizes) ** 2 * steps.gains.precisions < epsilon(x))
    value = first.log_likelihood + jnp.sum(terms)
    # A product of many steps can overflow where the steps one by one do not.
    accurate &= jnp.isfinite(value) & jnp.all(jnp.isfinite(following.mean.value))
    agrees = jnp.all(timed.unmarked(rest.observed) != jnp.isnan(timed.unmarked(rest.y)))
    run = first._replace(
        log_likelihood=value,
        accurate=accurate,
        agrees=first.agrees & agrees,
        kept=kept,
        end=jax.tree.map(lambda rows: rows[-1], following),
    )
    return first, rest, run


def _steps(rest: LinearSystem, first: Matrix) -> tuple[State, State, Step, Flag]:
    """From the covariance `first`: the states before and after each step, the steps, and whether
    they are accurate."""
    covs, exists = _predicted_covs(rest, first)
    sizes = timed.at_once(lambda now, P: next_size(P, now), rest, covs)[:-1]
    peaks = lax.cummax(jnp.concatenate([lax.stop_gradient(diagonal(first))[None], sizes]))
    before = State(P=covs, peak=peaks, accurate=jnp.ones(len(covs), bool))
    after, steps = timed.at_once(lambda now, state: KALMAN._step_cov(state, now), rest, before)
    scale = jnp.sqrt(epsilon(first) ** 0.7 * sizes)
    arrives = jnp.all(jnp.abs(after.P[:-1] - covs[1:]) <= jax.vmap(outer)(scale, scale))
    sound = jnp.all(after.accurate) & ~jnp.any(steps.exact) & jnp.all(jnp.isfinite(after.P[-1]))
    return before, after, steps, exists & arrives & sound


def _predicted_covs(rest: LinearSystem, first: Matrix) -> tuple[Float[Array, "time n n"], Flag]:
    """The predicted covariances, and whether the flows that give them exist."""
    form = Covariance()

    def step(system: LinearSystem, P: Matrix) -> tuple[State, Step]:
        return form.step(form.start(P), system, updates=False, links=False)

    def flow(system: LinearSystem, base: Matrix, next_base: Matrix) -> tuple[Flow, Array]:
        state, found = step(system, base)
        H, L = found.gains.closed_loop(system)
        return Flow(L, gram(H.T, found.gains.precisions), state.P - next_base), found.exact

    def from_first(covs: Array) -> Array:
        return jnp.concatenate([first[None], covs[:-1]])

    bases = timed.at_once(
        lambda system: step(system, jnp.zeros_like(first))[0].P, lax.stop_gradient(rest)
    )
    flows, exact = timed.at_once(flow, rest, from_first(bases), bases)
    return from_first(bases + prefixes(compose, flows).H), ~jnp.any(exact)


def _later_readings(rest: LinearSystem, form: Form, records: Record) -> tuple[Array, Array]:
    """`r[t+1]` and `N[t+1]` at each step."""

    def alone(system: LinearSystem, now: Record) -> tuple[Matrix, Vector, Matrix]:
        link = form.link(now.step, system)
        N = form.step_back(form.unseen(now.step), now.step, system)[0]
        return link.from_next, matmul(link.from_reading, now.e), N

    maps, r, N = timed.at_once(alone, rest, records)
    return (
        affine_states(matmul, maps, r, jnp.zeros_like(r[0]), reverse=True),
        affine_states(sandwich, maps, N, jnp.zeros_like(N[0]), reverse=True),
    )


def _bridge(
    smoother: LinearSmoother, first: Pass, r: Vector, N: Matrix, differentiable: bool
) -> Later:
    """From the first `r` and `N` of the other steps to the last coordinates of the leading ones."""
    last = records.last_of(first)
    link, _, sources = last.step.memory
    bridge = sources.weigh(link.next_basis.T)
    later = smoother.unseen(last)
    if last.solution is not None:
        X = first.end.part.loadings.error
        solution, columns, N, accurate = unknown.unfold(last.solution, X, r, N)
        accurate &= unknown.is_resolved(last.solution)
        later = later._replace(
            unknown=Unknown(solution, matmul(bridge, columns)), accurate=accurate
        )
    cov = sources.matrix - sandwich(bridge, N)
    return later._replace(
        s=matmul(bridge, r),
        spread=Recursion(factor(cov, differentiable, sources.weights)),
        accurate=later.accurate & jnp.all(keeps_digits(diagonal(cov), sources.weights)),
    )
