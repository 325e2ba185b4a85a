"""Gaussian elimination on symmetric matrices, singular ones included."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    gram,
    grid,
    identity,
    outer,
    over_rows,
    row,
    safe_sqrt,
    scale_rows,
    tangent_only,
)


class Whitening(NamedTuple):
    """`whitener cov whitener' = diag(variances)`, on the variables that were used."""

    whitener: Matrix
    variances: Vector
    precisions: Vector
    """The inverse variances, and zero for the variables that were not used."""


class LDL(NamedTuple):
    """`matrix = basis diag(weights) basis'`, where `basis` is a permuted unit triangle."""

    basis: Matrix
    weights: Vector
    inverse: Matrix
    rest: Matrix
    """What the factors leave out."""
    scale: Vector

    @property
    def semidefinite(self) -> Flag:
        """Whether that is only round-off."""
        deviations = jnp.sqrt(self.scale)
        bound = 4 * epsilon(self.rest) ** 0.5 * outer(deviations, deviations)
        return jnp.all(jnp.abs(self.rest) <= bound)

    @property
    def root(self) -> Matrix:
        """A matrix that gives the factored one when multiplied by its own transpose."""
        return scale_rows(safe_sqrt(self.weights), self.basis.T).T


class Root(NamedTuple):
    """A lower triangular factor and its inverse. A direction without variance is zero in both."""

    factor: Matrix
    inverse: Matrix


def cholesky(cov: Matrix) -> Root:
    """Of a semidefinite matrix. With pivoting it would not be continuous."""
    floor = 4 * len(cov) * epsilon(cov) * lax.abs(lax.stop_gradient(diagonal(cov)))
    whitener, variances, precisions = whiten(cov, floor)
    scale = safe_sqrt(precisions)
    return Root(
        scale_rows(variances * scale, invert_unit_lower(whitener).T).T, scale_rows(scale, whitener)
    )


def whiten(cov: Matrix, floor: Vector) -> Whitening:
    """Eliminate in order, leaving out each variable whose variance is at most its `floor`."""
    rows, cols = grid(len(cov))

    def eliminate(carry: tuple[Matrix, Matrix], k: Array) -> tuple[tuple, tuple]:
        rest, whitener = carry
        column = row(rest, k)
        variance = row(column, k)
        unused = variance <= row(floor, k)
        precision = jnp.where(unused, 0, 1 / jnp.where(unused, 1, variance))
        share, below = column * precision, rows > k
        rest = lax.select(below, rest - outer(share, column), rest)
        whitener = lax.select(
            below & (cols <= k), whitener - outer(share, row(whitener, k)), whitener
        )
        return (rest, whitener), (variance, precision)

    (_, whitener), found = over_rows(eliminate, (cov, identity(len(cov), cov)), len(cov))
    return Whitening(whitener, *found)


def squared_length(cov: Matrix, vector: Vector) -> tuple[Scalar, Vector]:
    """`vector' cov^-1 vector` for a small matrix that is positive definite, and the pivots."""
    pivots = []
    total = jnp.zeros((), vector.dtype)
    for _ in range(len(cov)):
        pivots.append(cov[0, 0])
        column = cov[1:, 0]
        precision = 1 / pivots[-1]
        total += vector[0] * precision * vector[0]
        vector = vector[1:] - column * precision * vector[0]
        cov = cov[1:, 1:] - outer(column * precision, column)
    return total, jnp.stack(pivots)


def ldl(matrix: Matrix, scale: Vector | None = None) -> LDL:
    """Factor a semidefinite matrix, pivoting on the largest share of a variance that is left.

    A pivot that is round-off relative to its entry of `scale` (by default the diagonal) becomes
    exactly zero, so the rank does not depend on units.
    """
    size, index = len(matrix), lax.iota(jnp.int32, len(matrix))
    scale = lax.stop_gradient(lax.abs(diagonal(matrix)) if scale is None else scale)

    def eliminate(carry: tuple[Matrix, Matrix, Array], _: Array) -> tuple[tuple, tuple]:
        rest, rows, free = carry
        left = lax.stop_gradient(diagonal(rest))
        # XLA's division on a GPU may miss one, and must not break the tie that decides all draws.
        share = jnp.where((left == scale) & (scale > 0), 1, divide(left, scale))
        share = jnp.where(free, jnp.where(share > 0, share, 0), -1)
        k = lax.argmax(share, 0, jnp.int32)
        column, used = row(rest, k), row(rows, k)
        pivot = jnp.where(row(share, k) > 4 * size * epsilon(matrix), row(column, k), 0)
        column = jnp.where(index == k, 1, jnp.where(free, divide(column, pivot), 0))
        carry = (
            rest - outer(column * pivot, column),
            rows - outer(column, used),
            free & (index != k),
        )
        return carry, (column, pivot, used)

    start = matrix, identity(size, matrix), jnp.ones(size, bool)
    (rest, _, _), (columns, weights, inverse) = over_rows(eliminate, start, size)
    return LDL(columns.T, weights, inverse, rest, scale)


def cleaned(matrix: Matrix, scale: Vector | None = None) -> tuple[Matrix, Flag]:
    """The matrix without the round-off that makes it indefinite, and whether that was all."""
    factors = ldl(lax.stop_gradient(matrix), scale)
    return gram(factors.basis, factors.weights) + tangent_only(matrix), factors.semidefinite


def unit_lower(matrix: Matrix) -> Matrix:
    """The part below the diagonal, with ones on the diagonal."""
    return lax.select(lax.gt(*grid(len(matrix))), matrix, identity(len(matrix), matrix))


def invert_unit_lower(matrix: Matrix) -> Matrix:
    """The inverse of `unit_lower(matrix)`, by forward substitution."""
    rows, cols = grid(len(matrix))

    def substitute(inverse: Matrix, k: Array) -> tuple[Matrix, None]:
        changed = inverse - outer(row(matrix.T, k), row(inverse, k))
        return lax.select((rows > k) & (cols <= k), changed, inverse), None

    return over_rows(substitute, identity(len(matrix), matrix), len(matrix))[0]


@jax.jit
def is_semidefinite(matrix: Matrix) -> Flag:
    """Whether a symmetric matrix is positive semidefinite up to round-off, in any units.

    A vector stands for the diagonal matrix.
    """
    if matrix.ndim == 1:
        return jnp.all(matrix >= 0)
    matrix = lax.stop_gradient(matrix)
    variances = diagonal(matrix)
    margin = jnp.where(variances == 0, 1, epsilon(matrix) ** 0.5 * variances)

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, Flag]:
        column = row(rest, k)
        pivot = row(column, k)
        return rest - outer(column / pivot, column), pivot > 0

    positive = over_rows(eliminate, matrix + diagonal_matrix(margin), len(matrix))[1]
    return jnp.all(positive & ((variances > 0) | jnp.all(matrix == 0, axis=1)))
