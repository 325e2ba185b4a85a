"""What a filter claims about its errors, and the squared errors in those terms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxkf.filters import passes
from jaxkf.filters.assembly import assembled
from jaxkf.filters.base import Filter, Keep, Pass, Row
from jaxkf.filters.kalman import KALMAN
from jaxkf.linalg.ldl import ldl, squared_length
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    divide,
    epsilon,
    keeps_digits,
    magnitude,
    sandwich,
)
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.linear import LinearSystem


class Claim(NamedTuple):
    """A covariance, by which the entries of `whitener error` are uncorrelated."""

    cov: Matrix
    whitener: Matrix
    precisions: Vector
    """Zero where the variance is infinite, or is zero up to round-off."""
    slack: Vector
    """How large an entry of zero variance may be. It is infinite for the other entries."""

    def nees(self, error: Vector, size: Vector) -> Scalar:
        """`error' cov^+ error`, or infinity for an error that `cov` rules out.

        `size` is that of the numbers which `error` is the difference of.
        """
        whitened = matmul(self.whitener, error)
        margin = self.slack + epsilon(error) ** 0.5 * matmul(jnp.abs(self.whitener), size)
        squares = jnp.sum(whitened * self.precisions * whitened)
        return jnp.where(jnp.any(jnp.abs(whitened) > margin), jnp.inf, squares)


def claim_of(filter: Filter, row: Row, states: tuple[int, ...]) -> Claim:
    """About these states after an update. Only what is neither exact nor diffuse is whitened.

    A variance counts as zero if it is near its own round-off, or that of the update.
    """
    cov, free = filter._finite_cov(row.posterior)
    cov = block(cov, states)
    scale = scale_of(cov, taken(diagonal(filter.moments(row.prior)[1]), states))
    known = None
    if free is not None:
        unknown = ldl(block(matmul(free, free.T), states))
        known = jnp.where(unknown.weights[:, None] == 0, unknown.inverse, 0)
        cov = sandwich(known, cov)
        scale = magnitude(known, scale)
    claim = whitened(cov, scale)
    return claim._replace(
        cov=block(filter.moments(row.posterior)[1], states),
        whitener=claim.whitener if known is None else matmul(claim.whitener, known),
    )


def whitened(cov: Matrix, scale: Vector) -> Claim:
    """`scale` is the size of the terms that each variance is made of."""
    eps = epsilon(cov)
    # A variance just above round-off has no correct digit, and would make its square random.
    scale = lax.stop_gradient(scale) * eps**-0.2
    _, weights, whitener, *_ = ldl(cov, scale)
    slack = 20 * jnp.sqrt(len(cov) * eps * lax.stop_gradient(magnitude(whitener, scale)))
    return Claim(
        cov=cov,
        whitener=whitener,
        precisions=divide(1.0, weights),
        slack=jnp.where(weights == 0, slack, jnp.inf),
    )


def scale_of(cov: Matrix, earlier: Vector) -> Vector:
    """Given the `earlier` variances, from before the update."""
    return diagonal(cov) + epsilon(cov) ** 0.5 * jnp.where(jnp.isinf(earlier), 0, earlier)


def regular_nees(
    cov: Matrix, states: tuple[int, ...], error: Vector
) -> tuple[Matrix, Scalar, Flag]:
    """The covariance of these states, the NEES, and whether that is far enough from singular."""
    cov = block(cov, states)
    nees, pivots = squared_length(cov, error)
    return cov, nees, jnp.all(keeps_digits(pivots, diagonal(cov)) & (pivots > 0))


def without_readings(system: LinearSystem, keep: Keep) -> Pass:
    """The Kalman filter's covariances and gains depend only on which readings arrive."""
    blank = dict.fromkeys(("B", "D", "u", "state_offset", "obs_offset", "loadings"))
    system = system.replace(m0=jnp.zeros_like(system.m0), **blank)
    return passes.forward(assembled(KALMAN, system), system, keep)


def degrees_of_freedom(precisions: Vector) -> Scalar:
    return jnp.sum((precisions > 0).astype(precisions.dtype), axis=-1)


def taken(rows: Array, numbers: tuple[int, ...]) -> Array:
    is_all = np.array_equal(numbers, np.arange(len(rows)))
    return rows if is_all else jnp.stack([rows[k] for k in numbers])


def placed(truth: Vector, others: Vector, pairs: tuple[tuple[int, int], ...]) -> Vector:
    """The truth as a state of the filter, with `others` for what it lacks."""
    sources = {own: true for true, own in pairs}
    return jnp.stack([truth[sources[k]] if k in sources else a for k, a in enumerate(others)])


def block(matrix: Matrix, states: tuple[int, ...]) -> Matrix:
    return taken(taken(matrix, states).T, states).T
