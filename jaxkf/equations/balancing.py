"""Units of the states in which an equation is well scaled."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.equations.terms import Coefficients, largest
from jaxkf.linalg.compensated import truncate
from jaxkf.linalg.matrices import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    divide,
    identity,
    magnitude,
    scale_rows,
)
from jaxkf.linalg.products import matmul

_MOST_SWEEPS = 200
# Small imbalances multiply along a chain of states, so this is well under a factor of two.
_SETTLED = 0.1


def balance(A: Matrix, weight: Vector, reach: Vector) -> Vector:
    """Powers of two `s` such that the states `s x` have equal couplings into and out of them.

    This is Osborne's iteration on the Hamiltonian matrix, with `weight` and `reach` for the
    diagonals of `Q` and `B R^-1 B'`.
    """
    A = jnp.abs(A)

    def sweep(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        s, _, count = carry
        inverse = 1 / s
        out = (matmul(A.T, s) + weight * inverse) * inverse
        into = (matmul(A, inverse) + reach * s) * s
        factor = jnp.sqrt(jnp.sqrt(out) / jnp.sqrt(into))
        factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1)
        return s * factor, largest(factor - 1) > _SETTLED, count + 1

    carry = _start(A, weight, reach), jnp.array(True), jnp.array(0)
    return truncate(lax.while_loop(lambda c: c[1] & (c[2] < _MOST_SWEEPS), sweep, carry)[0], 1)


def _start(A: Matrix, weight: Vector, reach: Vector) -> Vector:
    """The units that the costs suggest, unless the given ones are clearly better balanced.

    Costs that fade along a chain of states suggest a grading that sweeps take too long to undo.
    """
    couplings = jnp.where(identity(len(A), A) > 0, 0, A)

    def norm(s: Vector) -> Scalar:
        costs = jnp.sqrt(jnp.sum(weight / s / s)) * jnp.sqrt(jnp.sum(reach * s * s))
        return jnp.sum(matmul(couplings, 1 / s) * s) + costs

    suggested = jnp.where(weight > 0, jnp.sqrt(weight), jnp.where(reach > 0, lax.rsqrt(reach), 1))
    given = jnp.full_like(weight, jnp.where(largest(weight) > 0, jnp.sqrt(largest(weight)), 1))
    return jnp.where(norm(given) < 0.75 * norm(suggested), given, suggested)


def weight_and_reach(problem: Coefficients, *, continuous: bool) -> tuple[Vector, Vector]:
    """Rough diagonals of `Q` and `B R^-1 B'`, which exist even if `R` is singular."""
    weight, price, B = jnp.abs(diagonal(problem.Q)), jnp.abs(diagonal(problem.R)), problem.B
    if not continuous:
        price = price + magnitude(B.T, weight)
    return weight, jnp.sum(B * divide(B, price[None]), axis=1)


def in_units(problem: Coefficients, s: Vector) -> Coefficients:
    """The problem for the states `s x`. Its solution is `rescaled(X, 1 / s)`."""
    A, B, Q, R, S = problem
    S = None if S is None else scale_rows(1 / s, S)
    return Coefficients(similar(A, s), scale_rows(s, B), rescaled(Q, 1 / s), R, S)


def similar(A: Matrix, s: Vector) -> Matrix:
    """`diag(s) A diag(s)^-1`."""
    return A * (s[:, None] * (1 / s)[None])


def rescaled(X: Matrix, s: Vector) -> Matrix:
    """`diag(s) X diag(s)`."""
    return scale_rows(s, X) * s[None]


def root_sizes(problem: Coefficients, *, continuous: bool) -> tuple[Scalar, Scalar]:
    """The size of a balanced `X` if the states' cost decides it, and if the inputs' cost does."""
    weight, reach = map(largest, weight_and_reach(problem, continuous=continuous))
    rate = jnp.ones_like(weight)
    if continuous:
        rate = largest(problem.A) + jnp.sqrt(weight) * jnp.sqrt(reach)
    return divide(weight, rate), divide(rate, reach)
