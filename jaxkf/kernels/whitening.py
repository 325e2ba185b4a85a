"""Turn correlated variables into uncorrelated ones, in the order given."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.kernels.algebra import (
    Matrix,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    identity,
    transpose,
)
from jaxkf.kernels.loops import over_rows, row


class Whitening(NamedTuple):
    """`whitener cov whitener' = diag(variances)`, on the variables that were used."""

    whitener: Matrix
    variances: Matrix
    precisions: Matrix
    """The inverse variances, and zero for the variables that were not used."""
    shares: Matrix
    """The inverse of `whitener`, less the identity."""


def whiten(cov: Matrix, floor: Matrix) -> Whitening:
    """Gaussian elimination, leaving out each variable whose variance is at most its `floor`."""
    index = _row_numbers(cov)

    def step(carry: tuple[Matrix, Matrix], k: Array | int) -> tuple[tuple, tuple]:
        rest, whitener = carry
        column = transpose(row(rest, k))
        variance = row(column, k)
        unused = variance <= row(floor, k)
        precision = jnp.where(unused, 0, divide(jnp.ones_like(variance), variance))
        share = jnp.where(index > k, column * precision, 0)
        carry = rest - share * transpose(column), whitener - share * row(whitener, k)
        if len(cov) > 2:  # or XLA recomputes each earlier step for every entry of the next
            carry = lax.optimization_barrier(carry)
        return carry, (variance[0], precision[0], share[:, 0])

    (_, whitener), (variances, precisions, shares) = over_rows(
        step, (cov, identity(len(cov), cov)), len(cov)
    )
    return Whitening(whitener, variances, precisions, transpose(shares))


def unit_lower(matrix: Matrix) -> Matrix:
    """The part below the diagonal, with ones on the diagonal."""
    index = _row_numbers(matrix)
    return jnp.where(index > transpose(index), matrix, identity(len(matrix), matrix))


def invert_unit_lower(matrix: Matrix) -> Matrix:
    """The inverse of `unit_lower(matrix)`."""
    index, columns = _row_numbers(matrix), transpose(matrix)

    def step(inverse: Matrix, k: Array | int) -> tuple[Matrix, None]:
        share = jnp.where(index > k, transpose(row(columns, k)), 0)
        return inverse - share * row(inverse, k), None

    return over_rows(step, identity(len(matrix), matrix), len(matrix))[0]


def is_semidefinite(matrix: Matrix) -> Bool[Array, "*lanes"]:
    """Whether a symmetric matrix is positive semidefinite up to round-off, in any units."""
    matrix = lax.stop_gradient(matrix)
    variances = diagonal(matrix)
    margin = jnp.where(variances == 0, 1, epsilon(matrix) ** 0.5 * variances)

    def step(rest: Matrix, k: Array) -> tuple[Matrix, Matrix]:
        column = transpose(row(rest, k))
        pivot = row(column, k)
        return rest - column / pivot * transpose(column), pivot[0]

    _, pivots = lax.scan(step, matrix + diagonal_matrix(margin), jnp.arange(len(matrix)))
    return jnp.all((pivots > 0) & ((variances > 0) | (matrix == 0)), axis=(0, 1))


def are_semidefinite(matrices: list[Matrix]) -> Bool[Array, "*lanes"]:
    """Whether all are. Padded to one size they share one check, which compiles faster."""
    size = max(map(len, matrices))
    padded = (jnp.pad(m, [(0, size - len(m))] * 2 + [(0, 0)] * (m.ndim - 2)) for m in matrices)
    return jnp.all(is_semidefinite(jnp.stack(list(padded), axis=2)), axis=0)


def _row_numbers(matrix: Matrix) -> Array:
    return jnp.arange(len(matrix)).reshape(-1, *(1 for _ in matrix.shape[1:]))
