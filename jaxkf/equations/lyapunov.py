"""Lyapunov equations of stable systems."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.equations.arguments import check_matrices
from jaxkf.equations.balancing import balance, rescaled, similar
from jaxkf.equations.doubling import lyapunov_sum
from jaxkf.equations.terms import drift, growth, largest, relative_residual
from jaxkf.linalg.matrices import Matrix, divide, epsilon, symmetrize
from jaxkf.support.reporting import Result, warn_if_failed

_MOST_PASSES = 6


class LyapunovSolution(Result):
    """The solution of a Lyapunov equation. Where `ok` is False the other fields are NaN."""

    X: Float[Array, "*batch n n"]
    residual: Float[Array, "*batch"]
    """The largest entry of the left-hand side, relative to its terms. Not differentiable."""
    ok: Bool[Array, "*batch"]


def dlyap(A: ArrayLike, Q: ArrayLike) -> LyapunovSolution:
    """Solve the discrete Lyapunov equation `A X A' - X + Q = 0`.

    `X` is the stationary covariance of `x[t+1] = A x[t] + w[t]` with `Cov(w) = Q`. `Q` is symmetric
    and may be indefinite. Leading axes are batch axes. If an eigenvalue of `A` is not inside the
    unit circle, `X` is NaN and `ok` is False.
    """
    result = _solve(check_matrices({"A": A, "Q": Q}), False)
    warn_if_failed(result.ok, "dlyap", _CAUSE.format("on or outside the unit circle"))
    return result


def lyap(A: ArrayLike, Q: ArrayLike) -> LyapunovSolution:
    """Solve the continuous Lyapunov equation `A X + X A' + Q = 0`.

    `X` is the stationary covariance of `dx = A x dt + dw` with `Cov(dw) = Q dt`. `Q` is symmetric
    and may be indefinite. Leading axes are batch axes. If an eigenvalue of `A` is not in the open
    left half-plane, `X` is NaN and `ok` is False.
    """
    result = _solve(check_matrices({"A": A, "Q": Q}), True)
    warn_if_failed(result.ok, "lyap", _CAUSE.format("on or right of the imaginary axis"))
    return result


_CAUSE = (
    "A is unstable (it has an eigenvalue {}), or so nearly that this precision cannot tell. Only a "
    "stable system has a stationary covariance."
)


@jax.jit(static_argnums=1)
def _solve(stacks: dict[str, Stack], continuous: bool) -> LyapunovSolution:
    def member(A: Matrix, Q: Matrix) -> LyapunovSolution:
        X = solve_lyapunov(A.T, Q, continuous)
        a, q, x = lax.stop_gradient((A.T, Q, X))
        left = growth(drift(a, continuous=continuous), x, continuous=continuous) + q
        residual, ok = relative_residual(left, a, x, q, continuous), jnp.isfinite(largest(x))
        return LyapunovSolution(X, jnp.where(ok, residual, jnp.nan), ok)

    return over_each(member, stacks["A"], stacks["Q"])


def solve_lyapunov(A: Matrix, Q: Matrix, continuous: bool) -> Matrix:
    """Solve `A'XA - X + Q = 0` or `A'X + XA + Q = 0`, with implicit derivatives of every order."""

    def operator(X: Matrix) -> Matrix:
        return -growth(drift(A, continuous=continuous), symmetrize(X), continuous=continuous)

    def inverse(A: Matrix, _: object, Q: Matrix) -> Matrix:
        return _refined_sum(A, Q, continuous)

    forward, backward = (functools.partial(inverse, matrix) for matrix in (A, A.T))
    return lax.custom_linear_solve(operator, Q, forward, backward)


def _refined_sum(A: Matrix, Q: Matrix, continuous: bool) -> Matrix:
    """Smith's sum, then sums for its residual: squaring loses digits of slow or skewed modes."""
    eps, none = epsilon(A), jnp.zeros(len(A), A.dtype)
    # Only the solve of the continuous form cares for units.
    s = balance(A, none, none) if continuous else none + 1
    A, Q = similar(A, s), rescaled(symmetrize(Q), 1 / s)
    F = drift(A, continuous=continuous)

    def refine(carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        X, _, count = carry
        residual = growth(F, X, continuous=continuous) + Q
        correction, stable, _ = lyapunov_sum(A, residual, eps**0.5, continuous=continuous)
        X = X + correction
        change = divide(largest(correction), largest(X))
        return X, jnp.where(stable, change, jnp.nan), count + 1

    def is_running(carry: tuple[Matrix, Array, Array]) -> Array:
        return (carry[1] > eps**0.5) & (carry[2] < _MOST_PASSES)

    start = (jnp.zeros_like(Q), jnp.ones_like(Q[0, 0]), jnp.array(0))
    X, change, _ = lax.while_loop(is_running, refine, start)
    return jnp.where(change < eps**0.25, rescaled(X, s), jnp.nan)
