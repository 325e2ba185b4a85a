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
    Scalar,
    Vector,
    block_diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    exact_product,
    flush,
    larger,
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
    sizes: Matrix
    """Of the terms that each loading of the rest was made of. Its round-off is relative to that."""
    terms: Vector
    """The variance that each pivot would have if no terms had cancelled in its loadings. Those
    that have cancelled to zero are taken to be exact, and do not count."""


def orthogonalize(
    rows: Matrix,
    sources: Sources,
    count: int,
    used: Mask | None = None,
    diffuse: Matrix | None = None,
    *,
    sizes: Matrix | None = None,
    rounding: float = 0.0,
) -> Orthogonal:
    """Condition all rows on each of the first `count` in turn, skipping those not `used`.

    A loading that cancels to round-off becomes exactly zero, so that ranks come out right. The
    rows may also have loadings on `diffuse` sources, whose variance is infinite.

    `sizes` are those of the terms that the rows were made of. If those terms came with a `rounding`
    error, a pivot that is nothing more than that becomes zero too.
    """
    sizes = lax.abs(lax.stop_gradient(rows)) if sizes is None else sizes

    def condition(carry: tuple, k: Array) -> tuple[tuple, tuple]:
        (rest, size, diffuse), is_diffuse = carry, None

        def own(rows: Matrix) -> Vector:
            return row(rows, k) if used is None else jnp.where(row(used, k), row(rows, k), 0)

        pivot = own(rest)
        parts = jnp.where(pivot == 0, 0, row(size, k))
        terms = jnp.sum(parts * parts * sources.weights)
        if rounding:
            is_noise = (lax.abs(pivot) <= 8 * rounding * parts) | (sources.weights == 0)
            pivot = jnp.where(jnp.all(is_noise), tangent_only(pivot), pivot)
        cross = matmul(rest, sources.weigh(pivot))
        if diffuse is not None:
            infinite = matmul(diffuse, own(diffuse))
            is_diffuse = row(infinite, k) > 0
            cross, diffuse = jnp.where(is_diffuse, infinite, cross), _without(diffuse, own(diffuse))
        variance = row(cross, k)
        coefficients = divide(cross, variance)
        change = outer(coefficients, pivot)
        size = larger(size, lax.abs(lax.stop_gradient(change)))
        rest = flush(rest - change, 8 * epsilon(rows) * size)
        if diffuse is None:
            rest, size = _mended(rest, size, pivot, sources.weights, variance)
        return (rest, size, diffuse), (coefficients, pivot, variance, is_diffuse, terms)

    (rest, size, diffuse), found = over_rows(condition, (rows, sizes, diffuse), count)
    columns, pivots, variances, flags, terms = found
    return Orthogonal(
        coefficients=columns.T,
        pivots=pivots,
        variances=variances,
        rest=rest,
        is_diffuse=flags,
        diffuse=diffuse,
        sizes=size,
        terms=terms,
    )


def _mended(
    rest: Matrix, sizes: Matrix, pivot: Vector, weights: Vector, variance: Scalar
) -> tuple[Matrix, Matrix]:
    """A pivot that is nearly all one source, as under a vague prior, cancels the loadings on that
    source to round-off. They follow from the others, since the rest is uncorrelated with the pivot.
    """
    plain, pivot, variance = lax.stop_gradient((rest, pivot, variance))
    weighted = weights * pivot
    dominates = weighted * pivot > 0.99 * variance
    others = jnp.where(dominates, 0, weighted) * divide(
        1.0, jnp.sum(jnp.where(dominates, weighted, 0))
    )
    size = matmul(jnp.where(plain == 0, 0, sizes), lax.abs(others))
    found = flush(-matmul(plain, others), 8 * epsilon(rest) * size)
    rest = jnp.where(dominates[None], found[:, None] + tangent_only(rest), rest)
    return rest, jnp.where(dominates[None], size[:, None], sizes)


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
