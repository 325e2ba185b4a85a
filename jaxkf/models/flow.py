"""The exact solution of `x' = A x + b + w` over an interval, from products alone.

A Taylor series covers a short piece of the interval, which is then doubled. Unlike the exponential
of Van Loan's block matrix, this never forms `exp(-A dt)`, which overflows for a stiff model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import call_batched, most_in_vmap
from jaxkf.kernels.algebra import (
    Lanes,
    Matrix,
    diagonal,
    epsilon,
    identity,
    matmul,
    sandwich,
    symmetrize,
    total,
    transpose,
)
from jaxkf.models.members import map_members

# Enough for |A| dt up to 1e19. Beyond that the result is NaN.
_MOST_DOUBLINGS = 66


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

    def kernel(stacks: tuple[Stack, ...], differentiable: bool) -> Flow:
        def tile(arrays: tuple[Matrix, Matrix, Lanes]) -> Flow:
            A, Q, dt = arrays
            return flow_in_lanes(A, symmetrize(Q), dt, differentiable=differentiable)

        return map_members(jax.checkpoint(tile) if differentiable else tile, stacks)

    return call_batched(kernel, (Stack(A, 2), Stack(Q, 2), Stack(jnp.asarray(dt, A.dtype), 0)))


def flow_in_lanes(A: Matrix, Q: Matrix, dt: Lanes, *, differentiable: bool = True) -> Flow:
    """`flow` for operands with equal lanes. Reverse mode needs `differentiable`."""
    size = jnp.abs(lax.stop_gradient(A))
    norm = jnp.max(total(size), axis=0) + jnp.max(total(transpose(size)), axis=0)
    reach = 2 * norm * jnp.abs(lax.stop_gradient(dt))
    doublings = jnp.where(reach > 1, jnp.frexp(reach)[1], 0)
    shrink = jnp.ldexp(jnp.ones_like(dt), -doublings)
    piece = dt * jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, shrink)
    state = _short_flow(A, Q, piece[None, None])
    most = jnp.minimum(most_in_vmap(jnp.max(doublings)), _MOST_DOUBLINGS)

    def double(k: Array, state: tuple[Flow, Matrix]) -> tuple[Flow, Matrix]:
        active = (k < doublings)[None, None]
        return jax.tree.map(lambda new, old: jnp.where(active, new, old), _double(*state), state)

    if not differentiable:
        return lax.fori_loop(0, most, double, state)[0]

    @jax.checkpoint
    def double_if_needed(k: Array, state: tuple[Flow, Matrix]) -> tuple[Flow, Matrix]:
        return lax.cond(k < most, double, lambda _, state: state, k, state)

    return lax.fori_loop(0, _MOST_DOUBLINGS, double_if_needed, state)[0]


def _short_flow(A: Matrix, Q: Matrix, dt: Matrix) -> tuple[Flow, Matrix]:
    """The flow where `|A| dt <= 1/4`, and the diagonal of its transition less one."""
    # Noise reaches the far end of a chain of n integrators only in the term of order 2 n - 1.
    terms = max(14 if epsilon(A) < 1e-10 else 8, min(2 * len(A) + 2, 40))
    eye, step = identity(len(A), A), A * dt

    def horner(sums: tuple[Matrix, Matrix], order: Array) -> tuple[tuple[Matrix, Matrix], None]:
        integral, covariance = (matmul(step, part) / order for part in sums)
        return (eye + integral, Q + (covariance + transpose(covariance))), None

    orders = jnp.arange(terms, 1, -1, dtype=A.dtype)
    (integral, covariance), _ = lax.scan(horner, (eye, Q), orders)
    change = matmul(step, integral)
    return Flow(eye + change, integral * dt, symmetrize(covariance) * dt), diagonal(change)


def _double(half: Flow, excess: Matrix) -> tuple[Flow, Matrix]:
    """Twice the interval.

    A slow state's diagonal entry is so near one that squaring would lose its rate of decay. Its
    `excess` over one is therefore carried separately, for as long as that is the smaller number.
    """
    F = half.transition
    on_diagonal = identity(len(F), F) > 0
    loops = total(jnp.where(on_diagonal, 0, F * transpose(F)))[:, None]
    excess = excess * (2 + excess) + loops
    transition = jnp.where(on_diagonal & (jnp.abs(excess) < 0.5), 1 + excess, matmul(F, F))
    integral = half.integral + matmul(F, half.integral)
    covariance = half.covariance + symmetrize(sandwich(F, half.covariance))
    return Flow(transition, integral, covariance), excess
