"""Square systems of equations, with no call to a solver library."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import Matrix, outer, over_rows, row


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """`matrix^-1 right`, by Gauss-Jordan elimination with partial pivoting."""
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(rows: Matrix, k: Array) -> tuple[Matrix, None]:
        best = lax.argmax(jnp.where(index >= k, lax.abs(row(rows.T, k)), -1), 0, jnp.int32)
        pivot = row(rows, best)
        pivot = pivot / row(pivot, k)
        rows = jnp.where((index == best)[:, None], row(rows, k)[None], rows)
        rows = rows - outer(row(rows.T, k), pivot)
        return jnp.where((index == k)[:, None], pivot[None], rows), None

    return over_rows(eliminate, jnp.hstack([matrix, right]), len(matrix))[0][:, len(matrix) :]
