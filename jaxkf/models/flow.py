"""The exact solution of `x' = A x + b + w` over an interval, from products alone.

A Taylor series covers a short piece of the interval, which is then doubled. Unlike the exponential
of Van Loan's block matrix, this never forms `exp(-A dt)`, which overflows for a stiff model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import most_in_vmap
from jaxkf.equations.balancing import balance, rescaled, similar
from jaxkf.linalg.matrices import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    epsilon,
    identity,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.products import matmul

# Enough for |A| dt up to 1e19. Beyond that the result is NaN.
_MOST_DOUBLINGS = 66
_FEW_PIECES = 16


class Flow(NamedTuple):
    """`x(dt) = transition x(0) + integral b + noise`, where the noise has the `covariance`."""

    transition: Array
    """`exp(A dt)`."""
    integral: Array
    """The integral of `exp(A s)` over `[0, dt]`."""
    covariance: Array
    """The integral of `exp(A s) Q exp(A s)'` over `[0, dt]`."""


@jax.jit
def flow(
    A: Float[Array, "*batch n n"], Q: Float[Array, "*batch n n"], dt: Float[Array, "*batch"]
) -> Flow:
    """The flow over `dt` under noise of intensity `Q`. Batch axes come first and broadcast."""
    return over_each(exact_flow, Stack(A, 2), Stack(Q, 2), Stack(jnp.asarray(dt, A.dtype), 0))


@jax.checkpoint
def exact_flow(A: Matrix, Q: Matrix, dt: Scalar) -> Flow:
    """`flow` for one model."""
    s = _units(*lax.stop_gradient((A, dt)))
    transition, integral, covariance = _doubled(similar(A, s), rescaled(Q, s), dt)
    return Flow(similar(transition, 1 / s), similar(integral, 1 / s), rescaled(covariance, 1 / s))


def _units(A: Matrix, dt: Scalar) -> Vector:
    """Powers of two for the states. A companion form has entries far above its fastest rate, and
    each needless doubling would cost it digits."""
    ones = jnp.ones(len(A), A.dtype)

    def balanced() -> Vector:
        s = balance(A, 0 * ones, 0 * ones)
        return jnp.where(_FEW_PIECES * _reach(similar(A, s), dt) < _reach(A, dt), s, 1)

    is_long = _reach(A, dt) > _FEW_PIECES
    return lax.cond(most_in_vmap(is_long), lambda: jnp.where(is_long, balanced(), 1), lambda: ones)


def _reach(A: Matrix, dt: Scalar) -> Scalar:
    """The number of pieces that the interval needs."""
    size = jnp.abs(A)
    return 2 * (jnp.max(jnp.sum(size, axis=0)) + jnp.max(jnp.sum(size, axis=1))) * jnp.abs(dt)


def _doubled(A: Matrix, Q: Matrix, dt: Scalar) -> Flow:
    reach = _reach(*lax.stop_gradient((A, dt)))
    doublings = jnp.where(reach > 1, jnp.frexp(reach)[1], 0)
    shrink = jnp.ldexp(jnp.ones_like(dt), -doublings)
    piece = dt * jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, shrink)
    most = most_in_vmap(doublings)

    def double(k: Array, state: tuple[Flow, Vector]) -> tuple[Flow, Vector]:
        return jax.tree.map(functools.partial(jnp.where, k < doublings), _double(*state), state)

    @jax.checkpoint
    def double_if_needed(k: Array, state: tuple[Flow, Vector]) -> tuple[Flow, Vector]:
        return lax.cond(k < most, double, lambda _, state: state, k, state)

    start = _short_flow(A, symmetrize(Q), piece)
    return lax.fori_loop(0, _MOST_DOUBLINGS, double_if_needed, start)[0]


def _short_flow(A: Matrix, Q: Matrix, dt: Scalar) -> tuple[Flow, Vector]:
    """The flow where `|A| dt <= 1/4`, and the diagonal of its transition less one."""
    # Noise reaches the far end of a chain of n integrators only in the term of order 2 n - 1.
    terms = max(14 if epsilon(A) < 1e-10 else 8, min(2 * len(A) + 2, 40))
    eye, step = identity(len(A), A), A * dt

    def horner(sums: tuple[Matrix, Matrix], order: Array) -> tuple[tuple[Matrix, Matrix], None]:
        integral, covariance = (matmul(step, part) / order for part in sums)
        return (eye + integral, Q + (covariance + covariance.T)), None

    orders = jnp.arange(terms, 1, -1, dtype=A.dtype)
    (integral, covariance), _ = lax.scan(horner, (eye, Q), orders)
    change = matmul(step, integral)
    return Flow(eye + change, integral * dt, symmetrize(covariance) * dt), diagonal(change)


def _double(half: Flow, excess: Vector) -> tuple[Flow, Vector]:
    """Twice the interval.

    A slow state's diagonal entry is so near one that squaring would lose its rate of decay. Its
    `excess` over one is therefore carried separately, for as long as that is the smaller number.
    """
    F = half.transition
    on_diagonal = identity(len(F), F) > 0
    loops = jnp.sum(jnp.where(on_diagonal, 0, F * F.T), axis=0)
    excess = excess * (2 + excess) + loops
    transition = jnp.where(
        on_diagonal & (jnp.abs(excess) < 0.5)[None], 1 + excess[None], matmul(F, F)
    )
    integral = half.integral + matmul(F, half.integral)
    covariance = half.covariance + sandwich(F, half.covariance)
    return Flow(transition, integral, covariance), excess
