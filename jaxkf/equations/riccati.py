"""Algebraic Riccati equations."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.equations.arguments import check_matrices
from jaxkf.equations.lyapunov import solve_lyapunov
from jaxkf.equations.stabilizing import stabilizing_root
from jaxkf.equations.terms import (
    Coefficients,
    best_policy,
    follow,
    largest,
    relative_residual,
    riccati_residual,
)
from jaxkf.linalg.matrices import Matrix, Scalar
from jaxkf.support.reporting import Result, warn_if_failed


class RiccatiSolution(Result):
    """The stabilizing solution `X` of a Riccati equation. Where `ok` is False the rest is NaN."""

    X: Float[Array, "*batch n n"]
    gain: Float[Array, "*batch m n"]
    """`K` of the feedback `u = -K x`, which makes `A - B K` stable."""
    residual: Float[Array, "*batch"]
    """The largest entry of the left-hand side, relative to its terms. Not differentiable."""
    ok: Bool[Array, "*batch"]


def dare(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> RiccatiSolution:
    """Solve the discrete algebraic Riccati equation for its stabilizing solution.

        A'XA - X - (A'XB + S) gain + Q = 0        gain = (R + B'XB)^-1 (A'XB + S)'

    `Q` and `R` are symmetric, and may be singular or indefinite. Leading axes are batch axes. Where
    no solution makes `A - B gain` stable, `X` is NaN and `ok` is False. For a Kalman filter's
    equation pass `A'` as `A` and `C'` as `B`.
    """
    stacks = check_matrices({"A": A, "B": B, "Q": Q, "R": R, "S": S})
    result = _solve(stacks, False)
    warn_if_failed(result.ok, "dare", _CAUSE.format("unit circle", "R + B'XB"))
    return result


def care(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> RiccatiSolution:
    """Solve the continuous algebraic Riccati equation for its stabilizing solution.

        A'X + XA - (XB + S) gain + Q = 0        gain = R^-1 (XB + S)'

    `Q` and `R` are symmetric and may be indefinite; `R` must be invertible. Leading axes are batch
    axes. Where no solution makes `A - B gain` stable, `X` is NaN and `ok` is False. For a Kalman
    filter's equation pass `A'` as `A` and `C'` as `B`.
    """
    stacks = check_matrices({"A": A, "B": B, "Q": Q, "R": R, "S": S})
    result = _solve(stacks, True)
    warn_if_failed(result.ok, "care", _CAUSE.format("imaginary axis", "R"))
    return result


_CAUSE = (
    "there is no stabilizing solution, or none that this precision can resolve. Check that B "
    "reaches every unstable mode of A, that Q weighs every mode on the {}, and that {} is "
    "invertible."
)

_Root = tuple[Matrix, Matrix, Scalar]


@jax.jit(static_argnums=1)
def _solve(stacks: dict[str, Stack], continuous: bool) -> RiccatiSolution:
    def member(matrices: dict[str, Matrix]) -> RiccatiSolution:
        X, gain, residual = _root(Coefficients.of(matrices), continuous)
        return RiccatiSolution(X, gain, residual, ~jnp.isnan(residual))

    return over_each(member, stacks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _root(problem: Coefficients, continuous: bool) -> _Root:
    X = stabilizing_root(problem, continuous=continuous)
    policy = best_policy(problem, X, continuous=continuous)
    left = riccati_residual(problem, X, policy, continuous=continuous)
    residual = relative_residual(left, problem.A, X, problem.Q, continuous)
    return X, policy.gain, jnp.where(jnp.isfinite(largest(X)), residual, jnp.nan)


@_root.defjvp
def _root_jvp(
    continuous: bool, primals: tuple[Coefficients], tangents: tuple[Coefficients]
) -> tuple:
    """The change in `X` solves the closed loop's Lyapunov equation for that in the residual."""
    (problem,), (change,) = primals, tangents
    X, gain, residual = _root(problem, continuous)

    def gain_at(problem: Coefficients, X: Matrix) -> Matrix:
        return best_policy(problem, X, continuous=continuous).gain

    def left_side(problem: Coefficients) -> tuple[Matrix, Matrix]:
        # The gain is optimal, so its own change has no effect to first order.
        policy = follow(problem, gain)
        left = riccati_residual(problem, X, policy, continuous=continuous)
        return left, problem.A - policy.feedback

    _, forcing, closed = jax.jvp(left_side, (problem,), (change,), has_aux=True)
    dX = solve_lyapunov(closed, forcing, continuous)
    _, dgain = jax.jvp(gain_at, (problem, X), (change, dX))
    return (X, gain, residual), (dX, dgain, jnp.zeros_like(residual))
