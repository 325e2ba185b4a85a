"""The gradient of the log-likelihood, by one pass backward (Durbin and Koopman, section 7.3.3).

`r` and `q` are its derivatives with respect to a push on `x[t+1]` and on the prediction of `y[t]`:

    q = F^-1 v - K' r               earlier r = A' r + C' q,         where K = predictor W

The derivative with respect to a matrix is the excess of an outer product over its expectation,
which does not depend on the readings. With `x` the smoothed state and `N` the covariance of `r`:

    Q: (r r' - N) / 2               R: (q q' - F^-1 - K' N K) / 2    S: r q' + N K
    A: r x' - N L P                 C: q x' - F^-1 C P + K' N L P

No covariance of the state is inverted, so all of this holds for singular noise.
"""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters import leading_gap, passes, records
from jaxkf.filters.base import Filter, Pass
from jaxkf.filters.covariance import Covariance, step_information
from jaxkf.filters.form import Gains, Link, Step
from jaxkf.filters.forms import form_of
from jaxkf.filters.records import Record, Unknown
from jaxkf.filters.recursion import Recursion, is_same_cov
from jaxkf.linalg.matrices import Columns, Flag, Matrix, Vector, gram, mirror, outer, scale_rows
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem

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
    filter: Filter, system: LinearSystem, names: Collection[str], by_step: Collection[str]
) -> tuple[Pass, Terms]:
    """The derivatives with respect to the named fields or data. Those `by_step` have `T` rows."""
    links = "A" in names or "C" in names
    system = system.planned(estimates=False, links=links)
    form = form_of(system.plan)
    own_coordinates = links and not isinstance(form, Covariance)
    run = passes.forward(filter, system, records.record)

    def expect(spread: Spread, step: Step, system: LinearSystem) -> tuple[Spread, Terms]:
        spread, terms = _expectations(
            spread, step.gains, system, form.link(step, system) if links else None
        )
        return spread, {name: term for name, term in terms.items() if name in names}

    def retreat(later: Later, system: LinearSystem, now: Record) -> tuple[Later, Terms]:
        pull, spread, unknown, columns, repeats, accurate, sums = later
        moving = system if now.held is None else leading_gap.held(now.held, system)
        if unknown is not None and not own_coordinates:
            unknown, N, kept = records.through_fold(moving, now, unknown, pull[0], spread.state.N)
            spread = spread._replace(state=Spread(N, None))
            accurate = accurate & kept
        spread, expected, _ = spread.advance(expect, _is_same, repeats, now.step, moving)
        link = form.link(now.step, moving) if links else None
        back = functools.partial(_pull_back, now.step.gains, moving, link, own_coordinates)

        def with_unknown(unknown: Unknown, columns: Matrix) -> tuple:
            means, loadings = records.at_solution(moving, now, unknown.solution)
            (r, columns), found = back((unknown.columns, columns), *loadings)
            variances = unknown.solution.variances
            less = dict(expected)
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
        found = _products(vectors, system, names)
        if now.held is not None:
            found, expected = _in_gap(now.held, found, expected, system)
        rows = {name: term for name, term in _excess(found, expected).items() if name in by_step}
        sums = tuple(
            total.add({name: terms[name] for name in total.value})
            for total, terms in zip(sums, (found, expected), strict=True)
        )
        return Later(pull, spread, unknown, columns, now.skipped, accurate, sums), rows

    zero = jnp.zeros_like(system.m0)
    square = jnp.zeros_like(system.P0)
    first = timed.at(system, 0)
    last = records.last_of(run)
    skips = system.plan.skips and not system.varies()
    spread = Spread(N=square, M=square if own_coordinates else None)
    unknown = last.solution and Unknown.last(last.solution, len(zero))
    summed = {k: getattr(first, k) for k in names if k not in (*by_step, "m0", "P0")}
    start = Later(
        pull=(zero, zero),
        spread=Recursion.start(spread, skips, expect, last.step, first),
        unknown=unknown,
        columns=unknown and unknown.columns,
        repeats=jnp.zeros((), bool),
        accurate=jnp.ones((), bool),
        sums=(Sum.empty(summed), Sum.empty({k: v for k, v in summed.items() if k in "ACQRS"})),
    )
    end, rows = timed.scan(retreat, start, system, run.kept, reverse=True)

    r = end.pull[0]
    N = end.spread.state.N
    if end.unknown is not None:
        N = N - gram(end.unknown.columns, end.unknown.solution.variances)
    found = rows | _excess(*(total.value for total in end.sums)) | {"m0": r, "P0": outer(r, r) - N}
    derivatives = {
        name: found[name] / 2 if name in ("Q", "R", "P0") else found[name] for name in names
    }
    return run._replace(accurate=run.accurate & end.accurate), derivatives


