"""The random numbers of one run, and the loadings that turn them into noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from jaxkf.filters.problem import Problem
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Matrix, Vector, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.support.random import Word, normals, seed_of, threefry, uniforms

Sampler = Callable[[PRNGKeyArray, tuple[int, ...]], Any]
Seeds = UInt32[Array, "streams 2"]
_FIRST_STATE, _DISTURBANCES, _ARRIVALS, _SAMPLER, _CHOICES, _KEYS, _FILTER = range(7)


def noise_root(cov: Matrix, in_order: bool = False) -> Matrix:
    """The loadings that give standard normals this covariance, or NaN if it is indefinite.

    The columns that are zero come last, unless `in_order`: then column `i` is the part of variable
    `i` that is its own. A vector stands for the diagonal matrix, here and in the result.
    """
    if cov.ndim == 1:
        return jnp.where(cov < 0, jnp.nan, safe_sqrt(cov))
    factors = ldl(cov)
    root = factors.root
    if in_order:
        # A unit triangle and its transposed inverse overlap on the diagonal alone.
        pivots = (factors.basis.T != 0) & (factors.inverse != 0)
        root = matmul(root, pivots.astype(root.dtype))
    return jnp.where(factors.semidefinite, root, jnp.nan)


def loaded(root: Matrix, sources: Vector) -> Vector:
    return root * sources if root.ndim == 1 else matmul(root, sources)


def seeds_of(key: PRNGKeyArray) -> Seeds:
    return jax.vmap(seed_of, (None, 0))(key, jnp.arange(_FILTER))


def filter_seeds(key: PRNGKeyArray) -> Seeds:
    """Unlike those of a simulation with the same key, or one particle would be the truth."""
    return seeds_of(jax.random.fold_in(key, _FILTER))


def seeds_in_run(seeds: Seeds, run: Word | None) -> Seeds:
    if run is None:
        return seeds
    return jnp.stack(jax.vmap(threefry, (0, None, None))(seeds, run, run), axis=1)


def with_noise(problem: Problem, roots: Callable[..., Any], names: str) -> Problem:
    """The problem whose `noise` is `roots` of the named covariances, found once if it can be."""

    def of(given: Any) -> Any:
        return roots(*(getattr(given, name) for name in names))

    if problem.varies(names):
        return problem._replace(timed=problem.timed | {"noise": problem.map(of)})
    return problem._replace(fixed=problem.fixed | {"noise": of(problem.first)})


class Chance(NamedTuple):
    """The random numbers of the run with this `number`. Every model meets the same."""

    seeds: Seeds
    sampler: Sampler | None
    key: PRNGKeyArray | None
    dtype: np.dtype
    number: Word = None  # type: ignore[assignment]

    @classmethod
    def of(cls, key: PRNGKeyArray, sampler: Sampler | None, dtype: np.dtype) -> "Chance":
        return cls(seeds_of(key), sampler, sampler and jax.random.fold_in(key, _SAMPLER), dtype)  # type: ignore[arg-type]

    def first_state(self, m0: Vector, root: Matrix | None) -> Sum:
        if root is None:
            return Sum.of(m0)
        sources = normals(self.seeds[_FIRST_STATE], self.number, 0, len(m0), self.dtype)
        return Sum.of(m0).add(loaded(root, sources))

    def disturbances(self, t: Array, used: int, count: int) -> Vector:
        """The first `used` of step `t`'s `count` sources, each of mean zero and variance one."""
        if self.sampler is None or self.key is None:
            return normals(self.seeds[_DISTURBANCES], self.number, t, used, self.dtype, count)
        key = jax.random.fold_in(jax.random.fold_in(self.key, self.number), t)
        draws = jnp.asarray(self.sampler(key, (count,)), self.dtype)
        if draws.shape != (count,):
            raise ValueError(
                f"noise(key, shape) must return an array of that shape, {(count,)}, but returned "
                f"the shape {draws.shape}."
            )
        return draws[:used]

    def arrivals(self, t: Array, dropout: Vector) -> Bool[Array, " m"]:
        """Which readings arrive, if each is lost with its probability in `dropout`."""
        return uniforms(self.seeds[_ARRIVALS], self.number, t, len(dropout), self.dtype) >= dropout

    def choices(self, t: Array | int, count: int) -> Vector:
        """Uniform numbers, with which to choose a mode or particles."""
        return uniforms(self.seeds[_CHOICES], self.number, t, count, self.dtype)

    def key_data(self, use: Array | int) -> UInt32[Array, "2"]:
        """A key for a user's sampler. Threefry's keys, like its counters, need only differ."""
        return self.seeds[_KEYS] + jnp.stack([self.number, jnp.asarray(use, jnp.uint32)])
