"""The search for the stabilizing root of an algebraic Riccati equation.

Doubling proposes a root; Newton's method polishes it, and in doing so proves its closed loop stable
and measures its error. Each loop runs only while some lane needs it, so a tile of ordinary
equations costs one doubling and one Newton step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxkf.equations.balancing import balance, in_units, root_sizes, weight_and_reach
from jaxkf.equations.doubling import Flow, authority, cayley, limit, lyapunov_sum, typical_rate
from jaxkf.equations.terms import (
    Policy,
    Problem,
    best_policy,
    input_terms,
    largest,
    precise_residual,
    riccati_residual,
    row_sums,
)
from jaxkf.kernels.algebra import (
    Lanes,
    Matrix,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    identity,
    transpose,
)

_ATTEMPTS = 3
_MOST_NEWTON_STEPS = 60
# A closed loop that decays within this many doublings is too far from instability to be in doubt.
_BRISK = 9
# The stages of Newton's method in one lane.
_POLISH, _MEASURE, _PROBE, _ACCEPTED, _REJECTED = range(5)


class _Newton(NamedTuple):
    X: Matrix
    doubt: Matrix
    """How much lower `X` would be if round-off in the equation had all gone one way."""
    change: Lanes
    stage: Int[Array, "*lanes"]
    steps: Int[Array, ""]


def stabilizing_root(problem: Problem, *, continuous: bool) -> Matrix:
    """The solution whose closed loop is stable, or NaN in the lanes where none is found."""
    A = problem.A
    weight, reach = weight_and_reach(problem, continuous=continuous)
    s = balance(A if continuous else jnp.abs(A) + identity(len(A), A), weight, reach)
    problem = in_units(problem, s)
    by_weight, by_reach = root_sizes(problem, continuous=continuous)

    def attempt(carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        X, found, count = carry
        # From zero, the iteration overlooks unstable modes that cost nothing, and needs R^-1.
        level = jnp.where(count == 0, 0, jnp.where(count == 1, by_weight, by_reach))
        guess = _propose(problem, level[None, None] * identity(len(A), A), continuous)
        new, accepted = _polish(problem, guess, found, continuous)
        return jnp.where(accepted[None, None], new, X), found | accepted, count + 1

    start = (jnp.full_like(A, jnp.nan), jnp.zeros(A.shape[2:], bool), jnp.array(0))
    X, _, _ = lax.while_loop(lambda c: ~jnp.all(c[1]) & (c[2] < _ATTEMPTS), attempt, start)
    return X * s * transpose(s)


def _propose(problem: Problem, start: Matrix, continuous: bool) -> Matrix:
    """The limit of the Riccati iteration from `start`. `X - start` obeys such an iteration too."""
    policy = best_policy(problem, start, continuous=continuous)
    residual = riccati_residual(problem, start, policy, continuous=continuous)
    weight, _ = input_terms(problem, start, continuous=continuous)
    flow = Flow(problem.A - policy.feedback, authority(problem.B, weight), residual)
    return start + limit(cayley(flow) if continuous else flow)


def _polish(
    problem: Problem, guess: Matrix, skip: Bool[Array, "*lanes"], continuous: bool
) -> tuple[Matrix, Bool[Array, "*lanes"]]:
    """Newton's method until the corrections are round-off, and whether to accept the result.

    Steps after the first take their residual in wide arithmetic. Where the closed loop is slow,
    round-off in the data alone may have moved it off the stability boundary. Two more steps then
    measure the doubt in `X` and probe whether `X - doubt` still stabilizes.
    """
    eps = epsilon(guess)

    def step(state: _Newton) -> _Newton:
        X, stage = state.X, state.stage
        point = X - state.doubt
        policy = best_policy(problem, point, continuous=continuous)
        closed = problem.A - policy.feedback
        sizes = _term_sizes(problem, point, policy, continuous)
        residual = lax.cond(
            (state.steps > 0) & jnp.any(stage == _POLISH),
            lambda: precise_residual(problem, point, policy.gain, continuous=continuous),
            lambda: riccati_residual(problem, point, policy, continuous=continuous),
        )
        polishing, measuring = ((stage == k)[None, None] for k in (_POLISH, _MEASURE))
        forcing = jnp.where(polishing, residual, diagonal_matrix(2 * eps * sizes))
        correction, stable, steps = lyapunov_sum(closed, forcing, 1e-3, continuous=continuous)

        Q = problem.Q / typical_rate(closed)[None, None] if continuous else problem.Q
        change = _relative_size(correction, jnp.abs(X) + jnp.abs(Q))
        slow, stalled = steps > _BRISK, (change >= state.change) & (change < eps**0.5)
        finished = ((change < eps**0.75) | stalled) & (~slow | (state.steps > 0))
        polished = jnp.where(finished, jnp.where(slow, _MEASURE, _ACCEPTED), _POLISH)
        following = jnp.where(stable, jnp.where(stage == _POLISH, polished, stage + 1), _REJECTED)
        return _Newton(
            jnp.where(polishing, X + correction, X),
            jnp.where(measuring, correction, state.doubt),
            change,
            jnp.where(stage < _ACCEPTED, following, stage),
            state.steps + 1,
        )

    def is_running(state: _Newton) -> Array:
        return jnp.any(state.stage < _ACCEPTED) & (state.steps < _MOST_NEWTON_STEPS)

    stage = jnp.where(skip, _REJECTED, _POLISH).astype(int)
    unknown = jnp.full(skip.shape, jnp.inf, guess.dtype)
    start = _Newton(guess, jnp.zeros_like(guess), unknown, stage, jnp.array(0))
    end = lax.while_loop(is_running, step, start)
    return end.X, end.stage == _ACCEPTED


def _term_sizes(problem: Problem, X: Matrix, policy: Policy, continuous: bool) -> Matrix:
    """The size of the terms that cancel on the diagonal of the equation, as a column."""
    closed = jnp.abs(problem.A - policy.feedback)
    costs = jnp.abs(diagonal(problem.Q)) + jnp.abs(diagonal(policy.cost))
    if continuous:
        return costs + 2 * row_sums(transpose(closed * jnp.abs(X)))
    values = jnp.abs(diagonal(X))
    return costs + values + row_sums(transpose(closed * values * closed))


def _relative_size(change: Matrix, like: Matrix) -> Lanes:
    """The largest entry of `change`, in the units that the diagonal of `like` gives the states."""
    # A state that costs nothing has no size of its own, only the round-off of the others.
    root = jnp.sqrt(diagonal(like) + epsilon(like) ** 0.5 * largest(like)[None, None])
    return largest(divide(change, root * transpose(root)))
