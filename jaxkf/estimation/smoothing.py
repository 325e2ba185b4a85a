"""The Rauch-Tung-Striebel smoother, over the whole series or a fixed lag.

It runs backward in the coordinates of `Link`, so it never inverts a predicted covariance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.estimation import factored
from jaxkf.estimation.covariances import Track
from jaxkf.estimation.joint import Joint, Run
from jaxkf.estimation.means import Likelihood, Moment, mean_pass
from jaxkf.estimation.standard import keeps_digits
from jaxkf.estimation.step import Link, Wants
from jaxkf.estimation.tile import Plan, Series
from jaxkf.kernels.algebra import (
    Matrix,
    block,
    diagonal,
    everywhere,
    identity,
    is_settled,
    magnitude,
    matmul,
    mirror,
    sandwich,
    tangent_only,
    transpose,
)
from jaxkf.kernels.recursion import Outcome, at, each_step, filled, sweep
from jaxkf.kernels.settling import Settling, recur
from jaxkf.kernels.spread import Rows, exact_product, with_infinities
from jaxkf.support.reporting import Result


class Smoothed(Result):
    """Row `t` describes `x[t]` given all readings, or given `y[0..t+lag]`.

    Row `t` of `lag_one_covs`, which has `T - 1`, is `Cov(x[t+1], x[t])` given the same readings.
    A covariance is infinite where the readings never resolve a diffuse state.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    lag_one_covs: Float[Array, "*batch time-1 n n"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


class Spread(NamedTuple):
    """The covariance of the coordinates, and their loadings on what stays diffuse."""

    cov: Matrix
    diffuse: Matrix | None
    factors: factored.State | None = None
    """Those of `cov`, where it is too coarse by itself."""


@dataclasses.dataclass(frozen=True)
class Smooth:
    """The task whose values are the arrays of `Smoothed`."""

    covariances: bool
    lag: int | None
    wants = Wants(link=True)
    is_one_way = False

    @property
    def can_join(self) -> bool:
        return self.lag is None

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, dict[str, Array | None]]:
        links = track.steps.map(lambda step: step.link)

        def start(link: Link) -> Spread:
            spread = unseen(link)
            if link.loadings is None:
                return spread
            return spread._replace(factors=factored.factor(spread.cov, plan.differentiable))

        if self.lag is None:
            last = start(at(links, track.models.steps - 1))
            settling = Settling(links.repeats_backward(), _is_same)
            _, held, lost = recur(
                spread_step, last, links, settling, reverse=True, style=plan.style
            )
            covs, lag_one = held.full()
        else:
            outcome = fixed_lag(spread_step, each_step(start, links), links, self.lag)
            (covs, lag_one), lost = outcome.record, jnp.sum(outcome.summand, axis=0)
        track = track._replace(accurate=track.accurate & (lost == 0))
        return track, self.kept(covs, lag_one)

    def finish(
        self, track: Track, covs: dict[str, Array | None], series: Series, plan: Plan
    ) -> tuple[Likelihood, PyTree]:
        likelihood, kept = mean_pass(track, series, lambda now: (now.predicted, now.whitened), plan)
        inputs = (track.steps.map(lambda step: step.link), *kept)
        zero = no_correction(track, series)
        if self.lag is None:
            _, means = sweep(mean_step, zero, inputs, reverse=True, style=plan.style)
        else:
            zero = jnp.broadcast_to(zero, (track.models.steps, *zero.shape))
            _, means = fixed_lag(mean_step, zero, inputs, self.lag)
        return likelihood, {"means": means[:, :, 0], **covs}

    def jointly(self, joint: Joint) -> Run:
        def retreat(carry: tuple, now: Moment, *_: object) -> tuple[tuple, tuple]:
            (coordinates, spread, accurate), link = carry, now.step.link
            assert link is not None
            coordinates, mean = mean_step(coordinates, (link, now.predicted, now.whitened))
            spread, covs, lost = spread_step(spread, link)
            return (coordinates, spread, accurate & (lost == 0)), (mean[:, 0], covs)

        m0, P0 = joint.series.m0, joint.models.P0
        start = jnp.zeros_like(m0), Spread(jnp.zeros_like(P0), None), jnp.ones(P0.shape[2:], bool)
        run = joint.there_and_back(self.wants, retreat, start)
        (_, _, accurate), (means, covs) = run.values
        return Run(run.likelihood, run.accurate & accurate, {"means": means, **self.kept(*covs)})

    def kept(self, covs: Array, lag_one: Array) -> dict[str, Array | None]:
        values = {"covs": covs, "lag_one_covs": lag_one[:-1]}
        return {name: array if self.covariances else None for name, array in values.items()}


