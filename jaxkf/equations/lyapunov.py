"""Lyapunov equations of stable systems."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxkf.engine.stacks import Stack
from jaxkf.equations.arguments import check_matrices
from jaxkf.equations.balancing import balance
from jaxkf.equations.batching import from_lanes, in_tiles, lanes_like, to_lanes
from jaxkf.equations.doubling import lyapunov_sum
from jaxkf.equations.terms import drift, growth, largest, relative_residual
from jaxkf.kernels import platform as platforms
from jaxkf.kernels.algebra import Matrix, divide, epsilon, symmetrize, transpose
from jaxkf.kernels.platform import Platform
from jaxkf.support.reporting import Result, warn_if_failed

_MOST_PASSES = 6


class LyapunovSolution(Result):
    """The solution of a Lyapunov equation. Where `ok` is False the other fields are NaN."""

    X: Float[Array, "*batch n n"]
    residual: Float[Array, "*batch"]
    """The largest entry of the left-hand side, relative to its terms. It has no derivative."""
    ok: Bool[Array, "*batch"]


def dlyap(A: ArrayLike, Q: ArrayLike) -> LyapunovSolution:
    """Solve `A X A' - X + Q = 0`: the stationary covariance of `x[t+1] = A x[t] + w[t]`.

    `Q` is symmetric and may be indefinite. Leading axes are batch axes. If an eigenvalue of `A` is
    not inside the unit circle, `X` is NaN and `ok` is False.
    """
    result = _solve(check_matrices({"A": A, "Q": Q}), False, platforms.current())
    warn_if_failed(result.ok, "dlyap", _CAUSE.format("on or outside the unit circle"))
    return result


def lyap(A: ArrayLike, Q: ArrayLike) -> LyapunovSolution:
    """Solve `A X + X A' + Q = 0`: the stationary covariance of `dx = A x dt + dw`.

    `Q` is symmetric and may be indefinite. Leading axes are batch axes. If an eigenvalue of `A` is
    not in the open left half-plane, `X` is NaN and `ok` is False.
    """
    result = _solve(check_matrices({"A": A, "Q": Q}), True, platforms.current())
    warn_if_failed(result.ok, "lyap", _CAUSE.format("on or right of the imaginary axis"))
    return result


_CAUSE = (
    "A is unstable (it has an eigenvalue {}), or so nearly that this precision cannot tell. Only a "
    "stable system has a stationary covariance."
)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve(stacks: dict[str, Stack], continuous: bool, platform: Platform) -> LyapunovSolution:
    A, Q = jnp.broadcast_arrays(stacks["A"].value.mT, stacks["Q"].value)
    X = solve_lyapunov(A, Q, continuous, platform)
    a, q, x = (to_lanes(lax.stop_gradient(array)) for array in (A, Q, X))
    left = growth(drift(a, continuous=continuous), x, continuous=continuous) + q
    residual = relative_residual(left, a, x, q, continuous)
    ok = jnp.isfinite(largest(x))
    return LyapunovSolution(X, jnp.where(ok, residual, jnp.nan), ok)


def solve_lyapunov(
    A: Float[Array, "*batch n n"],
    Q: Float[Array, "*batch n n"],
    continuous: bool,
    platform: Platform,
) -> Float[Array, "*batch n n"]:
    """Solve `A'XA - X + Q = 0` or `A'X + XA + Q = 0`, with implicit derivatives of every order."""

    def operator(X: Array) -> Array:
        F = drift(lanes_like(A, X), continuous=continuous)
        return -from_lanes(growth(F, symmetrize(to_lanes(X)), continuous=continuous))

    def inverse(A: Array, _: object, Q: Array) -> Array:
        function = functools.partial(_refined_sum, continuous=continuous)
        return in_tiles(function, (Stack(A, 2), Stack(Q, 2)), platform)

    forward, backward = (functools.partial(inverse, matrix) for matrix in (A, A.mT))
    return lax.custom_linear_solve(operator, Q, forward, backward)


def _refined_sum(matrices: tuple[Matrix, Matrix], *, continuous: bool) -> Matrix:
    """Smith's sum, then sums for its residual: squaring loses digits of slow or skewed modes."""
    A, Q = matrices
    eps, none = epsilon(A), jnp.zeros_like(A[:, :1])
    # Only the solve of the continuous form cares for units.
    s = balance(A, none, none) if continuous else none + 1
    A, Q = A * (s / transpose(s)), symmetrize(Q) / s / transpose(s)
    F = drift(A, continuous=continuous)

    def refine(carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        X, _, count = carry
        residual = growth(F, X, continuous=continuous) + Q
        correction, stable, _ = lyapunov_sum(A, residual, eps**0.5, continuous=continuous)
        X = X + correction
        change = divide(largest(correction), largest(X))
        return X, jnp.where(stable, change, jnp.nan), count + 1

    def is_running(carry: tuple[Matrix, Array, Array]) -> Array:
        return jnp.any(carry[1] > eps**0.5) & (carry[2] < _MOST_PASSES)

    start = (jnp.zeros_like(Q), jnp.ones_like(Q[0, 0]), jnp.array(0))
    X, change, _ = lax.while_loop(is_running, refine, start)
    return jnp.where((change < eps**0.25)[None, None], X * s * transpose(s), jnp.nan)
