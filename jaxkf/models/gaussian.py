"""A Gaussian distribution, held in a form that one filter step can hand to the next."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.kernels.spread import with_infinities
from jaxkf.models.fields import broadcast_batches, check_diffuse, check_fields
from jaxkf.support.inputs import as_array
from jaxkf.support.reporting import Result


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
    head: Float[Array, "*batch rows n"]
    """What `filters.live` keeps while its readings leave `d` poorly determined, or else zeros."""


def head_shape(size: int) -> tuple[int, int]:
    return 9 * size + 9, size


class Gaussian(Result):
    """A normal distribution with `mean` `(..., n)` and `cov` `(..., n, n)`.

    A scalar `cov` is a multiple of the identity. Without `cov` every entry is exactly diffuse;
    `diffuse` marks single ones. The covariance is held as factors, so `predict` and `update` lose
    no accuracy between steps.
    """

    mean: Float[Array, "*batch n"]
    _factors: Factors

    def __init__(
        self, mean: Any, cov: Any = None, *, diffuse: bool | Sequence[bool] | None = None
    ) -> None:
        shapes = as_array("mean", mean).shape, () if cov is None else as_array("cov", cov).shape
        size = (shapes[0] or shapes[1] or (1,))[-1]
        try:
            given = {"A": np.eye(size, dtype=int), "m0": mean, "P0": 0 if cov is None else cov}
            fields: dict[str, Any] = check_fields(given)
        except ValueError as error:
            message = str(error).replace("m0", "mean").replace("P0", "cov")
            raise ValueError(message.replace("since A", "since mean")) from None
        mask = check_diffuse(diffuse, size, cov is not None, "cov")
        batch = broadcast_batches({"mean": fields["m0"].shape[:-1], "cov": fields["P0"].shape[:-2]})
        self.mean, self._factors = _unfactored(fields["m0"], fields["P0"], mask, batch)

    @classmethod
    def _from_factors(cls, mean: Float[Array, "*batch n"], factors: Factors) -> Self:
        belief = object.__new__(cls)
        object.__setattr__(belief, "mean", mean)
        object.__setattr__(belief, "_factors", factors)
        return belief

    def _stacks(self) -> tuple[Stack, Factors]:
        cores = (1 if name == "noise_mean" else 2 for name in Factors._fields)
        return Stack(self.mean, 1), Factors._make(map(Stack, self._factors, cores))

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance. Entries that are still diffuse are infinite."""
        return _covariance(self._factors)

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean}, cov={self.cov})"


@jax.jit(static_argnums=(2, 3))
def _unfactored(
    mean: Array, cov: Array, diffuse: tuple[bool, ...], batch: tuple[int, ...]
) -> tuple[Array, Factors]:
    size = len(diffuse)
    zero = jnp.zeros((*batch, size, size), cov.dtype)

    def spread(matrix: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(matrix, cov.dtype), zero.shape)

    factors = Factors(
        spread(np.eye(size)),
        spread(cov),
        spread(np.diag(diffuse)),
        zero[..., 0],
        zero,
        zero,
        jnp.zeros((*batch, *head_shape(size)), cov.dtype),
    )
    return jnp.broadcast_to(jnp.asarray(mean, cov.dtype), (*batch, size)), factors


@jax.jit
def _covariance(factors: Factors) -> Array:
    basis, weights = factors.basis, factors.weights
    cov = jnp.einsum(
        "...ik,...kl,...jl->...ij", basis, weights, basis, precision=lax.Precision.HIGHEST
    )
    cov, diffuse = (
        jnp.moveaxis(a, (-2, -1), (0, 1)) for a in ((cov + cov.mT) / 2, factors.diffuse)
    )
    return jnp.moveaxis(with_infinities(cov, diffuse), (0, 1), (-2, -1))
