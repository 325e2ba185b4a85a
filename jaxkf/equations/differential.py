"""The Riccati differential equation, by its exact flow over each interval."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import most_in_vmap
from jaxkf.equations.arguments import check_batches, check_matrices
from jaxkf.equations.balancing import balance, in_units, rescaled, root_sizes, weight_and_reach
from jaxkf.equations.doubling import Flow, after, authority
from jaxkf.equations.recursion import RiccatiHistory, as_history, count_steps, split_horizon
from jaxkf.equations.terms import Coefficients, best_policy, largest, riccati_residual, row_norm
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    identity,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve
from jaxkf.support.inputs import as_array, check_finite, on_device
from jaxkf.support.reporting import warn_if_failed
from jaxkf.support.tracing import is_concrete

# With a norm of at most one half, these terms of the exponential reach float64's precision.
_TAYLOR_TERMS = 16
_MOST_DOUBLINGS = 64
# The units of round-off that a flow gathers in its series and its doublings.
_GATHERED_ERROR = 32


class _Rounded(NamedTuple):
    """`X`, whose round-off is expected to lie between `-error` and `error`, as quadratic forms."""

    X: Matrix
    error: Matrix


def riccati_ode(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    S: ArrayLike | None = None,
    *,
    times: ArrayLike,
    terminal: ArrayLike | None = None,
    per_step: Collection[str] = (),
) -> RiccatiHistory:
    """Solve the Riccati differential equation backward from `terminal` at `times[-1]`.

        -dX/dt = A'X + XA - (XB + S) gain + Q        gain = R^-1 (XB + S)'

    `X` and `gain` are returned at each of the increasing `times`, with no truncation error however
    far apart these are. `terminal` defaults to zero. The matrices named in `per_step` have shape
    `(..., len(times) - 1, rows, columns)` and are constant over each interval. All other leading
    axes are batch axes.

    `R` must be positive definite. `ok` is False where `X` escapes to infinity, or where a bound on
    its round-off exceeds 2% in float32 or 0.01% in float64.
    """
    stacks = check_matrices(
        {"A": A, "B": B, "Q": Q, "R": R, "S": S, "terminal": terminal}, per_step
    )
    gaps = _gaps(times, stacks["A"].value.dtype)
    check_batches(stacks | {"times": Stack(gaps, 1)})
    count_steps(stacks, gaps.shape[-1], "times")
    result = _solve(stacks, Stack(gaps, 1))
    cause = (
        "R is not positive definite, or X escapes to infinity within the horizon (as it can when "
        "the cost is indefinite) or grows beyond what this precision resolves. Give every input a "
        "positive weight, shorten the horizon, or lower terminal."
    )
    warn_if_failed(result.ok, "riccati_ode", cause)
    return result


def _gaps(times: ArrayLike, dtype: np.dtype) -> Array:
    stamps = as_array("times", times)
    check_finite("times", stamps)
    if stamps.ndim == 0 or stamps.shape[-1] < 2:
        raise ValueError(
            f"times must hold at least a start and an end, but has shape {stamps.shape}. Pass for "
            "example np.linspace(0, horizon, 101)."
        )
    if is_concrete(stamps):
        stamps = np.asarray(stamps)
        if (stamps[..., 1:] < stamps[..., :-1]).any():
            raise ValueError("times must not decrease. Sort them; terminal belongs to the last.")
    later, earlier = stamps[..., 1:], stamps[..., :-1]
    gaps = later - earlier
    if not is_concrete(stamps):
        # The product that made a time may be fused into this difference, and so escape rounding.
        gaps -= lax.stop_gradient(jnp.where(later == earlier, gaps, 0))
    return on_device(gaps, dtype)


@jax.jit
def _solve(stacks: dict[str, Stack], gaps: Stack) -> RiccatiHistory:
    return over_each(_history, stacks, gaps)


def _history(arrays: dict[str, Array], gaps: Array) -> RiccatiHistory:
    fixed, timed, terminal = split_horizon(arrays)

    def gain(X: Matrix, now: dict[str, Matrix]) -> Matrix:
        return best_policy(Coefficients.of(fixed | now), X, continuous=True).gain

    @jax.checkpoint
    def step(later: _Rounded, xs: tuple[dict[str, Matrix], Scalar]) -> tuple[_Rounded, tuple]:
        now = _step_back(Coefficients.of(fixed | xs[0]), later, xs[1])
        return now, (now.X, gain(now.X, xs[0]))

    end = _Rounded(terminal, jnp.zeros_like(terminal))
    _, (X, gains) = lax.scan(step, end, (timed, gaps), reverse=True)
    last = gain(terminal, {name: array[-1] for name, array in timed.items()})
    return as_history(jnp.concatenate([X, terminal[None]]), jnp.concatenate([gains, last[None]]))


def _step_back(problem: Coefficients, later: _Rounded, gap: Scalar) -> _Rounded:
    """`X` one interval earlier, or NaN if it does not exist that long or is lost in round-off.

    A change `dX` at the later time moves the earlier `X` by `F' dX F`, with the closed loop's
    transition `F`. So the last digits of a large `X` can be all that is left of a small one.
    """
    constant = lax.stop_gradient(problem)
    s = balance(constant.A, *weight_and_reach(constant, continuous=True))
    problem, X = in_units(problem, s), rescaled(later.X, 1 / s)
    origin = _origin(*lax.stop_gradient((problem, X)))
    policy = best_policy(problem, origin, continuous=True)
    A, G = problem.A - policy.feedback, authority(problem.B, problem.R)
    H = riccati_residual(problem, origin, policy, continuous=True)
    hamiltonian = jnp.block([[-A, G], [H, A.T]]) * gap
    norm = row_norm(lax.stop_gradient(hamiltonian))
    halvings = jnp.maximum(jnp.ceil(jnp.log2(2 * norm)), 0)
    flow = _short_flow(hamiltonian * 2**-halvings)
    whole, sound = _follow(flow, halvings, X, origin)
    earlier = origin + whole.H
    last_digits = diagonal_matrix(epsilon(X) / 2 * jnp.abs(diagonal(X)))
    error = lax.stop_gradient(sandwich(whole.A.T, rescaled(later.error, 1 / s) + last_digits))
    sound &= (largest(error) <= _tolerance(X) * largest(earlier)) & (gap >= 0)
    return _Rounded(jnp.where(sound, rescaled(earlier, s), jnp.nan), rescaled(error, s))


def _origin(problem: Coefficients, X: Matrix) -> Matrix:
    """The point from which to measure `X`: itself, cut down if it would swamp its later values.

    Seen from zero, an unstable mode that costs nothing stays uncontrolled, and the flow overflows.
    """
    by_weight, by_reach = root_sizes(problem, continuous=True)
    most = jnp.where(by_weight > 0, 16 * by_weight, by_reach)
    return X * jnp.minimum(divide(most, largest(X)), 1)


def _follow(flow: Flow, doublings: Scalar, X: Matrix, origin: Matrix) -> tuple[Flow, Flag]:
    """Apply `flow` to `X` 2^doublings times, and say whether it stayed bounded and accurate.

    The result's `H` is measured from `origin`, and its `A` is the closed loop's transition.
    """
    end = Flow(identity(len(X), X), jnp.zeros_like(X), X - origin)

    def join(flow: Flow, sound: Array, count: Array) -> tuple[Flow, Array]:
        later, wanted = _select(count < doublings, flow, end), count <= doublings
        joined, costate = after(flow, later)
        G, H, costate, result = lax.stop_gradient((flow.G, later.H, costate, joined.H))
        size = largest(result) + largest(origin)
        passed = _stays_bounded(G, H) & (_round_off(G, costate) <= _tolerance(X) * size)
        return _select(wanted, joined, flow), sound & (passed | ~wanted)

    def step(carry: tuple[Flow, Array], count: Array) -> tuple[tuple[Flow, Array], None]:
        needed = most_in_vmap(count <= doublings)
        return lax.cond(needed, join, lambda *a: a[:2], *carry, count), None

    counts = jnp.arange(_MOST_DOUBLINGS, dtype=X.dtype)
    (flow, sound), _ = lax.scan(step, (flow, doublings < _MOST_DOUBLINGS), counts)
    return flow, sound


def _tolerance(like: Matrix) -> float:
    """The share of `X` that a bound on its round-off may reach. The error is mostly far less."""
    return epsilon(like) ** 0.25


def _round_off(G: Matrix, costate: Matrix) -> Scalar:
    """How far rounding `G` can move `X`, whose change is `-costate' dG costate`."""
    return _GATHERED_ERROR * epsilon(G) * largest(sandwich(jnp.abs(costate).T, jnp.abs(G)))


def _select(condition: Flag, yes: Flow, no: Flow) -> Flow:
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)


def _stays_bounded(G: Matrix, X: Matrix) -> Flag:
    """Whether `I + G X` kept its rank while `G` grew from zero: `G + G X G` is semidefinite."""
    size = jnp.abs(G)
    scale = diagonal(size + sandwich(size, jnp.abs(X)))
    # The states that no input reaches hold only the round-off of the others.
    scale = scale + epsilon(G) ** 0.5 * largest(scale)
    return ldl(G + sandwich(G, X), scale).semidefinite


def _short_flow(hamiltonian: Matrix) -> Flow:
    """The flow `X -> V U^-1`, where `[U; V] = exp(hamiltonian) [I; X]`."""
    size, eye = len(hamiltonian) // 2, identity(len(hamiltonian), hamiltonian)

    def horner(series: Matrix, k: Array) -> tuple[Matrix, None]:
        return eye + matmul(hamiltonian, series) / k, None

    series, _ = lax.scan(horner, eye, jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=eye.dtype))
    A = solve(series[:size, :size], eye[:size, :size])
    G, H = matmul(A, series[:size, size:]), matmul(series[size:, :size], A)
    return Flow(A, symmetrize(G), symmetrize(H))
