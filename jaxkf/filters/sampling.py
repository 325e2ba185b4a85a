"""What the filters that draw samples have in common: `Particles` and `Ensemble`."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.engine.stacks import Stack
from jaxkf.filters.base import BuiltIn, Filter
from jaxkf.filters.saved import Saved
from jaxkf.linalg.sums import Sum
from jaxkf.manifolds import Manifold
from jaxkf.models.members import unchecked
from jaxkf.models.systems.base import System
from jaxkf.models.systems.draws import Draws, Seeds, filter_seeds
from jaxkf.models.systems.timed import Node, static
from jaxkf.support.memory import require_memory

# A step holds at least so many copies of the samples.
_COPIES = 3


class Samples(Node):
    """Each draw is decided by the number of the sample and that of the step."""

    points: Float[Array, "count n"]
    seeds: Seeds
    step: Int[Array, ""]
    manifold: Manifold = static()

    @property
    def numbers(self) -> Int[Array, " count"]:
        return lax.iota(jnp.int32, len(self.points))

    def draws(self, number: Array | int) -> Draws:
        run = jnp.asarray(number, jnp.uint32)
        return Draws(seeds=self.seeds, dtype=self.points.dtype, run=run, step=self.step)

    def moved(self, system: System) -> Self:
        def move(x: Array, number: Array) -> Array:
            return system.draw_next(Sum(x, None), self.draws(number)).value

        return self.replace(points=jax.vmap(move)(self.points, self.numbers), step=self.step + 1)


class Sampling(BuiltIn):
    key: PRNGKeyArray
    count: int = eqx.field(static=True)

    def _drawn(self, system: System) -> Samples:
        """From the prior."""

        def first(number: Array) -> Array:
            x = system.draw_first(Draws(seeds=system.seeds, dtype=system.m0.dtype, run=number))
            return x.value

        return Samples(
            points=jax.vmap(first)(lax.iota(jnp.uint32, self.count)),
            seeds=system.seeds,
            step=jnp.zeros((), jnp.int32),
            manifold=system.manifold,
        )

    def _prepared(self, system: System, prior: Saved | None) -> tuple[Self, System]:
        return self, system.with_loadings()

    def _check_gaussian(self, system: System) -> None:
        Filter._posed(self, system)
        sensor = system.functions.get("measurement")
        if sensor is not None and sensor.program.has_extra:
            raise ValueError(
                f"{type(self).__name__} needs the noise of h to be additive. Use Unscented(), or "
                "give the density of a reading to a NonGaussian."
            )

    def _with_seeds(self, system: Any, **fields: Stack | None) -> tuple[Self, Any]:
        """A kernel takes no key, so the system gets the seeds that come of it."""
        size = system.stacks["m0"].core_shape[0] + system.obs_size
        what = f"{type(self).__name__} with a count of {self.count:,}"
        require_memory(_COPIES * self.count * size * system.dtype.itemsize, what, "Lower count.")
        filter = unchecked(type(self), self, key=None, **fields)
        return filter, system.replace(seeds=Stack(filter_seeds(self.key), 2))
