"""The random numbers of a study's runs, and the loadings that turn them into noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxkf.kernels.algebra import Matrix, matmul, transpose
from jaxkf.kernels.ldl import ldl
from jaxkf.kernels.random import Seed, Words, normals, seed_of, uniforms

Sampler = Callable[[PRNGKeyArray, tuple[int, ...]], Any]
_FIRST_STATE, _DISTURBANCES, _ARRIVALS, _SAMPLER = range(4)


def noise_root(cov: Matrix, in_order: bool = False) -> Matrix:
    """The loadings that give standard normals this covariance, or NaN if it is indefinite.

    The columns that are zero come last, unless `in_order`: then column `i` is the part of variable
    `i` that is its own.
    """
    factors = ldl(cov)
    root = factors.root
    if in_order:
        # A unit triangle and its transposed inverse overlap on the diagonal alone.
        pivots = (transpose(factors.basis) != 0) & (factors.inverse != 0)
        root = matmul(root, pivots.astype(root.dtype))
    return jnp.where(factors.semidefinite[None, None], root, jnp.nan)


class Chance(NamedTuple):
    """The random numbers of some runs, as columns. All the models of a tile share them."""

    numbers: Words
    """Of the runs, `(runs, 1)`."""
    key: PRNGKeyArray
    seeds: list[Seed]
    dtype: np.dtype

    @classmethod
    def of(cls, key: PRNGKeyArray, numbers: Words, dtype: np.dtype) -> "Chance":
        seeds = [seed_of(key, stream) for stream in range(_SAMPLER)]
        return cls(numbers, jax.random.fold_in(key, _SAMPLER), seeds, dtype)

    def first_state(self, count: int) -> Matrix:
        return normals(self.seeds[_FIRST_STATE], self.numbers, 0, count, self.dtype)[:, None]

    def disturbances(self, t: Array, used: int, count: int, sampler: Sampler | None) -> Matrix:
        """The first `used` of step `t`'s `count` sources, each of mean zero and variance one."""
        if sampler is None:
            seed = self.seeds[_DISTURBANCES]
            return normals(seed, self.numbers, t, used, self.dtype, count)[:, None]

        def draw(number: Array) -> Array:
            key = jax.random.fold_in(jax.random.fold_in(self.key, number), t)
            draws = jnp.asarray(sampler(key, (count,)), self.dtype)
            if draws.shape != (count,):
                raise ValueError(
                    f"noise(key, shape) must return an array of that shape, {(count,)}, but "
                    f"returned the shape {draws.shape}."
                )
            return draws

        return jax.vmap(draw, out_axes=1)(self.numbers[:, 0])[:used, None, :, None]

    def arrivals(self, steps: int, dropout: Matrix) -> Bool[Array, "time m 1 runs models"]:
        """Which readings arrive, if each is lost with its probability in `dropout`."""

        def at(t: Array) -> Array:
            chances = uniforms(self.seeds[_ARRIVALS], self.numbers, t, len(dropout), self.dtype)
            return chances[:, None] >= dropout

        return jax.vmap(at)(jnp.arange(steps))
