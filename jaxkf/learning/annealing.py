"""The search for a likelihood whose value and gradient are noisy, as those of particles are."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.search import BLIND, CONVERGED, FAILED, RUNNING, STALLED, Search, choose

_FIRST_RATE = 0.15
_LAST_RATE = 0.005
_MOMENTUM = 0.7
_MEMORY = 0.9


class Averages(NamedTuple):
    point: Points
    """Where to look next."""
    adam: PyTree
    mean: Points
    """Of the gradient, over as many steps as Adam's mean of its square."""


def _adam() -> Any:
    import optax  # only a fit waits for this import

    # The coordinates have no unit that an epsilon could be small in. This one only avoids 0 / 0.
    return optax.scale_by_adam(b1=_MOMENTUM, b2=_MEMORY, eps=1e-30)


class Annealing(eqx.Module):
    """Adam with a rate that falls to almost nothing in so many `steps`.

    It has converged if the gradient ends up as noise around zero, or is small as it is.
    """

    steps: int = eqx.field(static=True)

    def begin(self, points: Points) -> Averages:
        return Averages(
            point=points, adam=jax.vmap(_adam().init)(points), mean=jnp.zeros_like(points)
        )

    def step(self, objective: Objective, search: Search) -> Search:
        old = search.memory
        count = (1 + search.iterations[:, None]).astype(search.point.dtype)
        loss, gradient = objective.with_gradient(old.point)
        direction, adam = jax.vmap(_adam().update)(gradient, old.adam)
        rate = _LAST_RATE + _FIRST_RATE * jnp.cos(math.pi / 2 * count / self.steps) ** 2
        new = Averages(
            point=old.point - rate * direction,
            adam=adam,
            mean=_MEMORY * old.mean + (1 - _MEMORY) * gradient,
        )
        # Both means start from zero, which takes this share off them.
        mean, square = (each / (1 - _MEMORY**count) for each in (new.mean, adam.nu))
        slight = 0.05 * jnp.sqrt(objective.readings.astype(loss.dtype))[:, None]
        is_level = jnp.all((2 * mean**2 <= square) | (jnp.abs(mean) <= slight), axis=1)
        status = jnp.where(is_level & (count[:, 0] >= self.steps), CONVERGED, RUNNING)
        # With random numbers in it, a gradient that is exactly zero has not reached its parameter.
        status = jnp.where(jnp.any(square == 0, axis=1) & (count[:, 0] > 5), BLIND, status)
        moved = Search(
            point=old.point,
            loss=loss,
            gradient=gradient,
            status=status.astype(jnp.int32),
            iterations=search.iterations,
            memory=new,
        )
        lost = jnp.where(jnp.isinf(search.loss), FAILED, STALLED).astype(jnp.int32)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all(axis=1)
        return choose(finite, moved, search._replace(status=lost))
