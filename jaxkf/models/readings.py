"""The sizes that the data suggest, from which starting values and units are chosen."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.linalg.matrices import epsilon


class Readings(NamedTuple):
    """The series of one fit."""

    y: Float[Array, "series time m"]
    u: Float[Array, "series time k"] | None
    dt: Array | float
    """The mean time between readings."""

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    @property
    def mean(self) -> Float[Array, " m"]:
        return jnp.nan_to_num(jnp.nanmean(self.y, axis=(0, 1)))

    @property
    def centred(self) -> Float[Array, "series time m"]:
        return self.y - self.mean[None, None]

    @property
    def variance(self) -> Float[Array, " m"]:
        """Or one, for a column that has none."""
        return positive_or(_mean_square(self.centred), 1)

    @property
    def noise(self) -> Float[Array, " m"]:
        """Roughly the variance of what cannot be predicted.

        Differences of order `d` remove a smooth signal, and multiply the variance of white noise
        by `(2d choose d)`.
        """
        rest = self.centred
        least = spread = _mean_square(rest)
        for order in range(1, min(4, self.steps)):
            rest = jnp.diff(rest, axis=1)
            found = _mean_square(rest) / math.comb(2 * order, order)
            least = jnp.where(
                found > (16 * epsilon(rest)) ** 2 * spread, jnp.fmin(least, found), least
            )
        return positive_or(least, positive_or(self.mean**2, 1))

    @property
    def input_size(self) -> Float[Array, " k"]:
        """The root mean square of each input."""
        if self.u is None:
            return jnp.ones(0, self.y.dtype)
        return jnp.sqrt(positive_or(_mean_square(self.u), 1))


def positive_or(value: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isfinite(value) & (value > 0), value, fallback)


def _mean_square(series: Array) -> Array:
    return jnp.nanmean(series**2, axis=(0, 1))
