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
from jaxkf.models.fields import broadcast_batches, check_diffuse, check_fields
from jaxkf.support.inputs import as_array
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

_FIGURES = 5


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
    shed: Float[Array, "*batch n"]
    """What round-off has taken from the mean."""
    reading: Float[Array, "*batch slots"]
    """After an update: the NIS, the log-likelihood, the number of readings, their weight,
    whether they were rejected, and the innovation.

    Its size depends on `n` alone, so that every belief can take another's place in a `lax.scan`.
    """

    @classmethod
    def plain(cls, basis: Array, weights: Array, diffuse: Array) -> "Factors":
        """With nothing known of the noise, and no reading."""
        (*batch, size), zero = weights.shape[:-1], jnp.zeros_like(weights)
        head = jnp.zeros((*batch, 9 * size + 9, size), zero.dtype)
        reading = jnp.zeros((*batch, _FIGURES + max(2 * size, 16)), zero.dtype)
        return cls(basis, weights, diffuse, zero[..., 0], zero, zero, head, zero[..., 0], reading)

    def after(
        self, innovation: Array, nis: Array, log_likelihood: Array, weight: Any, is_rejected: Any
    ) -> "Factors":
        """For one member."""
        figures = jnp.hstack(
            [nis, log_likelihood, jnp.full_like(nis, len(innovation)), weight, is_rejected]
        )
        row = jnp.concatenate([figures, innovation, jnp.zeros_like(self.reading)])
        return self._replace(reading=row[: len(self.reading)])


class Gaussian(Result):
    """A normal distribution with `mean` `(..., n)` and `cov` `(..., n, n)`.

    A scalar `cov` is a multiple of the identity. Without `cov`, every entry is diffuse: completely
    unknown, as if its variance were infinite. `diffuse`, with one boolean for each entry, makes
    only some of them so. The covariance is stored in factored form, so `predict` and `update` lose
    no precision between steps.

    The result of `update` also has the `innovation`, `nis`, `log_likelihood` and `weight` of its
    measurement. In any other `Gaussian`, the innovation is empty and the other three are zero.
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
    def _from_factors(
        cls, mean: Float[Array, "*batch n"], factors: Factors, innovation: Array | None = None
    ) -> Self:
        belief = object.__new__(cls)
        object.__setattr__(belief, "mean", mean)
        object.__setattr__(belief, "_factors", factors)
        if innovation is not None:
            object.__setattr__(belief, "_innovation", innovation)
        return belief

    def _stacks(self) -> tuple[Stack, Factors]:
        cores = (1 if name in ("noise_mean", "shed", "reading") else 2 for name in Factors._fields)
        return Stack(self.mean, 1), Factors._make(map(Stack, self._factors, cores))

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance. Entries that are still diffuse are infinite."""
        return _covariance(self._factors)

    @property
    def innovation(self) -> Float[Array, "*batch m"]:
        """The measurement minus its prediction, and NaN where it was missing.

        Under `jit`, `vmap` or `scan`, read it inside the function that calls `update`.
        """
        if "_innovation" in vars(self):
            return vars(self)["_innovation"]
        row = self._factors.reading
        if is_concrete(row) and (end := _FIGURES + int(row[..., 2].max())) <= row.shape[-1]:
            return row[..., _FIGURES:end]
        raise ValueError(
            "This belief has left the jit, vmap or scan that made it, and its innovation has not "
            "come along. Read it there, from the result of update, and return it too."
        )

    @property
    def nis(self) -> Float[Array, "*batch"]:
        """The normalized innovation squared, `v' F^-1 v`.

        It leaves out entries that are missing, or whose prediction has infinite or zero variance.
        """
        return self._factors.reading[..., 0]

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """`log p(y[t] | y[0..t-1])`. These terms add up to the log-likelihood of `filter`."""
        return self._factors.reading[..., 1]

    @property
    def weight(self) -> Float[Array, "*batch"]:
        """The weight that `outliers=` gave the measurement. It is 1 without that option."""
        return self._factors.reading[..., 3]

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean}, cov={self.cov})"


@jax.jit(static_argnums=(2, 3))
def _unfactored(
    mean: Array, cov: Array, diffuse: tuple[bool, ...], batch: tuple[int, ...]
) -> tuple[Array, Factors]:
    size = len(diffuse)

    def spread(matrix: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(matrix, cov.dtype), (*batch, size, size))

    factors = Factors.plain(spread(np.eye(size)), spread(cov), spread(np.diag(diffuse)))
    return jnp.broadcast_to(jnp.asarray(mean, cov.dtype), (*batch, size)), factors


@jax.jit
def _covariance(factors: Factors) -> Array:
    @functools.partial(jnp.vectorize, signature="(n,n),(n,n),(n,n)->(n,n)")
    def member(basis: Matrix, weights: Matrix, diffuse: Matrix) -> Matrix:
        return with_infinities(sandwich(basis, symmetrize(weights)), diffuse, diffuse)

    return member(factors.basis, factors.weights, factors.diffuse)
