"""Algebraic Riccati equations."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxkf.engine.stacks import Stack
from jaxkf.equations.arguments import check_matrices
from jaxkf.equations.batching import from_lanes, in_tiles, lanes_like, to_lanes
from jaxkf.equations.lyapunov import solve_lyapunov
from jaxkf.equations.stabilizing import stabilizing_root
from jaxkf.equations.terms import (
    Problem,
    best_policy,
    follow,
    largest,
    relative_residual,
    riccati_residual,
)
from jaxkf.kernels import platform as platforms
from jaxkf.kernels.algebra import Lanes, Matrix
from jaxkf.kernels.platform import Platform
from jaxkf.support.reporting import Result, warn_if_failed


class RiccatiSolution(Result):
    """The stabilizing root of a Riccati equation. Where `ok` is False the other fields are NaN."""

    X: Float[Array, "*batch n n"]
    gain: Float[Array, "*batch m n"]
    """`K` of the feedback `u = -K x`, which makes `A - B K` stable."""
    residual: Float[Array, "*batch"]
    """The largest entry of the left-hand side, relative to its terms. It has no derivative."""
    ok: Bool[Array, "*batch"]


def dare(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> RiccatiSolution:
    """Solve `A'XA - X - (A'XB + S)(R + B'XB)^-1 (A'XB + S)' + Q = 0` for its stabilizing root.

    `Q` and `R` are symmetric, and may be singular or indefinite. Leading axes are batch axes. Where
    no root makes `A - B gain` stable, `X` is NaN and `ok` is False. For a filter's equation pass
    `A'` and `C'` as `A` and `B`.
    """
    stacks = check_matrices({"A": A, "B": B, "Q": Q, "R": R, "S": S})
    result = _solve(stacks, False, platforms.current())
    warn_if_failed(result.ok, "dare", _CAUSE.format("unit circle", "R + B'XB"))
    return result


def care(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> RiccatiSolution:
    """Solve `A'X + XA - (XB + S) R^-1 (XB + S)' + Q = 0` for its stabilizing root.

    `Q` and `R` are symmetric and may be indefinite; `R` is invertible. Leading axes are batch axes.
    Where no root makes `A - B gain` stable, `X` is NaN and `ok` is False. For a filter's equation
    pass `A'` and `C'` as `A` and `B`.
    """
    stacks = check_matrices({"A": A, "B": B, "Q": Q, "R": R, "S": S})
    result = _solve(stacks, True, platforms.current())
    warn_if_failed(result.ok, "care", _CAUSE.format("imaginary axis", "R"))
    return result


_CAUSE = (
    "there is no stabilizing solution, or none that this precision can resolve. Check that B "
    "reaches every unstable mode of A, that Q weighs every mode on the {}, and that {} is "
    "invertible."
)

_Root = tuple[Array, Array, Array]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve(stacks: dict[str, Stack], continuous: bool, platform: Platform) -> RiccatiSolution:
    X, gain, residual = _root({k: stack.value for k, stack in stacks.items()}, continuous, platform)
    return RiccatiSolution(X, gain, residual, ~jnp.isnan(residual))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _root(matrices: dict[str, Array], continuous: bool, platform: Platform) -> _Root:
    def solve_tile(lanes: dict[str, Matrix]) -> tuple[Matrix, Matrix, Lanes]:
        problem = Problem.of(lanes)
        X = stabilizing_root(problem, continuous=continuous)
        policy = best_policy(problem, X, continuous=continuous)
        left = riccati_residual(problem, X, policy, continuous=continuous)
        residual = relative_residual(left, problem.A, X, problem.Q, continuous)
        return X, policy.gain, jnp.where(jnp.isfinite(largest(X)), residual, jnp.nan)

    return in_tiles(solve_tile, {k: Stack(array, 2) for k, array in matrices.items()}, platform)


@_root.defjvp
def _root_jvp(
    continuous: bool, platform: Platform, primals: tuple[dict], tangents: tuple[dict]
) -> tuple[_Root, _Root]:
    """The change in `X` solves the closed loop's Lyapunov equation for that in the residual."""
    (matrices,), (changes,) = primals, tangents
    X, gain, residual = _root(matrices, continuous, platform)

    def problem_of(matrices: dict[str, Array]) -> Problem:
        return Problem.of({k: lanes_like(array, X) for k, array in matrices.items()})

    def gain_at(matrices: dict[str, Array], X: Array) -> Array:
        policy = best_policy(problem_of(matrices), to_lanes(X), continuous=continuous)
        return from_lanes(policy.gain)

    def left_side(matrices: dict[str, Array]) -> tuple[Array, Array]:
        problem = problem_of(matrices)
        # The gain is optimal, so its own change has no effect to first order.
        policy = follow(problem, to_lanes(gain))
        left = riccati_residual(problem, to_lanes(X), policy, continuous=continuous)
        return from_lanes(left), from_lanes(problem.A - policy.feedback)

    _, forcing, closed = jax.jvp(left_side, (matrices,), (changes,), has_aux=True)
    dX = solve_lyapunov(closed, forcing, continuous, platform)
    _, dgain = jax.jvp(gain_at, (matrices, X), (changes, dX))
    return (X, gain, residual), (dX, dgain, jnp.zeros_like(residual))
