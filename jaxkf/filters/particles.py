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
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.filters import mixtures, stepwise
from jaxkf.filters.estimates import Estimates
from jaxkf.filters.forward import Pass, Plan
from jaxkf.filters.maps import wrap
from jaxkf.filters.noise import Chance, Seeds, seeds_in_run
from jaxkf.filters.outliers import StudentT, Surprise
from jaxkf.filters.plant import GaussianPlant, SampledPlant
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.smoother import Smoothed
from jaxkf.filters.stepwise import Update
from jaxkf.linalg.matrices import Flag, Matrix, Scalar, Vector, gram, tangent_only
from jaxkf.support.inputs import check_count, check_key, check_number
from jaxkf.support.random import Word

Indices = Int[Array, " count"]
_OFFERS = 4


class Particles(eqx.Module):
    """The bootstrap particle filter with `count` particles, whose random numbers come from `key`.

    It resamples when the effective sample size falls below `threshold * count`.
    `exp(log_likelihood)` is an unbiased estimate of the likelihood, and Monte Carlo errors shrink
    as `1 / sqrt(count)`. All members of a batch use the same random numbers.

    Results have the `effective_sizes` at each step. `collapsed` is True if too few distinct
    particles remained for a reliable result.
    """

    key: PRNGKeyArray
    count: int = eqx.field(static=True)
    threshold: float = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, count: int, *, threshold: float = 0.5) -> None:
        check_key(key)
        self.key, self.count = key, check_count("count", count, least=2)
        self.threshold = check_number("threshold", threshold)
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold is a share of count, from 0 to 1, but is {threshold}.")


class Cloud(NamedTuple):
    points: Float[Array, "count n"]
    weights: Vector
    log_weights: Vector
    seeds: Seeds
    step: Int[Array, ""]

    @property
    def effective_size(self) -> Scalar:
        return 1 / jnp.sum(self.weights**2)

    def chance(self, number: Any = 0) -> Chance:
        return Chance(self.seeds, None, None, self.points.dtype, jnp.asarray(number, jnp.uint32))


