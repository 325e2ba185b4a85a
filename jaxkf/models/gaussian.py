"""A Gaussian distribution, held in a form that one filter step can hand to the next."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Matrix, sandwich, symmetrize, with_infinities
from jaxkf.manifolds import Manifold
from jaxkf.manifolds.checks import check_manifold, check_points
from jaxkf.models.beliefs import Distribution, no_reading
from jaxkf.models.fields import broadcast_batches, check_diffuse, check_fields
from jaxkf.support.inputs import as_array, common_precision, on_device


class Factors(NamedTuple):
    """`x = mean + basis z + diffuse d`, where `Cov(z) = weights` and `d` is wholly unknown.

    After a reading whose noise is correlated with the next disturbance `w`, the other fields say
    what is known of that: `w = noise_mean + coupling z + rest`, `Cov(rest) = Q - explained`.
    """

    basis: Float[Array, "*batch n n"]
    weights: Float[Array, "*batch n n"]
    diffuse: Float[Array, "*batch n n"]
    noise_mean: Float[Array, "*batch n"]
    coupling: Float[Array, "*batch n n"]
    explained: Float[Array, "*batch n n"]
    regression: Float[Array, "*batch rows n"]
    """What `filters.saved` packs while the readings leave `d` poorly determined, or else zeros."""
    remainder: Float[Array, "*batch n"]
    """What round-off has taken from the mean."""
    reading: Float[Array, "*batch slots"]
    """See `Distribution`."""

    @classmethod
    def plain(cls, basis: Array, weights: Array, diffuse: Array) -> "Factors":
        """With nothing known of the noise, and no reading."""
        *batch, size = weights.shape[:-1]
        zero = jnp.zeros_like(weights)
        return cls(
            basis=basis,
            weights=weights,
            diffuse=diffuse,
            noise_mean=zero[..., 0],
            coupling=zero,
            explained=zero,
            regression=jnp.zeros((*batch, 9 * size + 9, size), zero.dtype),
            remainder=zero[..., 0],
            reading=no_reading(zero[..., 0]),
        )


class Gaussian(Distribution):
    """A normal distribution with `mean` `(..., n)` and `cov` `(..., n, n)`.

    A scalar `cov` is a multiple of the identity. Without `cov`, every entry is diffuse: completely
    unknown, as if its variance were infinite. `diffuse`, with one boolean for each entry, makes
    only some of them so. The covariance is stored in factored form, so `predict` and `update` lose
    no precision between steps. With a `manifold`, `mean` is a point and `cov` that of its error.

    The result of `update` also has the `innovation`, `nis`, `log_likelihood` and `weight` of its
    measurement. In any other `Gaussian`, the innovation is empty and the other three are zero.
    """

    mean: Float[Array, "*batch n"]
    _factors: Factors

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        diffuse: bool | Sequence[bool] | None = None,
        manifold: Manifold | None = None,
    ) -> None:
        shapes = as_array("mean", mean).shape, () if cov is None else as_array("cov", cov).shape
        size = errors = (shapes[0] or shapes[1] or (1,))[-1]
        if manifold is not None:
            check_manifold("manifold", manifold)
            size = manifold.size
            errors = manifold.dim
        source = "mean" if manifold is None else "the manifold's error"
        try:
            m0: Any = check_fields({"m0": mean}, {"n": (size, "the manifold")})["m0"]
            P0: Any = check_fields({"P0": 0 if cov is None else cov}, {"n": (errors, source)})["P0"]
        except ValueError as error:
            message = str(error).replace("m0", "mean").replace("P0", "cov")
            is_smaller = manifold is None and len(shapes[1]) > 1 and shapes[1][-1] < size
            raise ValueError(message + " For a point, pass manifold=." * is_smaller) from None
        if manifold is not None:
            check_points("mean", manifold, m0)
        mask = check_diffuse(diffuse, errors, cov is not None, "cov")
        batch = broadcast_batches({"mean": m0.shape[:-1], "cov": P0.shape[:-2]})
        dtype = common_precision(mean, cov)
        self.mean, self._factors = _unfactored(m0, on_device(P0, dtype), mask, batch)

    @classmethod
    def _from_factors(cls, mean: Float[Array, "*batch n"], factors: Factors) -> Self:
        belief = object.__new__(cls)
        object.__setattr__(belief, "mean", mean)
        object.__setattr__(belief, "_factors", factors)
        return belief

    def _stacks(self) -> "Gaussian":
        vectors = ("noise_mean", "remainder", "reading")
        cores = (1 if name in vectors else 2 for name in Factors._fields)
        factors = Factors._make(map(Stack, self._factors, cores))
        return Gaussian._from_factors(Stack(self.mean, 1), factors)  # type: ignore[arg-type]

    @property
    def _reading(self) -> Float[Array, "*batch slots"]:
        return self._factors.reading

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance. Entries that are still diffuse are infinite."""
        return _covariance(self._factors)


@jax.jit(static_argnums=(2, 3))
def _unfactored(
    mean: Array, cov: Array, diffuse: tuple[bool, ...], batch: tuple[int, ...]
) -> tuple[Array, Factors]:
    size = len(diffuse)

    def spread(matrix: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(matrix, cov.dtype), (*batch, size, size))

    factors = Factors.plain(spread(np.eye(size)), spread(cov), spread(np.diag(diffuse)))
    mean = jnp.broadcast_to(jnp.asarray(mean, cov.dtype), (*batch, mean.shape[-1]))
    return mean, factors._replace(remainder=jnp.zeros_like(mean), reading=no_reading(mean))


@jax.jit
def _covariance(factors: Factors) -> Array:
    @functools.partial(jnp.vectorize, signature="(n,n),(n,n),(n,n)->(n,n)")
    def member(basis: Matrix, weights: Matrix, diffuse: Matrix) -> Matrix:
        return with_infinities(sandwich(basis, symmetrize(weights)), diffuse, diffuse)

    return member(factors.basis, factors.weights, factors.diffuse)
