"""Square systems of equations. Only large ones call a solver library."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import Matrix, Scalar, diagonal, outer, over_rows, row, scale_rows

_MOST_ELIMINATED = 48


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """`matrix^-1 right`, by Gauss-Jordan elimination with partial pivoting.

    It is not finite if the matrix is singular.
    """
    if len(matrix) <= 1:
        return right / matrix if len(matrix) else right
    if len(matrix) > _MOST_ELIMINATED:
        return jnp.linalg.solve(matrix, right)
    return solve_with_log_determinant(matrix, right)[0]


def solve_with_log_determinant(matrix: Matrix, right: Matrix) -> tuple[Matrix, Scalar]:
    """The elimination itself, and the logarithm of the determinant's size."""
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(rows: Matrix, k: Array) -> tuple[Matrix, Scalar]:
        best = lax.argmax(jnp.where(index >= k, lax.abs(row(rows.T, k)), -1), 0, jnp.int32)
        pivot = row(rows, best)
        pivot = pivot / (size := row(pivot, k))
        rows = jnp.where((index == best)[:, None], row(rows, k)[None], rows)
        rows = rows - outer(row(rows.T, k), pivot)
        return jnp.where((index == k)[:, None], pivot[None], rows), size

    rows, sizes = over_rows(eliminate, jnp.hstack([matrix, right]), len(matrix))
    return rows[:, len(matrix) :], jnp.sum(jnp.log(lax.abs(sizes)))


def solve_symmetric(matrix: Matrix, right: Matrix) -> Matrix:
    """`solve`, with pivots that do not depend on the units of the variables."""
    if len(matrix) <= 1:
        return solve(matrix, right)
    size = lax.stop_gradient(jnp.abs(diagonal(matrix)))
    scale = lax.rsqrt(jnp.where(size > 0, size, 1))
    return solve(scale_rows(scale, matrix), scale_rows(scale, right))
