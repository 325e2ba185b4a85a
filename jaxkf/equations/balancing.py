"""Units of the states in which an equation is well scaled."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.equations.terms import Problem, largest, row_sums
from jaxkf.kernels.algebra import Lanes, Matrix, diagonal, divide, identity, total, transpose
from jaxkf.kernels.wide import truncate

_MOST_SWEEPS = 200
# Small imbalances multiply along a chain of states, so this is well under a factor of two.
_SETTLED = 0.1


def balance(A: Matrix, weight: Matrix, reach: Matrix) -> Matrix:
    """Powers of two `s` such that the states `s x` have equal couplings into and out of them.

    This is Osborne's iteration on the Hamiltonian matrix, with the columns `weight` and `reach` for
    the diagonals of `Q` and `B R^-1 B'`.
    """
    A = jnp.abs(A)

    def sweep(carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        s, _, count = carry
        out = (row_sums(transpose(A * s)) + weight / s) / s
        into = (row_sums(A / transpose(s)) + reach * s) * s
        factor = jnp.sqrt(jnp.sqrt(out)) / jnp.sqrt(jnp.sqrt(into))
        factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1)
        return s * factor, jnp.any(largest(factor - 1) > _SETTLED), count + 1

    carry = (_start(A, weight, reach), jnp.array(True), jnp.array(0))
    s, _, _ = lax.while_loop(lambda c: c[1] & (c[2] < _MOST_SWEEPS), sweep, carry)
    return truncate(s, 1)


def _start(A: Matrix, weight: Matrix, reach: Matrix) -> Matrix:
    """The units that the costs suggest, unless the given ones are clearly better balanced.

    Costs that fade along a chain of states suggest a grading that sweeps take too long to undo.
    """
    couplings = jnp.where(identity(len(A), A) > 0, 0, A)

    def norm(s: Matrix) -> Lanes:
        costs = jnp.sqrt(total(weight / s / s)) * jnp.sqrt(total(reach * s * s))
        return (total(row_sums(couplings / transpose(s)) * s) + costs)[0]

    suggested = jnp.where(weight > 0, jnp.sqrt(weight), jnp.where(reach > 0, lax.rsqrt(reach), 1))
    overall = jnp.where(largest(weight) > 0, jnp.sqrt(largest(weight)), 1)
    given = jnp.broadcast_to(overall, weight.shape)
    return jnp.where((norm(given) < 0.75 * norm(suggested))[None, None], given, suggested)


def weight_and_reach(problem: Problem, *, continuous: bool) -> tuple[Matrix, Matrix]:
    """Rough diagonals of `Q` and `B R^-1 B'`, which exist even if `R` is singular."""
    weight, B = jnp.abs(diagonal(problem.Q)), problem.B
    if not B.shape[1]:
        return weight, jnp.zeros_like(weight)
    price = jnp.abs(diagonal(problem.R))
    if not continuous:
        price = price + row_sums(transpose(B * weight * B))
    return weight, row_sums(B * divide(B, transpose(price)))


def in_units(problem: Problem, s: Matrix) -> Problem:
    """The problem for the states `s x`. Its solution is `X / (s s')`."""
    A, B, Q, R, S = problem
    return Problem(
        A * (s / transpose(s)), B * s, Q / s / transpose(s), R, None if S is None else S / s
    )


def root_sizes(problem: Problem, *, continuous: bool) -> tuple[Lanes, Lanes]:
    """The size of a balanced `X` if the states' cost decides it, and if the inputs' cost does."""
    weight, reach = map(largest, weight_and_reach(problem, continuous=continuous))
    rate = jnp.ones_like(weight)
    if continuous:
        rate = largest(problem.A) + jnp.sqrt(weight) * jnp.sqrt(reach)
    return divide(weight, rate), divide(rate, reach)
