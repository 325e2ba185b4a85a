"""The random numbers of one run, and the loadings that turn them into noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, UInt32

from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Matrix, Vector, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.timed import Node, static
from jaxkf.support.random import Word, normals, seed_of, threefry, uniforms

Sampler = Callable[[PRNGKeyArray, tuple[int, ...]], ArrayLike]
Seeds = UInt32[Array, "streams 2"]
SUBSTEPS = 8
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


@jax.jit
def filter_seeds(key: PRNGKeyArray) -> Seeds:
    """Unlike those of a simulation with the same key, or one particle would be the truth."""
    return _seeds_of(jax.random.fold_in(key, _FILTER))


def seeds_in_run(seeds: Seeds, run: Word) -> Seeds:
    return jnp.stack(jax.vmap(threefry, (0, None, None))(seeds, run, run), axis=1)


def _seeds_of(key: PRNGKeyArray) -> Seeds:
    return jax.vmap(seed_of, (None, 0))(key, jnp.arange(_FILTER))


class Draws(Node):
    """The random numbers of one `run`, or of one particle, at one `step`.

    They depend on nothing else, so every model meets the same.
    """

    seeds: Seeds
    dtype: np.dtype = static()
    run: Word = None  # type: ignore[assignment]
    step: Int[Array, ""] | int = 0
    sources: Vector | None = None
    """The step's standard normals, if they have been drawn already."""
    sampler: Sampler | None = static(None)
    """The user's replacement for standard normals, with a `key` of its own."""
    key: PRNGKeyArray | None = None
    substeps: int = static(SUBSTEPS)
    """Into how many parts the noise of an interval is divided, in continuous time."""

    @classmethod
    def of(cls, key: PRNGKeyArray, dtype: np.dtype, sampler: Sampler | None = None) -> "Draws":
        own = None if sampler is None else jax.random.fold_in(key, _SAMPLER)
        return cls(seeds=_seeds_of(key), dtype=dtype, sampler=sampler, key=own)

    def first_state(self, count: int) -> Vector:
        if self.sources is not None:
            return self.sources[:count]
        return normals(self.seeds[_FIRST_STATE], self.run, 0, count, self.dtype)

    def disturbances(self, used: int, count: int) -> Vector:
        """The first `used` of the step's `count` sources, each of mean zero and variance one."""
        if self.sources is not None:
            return self.sources[:used]
        if self.sampler is None or self.key is None:
            return normals(self.seeds[_DISTURBANCES], self.run, self.step, used, self.dtype, count)
        key = jax.random.fold_in(jax.random.fold_in(self.key, self.run), self.step)
        draws = jnp.asarray(self.sampler(key, (count,)), self.dtype)
        if draws.shape != (count,):
            raise ValueError(
                f"noise(key, shape) must return an array of that shape, {(count,)}, but returned "
                f"the shape {draws.shape}."
            )
        return draws[:used]

    def arrivals(self, dropout: Vector) -> Bool[Array, " m"]:
        """Which readings arrive, if each is lost with its probability in `dropout`."""
        found = uniforms(self.seeds[_ARRIVALS], self.run, self.step, len(dropout), self.dtype)
        return found >= dropout

    def choices(self, count: int) -> Vector:
        """Uniform numbers, with which to choose a mode or particles."""
        return uniforms(self.seeds[_CHOICES], self.run, self.step, count, self.dtype)

    def key_data(self, use: Array | int) -> UInt32[Array, "2"]:
        """A key for a user's sampler. Threefry's keys, like its counters, need only differ."""
        return self.seeds[_KEYS] + jnp.stack([self.run, jnp.asarray(use, jnp.uint32)])
