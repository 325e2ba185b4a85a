"""The search for the stabilizing root of an algebraic Riccati equation.

Doubling proposes a root; Newton's method polishes it, and in doing so proves its closed loop stable
and measures its error. An ordinary equation costs one doubling and one Newton step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxkf.equations.balancing import balance, in_units, rescaled, root_sizes, weight_and_reach
from jaxkf.equations.doubling import Flow, Sum, authority, cayley, limit, lyapunov_sum, typical_rate
from jaxkf.equations.terms import (
    Coefficients,
    Policy,
    best_policy,
    input_terms,
    largest,
    precise_residual,
    riccati_residual,
)
from jaxkf.linalg.ldl import cholesky
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    identity,
    magnitude,
    outer,
    sandwich,
)
from jaxkf.linalg.products import matmul

_ATTEMPTS = 3
_MOST_NEWTON_STEPS = 60
# A closed loop that decays within this many doublings is too far from instability to be in doubt.
_BRISK = 9
# The stages of Newton's method.
_POLISH, _MEASURE, _PROBE, _ACCEPTED, _REJECTED = range(5)


class _Newton(NamedTuple):
    X: Matrix
    doubt: Matrix
    """How much lower `X` would be if round-off in the equation had all gone one way."""
    change: Scalar
    stage: Int[Array, ""]
    steps: Int[Array, ""]


def stabilizing_root(problem: Coefficients, *, continuous: bool) -> Matrix:
    """The solution whose closed loop is stable, or NaN if none is found."""
    A = problem.A
    weight, reach = weight_and_reach(problem, continuous=continuous)
    s = balance(A if continuous else jnp.abs(A) + identity(len(A), A), weight, reach)
    problem = in_units(problem, s)
    by_weight, by_reach = root_sizes(problem, continuous=continuous)

    def attempt(carry: tuple[Matrix, Flag, Array]) -> tuple[Matrix, Flag, Array]:
        count = carry[2]
        # From zero, the iteration overlooks unstable modes that cost nothing, and needs R^-1.
        level = jnp.where(count == 1, by_weight, jnp.where(count == 2, by_reach, 0))
        guess = _propose(problem, level * identity(len(A), A), continuous)
        return *_polish(problem, guess, continuous, count == _ATTEMPTS), count + 1

    start = jnp.zeros_like(A), jnp.array(False), jnp.array(0)
    most = _ATTEMPTS + continuous  # the last is the first again, in other coordinates
    X, found, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < most), attempt, start)
    return jnp.where(found, rescaled(X, s), jnp.nan)


def _propose(problem: Coefficients, start: Matrix, continuous: bool) -> Matrix:
    """The limit of the Riccati iteration from `start`. `X - start` obeys such an iteration too."""
    policy = best_policy(problem, start, continuous=continuous)
    residual = riccati_residual(problem, start, policy, continuous=continuous)
    weight, _ = input_terms(problem, start, continuous=continuous)
    flow = Flow(problem.A - policy.feedback, authority(problem.B, weight), residual)
    return start + limit(cayley(flow) if continuous else flow)


def _polish(
    problem: Coefficients, guess: Matrix, continuous: bool, whitens: Flag
) -> tuple[Matrix, Flag]:
    """Newton's method until the corrections are round-off, and whether to accept the result.

    Steps after the first take their residual in compensated arithmetic. Where the closed loop is
    slow, round-off in the data alone may have moved it off the stability boundary. Two more steps
    then measure the doubt in `X` and probe whether `X - doubt` still stabilizes.
    """
    eps = epsilon(guess)

    def step(state: _Newton) -> _Newton:
        X, stage = state.X, state.stage
        point = X - state.doubt
        policy = best_policy(problem, point, continuous=continuous)
        closed = problem.A - policy.feedback
        sizes = _term_sizes(problem, point, policy, continuous)
        residual = lax.cond(
            ((state.steps > 0) | whitens) & (stage == _POLISH),
            lambda: precise_residual(problem, point, policy.gain, continuous=continuous),
            lambda: riccati_residual(problem, point, policy, continuous=continuous),
        )
        polishing, measuring = stage == _POLISH, stage == _MEASURE
        forcing = jnp.where(polishing, residual, diagonal_matrix(2 * eps * sizes))
        correction, stable, steps = (
            _whitened_sum(closed, forcing, jnp.where(whitens, X, identity(len(X), X)))
            if continuous
            else lyapunov_sum(closed, forcing, 1e-3, continuous=False)
        )

        Q = problem.Q / typical_rate(closed) if continuous else problem.Q
        change = _relative_size(correction, jnp.abs(X) + jnp.abs(Q))
        noise = jnp.where(whitens, eps**0.4, eps**0.5)
        slow, stalled = steps > _BRISK, (change >= state.change) & (change < noise)
        finished = ((change < eps**0.75) | stalled) & (~slow | (state.steps > 0))
        polished = jnp.where(finished, jnp.where(slow, _MEASURE, _ACCEPTED), _POLISH)
        following = jnp.where(stable, jnp.where(stage == _POLISH, polished, stage + 1), _REJECTED)
        return _Newton(
            jnp.where(polishing, X + correction, X),
            jnp.where(measuring, correction, state.doubt),
            change,
            following.astype(stage.dtype),
            state.steps + 1,
        )

    def is_running(state: _Newton) -> Array:
        return (state.stage < _ACCEPTED) & (state.steps < _MOST_NEWTON_STEPS)

    stage, unknown = jnp.array(_POLISH), jnp.array(jnp.inf, guess.dtype)
    start = _Newton(guess, jnp.zeros_like(guess), unknown, stage, jnp.array(0))
    end = lax.while_loop(is_running, step, start)
    return end.X, end.stage == _ACCEPTED


def _whitened_sum(A: Matrix, Q: Matrix, X: Matrix) -> Sum:
    """Solve a continuous Lyapunov equation in the coordinates in which `X` is the identity.

    With few inputs and high gains a closed loop is so far from normal that its powers lose every
    digit. Its cost-to-go only ever falls, so in those coordinates no power grows.
    """
    root = cholesky(X)
    A, Q = matmul(root.factor.T, A, root.inverse.T), sandwich(root.inverse, Q)
    found = lyapunov_sum(A, Q, 1e-3, continuous=True)
    is_definite = jnp.all(diagonal(root.inverse) > 0)
    return Sum(sandwich(root.factor, found.X), found.stable & is_definite, found.steps)


def _term_sizes(problem: Coefficients, X: Matrix, policy: Policy, continuous: bool) -> Vector:
    """The size of the terms that cancel on the diagonal of the equation."""
    closed = jnp.abs(problem.A - policy.feedback)
    costs = jnp.abs(diagonal(problem.Q)) + jnp.abs(diagonal(policy.cost))
    if continuous:
        return costs + 2 * jnp.sum(closed * jnp.abs(X), axis=0)
    values = jnp.abs(diagonal(X))
    return costs + values + magnitude(closed.T, values)


def _relative_size(change: Matrix, like: Matrix) -> Scalar:
    """The largest entry of `change`, in the units that the diagonal of `like` gives the states."""
    # A state that costs nothing has no size of its own, only the round-off of the others.
    root = jnp.sqrt(diagonal(like) + epsilon(like) ** 0.5 * largest(like))
    return largest(divide(change, outer(root, root)))
