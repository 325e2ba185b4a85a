"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), and backward sampling.

    update      multiply each particle's weight by the density of the reading
    resample    systematically, if the effective sample size 1 / sum(weights^2) has become small
    predict     move each particle by the model's own dynamics

The product of the mean densities is an unbiased estimate of the likelihood. Resampling has no
derivative, so each copy keeps that of its parent's weight (Scibior and Wood, 2021), which makes the
gradient a consistent estimate of the score.

The smoother follows each particle back to its parent, and offers it other parents in a few
Metropolis steps (Bunch and Godsill, 2013). That costs `count` densities, not `count^2`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.filters import passes
from jaxkf.filters.base import Filter, Pass, Smoothed
from jaxkf.filters.outliers import Rule, StudentT, Verdict
from jaxkf.filters.sampling import Samples, Sampling
from jaxkf.filters.saved import Moments, Saved
from jaxkf.linalg.matrices import Flag, Matrix, Scalar, Vector, epsilon, gram, tangent_only
from jaxkf.manifolds import Manifold
from jaxkf.models.systems import mixtures, timed
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.sampled import SampledSystem
from jaxkf.support.inputs import check_count, check_key, check_number

Indices = Int[Array, " count"]
_OFFERS = 4


Sampled = GaussianSystem | SampledSystem


class Cloud(Samples):
    weights: Vector
    log_weights: Vector
    fewest: Scalar
    """The smallest effective size so far."""

    @property
    def effective_size(self) -> Scalar:
        return 1 / jnp.sum(self.weights**2)

    def moments(self) -> tuple[Vector, Matrix]:
        return mixtures.moments(self.weights / jnp.sum(self.weights), self.points, self.manifold)


