"""The gradient of the log-likelihood, by one pass backward (Durbin and Koopman, section 7.3.3).

`r` and `q` are its derivatives with respect to a push on `x[t+1]` and on the prediction of `y[t]`:

    q = F^-1 v - K' r               earlier r = A' r + C' q,         where K = predictor W

The derivative with respect to a matrix is the excess of an outer product over its expectation,
which does not depend on the readings. With `x` the smoothed state and `N` the covariance of `r`:

    Q: (r r' - N) / 2               R: (q q' - F^-1 - K' N K) / 2    S: r q' + N K
    A: r x' - N L P                 C: q x' - F^-1 C P + K' N L P

No covariance of the state is inverted, so all of this holds for singular noise.
"""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters import backward
from jaxkf.filters.backward import Record, Unknown
from jaxkf.filters.form import Gains, Link, Step
from jaxkf.filters.forward import Pass, Plan, forward
from jaxkf.filters.kalman import Covariance, step_information
from jaxkf.filters.problem import SYSTEM, Given, Problem
from jaxkf.filters.steady import Recursion, is_same_cov
from jaxkf.linalg.matrices import Columns, Flag, Matrix, Vector, gram, mirror, outer, scale_rows
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum

Terms = dict[str, Array]
# The vectors whose outer product each matrix has for its derivative.
_PAIRS = {"Q": ("r", "r"), "R": ("q", "q"), "S": ("r", "q"), "A": ("r", "x"), "C": ("q", "x")}
_PAIRS |= {"B": ("r", "u"), "D": ("q", "u")}


class Spread(NamedTuple):
    N: Matrix
    M: Matrix | None
    """In the factored form, the covariance of `r` with the coordinates. It gives `N L P` without
    the round-off in `N` that a vague `P` would magnify."""


class Later(NamedTuple):
    pull: tuple[Vector, Vector]
    """`r`, and the smoother's coordinates."""
    spread: Recursion
    unknown: Unknown | None
    columns: Matrix | None
    """Those of the smoother's coordinates. `unknown` has those of `r`."""
    repeats: Flag
    accurate: Flag
    sums: tuple[Sum, ...]
    """Of the outer products, and of their expectations."""


def score(
    problem: Problem, plan: Plan, names: Collection[str], timed: Collection[str]
) -> tuple[Pass, Terms]:
    """The derivatives with respect to the named fields or data. The `timed` ones have `T` rows."""
    form, links = plan.form, "A" in names or "C" in names
    own_coordinates = links and not isinstance(form, Covariance)
    run = forward(
        problem, dataclasses.replace(plan, links=links, folds=not own_coordinates), backward.record
    )

    def expect(spread: Spread, step: Step, given: Given) -> tuple[Spread, Terms]:
        spread, terms = _expectations(
            spread, step.gains, given, form.link(step, given) if links else None
        )
        return spread, {name: term for name, term in terms.items() if name in names}

    def retreat(later: Later, given: Given, now: Record) -> tuple[Later, Terms]:
        pull, spread, unknown, columns, repeats, accurate, sums = later
        if unknown is not None and not own_coordinates:
            unknown, N, kept = backward.through_fold(given, now, unknown, pull[0], spread.state.N)
            spread, accurate = spread._replace(state=Spread(N, None)), accurate & kept
        spread, expected, _ = spread.advance(expect, _is_same, repeats, now.step, given.system)
        link = form.link(now.step, given) if links else None
        back = functools.partial(_pull_back, now.step.gains, given, link, own_coordinates)

        def with_unknown(unknown: Unknown, columns: Matrix) -> tuple:
            means, loadings = backward.at_solution(given, now, unknown.solution)
            (r, columns), found = back((unknown.columns, columns), *loadings)
            variances, less = unknown.solution.variances, dict(expected)
            for name in expected:
                a, b = _PAIRS[name]
                less[name] -= gram(found[a], variances, None if a == b else found[b])
            return means, unknown._replace(columns=r), columns, less

        means = now.e, now.x
        if unknown is not None:
            means, unknown, columns, expected = lax.cond(
                now.active, with_unknown, lambda *same: (means, *same, expected), unknown, columns
            )
        pull, vectors = back(pull, *means)
        found = _products(vectors, given, names)
        rows = {name: term for name, term in _excess(found, expected).items() if name in timed}
        sums = tuple(
            total.add({name: terms[name] for name in total.value})
            for total, terms in zip(sums, (found, expected), strict=True)
        )
        return Later(pull, spread, unknown, columns, now.skipped, accurate, sums), rows

    zero, square, no = jnp.zeros_like(problem.m0), jnp.zeros_like(problem.P0), jnp.zeros((), bool)
    inputs = jax.tree.map(lambda rows: rows[0], run.kept.step), problem.first.system
    skips = plan.skips and not problem.varies()
    spread = Recursion.start(
        Spread(square, square if own_coordinates else None), skips, expect, *inputs
    )
    unknown = None if run.solution is None else Unknown.last(run.solution, len(zero))
    summed = {k: v for k, v in problem.first._asdict().items() if k in names and k not in timed}
    sums = Sum.empty(summed), Sum.empty({k: v for k, v in summed.items() if k in SYSTEM})
    start = Later((zero, zero), spread, unknown, unknown and unknown.columns, no, ~no, sums)
    end, rows = problem.scan(retreat, start, run.kept, reverse=True)

    r, N = end.pull[0], end.spread.state.N
    if end.unknown is not None:
        N = N - gram(end.unknown.columns, end.unknown.solution.variances)
    found = rows | _excess(*(total.value for total in end.sums)) | {"m0": r, "P0": outer(r, r) - N}
    derivatives = {
        name: found[name] / 2 if name in ("Q", "R", "P0") else found[name] for name in names
    }
    return run._replace(accurate=run.accurate & end.accurate), derivatives