class Paths(NamedTuple):
    """The smoother's draws at one step. They have equal weights."""

    chosen: Indices
    points: Float[Array, "count n"]
    following: Float[Array, "count n"]


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """The `Method`, and `Stepwise`."""

    plant: GaussianPlant | SampledPlant
    count: int
    threshold: float

    @property
    def state_angles(self) -> tuple[int, ...]:
        return self.plant.state_angles

    def pose(self, arrays: dict[str, Array]) -> Problem:
        return self.plant.pose(arrays).with_parameters(seeds=arrays["seeds"])

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        return self._forward(problem, plan)[0]

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        if plan.differentiable:
            raise NotImplementedError(
                "The particle smoother has no derivative. Differentiate log_likelihood or filter."
            )
        run, memories = self._forward(problem, plan)
        sizes, smoothed = stepwise.backward(
            problem, memories, lag, self._last, self._retreat, self._summary
        )
        collapsed = run.notes["collapsed"] | self._are_too_few(sizes)
        notes = run.notes | {"effective_sizes": sizes, "collapsed": collapsed}
        return run._replace(notes=notes), smoothed

    def start(self, problem: Problem, plan: Plan, run: Word | None = None) -> Cloud:
        seeds, dtype = seeds_in_run(problem.fixed["parameters"]["seeds"], run), problem.m0.dtype
        logs = jnp.full(self.count, -math.log(self.count), dtype)
        cloud = Cloud(problem.m0, jnp.full_like(logs, 1 / self.count), logs, seeds, jnp.int32(0))
        points = jax.vmap(lambda k: self.plant.start(problem, cloud.chance(k)))(self._numbers)
        return cloud._replace(points=points)

    def update(self, belief: Cloud, given: Given, plan: Plan) -> Update:
        plant, rule, verdict = self.plant, plan.outliers, None
        predicted, reading = self.moments(belief, plan), self._reading(belief, given)
        v = wrap(jnp.where(given.observed, given.y - reading[0], 0), plant.obs_angles)
        v = jnp.where(given.observed, v, jnp.nan)
        surprise = Surprise.between(v, reading[1], given.observed)

        noise: Any = rule if isinstance(rule, StudentT) else None
        densities = jax.vmap(lambda x: plant.log_density(x, given, noise))(belief.points)
        if rule is not None:
            verdict = rule._judge(surprise)
            densities = jnp.where(verdict.share > 0, verdict.share * densities, 0)
            v = jnp.where(verdict.share > 0, v, jnp.nan)
        logs = belief.log_weights + densities
        top = lax.stop_gradient(jnp.max(logs))
        terms = jnp.exp(logs - top)
        total = jnp.sum(terms)
        after = belief._replace(weights=terms / total, log_weights=logs - top - jnp.log(total))
        log_likelihood = top + jnp.log(total)
        if rule is not None and verdict is not None:
            log_likelihood += (1 - verdict.share) * rule._log_likelihood(surprise, verdict.weight)
        return Update(
            after,
            Estimates(*predicted, *reading, *self.moments(after, plan), v),
            Surprise.between(v, reading[1], ~jnp.isnan(v)),
            log_likelihood,
            jnp.isfinite(jnp.sum(after.points)),
            jnp.ones((), bool),
            {"effective_sizes": after.effective_size},
            verdict,
            after,
        )

    def predict(self, belief: Cloud, given: Given, plan: Plan) -> tuple[Cloud, Indices]:
        def resample() -> tuple[Cloud, Indices]:
            parents = systematic(belief.weights, belief.chance().choices(belief.step, 1)[0])
            kept = tangent_only(jnp.nan_to_num(belief.log_weights[parents]))
            kept = kept if plan.differentiable else jnp.zeros_like(kept)
            weights, logs = (1 + kept) / self.count, kept - math.log(self.count)
            return Cloud(belief.points[parents], weights, logs, *belief[3:]), parents

        is_due = belief.effective_size < self.threshold * self.count
        cloud, parents = lax.cond(is_due, resample, lambda: (belief, self._numbers))
        plant = self.plant
        if isinstance(plant, GaussianPlant):
            plant = dataclasses.replace(plant, differentiable=plan.differentiable)

        def move(x: Vector, k: Array) -> Vector:
            return plant.move(x, given, cloud.chance(k), cloud.step)

        moved = cloud._replace(
            points=jax.vmap(move)(cloud.points, self._numbers), step=cloud.step + 1
        )
        if plan.differentiable and (is_regular := plant.has_density(given)) is not False:
            # Through the density of a move the gradient is less noisy than through its sampler,
            # and a sampler of counts has no derivative at all.
            held = lax.stop_gradient(moved.points)
            if given.Q is not None:  # but the density of a nearly certain move is steep
                is_regular &= jnp.all(jnp.diagonal(given.Q) > 1e-3 * jnp.var(held, axis=0))
            kept = jnp.where(
                is_regular, tangent_only(self._transitions(held, cloud.points, given)), 0
            )
            points = jnp.where(is_regular, held, moved.points)
            moved = Cloud(points, cloud.weights * (1 + kept), cloud.log_weights + kept, *moved[3:])
        return moved, parents

    def moments(self, belief: Cloud, plan: Plan) -> tuple[Vector, Matrix]:
        return mixtures.moments(
            belief.weights / jnp.sum(belief.weights), belief.points, self.state_angles
        )

    @property
    def _numbers(self) -> Indices:
        return lax.iota(jnp.int32, self.count)

    def _forward(self, problem: Problem, plan: Plan) -> tuple[Pass, Any]:
        run, memories = stepwise.forward(self, problem, plan)
        collapsed = self._are_too_few(run.notes["effective_sizes"])
        # A state without noise keeps fewer values at each resampling, whatever the weights.
        are_few = _distinct(run.end.points) < 2 * fewest(self.count)  # type: ignore[attr-defined]

        def were_many() -> Flag:
            return jnp.any(are_few & (_distinct(self.start(problem, plan).points) > self.count / 2))

        collapsed |= lax.cond(jnp.any(are_few), were_many, lambda: jnp.zeros((), bool))
        return run._replace(notes=run.notes | {"collapsed": collapsed}), memories

    def _are_too_few(self, sizes: Vector) -> Flag:
        return jnp.min(sizes) < fewest(self.count)

    def _reading(self, cloud: Cloud, given: Given) -> tuple[Vector, Matrix]:
        """The mean and the covariance of the reading."""

        def reading(x: Vector, k: Array) -> Vector:
            return self.plant.reading(x, given, cloud.chance(k), cloud.step)

        readings = jax.vmap(reading)(cloud.points, self._numbers)
        mean, cov = mixtures.moments(
            cloud.weights / jnp.sum(cloud.weights), readings, self.plant.obs_angles
        )
        return mean, cov if given.R is None else cov + given.R

    def _transitions(self, following: Matrix, points: Matrix, given: Given) -> Any:
        return jax.vmap(self.plant.log_transition, (0, 0, None))(following, points, given)

    def _last(self, memory: tuple[Cloud, Indices]) -> Paths:
        cloud = memory[0]
        chosen = systematic(cloud.weights, cloud.chance().choices(cloud.step, 1)[0])
        return Paths(chosen, cloud.points[chosen], cloud.points[chosen])

    def _retreat(self, later: Paths, memory: tuple[Cloud, Indices], given: Given) -> Paths:
        (cloud, parents), chosen = memory, memory[1][later.chosen]
        density = self._transitions(later.points, cloud.points[chosen], given)
        if density is not None:
            shared = cloud.chance(1).choices(cloud.step, 1 + _OFFERS)
            own = jax.vmap(lambda k: cloud.chance(2 + k).choices(cloud.step, _OFFERS))(
                self._numbers
            )
            pool = systematic(cloud.weights, shared[0])

            def offer(held: tuple[Indices, Vector], luck: tuple[Scalar, Vector]) -> tuple:
                others = jnp.roll(pool, (luck[0] * len(parents)).astype(jnp.int32))
                offered = others, self._transitions(later.points, cloud.points[others], given)
                accepts = jnp.log(luck[1]) < offered[1] - held[1]
                return jax.tree.map(lambda *pair: jnp.where(accepts, *pair), offered, held), None

            chosen = lax.scan(offer, (chosen, density), (shared[1:], own.T))[0][0]
        return Paths(chosen, cloud.points[chosen], later.points)

    def _summary(self, paths: Paths) -> tuple[Scalar, Smoothed]:
        equal = jnp.full(self.count, 1 / self.count, paths.points.dtype)
        mean, now = mixtures.centred(equal, paths.points, self.state_angles)
        then = mixtures.centred(equal, paths.following, self.state_angles)[1]
        size = 1 / jnp.sum(jnp.zeros_like(equal).at[paths.chosen].add(equal) ** 2)
        return size, Smoothed(mean, gram(now.T, equal), gram(then.T, equal, now.T))


def _distinct(points: Matrix) -> Int[Array, " n"]:
    """How many values each state has."""
    ordered = jnp.sort(lax.stop_gradient(points), axis=0)
    return 1 + jnp.sum(ordered[1:] != ordered[:-1], axis=0)


def fewest(count: int) -> float:
    """The effective sample size below which so many particles have collapsed."""
    return min(5, 1 + count / 100)


def systematic(weights: Vector, offset: Scalar) -> Indices:
    """The particles in whose share of `[0, 1)` the points `(k + offset) / count` fall."""
    count, edges = len(weights), jnp.cumsum(lax.stop_gradient(weights))
    ends = jnp.ceil(edges * (count / edges[-1]) - offset).astype(jnp.int32)
    passed = jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop")
    return jnp.cumsum(passed, dtype=jnp.int32)