class Particles(Sampling):
    """The bootstrap particle filter with `count` particles, whose random numbers come from `key`.

    It resamples when the effective sample size falls below `threshold * count`.
    `exp(log_likelihood)` is an unbiased estimate of the likelihood, and Monte Carlo errors shrink
    as `1 / sqrt(count)`. All members of a batch use the same random numbers.

    Results have the `effective_sizes` at each step. `collapsed` is True if too few distinct
    particles remained for a reliable result.
    """

    threshold: float = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, count: int, *, threshold: float = 0.5) -> None:
        check_key(key)
        self.key = key
        self.count = check_count("count", count, least=2)
        self.threshold = check_number("threshold", threshold)
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold is a share of count, from 0 to 1, but is {threshold}.")

    def start(self, system: Sampled) -> Cloud:
        first = self._drawn(system)
        logs = jnp.full(self.count, -math.log(self.count), system.m0.dtype)
        return Cloud(
            **vars(first),
            weights=jnp.full_like(logs, 1 / self.count),
            log_weights=logs,
            fewest=jnp.full_like(logs[0], self.count),
        )

    def update(self, belief: Cloud, system: Sampled) -> tuple[Cloud, Innovation]:
        readings, noise = jax.vmap(
            lambda x, k: system.reading_moments(x, belief.draws(k)), out_axes=(0, None)
        )(belief.points, belief.numbers)
        weights = belief.weights / jnp.sum(belief.weights)
        expected, cov = mixtures.moments(weights, readings, system.obs_manifold)
        innovation = system.compared(expected, cov if noise is None else cov + noise)
        return _weighted(
            belief, _densities(system.log_density, system, belief, belief.points), innovation
        )

    def _predict(self, belief: Cloud, system: Sampled) -> tuple[Cloud, tuple[Cloud, Indices]]:
        """Its memory is the belief, and the parent of each new particle."""
        differentiable = system.plan.differentiable

        def resample() -> tuple[Cloud, Indices]:
            parents = systematic(belief.weights, belief.draws(0).choices(1)[0])
            kept = tangent_only(jnp.nan_to_num(belief.log_weights[parents]))
            kept = kept if differentiable else jnp.zeros_like(kept)
            cloud = belief.replace(
                points=belief.points[parents],
                weights=(1 + kept) / self.count,
                log_weights=kept - math.log(self.count),
            )
            return cloud, parents

        is_due = belief.effective_size < self.threshold * self.count
        cloud, parents = lax.cond(is_due, resample, lambda: (belief, belief.numbers))
        moved = cloud.moved(system)
        held = lax.stop_gradient(moved.points)
        is_smooth = differentiable and system.has_smooth_density(held)
        if is_smooth is not False:
            # Through the density of a move the gradient is less noisy than through its sampler,
            # and a sampler of counts has no derivative at all.
            densities = _densities(system.log_transition, system, cloud, held, cloud.points)
            kept = jnp.where(is_smooth & jnp.isfinite(densities), tangent_only(densities), 0)
            moved = moved.replace(
                points=jnp.where(is_smooth, held, moved.points),
                weights=cloud.weights * (1 + kept),
                log_weights=cloud.log_weights + kept,
            )
        return moved, (belief, parents)

    def _reweighed(
        self, prior: Cloud, system: GaussianSystem, plain: Innovation, rule: Rule, verdict: Verdict
    ) -> tuple[Cloud, Innovation]:
        """Student's t is the density of the noise. A gate decides how much the reading counts."""
        found = jax.vmap(system.reading_chi_square)(prior.points)
        densities = (
            jax.vmap(rule._log_likelihood)(found)
            if isinstance(rule, StudentT)
            else found.log_likelihood
        )
        counts = verdict.share > 0
        used = system.replace(observed=system.observed & counts).compared(plain.expected, plain.cov)
        cloud, innovation = _weighted(prior, jnp.where(counts, verdict.share * densities, 0), used)
        rest = (1 - verdict.share) * rule._log_likelihood(plain.chi_square, verdict.weight)
        return cloud, innovation.replace(log_likelihood=innovation.log_likelihood + rest)

    def _posed(self, system: Sampled) -> tuple[Self, Sampled]:
        if not isinstance(system, SampledSystem):
            self._check_gaussian(system)
        return self._with_seeds(system)

    def _resume(self, saved: Saved, system: Sampled) -> Cloud:
        if isinstance(system, SampledSystem) and isinstance(saved.state, Moments):
            # The model's own sampler draws the first state, and would ignore this prior.
            mean, cov = saved.state.moments()
            return self.start(GaussianSystem(m0=mean, P0=cov, seeds=system.seeds))
        cloud = super()._resume(saved, system)
        return cloud.replace(fewest=jnp.full_like(cloud.fewest, self.count))

    def _state_type(self) -> type:
        return Cloud

    def _checked(self, run: Pass, system: Sampled) -> Pass:
        # A state without noise keeps fewer values at each resampling, whatever the weights.
        are_few = _distinct(run.end.points) < 2 * fewest(self.count)

        def were_many() -> Flag:
            return jnp.any(
                are_few & (_distinct(self.start(timed.at(system, 0)).points) > self.count / 2)
            )

        collapsed = run.end.fewest < fewest(self.count)
        collapsed |= lax.cond(jnp.any(are_few), were_many, lambda: jnp.zeros((), bool))
        return run._replace(notes=run.notes | {"collapsed": collapsed})

    def _smoothed(self, whole: Filter, system: Sampled, lag: int | None) -> tuple[Pass, Smoothed]:
        if system.plan.differentiable:
            raise NotImplementedError(
                "The particle smoother has no derivative. Differentiate log_likelihood or filter."
            )
        run = passes.forward(whole, system, lambda _, row: row.memory)
        sizes, smoothed = passes.backward(_Smoother(system.manifold), system, run.kept, lag)[0]
        collapsed = run.notes["collapsed"] | (jnp.min(sizes) < fewest(self.count))
        notes = run.notes | {"effective_sizes": sizes, "collapsed": collapsed}
        return run._replace(notes=notes), smoothed


def _densities(function: Callable, system: Sampled, cloud: Cloud, *points: Matrix) -> Vector:
    """`function` of each particle. Its last argument is the state that the density is given.

    One derivative of NaN would spoil the whole gradient, even with a weight of zero. So such a
    particle borrows the place of the heaviest. And a state of zero, where `0 log(rate)` has none,
    is moved just off it if the density is the same there.
    """
    each = jax.vmap(function)
    if not system.plan.differentiable:
        return each(*points)
    *others, x = points
    nudged = x + jnp.where(x == 0, epsilon(x) ** 2, 0).astype(x.dtype)
    plain, beside = lax.stop_gradient((each(*points), each(*others, nudged)))
    is_same = jnp.abs(beside - plain) <= epsilon(x) * (1 + jnp.abs(plain))
    points = *others, jnp.where(is_same[:, None], nudged, x)
    logs = lax.stop_gradient(cloud.log_weights) + plain
    is_dead = logs == -jnp.inf
    alive = (jnp.where(is_dead[:, None], own[jnp.argmax(logs)][None], own) for own in points)
    return plain + jnp.where(is_dead, 0, tangent_only(each(*alive)))


