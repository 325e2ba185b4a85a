"""LDL' factors of positive semidefinite matrices, singular ones included."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.kernels.algebra import (
    Matrix,
    diagonal,
    divide,
    epsilon,
    everywhere,
    identity,
    safe_sqrt,
    total,
    transpose,
)


class LDL(NamedTuple):
    """`matrix = basis diag(weights) basis'`, where `basis` is a permuted unit triangle."""

    basis: Matrix
    weights: Matrix
    inverse: Matrix
    semidefinite: Bool[Array, "*lanes"]

    @property
    def root(self) -> Matrix:
        """A matrix that gives the factored one when multiplied by its own transpose."""
        return self.basis * transpose(safe_sqrt(self.weights))


def ldl(matrix: Matrix, scale: Matrix | None = None) -> LDL:
    """Factor a symmetric matrix, pivoting on the largest share of a variance that is left.

    A pivot that is round-off relative to its entry of the column `scale` (by default the diagonal)
    becomes exactly zero, so the rank does not depend on units.
    """
    size, eps = len(matrix), epsilon(matrix)
    scale = lax.stop_gradient(jnp.abs(diagonal(matrix)) if scale is None else scale)
    index = jnp.arange(size).reshape(size, *(1 for _ in matrix.shape[1:]))

    def eliminate(carry: tuple[Matrix, Matrix, Array], _: None) -> tuple[tuple, tuple]:
        rest, rows, free = carry
        variances = diagonal(rest)
        share = jnp.where(free, jnp.fmax(divide(lax.stop_gradient(variances), scale), 0), -1)
        chosen = index == jnp.argmax(share, axis=0, keepdims=True)
        pivot_row = total(jnp.where(chosen, rest, 0))[None]
        pivot = total(jnp.where(chosen & (share > 4 * size * eps), variances, 0))[None]
        column = jnp.where(chosen, 1, jnp.where(free, divide(transpose(pivot_row), pivot), 0))
        row = total(jnp.where(chosen, rows, 0))[None]
        rest = rest - column * pivot * transpose(column)
        return (rest, rows - column * row, free & ~chosen), (column[:, 0], pivot[0], row[0])

    start = (matrix, identity(size, matrix), jnp.ones((size, 1, *matrix.shape[2:]), bool))
    (rest, _, _), (columns, weights, inverse) = lax.scan(eliminate, start, length=size)
    bound = 4 * eps**0.5 * jnp.sqrt(scale) * transpose(jnp.sqrt(scale))
    return LDL(transpose(columns), weights, inverse, everywhere(jnp.abs(rest) <= bound))