def no_correction(track: Track, series: Series) -> Matrix:
    """The mean of the coordinates after the last reading."""
    size = track.steps.values.link.basis.shape[2]
    return jnp.zeros((size, *series.m0.shape[1:]), series.m0.dtype)


def mean_step(following: Matrix, inputs: tuple[Link, Matrix, Matrix]) -> tuple[Matrix, Matrix]:
    """From the coordinates of `x[t+1]` to those of `x[t]`, and its value."""
    link, predicted, whitened = inputs
    coordinates = matmul(link.from_reading, whitened) + matmul(link.from_next, following)
    return coordinates, predicted + matmul(link.basis, coordinates)


def unseen(link: Link) -> Spread:
    """The spread of the next coordinates, before any reading of them."""
    n, size = link.basis.shape[:2]
    cov = jnp.zeros_like(link.residual) if link.next_cov is None else link.next_cov
    return Spread(cov, identity(size, cov)[:, n:] if size > n else None)


def spread_step(following: Spread, link: Link) -> Outcome:
    """One step backward. The summand counts the steps that lost too many digits."""
    basis, n = link.basis, len(link.basis)
    backward = _by_covariance if following.factors is None else _by_factors
    spread, cov, lag_one = backward(following, link)
    accurate = jnp.ones(cov.shape[2:], bool)
    if link.next_cov is None:
        accurate = everywhere(keeps_digits(diagonal(cov), magnitude(basis, -diagonal(spread.cov))))
    cov = jnp.where((identity(n, cov) > 0) & (cov < 0), tangent_only(cov), cov)
    diffuse = None
    if following.diffuse is not None:
        diffuse = exact_product(link.from_next, following.diffuse, diffuse=True)
        now = exact_product(basis, diffuse, diffuse=True)
        later = exact_product(link.next_basis, following.diffuse, diffuse=True)
        cov, lag_one = with_infinities(cov, now), with_infinities(lag_one, later, now)
    return Outcome(spread._replace(diffuse=diffuse), (cov, lag_one), (~accurate).astype(cov.dtype))


def _by_covariance(following: Spread, link: Link) -> tuple[Spread, Matrix, Matrix]:
    """The finite spread of the coordinates, the state's covariance and the lag-one covariance."""
    across = matmul(mirror(following.cov), transpose(link.from_next))
    spread = mirror(link.residual + matmul(link.from_next, across))
    cov, lag_one = sandwich(link.basis, spread), matmul(link.next_basis, across)
    if link.next_cov is None:
        cov, lag_one = link.basis + cov, transpose(link.from_next) + lag_one
    return Spread(spread, None), mirror(cov), matmul(lag_one, transpose(link.basis))


def _by_factors(following: Spread, link: Link) -> tuple[Spread, Matrix, Matrix]:
    """The same on loadings, whose round-off is the square root of a covariance's."""
    later = following.factors
    assert later is not None and link.loadings is not None
    sources = factored.join(later.sources, link.loadings[1])
    rows = block([[matmul(link.from_next, later.basis), link.loadings[0]]])
    factors = factored.compress(Rows(rows, None), sources, len(rows))[0]
    state = matmul(link.basis, rows)
    across = later.sources.weigh(state[:, : len(rows)])
    lag_one = matmul(matmul(link.next_basis, later.basis), across)
    return Spread(factors.finite_cov, None, factors), sources.covariance(state), lag_one


def _is_same(old: Spread, new: Spread) -> Array:
    settled = is_settled(old.cov, new.cov)
    if old.factors is not None and new.factors is not None:
        settled = factored.is_same(old.factors, new.factors)
    if old.diffuse is None or new.diffuse is None:
        return settled
    return settled & everywhere(old.diffuse == new.diffuse)


def fixed_lag(step: Callable[[Any, Any], tuple], start: PyTree, inputs: PyTree, lag: int) -> Any:
    """Take a backward step at all times at once, `lag + 1` times over."""
    inputs = filled(inputs)

    def deepen(_: int, following: PyTree) -> PyTree:
        now = jax.vmap(step)(following, inputs)[0]
        return jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[-1:]]), now, start)

    return jax.vmap(step)(lax.fori_loop(0, lag, deepen, start), inputs)
