"""The regulator and the estimator of a finite horizon. Axis -3 of every matrix is time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.analysis.steady import best_filter_gain, with_gains
from jaxkf.control.infinite import discounted
from jaxkf.control.problem import Estimator, Regulator, Weights, step_penalty
from jaxkf.control.quadrature import nodes
from jaxkf.equations import RiccatiHistory, riccati_ode, riccati_recursion
from jaxkf.models.dense import Dense
from jaxkf.models.members import (
    Matrices,
    aligned,
    congruent,
    eye_like,
    joined,
    padded,
    product,
    solve_semidefinite,
    time_first,
    trace_product,
    zeros_like,
)


def solve_discrete(
    system: Dense, weights: Weights, steps: int, information: str, affine: bool
) -> tuple[Regulator, Estimator | None]:
    """Gains for `steps` inputs, and values for the `steps + 1` states."""
    discount, size = weights.discount, system.A.shape[-1]
    A, B, *rest = _control_form(system, weights, affine, continuous=False)
    history = _history([discounted(A, discount, False), jnp.sqrt(discount) * B, *rest], steps=steps)
    next_value = history.X[..., 1:, :size, :size]
    noise = discount * trace_product(next_value, system.Q)
    regulator = _regulator(history, size, _tails(noise, discount, steps))
    if information == "state":
        return regulator, None
    errors = _history(_reversed(_filter_form(system)), steps=steps)
    P, L = _reversed((errors.X[..., 1:, :, :], errors.gain.mT))
    filter = with_gains(system, P, best_filter_gain(system, P), L, errors.ok)
    current = information == "current"
    M, penalty = step_penalty(system, weights, regulator.gain, next_value, filter, P, current)
    cost = _tails(penalty, discount, steps)[..., :1, :, :]
    return regulator, Estimator(P, filter.filter_gain, L, M, cost, errors.ok)


def solve_continuous(
    system: Dense, weights: Weights, steps: int, duration: Array, information: str, affine: bool
) -> tuple[Regulator, Estimator | None]:
    """Gains and values at the ends of `steps` equal intervals."""
    rule, size, dtype = nodes(steps, (system, weights)), system.A.shape[-1], system.A.dtype
    system, weights = rule.spread((system, weights))

    def by_node(fractions: np.ndarray) -> Matrices:
        return aligned(duration * fractions.astype(dtype)[:, None, None], system.A)[0]

    def integrals(rate: Matrices) -> Matrices:
        decay = weights.discount ** by_node(np.diff(rule.fractions))
        return _tails((by_node(rule.weights) * rate)[..., :-1, :, :], decay, decay.shape[-3])

    def on_grid(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a[..., rule.grid, :, :], tree)

    def by_gap(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a[..., : len(rule.fractions) - 1, :, :], tree)

    # Both equations run back to where their time is zero, so that close nodes stay apart there.
    times = -duration * rule.fractions[::-1].astype(dtype)
    A, *rest = _control_form(system, weights, affine, continuous=True)
    history = _history(by_gap([discounted(A, weights.discount, True), *rest]), times=times)
    noise = integrals(trace_product(history.X[..., :size, :size], system.Q))
    fine = _regulator(history, size, noise)
    regulator = Regulator._make((*on_grid(fine[:-1]), fine.ok))
    if information == "state":
        return regulator, None
    errors = _history(_reversed(by_gap(_filter_form(system))), times=times)
    P = _reversed(errors.X)
    cost = integrals(trace_product(weights.input, congruent(fine.gain, P)))[..., :1, :, :]
    L = on_grid(solve_semidefinite(system.R, product(system.C, P) + system.S.mT).mT)
    M = jnp.zeros_like(product(regulator.gain, L))
    return regulator, Estimator(on_grid(P), L, L, M, cost, errors.ok)


def _control_form(
    system: Dense, weights: Weights, affine: bool, continuous: bool
) -> list[Matrices]:
    """`A, B, Q, R, S, terminal`. An offset becomes one more state, which is always one."""
    A, B, (state, input, cross, terminal, _) = system.A, system.B, weights
    if not affine:
        return [A, B, state, input, cross, terminal]
    held = zeros_like(A, 1, 1) if continuous else eye_like(A, 1)
    A = joined([[A, system.state_offset], [zeros_like(A, 1, A.shape[-1]), held]])
    return [A, padded(B, 0), padded(state, 1), input, padded(cross, 0), padded(terminal, 1)]


def _filter_form(system: Dense) -> list[Matrices]:
    return [system.A.mT, system.C.mT, system.Q, system.R, system.S, system.P0]


def _reversed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.flip(a, -3), tree)


def _history(matrices: list[Matrices], **horizon: Any) -> RiccatiHistory:
    named = dict(zip((*"ABQRS", "terminal"), matrices, strict=True))
    per_step = [name for name, a in named.items() if a.shape[-3] > 1]
    given = {name: a if name in per_step else a[..., 0, :, :] for name, a in named.items()}
    solver: Any = riccati_ode if "times" in horizon else riccati_recursion
    return solver(**given, **horizon, per_step=per_step)


def _regulator(history: RiccatiHistory, size: int, noise: Matrices) -> Regulator:
    X, K = history.X, history.gain
    if X.shape[-1] == size:
        return Regulator(
            K, jnp.zeros_like(K[..., :1]), X, jnp.zeros_like(X[..., :1]), noise, history.ok
        )
    value, linear, constant = X[..., :size, :size], X[..., :size, size:], X[..., size:, size:]
    return Regulator(K[..., :size], -K[..., size:], value, linear, constant + noise, history.ok)


def _tails(terms: Matrices, decay: Matrices, steps: int) -> Matrices:
    """`tail[t] = terms[t] + decay[t] tail[t + 1]`, for `t` up to `steps`, where it is zero."""

    def step(tail: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (tail := now[0] + now[1] * tail), tail

    terms, decay = (time_first(a, steps) for a in jnp.broadcast_arrays(terms, decay))
    end = jnp.zeros_like(terms[0])
    _, tails = lax.scan(step, end, (terms, decay), reverse=True)
    return jnp.moveaxis(jnp.concatenate([tails, end[None]]), 0, -3)
