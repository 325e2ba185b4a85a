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
    block_diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    exact_product,
    flush,
    mirror,
    outer,
    over_rows,
    rank_tolerance,
    row,
    safe_sqrt,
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

    def times(self, factor: Array) -> "Sources":
        slack = None if self.slack is None else tangent_only(factor * self.matrix)
        return Sources(lax.stop_gradient(factor) * self.weights, slack)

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
        return Sources(weights, block_diagonal(self.slack, other.slack))


class Orthogonal(NamedTuple):
    """`rows = coefficients pivots + rest`, where the pivots are uncorrelated with all else."""

    coefficients: Matrix
    pivots: Matrix
    variances: Vector
    rest: Matrix
    is_diffuse: Mask | None
    """Of each pivot. Then its entry of `variances` is the factor of an infinite one."""
    diffuse: Matrix | None
    """The loadings of the rest on the diffuse sources."""


def orthogonalize(
    rows: Matrix,
    sources: Sources,
    count: int,
    used: Mask | None = None,
    diffuse: Matrix | None = None,
) -> Orthogonal:
    """Condition all rows on each of the first `count` in turn, skipping those not `used`.

    A loading that cancels to round-off becomes exactly zero, so that ranks come out right. The
    rows may also have loadings on `diffuse` sources, whose variance is infinite.
    """

    def condition(carry: tuple, k: Array) -> tuple[tuple, tuple]:
        (rest, size, diffuse), is_diffuse = carry, None

        def own(rows: Matrix) -> Vector:
            return row(rows, k) if used is None else jnp.where(row(used, k), row(rows, k), 0)

        pivot = own(rest)
        cross = matmul(rest, sources.weigh(pivot))
        if diffuse is not None:
            infinite = matmul(diffuse, own(diffuse))
            is_diffuse = row(infinite, k) > 0
            cross, diffuse = jnp.where(is_diffuse, infinite, cross), _without(diffuse, own(diffuse))
        variance = row(cross, k)
        coefficients = divide(cross, variance)
        change = outer(coefficients, pivot)
        size = lax.max(size, lax.abs(lax.stop_gradient(change)))
        rest = flush(rest - change, 8 * epsilon(rows) * size)
        return (rest, size, diffuse), (coefficients, pivot, variance, is_diffuse)

    start = rows, lax.abs(lax.stop_gradient(rows)), diffuse
    (rest, _, diffuse), (columns, pivots, variances, flags) = over_rows(condition, start, count)
    return Orthogonal(columns.T, pivots, variances, rest, flags, diffuse)


def purified(rest: Matrix, sources: Sources, found: Orthogonal) -> Matrix:
    """Condition on the pivots once more. Round-off on a vague source can outweigh all the rest."""
    shares = scale_rows(divide(1.0, found.variances), matmul(found.pivots, sources.weigh(rest.T)))
    return rest - matmul(shares.T, found.pivots)


def _without(rows: Matrix, direction: Vector) -> Matrix:
    """Remove from the diffuse sources the one combination that has just been observed.

    A reflection turns that combination into a single source, whose column is then cleared. The
    rank falls by exactly one, and small loadings keep their relative accuracy.
    """
    length, margin = safe_sqrt(jnp.sum(direction * direction)), rank_tolerance(rows)
    chosen = (jnp.arange(len(direction)) == jnp.argmax(jnp.abs(direction))) & (length > 0)
    normal = direction + jnp.where(chosen, jnp.where(direction < 0, -length, length), 0)
    change = outer(
        exact_product(rows, normal, margin), divide(2 * normal, jnp.sum(normal * normal))
    )
    return jnp.where(
        chosen[None], 0, flush(rows - change, margin * jnp.abs(lax.stop_gradient(rows)))
    )
