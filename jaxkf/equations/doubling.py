"""Doubling: iterations whose step k accounts for a horizon of 2^k."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxkf.equations.terms import largest, row_norm
from jaxkf.linalg.matrices import Flag, Matrix, Scalar, epsilon, identity, sandwich, symmetrize
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve, solve_symmetric


class Flow(NamedTuple):
    """The map `X -> H + A'X (I + G X)^-1 A`: a Riccati equation followed over some horizon."""

    A: Matrix
    G: Matrix
    H: Matrix


class Sum(NamedTuple):
    X: Matrix
    stable: Flag
    steps: Int[Array, ""]


def step_limit(like: Array) -> int:
    """A mode that has not decayed after this many doublings is within round-off of instability."""
    return int(jnp.finfo(like.dtype).nmant) - 2


def authority(B: Matrix, weight: Matrix) -> Matrix:
    """`B weight^-1 B'`, the `G` of a flow."""
    return symmetrize(matmul(B, solve_symmetric(weight, B.T)))


def after(flow: Flow, later: Flow) -> tuple[Flow, Matrix]:
    """The flow `X -> flow(later(X))` over adjacent horizons, and the costate where they meet."""
    size = len(flow.A)
    both = solve(identity(size, flow.A) + matmul(flow.G, later.H), jnp.hstack([flow.A, flow.G]))
    state, G = both[:, :size], both[:, size:]
    costate = matmul(later.H, state)
    joined = Flow(
        matmul(later.A, state),
        later.G + symmetrize(matmul(later.A, G, later.A.T)),
        flow.H + symmetrize(matmul(flow.A.T, costate)),
    )
    return joined, costate


def limit(flow: Flow) -> Matrix:
    """Where the flow takes zero in the end. The caller must check what it gets."""

    def double(carry: tuple[Flow, Flag, Array]) -> tuple[Flow, Flag, Array]:
        flow = after(carry[0], carry[0])[0]
        size = largest(flow.A)
        return flow, (size > epsilon(size) ** 0.5) & jnp.isfinite(size), carry[2] + 1

    most, start = step_limit(flow.A), (flow, jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda c: c[1] & (c[2] < most), double, start)[0].H


def cayley(flow: Flow) -> Flow:
    """A flow whose fixed points solve `A'X + XA - XGX + H = 0`, and are stabilizing alike."""
    A, G, H = flow
    size, matrix, eye = len(A), jnp.block([[A, G], [-H, A.T]]), identity(2 * len(A), A)
    # Beyond the norm, so that the shifted matrix cannot be singular.
    inverse = 2 * solve(matrix / (1.25 * row_norm(matrix)) - eye, eye)
    return Flow(
        identity(size, A) + inverse[:size, :size],
        -symmetrize(inverse[:size, size:]),
        symmetrize(inverse[size:, :size]),
    )


def typical_rate(A: Matrix) -> Scalar:
    """About the size of the fastest eigenvalue of a stable `A`, in any units of the states."""
    return largest(jnp.sqrt(jnp.abs(A)) * jnp.sqrt(jnp.abs(A.T)))


def lyapunov_sum(A: Matrix, Q: Matrix, tolerance: float, *, continuous: bool) -> Sum:
    """Solve `A'XA - X + Q = 0` or `A'X + XA + Q = 0` by Smith's iteration.

    It ends when no entry changes by more than `tolerance` of itself, which leaves an error of about
    its square, and a power of `A` has a norm below one, which proves `A` stable.
    """
    if continuous:
        eye, rate = identity(len(A), A), typical_rate(A)
        inverse = solve(eye - A / rate, eye)
        A, Q = 2 * inverse - eye, 2 * sandwich(inverse.T, Q / rate)

    def double(carry: tuple[Matrix, Sum, Flag]) -> tuple[Matrix, Sum, Flag]:
        power, (X, _, steps), _ = carry
        change = sandwich(power.T, X)
        X, power = X + change, matmul(power, power)
        size = largest(power)
        stable = jnp.all(jnp.abs(change) <= tolerance * jnp.abs(X)) & (len(A) * size < 0.5)
        moving = ~stable & jnp.isfinite(size) & (steps + 1 < step_limit(A))
        return power, Sum(X, stable & jnp.isfinite(largest(X)), steps + 1), moving

    start = A, Sum(symmetrize(Q), jnp.array(False), jnp.array(0)), jnp.array(True)
    return lax.while_loop(lambda carry: carry[2], double, start)[1]
