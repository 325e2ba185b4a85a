"""Algebra on many small matrices at once.

An array here is `(rows, columns, *lanes)`: the batch comes last, so that one vector instruction
(or one GPU warp) works on the same entry of many matrices. Operands have the same number of lane
axes, and these broadcast. A plain matrix is the case of no lane axes. Vectors are columns.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "rows columns *lanes"]
Lanes = Float[Array, "*lanes"]

# Matrices up to this size are vectorized across the lanes, and larger ones along their own rows.
UNROLL_LIMIT = 12
# Beyond this size a product is faster as a real matrix product than as multiply-adds.
_LONGEST_MULTIPLY_ADD = 24
# Below this many lanes, vectorizing within each matrix beats vectorizing across them.
_FEW_LANES = 8
# From this many terms on, XLA hands a sum to a library, which is slow on small matrices.
REDUCTION_LIMIT = 4096
# A recursion whose step is within this many roundings has reached its fixed point.
SETTLED = 4


def transpose(a: Matrix) -> Matrix:
    return jnp.swapaxes(a, 0, 1)


def symmetrize(a: Matrix) -> Matrix:
    return (a + transpose(a)) / 2


def mirror(a: Matrix) -> Matrix:
    """A matrix that is symmetric but for round-off, made exactly so from its lower triangle.

    It also tells `entrywise` that a symmetric input's upper triangle need not be carried or read.
    """
    lower = np.tri(len(a), dtype=bool).reshape(*a.shape[:2], *(1 for _ in a.shape[2:]))
    return jnp.where(lower, a, transpose(a))


def total(a: Float[Array, "terms *rest"]) -> Float[Array, "*rest"]:
    """Sum over the first axis, as additions that fuse with their neighbours when it is short."""
    if len(a) > UNROLL_LIMIT or math.prod(a.shape[2:]) < _FEW_LANES:
        return jnp.sum(a, axis=0)
    return functools.reduce(operator.add, (a[k] for k in range(len(a))))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    """The product `a b` in every lane, at full precision on every device."""
    inner = a.shape[1]
    lanes = math.prod(jnp.broadcast_shapes(a.shape[2:], b.shape[2:]))
    if inner == 1:
        return a * b
    if inner > UNROLL_LIMIT and max(len(a), inner, b.shape[1]) > _LONGEST_MULTIPLY_ADD:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)
    if len(a) * inner * b.shape[1] * lanes < REDUCTION_LIMIT:
        product = jnp.sum(a[:, :, None] * b[None], axis=1)
        # Without the barrier XLA fuses chains of products and computes the inner ones many times.
        return product if lanes < _FEW_LANES else lax.optimization_barrier(product)
    terms = (
        lax.slice_in_dim(a, k, k + 1, axis=1) * lax.slice_in_dim(b, k, k + 1) for k in range(inner)
    )
    return lax.optimization_barrier(functools.reduce(operator.add, terms))


def sandwich(a: Matrix, b: Matrix) -> Matrix:
    """The product `a b a'`."""
    return matmul(matmul(a, b), transpose(a))


def magnitude(a: Matrix, variances: Matrix) -> Matrix:
    """The diagonal that `a b a'` would have if nothing cancelled, given the diagonal of `b`."""
    return matmul(a * a, variances)


def plus(a: Matrix, *others: Matrix | None) -> Matrix:
    """A sum in which None stands for zero."""
    return functools.reduce(operator.add, (b for b in others if b is not None), a)


def identity(size: int, like: Matrix) -> Matrix:
    """The identity matrix with the lanes and the precision of `like`."""
    lanes = like.shape[2:]
    eye = jnp.eye(size, dtype=like.dtype).reshape(size, size, *(1 for _ in lanes))
    return jnp.broadcast_to(eye, (size, size, *lanes))


def zeros(rows: int, columns: int, like: Matrix) -> Matrix:
    """A zero matrix with the lanes and the precision of `like`."""
    return jnp.zeros((rows, columns, *like.shape[2:]), like.dtype)


def diagonal(a: Matrix) -> Matrix:
    """The diagonal, as a column."""
    if len(a) > UNROLL_LIMIT:
        return jnp.sum(jnp.where(identity(len(a), a) > 0, a, 0), axis=1, keepdims=True)
    return jnp.concatenate([a[k : k + 1, k : k + 1] for k in range(len(a))])


def diagonal_matrix(column: Matrix) -> Matrix:
    return jnp.where(identity(len(column), column) > 0, column, 0)


def block(rows: list[list[Matrix]]) -> Matrix:
    """Assemble a matrix from blocks with equal lanes."""
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])


def everywhere(condition: Bool[Array, "rows columns *lanes"]) -> Bool[Array, "*lanes"]:
    """Whether the condition holds for every entry of each matrix."""
    if max(condition.shape[:2]) > UNROLL_LIMIT or math.prod(condition.shape[2:]) < _FEW_LANES:
        return jnp.all(condition, axis=(0, 1))
    return functools.reduce(operator.and_, functools.reduce(operator.and_, condition))


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """`a / b`, and zero where `b` is zero. Its derivative does not square a tiny `b`."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    ratio = divide(a, b)
    return ratio, (da - ratio * db) * divide(jnp.ones_like(b), b)


def tangent_only(a: Array) -> Array:
    """Zero, with the derivatives of `a`."""
    return a - lax.stop_gradient(a)


def safe_sqrt(a: Array) -> Array:
    """The square root, with value and derivative zero where `a` is not positive."""
    return jnp.where(a > 0, jnp.sqrt(jnp.where(a > 0, a, 1)), 0)


def epsilon(a: Array) -> float:
    """The spacing of floating-point numbers near one, in the precision of `a`."""
    return float(jnp.finfo(a.dtype).eps)


def is_settled(old: Matrix, new: Matrix) -> Bool[Array, "*lanes"]:
    """Whether two semidefinite matrices differ by round-off only, whatever their units."""
    scale = jnp.sqrt(SETTLED * epsilon(new) * jnp.abs(lax.stop_gradient(diagonal(new))))
    excess = jnp.abs(new - old) - scale * transpose(scale)
    if len(new) > UNROLL_LIMIT:
        return everywhere(excess <= 0)
    # Across lanes, adding up numbers vectorizes better than combining booleans.
    return total(total(jnp.maximum(excess, 0))[:, None])[0] == 0
