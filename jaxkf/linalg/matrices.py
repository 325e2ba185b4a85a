"""Small operations on matrices and vectors."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkf.linalg.products import matmul, symmetric_product

Matrix = Float[Array, "rows cols"]
Vector = Float[Array, " rows"]
Columns = Float[Array, "rows *cols"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Mask = Bool[Array, " rows"]

# A loop over rows is written out if it touches no more entries than this in all its turns.
_WRITTEN_ENTRIES = 128
_ROUNDING = contextvars.ContextVar("rounding", default=0.0)


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


@contextlib.contextmanager
def rounded_inputs(epsilon: float) -> Iterator[None]:
    """Around arithmetic that is more precise than its inputs. What is zero but for their rounding,
    such as the difference between two collinear regressors, must still count as zero."""
    token = _ROUNDING.set(epsilon)
    try:
        yield
    finally:
        _ROUNDING.reset(token)


def input_rounding() -> float:
    """The `epsilon` of `rounded_inputs`, or else zero."""
    return _ROUNDING.get()


def rank_tolerance(array: Array) -> float:
    """What is smaller than this share of its terms may be the round-off of many steps."""
    return max(epsilon(array) ** 0.7, 4 * input_rounding())


def grid(size: int) -> tuple[Int[Array, "size size"], Int[Array, "size size"]]:
    """The row and the column number of each entry."""
    rows, cols = (lax.broadcasted_iota(jnp.int32, (size, size), axis) for axis in (0, 1))
    return rows, cols


def identity(size: int, like: Array) -> Matrix:
    return lax.eq(*grid(size)).astype(like.dtype)


def diagonal(matrix: Matrix) -> Vector:
    return lax.slice(lax.reshape(matrix, (matrix.size,)), [0], [matrix.size], [len(matrix) + 1])


def diagonal_matrix(vector: Vector) -> Matrix:
    spread = lax.broadcast(vector, [len(vector)])
    return lax.select(lax.eq(*grid(len(vector))), spread, lax.full_like(spread, 0))


def block_diagonal(*blocks: Matrix) -> Matrix:
    """Of square blocks. JAX's own would import much of `jax.scipy`, which delays a first call."""
    size, starts = sum(map(len, blocks)), itertools.accumulate(map(len, blocks), initial=0)
    pairs = zip(blocks, starts, strict=False)
    return jnp.vstack([jnp.pad(a, [(0, 0), (k, size - k - len(a))]) for a, k in pairs])


def mirror(matrix: Matrix) -> Matrix:
    """The symmetric matrix with this lower triangle."""
    return lax.select(lax.ge(*grid(len(matrix))), matrix, matrix.T)


def symmetrize(matrix: Matrix) -> Matrix:
    return mirror((matrix + matrix.T) / 2)


def sandwich(outside: Matrix, inside: Matrix) -> Matrix:
    """`outside inside outside'`, exactly symmetric."""
    return symmetric_product(matmul(outside, inside), outside.T)


def scale_rows(factors: Vector, columns: Columns) -> Columns:
    """`diag(factors) columns`."""
    return lax.mul(lax.broadcast_in_dim(factors, columns.shape, [0]), columns)


def gram(left: Matrix, weights: Vector, right: Matrix | None = None) -> Matrix:
    """`left diag(weights) right'`. Without `right` it is `left` again, and exactly symmetric."""
    weighted = scale_rows(weights, (left if right is None else right).T)
    return symmetric_product(left, weighted) if right is None else matmul(left, weighted)


def outer(left: Vector, right: Vector) -> Matrix:
    return lax.mul(lax.expand_dims(left, [1]), lax.expand_dims(right, [0]))


def magnitude(matrix: Matrix, variances: Vector) -> Vector:
    """The variances of `matrix x` if the entries of `x` were uncorrelated, so nothing cancelled."""
    return matmul(lax.square(matrix), variances)


@jax.custom_jvp
def divide(top: Array | float, bottom: Array) -> Array:
    """The quotient, but zero where `bottom` is zero. Its derivative does not square a tiny one."""
    return jnp.where(bottom == 0, 0, top / bottom)


@divide.defjvp
def _change_in_quotient(point: tuple, changes: tuple) -> tuple[Array, Array]:
    quotient = divide(*point)
    return quotient, (changes[0] - quotient * changes[1]) * divide(1.0, point[1])


def safe_sqrt(array: Array) -> Array:
    """The root, with the value and the derivative zero at zero and below."""
    return jnp.where(array <= 0, 0, jnp.sqrt(jnp.where(array <= 0, 1, array)))


def larger(old: Array, new: Array) -> Array:
    """Of two sizes. Unlike `lax.max`, it need not look for NaN or for the sign of a zero."""
    return lax.select(old > new, old, new)


def tangent_only(array: Array) -> Array:
    """Zero, with the derivatives of `array`."""
    return array - lax.stop_gradient(array)


def flush(value: Array, bound: Array) -> Array:
    """Set to exactly zero what is smaller than its `bound`, but keep its derivatives."""
    return lax.select(lax.abs(value) < bound, tangent_only(value), value)


def exact_product(a: Matrix, b: Matrix, tolerance: float) -> Matrix:
    """`a b`, without the entries that cancel to less than `tolerance` times their terms."""
    size = matmul(lax.abs(lax.stop_gradient(a)), lax.abs(lax.stop_gradient(b)))
    return flush(matmul(a, b), tolerance * size)


def with_infinities(cov: Matrix, left: Matrix, right: Matrix) -> Matrix:
    """Add the covariance of two sets of loadings on sources of infinite variance."""
    infinite = lax.stop_gradient(exact_product(left, right.T, rank_tolerance(cov)))
    return jnp.where(infinite > 0, jnp.inf, jnp.where(infinite < 0, -jnp.inf, cov))


def keeps_digits(result: Array, terms: Array) -> Array:
    """Whether a variance computed from terms of the given size is good to 1e-10 (float32: 1e-4)."""
    return terms <= (5e5 if result.dtype == jnp.float64 else 500) * result


def row(array: Array, number: Int[Array, ""]) -> Array:
    return lax.dynamic_index_in_dim(array, number, keepdims=False, allow_negative_indices=False)


def over_rows(step: Callable[[Any, Array], tuple], carry: PyTree, count: int) -> tuple[Any, Any]:
    """`lax.scan` over the numbers of `count` rows."""
    entries = count * sum(leaf.size for leaf in jax.tree.leaves(carry))
    return lax.scan(step, carry, lax.iota(jnp.int32, count), unroll=entries <= _WRITTEN_ENTRIES)