def _weighted(cloud: Cloud, densities: Vector, innovation: Innovation) -> tuple[Cloud, Innovation]:
    logs = cloud.log_weights + densities
    top = lax.stop_gradient(jnp.max(logs))
    terms = jnp.exp(logs - top)
    total = jnp.sum(terms)
    cloud = cloud.replace(weights=terms / total, log_weights=logs - top - jnp.log(total))
    size = cloud.effective_size
    return cloud.replace(
        fewest=jnp.minimum(cloud.fewest, lax.stop_gradient(size))
    ), innovation.replace(
        log_likelihood=top + jnp.log(total),
        ok=jnp.isfinite(jnp.sum(cloud.points)),
        notes={"effective_sizes": size},
    )


class Paths(NamedTuple):
    """The smoother's draws at one step. They have equal weights."""

    chosen: Indices
    points: Float[Array, "count n"]
    following: Float[Array, "count n"]


@dataclasses.dataclass(frozen=True)
class _Smoother(passes.Smoother):
    manifold: Manifold
    covers_last = True

    def unseen(self, record: tuple[Cloud, Indices]) -> Paths:
        cloud = record[0]
        chosen = systematic(cloud.weights, cloud.draws(0).choices(1)[0])
        return Paths(chosen=chosen, points=cloud.points[chosen], following=cloud.points[chosen])

    def retreat(self, later: Paths, system: Sampled, record: tuple[Cloud, Indices]) -> Paths:  # type: ignore[override]
        cloud, parents = record
        chosen = parents[later.chosen]

        def densities(indices: Indices) -> Vector:
            return jax.vmap(system.log_transition)(later.points, cloud.points[indices])  # type: ignore[return-value]

        density = densities(chosen)
        if density is not None:
            shared = cloud.draws(1).choices(1 + _OFFERS)
            own = jax.vmap(lambda k: cloud.draws(2 + k).choices(_OFFERS))(cloud.numbers)
            pool = systematic(cloud.weights, shared[0])

            def offer(held: tuple[Indices, Vector], uniforms: tuple[Scalar, Vector]) -> tuple:
                others = jnp.roll(pool, (uniforms[0] * len(parents)).astype(jnp.int32))
                offered = others, densities(others)
                accepts = jnp.log(uniforms[1]) < offered[1] - held[1]
                return jax.tree.map(lambda *pair: jnp.where(accepts, *pair), offered, held), None

            chosen = lax.scan(offer, (chosen, density), (shared[1:], own.T))[0][0]
        return Paths(chosen=chosen, points=cloud.points[chosen], following=later.points)

    def summary(self, later: Paths) -> tuple[Scalar, Smoothed]:
        equal = jnp.full(len(later.points), 1 / len(later.points), later.points.dtype)
        mean, now = mixtures.centred(equal, later.points, self.manifold)
        then = mixtures.centred(equal, later.following, self.manifold)[1]
        size = 1 / jnp.sum(jnp.zeros_like(equal).at[later.chosen].add(equal) ** 2)
        lag_one = gram(then.T, equal, now.T)
        return size, Smoothed(means=mean, covs=gram(now.T, equal), lag_one_covs=lag_one)


def _distinct(points: Matrix) -> Int[Array, " n"]:
    """How many values each state has."""
    ordered = jnp.sort(lax.stop_gradient(points), axis=0)
    return 1 + jnp.sum(ordered[1:] != ordered[:-1], axis=0)


def fewest(count: int) -> float:
    """The effective sample size below which so many particles have collapsed."""
    return min(5, 1 + count / 100)


def systematic(weights: Vector, offset: Scalar) -> Indices:
    """The particles in whose share of `[0, 1)` the points `(k + offset) / count` fall."""
    count = len(weights)
    edges = jnp.cumsum(lax.stop_gradient(weights))
    ends = jnp.ceil(edges * (count / edges[-1]) - offset).astype(jnp.int32)
    passed = jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop")
    return jnp.cumsum(passed, dtype=jnp.int32)