def _pull_back(
    gains: Gains,
    system: LinearSystem,
    link: Link | None,
    own_coordinates: bool,
    pull: tuple[Any, Any],
    e: Columns,
    x: Columns,
) -> tuple[tuple[Columns, Columns], Terms]:
    """One step back for `r` and the coordinates, with the vectors of this step."""
    r, s = pull
    q = matmul(gains.whitener.T, scale_rows(gains.precisions, e) - matmul(gains.predictor.T, r))
    earlier = matmul(system.A.T, r) + matmul(system.C.T, q)
    if link is not None:
        s, x = link.back(s, e, x) if own_coordinates else (s, x + matmul(link.basis, earlier))
    return (earlier, s), {"r": r, "q": q, "x": x}


def _products(vectors: Terms, system: LinearSystem, names: Collection[str]) -> Terms:
    r = vectors["r"]
    q = vectors["q"]
    both = dict[str, Any](vectors, u=system.u)
    terms = {"state_offset": r, "obs_offset": q, "y": -q}
    terms |= {name: outer(both[a], both[b]) for name, (a, b) in _PAIRS.items() if name in names}
    if "u" in names:
        paths = [matmul(a.T, b) for a, b in ((system.B, r), (system.D, q)) if a is not None]
        terms["u"] = functools.reduce(jnp.add, paths)
    return terms


def _expectations(
    spread: Spread, gains: Gains, system: LinearSystem, link: Link | None
) -> tuple[Spread, Terms]:
    N, M = spread
    W = gains.whitener
    K = matmul(gains.predictor, W)
    NK = matmul(N, K)
    earlier, NL = step_information(N, gains, system)
    terms = {"Q": N, "R": gram(W.T, gains.precisions) + mirror(matmul(K.T, NK)), "S": -NK}
    if link is not None:
        carried = NL if M is None else matmul(M, link.from_next.T)
        terms["A"] = matmul(carried, link.basis.T)
        terms["C"] = matmul(link.basis, link.from_reading, W).T - matmul(K.T, terms["A"])
        if M is not None:
            H, L = gains.closed_loop(system)
            M = matmul(link.from_reading, H).T + matmul(L.T, carried)
    return Spread(earlier, M), terms


def _in_gap(held: Flag, found: Terms, expected: Terms, system: LinearSystem) -> tuple[Terms, Terms]:
    """A step that is `held` adds only `-log |det A|` to the log-likelihood."""
    found, expected = jax.tree.map(lambda term: jnp.where(held, 0, term), (found, expected))
    if "A" in found:
        found["A"] = lax.cond(held, lambda: -leading_gap.inverse_of(system.A).T, lambda: found["A"])
    return found, expected


def _excess(found: Terms, expected: Terms) -> Terms:
    return {
        name: term - expected[name] if name in expected else term for name, term in found.items()
    }


def _is_same(old: Spread, new: Spread) -> Flag:
    same = is_same_cov(old.N, new.N)
    return same if new.M is None else same & jnp.all(old.M == new.M)
