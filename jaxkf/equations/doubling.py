"""Doubling: iterations whose step k accounts for a horizon of 2^k."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxkf.equations.terms import largest, product, row_sums
from jaxkf.kernels.algebra import (
    Lanes,
    Matrix,
    block,
    epsilon,
    identity,
    matmul,
    sandwich,
    symmetrize,
    transpose,
)
from jaxkf.kernels.solve import solve, solve_symmetric


class Flow(NamedTuple):
    """The map `X -> H + A'X (I + G X)^-1 A`: a Riccati equation followed over some horizon."""

    A: Matrix
    G: Matrix
    H: Matrix


class Sum(NamedTuple):
    X: Matrix
    stable: Bool[Array, "*lanes"]
    steps: Int[Array, "*lanes"]


def step_limit(like: Array) -> int:
    """A mode that has not decayed after this many doublings is within round-off of instability."""
    return int(jnp.finfo(like.dtype).nmant) - 2


def authority(B: Matrix, weight: Matrix) -> Matrix:
    """`B weight^-1 B'`, the `G` of a flow."""
    return symmetrize(product(B, solve_symmetric(weight, transpose(B))))


def after(flow: Flow, later: Flow) -> tuple[Flow, Matrix]:
    """The flow `X -> flow(later(X))` over adjacent horizons, and the costate where they meet."""
    size = len(flow.A)
    coupling = identity(size, flow.A) + matmul(flow.G, later.H)
    both = solve(coupling, block([[flow.A, flow.G]]))
    state, G = both[:, :size], both[:, size:]
    costate = matmul(later.H, state)
    joined = Flow(
        matmul(later.A, state),
        later.G + symmetrize(sandwich(later.A, G)),
        flow.H + symmetrize(matmul(transpose(flow.A), costate)),
    )
    return joined, costate


def limit(flow: Flow) -> Matrix:
    """Where the flow takes zero in the end. The caller must check what it gets."""
    tolerance = epsilon(flow.A) ** 0.5

    def is_moving(flow: Flow) -> Array:
        size = largest(flow.A)
        return (size > tolerance) & jnp.isfinite(size)

    def double(carry: tuple[Flow, Array, Array]) -> tuple[Flow, Array, Array]:
        flow, moving, count = carry
        new, _ = after(flow, flow)
        new = new._replace(H=jnp.where(moving[None, None], new.H, flow.H))
        return new, moving & is_moving(new), count + 1

    most = step_limit(flow.A)
    start = (flow, jnp.ones(flow.A.shape[2:], bool), jnp.array(0))
    return lax.while_loop(lambda c: jnp.any(c[1]) & (c[2] < most), double, start)[0].H


def cayley(flow: Flow) -> Flow:
    """A flow whose fixed points solve `A'X + XA - XGX + H = 0`, and are stabilizing alike."""
    A, G, H = flow
    size = len(A)
    matrix = block([[A, G], [-H, transpose(A)]])
    eye = identity(2 * size, A)
    # Beyond the norm, so that the shifted matrix cannot be singular.
    shift = 1.25 * largest(row_sums(jnp.abs(matrix)))[None, None]
    inverse = 2 * solve(matrix / shift - eye, eye)
    return Flow(
        identity(size, A) + inverse[:size, :size],
        -symmetrize(inverse[:size, size:]),
        symmetrize(inverse[size:, :size]),
    )


def typical_rate(A: Matrix) -> Lanes:
    """About the size of the fastest eigenvalue of a stable `A`, in any units of the states."""
    paired = jnp.sqrt(jnp.abs(A)) * jnp.sqrt(jnp.abs(transpose(A)))
    return largest(paired)


def lyapunov_sum(A: Matrix, Q: Matrix, tolerance: float, *, continuous: bool) -> Sum:
    """Solve `A'XA - X + Q = 0` or `A'X + XA + Q = 0` by Smith's iteration.

    It ends when no entry changes by more than `tolerance` of itself, which leaves an error of about
    its square, and a power of `A` has a norm below one, which proves `A` stable.
    """
    if continuous:
        eye, rate = identity(len(A), A), typical_rate(A)[None, None]
        inverse = solve(eye - A / rate, eye)
        A, Q = 2 * inverse - eye, 2 * sandwich(transpose(inverse), Q / rate)

    def double(carry: tuple[Matrix, Sum, Array, Array]) -> tuple[Matrix, Sum, Array, Array]:
        power, (X, _, steps), moving, count = carry
        change = matmul(transpose(power), matmul(X, power))
        X, power = X + change, matmul(power, power)
        size = largest(power)
        settled = largest(jnp.maximum(jnp.abs(change) - tolerance * jnp.abs(X), 0)) == 0
        stable = settled & (len(A) * size < 0.5)
        return power, Sum(X, stable, steps + moving), ~stable & jnp.isfinite(size), count + 1

    most, lanes = step_limit(A), A.shape[2:]
    first = Sum(Q, jnp.zeros(lanes, bool), jnp.zeros(lanes, int))
    start = (A, first, jnp.ones(lanes, bool), jnp.array(0))
    result = lax.while_loop(lambda c: jnp.any(c[2]) & (c[3] < most), double, start)[1]
    return result._replace(X=symmetrize(result.X))