def _pull_back(
    gains: Gains,
    given: Given,
    link: Link | None,
    own_coordinates: bool,
    pull: tuple[Any, Any],
    e: Columns,
    x: Columns,
) -> tuple[tuple[Columns, Columns], Terms]:
    """One step back for `r` and the coordinates, with the vectors of this step."""
    r, s = pull
    q = matmul(gains.whitener.T, scale_rows(gains.precisions, e) - matmul(gains.predictor.T, r))
    earlier = matmul(given.A.T, r) + matmul(given.C.T, q)
    if link is not None:
        s, x = link.back(s, e, x) if own_coordinates else (s, x + matmul(link.basis, earlier))
    return (earlier, s), {"r": r, "q": q, "x": x}


def _products(vectors: Terms, given: Given, names: Collection[str]) -> Terms:
    r, q, both = vectors["r"], vectors["q"], dict[str, Any](vectors, u=given.u)
    terms = {"state_offset": r, "obs_offset": q, "y": -q}
    terms |= {name: outer(both[a], both[b]) for name, (a, b) in _PAIRS.items() if name in names}
    if "u" in names:
        paths = [matmul(a.T, b) for a, b in ((given.B, r), (given.D, q)) if a is not None]
        terms["u"] = functools.reduce(jnp.add, paths)
    return terms


def _expectations(
    spread: Spread, gains: Gains, given: Given, link: Link | None
) -> tuple[Spread, Terms]:
    (N, M), W = spread, gains.whitener
    K = matmul(gains.predictor, W)
    NK, (earlier, NL) = matmul(N, K), step_information(N, gains, given)
    terms = {"Q": N, "R": gram(W.T, gains.precisions) + mirror(matmul(K.T, NK)), "S": -NK}
    if link is not None:
        carried = NL if M is None else matmul(M, link.from_next.T)
        terms["A"] = matmul(carried, link.basis.T)
        terms["C"] = matmul(link.basis, link.from_reading, W).T - matmul(K.T, terms["A"])
        if M is not None:
            H, L = gains.closed_loop(given)
            M = matmul(link.from_reading, H).T + matmul(L.T, carried)
    return Spread(earlier, M), terms


def _excess(found: Terms, expected: Terms) -> Terms:
    return {
        name: term - expected[name] if name in expected else term for name, term in found.items()
    }


def _is_same(old: Spread, new: Spread) -> Flag:
    same = is_same_cov(old.N, new.N)
    return same if new.M is None else same & jnp.all(old.M == new.M)
