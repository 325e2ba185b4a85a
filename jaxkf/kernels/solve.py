"""General linear systems, many small ones at once."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.kernels.algebra import UNROLL_LIMIT, Matrix, diagonal, total

_ELEMENTWISE_LIMIT = 2 * UNROLL_LIMIT


def solve(a: Matrix, b: Matrix) -> Matrix:
    """The solution of `a x = b` in every lane, with row pivoting. Not finite if `a` is singular.

    Small systems use Gauss-Jordan elimination in elementwise operations, and call no library.
    """
    size = len(a)
    if size <= 1:
        return b / a if size else b
    lanes = jnp.broadcast_shapes(a.shape[2:], b.shape[2:])
    a, b = (jnp.broadcast_to(x, (*x.shape[:2], *lanes)) for x in (a, b))
    if size > _ELEMENTWISE_LIMIT:
        a, b = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (a, b))
        return jnp.moveaxis(jnp.linalg.solve(a, b), (-2, -1), (0, 1))
    reduced, _ = lax.scan(_eliminate, jnp.concatenate([a, b], axis=1), jnp.arange(size))
    return reduced[:, size:]


def solve_symmetric(a: Matrix, b: Matrix) -> Matrix:
    """`solve` for a symmetric `a`, with pivots that do not depend on the units of its variables."""
    if len(a) <= 1:
        return solve(a, b)
    size = lax.stop_gradient(jnp.abs(diagonal(a)))
    scale = lax.rsqrt(jnp.where(size > 0, size, 1))
    return solve(scale * a, scale * b)


def _eliminate(rows: Matrix, k: Array) -> tuple[Matrix, None]:
    """Bring the best pivot of column `k` into row `k`, and clear the rest of that column."""
    index = jnp.arange(len(rows)).reshape(-1, *(1 for _ in rows.shape[1:]))
    column = _take(rows, k, axis=1)
    chosen = index == _largest(jnp.where(index >= k, jnp.abs(lax.stop_gradient(column)), -1))
    pivot_row = total(jnp.where(chosen, rows, 0))[None]
    pivot_row = lax.optimization_barrier(pivot_row / total(jnp.where(chosen, column, 0))[None])
    swapped = jnp.where(chosen, _take(rows, k, axis=0), rows)
    factors = jnp.where(chosen, _take(column, k, axis=0), column)
    return jnp.where(index == k, pivot_row, swapped - factors * pivot_row), None


def _take(matrix: Matrix, k: Array, axis: int) -> Matrix:
    return lax.dynamic_slice_in_dim(matrix, k, 1, axis, allow_negative_indices=False)


def _largest(column: Matrix) -> Array:
    """`argmax` over the rows, as selections that vectorize across lanes."""
    best, where = column[:1], jnp.zeros(column[:1].shape, int)
    for row in range(1, len(column)):
        entry = column[row : row + 1]
        best, where = lax.max(best, entry), jnp.where(entry > best, row, where)
    return lax.optimization_barrier(where)
