"""Random vectors as loadings on uncorrelated sources, and their weighted Gram-Schmidt process.

Working on loadings instead of covariances never subtracts one variance from another, which is
what makes it accurate. Some sources may be diffuse: their variance is infinite, and results are
the exact limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.kernels.algebra import (
    Matrix,
    diagonal_matrix,
    divide,
    epsilon,
    matmul,
    plus,
    safe_sqrt,
    symmetrize,
    tangent_only,
    total,
    transpose,
)
from jaxkf.kernels.loops import row


class Sources(NamedTuple):
    """The covariance of the finite sources, `diag(weights) + slack`.

    `slack` is zero and exists only for its derivatives. Where a weight is zero, a perturbation can
    correlate sources in a way that no derivative of triangular factors can express.
    """

    weights: Matrix
    slack: Matrix | None

    @property
    def matrix(self) -> Matrix:
        return plus(diagonal_matrix(self.weights), self.slack)

    def weigh(self, rows: Matrix) -> Matrix:
        """The covariance of the sources with `rows`, one column for each row."""
        columns = transpose(rows)
        weighted = self.weights * columns
        return weighted if self.slack is None else weighted + matmul(self.slack, columns)

    def covariance(self, rows: Matrix) -> Matrix:
        return symmetrize(matmul(rows, self.weigh(rows)))


class Rows(NamedTuple):
    """Loadings on the finite and on the diffuse sources, one row for each random variable."""

    finite: Matrix
    diffuse: Matrix | None

    def part(self, start: int, stop: int | None) -> "Rows":
        diffuse = None if self.diffuse is None else self.diffuse[start:stop]
        return Rows(self.finite[start:stop], diffuse)

    def covariance(self, sources: Sources) -> Matrix:
        return with_infinities(sources.covariance(self.finite), self.diffuse)


class Elimination(NamedTuple):
    """`rows = coefficients pivots + rest`, where the pivots are uncorrelated with all else."""

    coefficients: Matrix
    pivots: Matrix
    variances: Matrix
    """Of each pivot. For a diffuse one, the factor of its infinite variance."""
    is_diffuse: Array
    rest: Rows


def eliminate(rows: Rows, sources: Sources, count: int, used: Array | None = None) -> Elimination:
    """Condition all rows on each of the first `count` in turn, skipping those not `used`."""
    eps = epsilon(rows.finite)

    def step(carry: tuple[Rows, Matrix], xs: tuple[Array, Array | None]) -> tuple[tuple, tuple]:
        ((finite, diffuse), size), (k, use) = carry, xs
        pivot = _row(finite, k, use)
        cross = matmul(finite, sources.weigh(pivot))
        variance = _row(cross, k, None)
        is_diffuse = jnp.zeros(variance.shape, bool)
        if diffuse is not None:
            direction = _row(diffuse, k, use)
            infinite = matmul(diffuse, transpose(direction))
            is_diffuse = _row(infinite, k, None) > 0
            cross = jnp.where(is_diffuse, infinite, cross)
            variance = _row(cross, k, None)
            diffuse = _drop_direction(diffuse, direction)
        coefficient = divide(cross, variance)
        change = coefficient * pivot
        size = jnp.maximum(size, jnp.abs(lax.stop_gradient(change)))
        finite = _flush(finite - change, 8 * eps * size)
        out = (coefficient[:, 0], pivot[0], variance[0], is_diffuse[0])
        return (Rows(finite, diffuse), size), out

    start = (rows, jnp.abs(lax.stop_gradient(rows.finite)))
    xs = (jnp.arange(count), used)
    (rest, _), (columns, pivots, variances, is_diffuse) = lax.scan(step, start, xs)
    return Elimination(transpose(columns), pivots, variances, is_diffuse, rest)


def exact_product(a: Matrix, b: Matrix, *, diffuse: bool = False) -> Matrix:
    """`a b`, with the entries that cancel to round-off set to exactly zero.

    Round-off in the loading on a diffuse source would be multiplied by infinity, so there a wider
    margin allows for what has gathered over earlier steps.
    """
    tolerance = _diffuse_margin(a) if diffuse else 4 * epsilon(a)
    size = matmul(jnp.abs(lax.stop_gradient(a)), jnp.abs(lax.stop_gradient(b)))
    return _flush(matmul(a, b), tolerance * size)


def with_infinities(cov: Matrix, left: Matrix | None, right: Matrix | None = None) -> Matrix:
    """Add the infinite covariance of two sets of loadings on diffuse sources."""
    if left is None:
        return cov
    other = left if right is None else right
    infinite = lax.stop_gradient(exact_product(left, transpose(other), diffuse=True))
    return jnp.where(infinite > 0, jnp.inf, jnp.where(infinite < 0, -jnp.inf, cov))


def _diffuse_margin(a: Array) -> float:
    return epsilon(a) ** 0.7


def _row(matrix: Matrix, k: Array, use: Array | None) -> Matrix:
    return row(matrix, k) if use is None else jnp.where(use[None], row(matrix, k), 0)


def _flush(value: Array, bound: Array) -> Array:
    return jnp.where(jnp.abs(value) < bound, tangent_only(value), value)


def _drop_direction(rows: Matrix, direction: Matrix) -> Matrix:
    """Remove from the diffuse sources the one combination that has just been observed.

    A reflection turns that combination into a single source, whose column is then cleared. The
    rank falls by exactly one, and small loadings keep their relative accuracy.
    """
    column = transpose(direction)
    length = safe_sqrt(total(column * column))[None]
    index = jnp.arange(len(column)).reshape(-1, *(1 for _ in column.shape[1:]))
    chosen = (index == jnp.argmax(jnp.abs(column), axis=0, keepdims=True)) & (length > 0)
    normal = column + jnp.where(chosen, jnp.where(column < 0, -length, length), 0)
    scaled = divide(2 * normal, total(normal * normal)[None])
    change = exact_product(rows, normal, diffuse=True) * transpose(scaled)
    reflected = _flush(rows - change, _diffuse_margin(rows) * jnp.abs(lax.stop_gradient(rows)))
    return jnp.where(transpose(chosen), 0, reflected)
