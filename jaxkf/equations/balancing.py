"""Units of the states in which an equation is well scaled."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.equations.terms import Problem, largest, row_sums
from jaxkf.kernels.algebra import Matrix, diagonal, divide, transpose

_MOST_SWEEPS = 200
# Small imbalances multiply along a chain of states, so this is well under a factor of two.
_SETTLED = 0.1


def balance(A: Matrix, weight: Matrix, reach: Matrix) -> Matrix:
    """Powers of two `s` such that the states `s x` have equal couplings into and out of them.

    This is Osborne's iteration on the Hamiltonian matrix, with the columns `weight` and `reach` for
    the diagonals of `Q` and `B R^-1 B'`. Where it starts changes with the units as `s` should.
    """
    A = jnp.abs(A)

    def sweep(carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        s, _, count = carry
        out = (row_sums(transpose(A * s)) + weight / s) / s
        into = (row_sums(A / transpose(s)) + reach * s) * s
        factor = jnp.sqrt(jnp.sqrt(out)) / jnp.sqrt(jnp.sqrt(into))
        factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1)
        return s * factor, jnp.any(largest(factor - 1) > _SETTLED), count + 1

    start = jnp.sqrt(jnp.where(weight > 0, weight, jnp.where(reach > 0, 1 / reach, 1)))
    carry = (start, jnp.array(True), jnp.array(0))
    s, _, _ = lax.while_loop(lambda c: c[1] & (c[2] < _MOST_SWEEPS), sweep, carry)
    return _power_of_two_below(s)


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


def _power_of_two_below(a: Array) -> Array:
    """Scaling by these makes no rounding errors."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(a, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, a.dtype)
