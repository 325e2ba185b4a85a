"""The search for a likelihood whose value and gradient are noisy, as those of particles are."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.search import BLIND, CONVERGED, FAILED, RUNNING, STALLED, Search, choose

_FIRST_RATE, _LAST_RATE = 0.15, 0.005
_MOMENTUM, _MEMORY = 0.7, 0.9


class Averages(NamedTuple):
    """Where to look next, and running means of the gradient and of its square."""

    point: Points
    momentum: Points
    mean: Points
    square: Points


class Annealing(eqx.Module):
    """Adam with a rate that falls to almost nothing in so many `steps`.

    It has converged if the gradient ends up as noise around zero, or is small as it is.
    """

    steps: int = eqx.field(static=True)

    def begin(self, points: Points) -> Averages:
        return Averages(points, *[jnp.zeros_like(points)] * 3)

    def step(self, objective: Objective, search: Search) -> Search:
        old, count = search.memory, (1 + search.iterations[:, None]).astype(search.point.dtype)
        loss, gradient = objective.with_gradient(old.point)

        def mixed(mean: Array, value: Array, keep: float) -> Array:
            return mean + (value - mean) * jnp.maximum(1 - keep, 1 / count)

        momentum, mean = (
            mixed(old.momentum, gradient, _MOMENTUM),
            mixed(old.mean, gradient, _MEMORY),
        )
        square = mixed(old.square, gradient**2, _MEMORY)
        rate = _LAST_RATE + _FIRST_RATE * jnp.cos(math.pi / 2 * count / self.steps) ** 2
        point = old.point - rate * momentum / jnp.where(square > 0, jnp.sqrt(square), 1)
        slight = 0.05 * jnp.sqrt(objective.readings.astype(loss.dtype))[:, None]
        is_level = jnp.all((2 * mean**2 <= square) | (jnp.abs(mean) <= slight), axis=1)
        status = jnp.where(is_level & (count[:, 0] >= self.steps), CONVERGED, RUNNING).astype(
            jnp.int32
        )
        # With random numbers in it, a gradient that is exactly zero has not reached its parameter.
        status = jnp.where(jnp.any(square == 0, axis=1) & (count[:, 0] > 5), BLIND, status).astype(
            jnp.int32
        )
        moved = Search(
            old.point,
            loss,
            gradient,
            status,
            search.iterations,
            Averages(point, momentum, mean, square),
        )
        lost = jnp.where(jnp.isinf(search.loss), FAILED, STALLED).astype(jnp.int32)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all(axis=1)
        return choose(finite, moved, search._replace(status=lost))
