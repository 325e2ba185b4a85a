"""The modified weighted Gram-Schmidt process (Thornton and Bierman).

Each row holds the loadings of a random variable on uncorrelated sources. Orthogonalizing rows never
subtracts one variance from another, which is what makes it accurate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import (
    Columns,
    Mask,
    Matrix,
    Vector,
    diagonal_matrix,
    divide,
    epsilon,
    flush,
    mirror,
    outer,
    over_rows,
    row,
    scale_rows,
    tangent_only,
)
from jaxkf.linalg.products import matmul


class Sources(NamedTuple):
    """The covariance of the sources, `diag(weights) + slack`.

    `slack` is zero and exists only for its derivatives. Where a weight is zero, a perturbation can
    correlate sources in a way that no derivative of triangular factors can express.
    """

    weights: Vector
    slack: Matrix | None = None

    @classmethod
    def of(cls, variances: Vector, differentiable: bool) -> "Sources":
        slack = tangent_only(diagonal_matrix(variances)) if differentiable else None
        return cls(lax.stop_gradient(variances), slack)

    @property
    def matrix(self) -> Matrix:
        plain = diagonal_matrix(self.weights)
        return plain if self.slack is None else plain + self.slack

    def weigh(self, columns: Columns) -> Columns:
        weighted = scale_rows(self.weights, columns)
        return weighted if self.slack is None else weighted + matmul(self.slack, columns)

    def covariance(self, rows: Matrix) -> Matrix:
        return mirror(matmul(rows, self.weigh(rows.T)))

    def beside(self, other: "Sources") -> "Sources":
        """Two independent sets of sources as one."""
        weights = jnp.concatenate([self.weights, other.weights])
        if self.slack is None or other.slack is None:
            return Sources(weights)
        own, added = len(self.weights), len(other.weights)
        return Sources(weights, jnp.pad(self.slack, (0, added)) + jnp.pad(other.slack, (own, 0)))


class Orthogonal(NamedTuple):
    """`rows = coefficients pivots + rest`, where the pivots are uncorrelated with all else."""

    coefficients: Matrix
    pivots: Matrix
    variances: Vector
    rest: Matrix


def orthogonalize(
    rows: Matrix, sources: Sources, count: int, used: Mask | None = None
) -> Orthogonal:
    """Condition all rows on each of the first `count` in turn, skipping those not `used`.

    A loading that cancels to round-off becomes exactly zero, so that ranks come out right.
    """

    def condition(carry: tuple[Matrix, Matrix], k: Array) -> tuple[tuple, tuple]:
        rest, size = carry
        pivot = row(rest, k) if used is None else jnp.where(row(used, k), row(rest, k), 0)
        cross = matmul(rest, sources.weigh(pivot))
        variance = row(cross, k)
        coefficients = divide(cross, variance)
        change = outer(coefficients, pivot)
        size = lax.max(size, lax.abs(lax.stop_gradient(change)))
        return (flush(rest - change, 8 * epsilon(rows) * size), size), (
            coefficients,
            pivot,
            variance,
        )

    start = rows, lax.abs(lax.stop_gradient(rows))
    (rest, _), (columns, pivots, variances) = over_rows(condition, start, count)
    return Orthogonal(columns.T, pivots, variances, rest)
