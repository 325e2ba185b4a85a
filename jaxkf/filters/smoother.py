"""The smoother, over the whole series or a fixed lag.

It runs backward in the coordinates `s` of the form's `Link`, so it never inverts a covariance:

    s[t] = from_reading e[t] + from_next s[t+1]         smoothed x[t] = predicted x[t] + basis s[t]

The form gives the covariances.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxkf.filters import leading_gap, passes, records
from jaxkf.filters.base import Filter, Pass, Smoothed
from jaxkf.filters.covariance import Covariance
from jaxkf.filters.form import Form
from jaxkf.filters.forms import form_of
from jaxkf.filters.records import Record, Unknown
from jaxkf.filters.recursion import Recursion
from jaxkf.filters.unknown import is_resolved, marginal_cov
from jaxkf.linalg.matrices import Flag, Vector, identity, tangent_only
from jaxkf.linalg.products import matmul
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem


class Later(NamedTuple):
    """What the later readings say about the coordinates of the next state."""

    s: Vector
    spread: Recursion
    unknown: Unknown | None
    repeats: Flag
    accurate: Flag
    smoothed: Smoothed
    """Of that state."""


def smooth(filter: Filter, system: LinearSystem, lag: int | None) -> tuple[Pass, Smoothed]:
    """With outliers, the records hold the readings as the filter has weighted them."""
    system = system.planned(estimates=False, interim=lag is not None)
    run = recorded(filter, system)
    skips = system.plan.skips and not system.varies() and lag is None
    smoother = LinearSmoother(form_of(system.plan), run.added, system if skips else None)
    later = smoother.unseen(records.last_of(run)) if lag is None else None
    smoothed, accurate = passes.backward(smoother, system, run.kept, lag, later)
    return run._replace(accurate=run.accurate & accurate), smoothed


def recorded(filter: Filter, system: LinearSystem) -> Pass:
    return passes.forward(filter, system.planned(links=True), records.record)


@dataclasses.dataclass(frozen=True)
class LinearSmoother(passes.Smoother):
    form: Form
    added: Vector | None = None
    steady: LinearSystem | None = None
    """The system, if it does not change and steps are to be skipped where the filter's were."""

    def unseen(self, record: Record) -> Later:
        spread = Recursion(self.form.unseen(record.step))
        if self.steady is not None:
            now = timed.at(self.steady, 0)
            spread = Recursion.start(spread.state, True, self.form.step_back, record.step, now)
        zero = jnp.zeros_like(record.x)
        square = jnp.zeros(zero.shape * 2, zero.dtype)
        return Later(
            s=zero,
            spread=spread,
            unknown=record.solution and Unknown.last(record.solution, len(zero)),
            repeats=jnp.zeros((), bool),
            accurate=jnp.ones((), bool),
            smoothed=Smoothed(means=zero, covs=square, lag_one_covs=square),
        )

    def retreat(self, later: Later, system: LinearSystem, record: Record) -> Later:  # type: ignore[override]
        def step() -> Later:
            return _retreat(self.form, self.added, later, system, record)

        def through_gap() -> Later:
            assert later.unknown is not None
            is_known = is_resolved(later.unknown.solution)
            return later._replace(smoothed=leading_gap.backcast(later.smoothed, is_known, system))

        return step() if record.held is None else lax.cond(record.held, through_gap, step)

    def summary(self, later: Later) -> Smoothed:
        return later.smoothed

    def is_accurate(self, later: Later) -> Flag:
        return later.accurate


def _retreat(
    form: Form, added: Vector | None, later: Later, system: LinearSystem, now: Record
) -> Later:
    s, spread, unknown, repeats, accurate, _ = later
    if unknown is not None and isinstance(form, Covariance):
        unknown, N, kept = records.through_fold(system, now, unknown, s, spread.state)
        spread = spread._replace(state=N)
        accurate = accurate & kept
    spread, found, _ = spread.advance(
        form.step_back, form.is_same_spread, repeats, now.step, system
    )
    link = form.link(now.step, system)
    cov = found.cov
    cov = jnp.where((identity(len(cov), cov) > 0) & (cov < 0), tangent_only(cov), cov)

    def given_all(s: Vector, unknown: Unknown | None) -> tuple:
        s, mean = link.back(s, now.e, now.x)
        return s, unknown, Smoothed(mean, cov, found.lag_one_cov)

    def with_unknown(s: Vector, unknown: Unknown) -> tuple:
        assert added is not None and now.loadings is not None
        solution = unknown.solution
        following = records.next_loadings(system, now)
        means, loadings = records.at_solution(system, now, solution)
        s, mean = link.back(s, *means)
        columns, own = link.back(unknown.columns, *loadings)
        after = matmul(following.error, solution.root) + matmul(link.next_basis, unknown.columns)
        both = following._replace(error=after), now.loadings._replace(error=own)
        covs = (
            marginal_cov(cov, solution, added, both[1]),
            marginal_cov(found.lag_one_cov, solution, added, *both),
        )
        return s, Unknown(solution, columns), Smoothed(mean, *covs)

    if unknown is None:
        s, unknown, result = given_all(s, unknown)
    else:
        s, unknown, result = lax.cond(now.active, with_unknown, given_all, s, unknown)
    return Later(
        s=s,
        spread=spread,
        unknown=unknown,
        repeats=now.skipped,
        accurate=accurate & found.accurate,
        smoothed=result,
    )
