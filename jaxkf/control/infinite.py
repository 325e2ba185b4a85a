"""The regulator and the estimator of an infinite horizon, with average or discounted cost."""

import jax.numpy as jnp

from jaxkf.analysis.steady import optimal_gains
from jaxkf.control.problem import Estimator, Regulator, Weights, curvature, step_penalty
from jaxkf.equations import care, dare, dlyap, lyap
from jaxkf.models.dense import Dense
from jaxkf.models.members import (
    Matrices,
    congruent,
    eye_like,
    product,
    solve,
    solve_semidefinite,
    trace_product,
)


def leak(discount: Matrices, continuous: bool) -> Matrices:
    """One over the discounted length of an infinite horizon. It is zero for the average cost."""
    return -jnp.log(discount) if continuous else 1 - discount


def over_horizon(rate: Matrices, discount: Matrices, continuous: bool) -> Matrices:
    """The discounted total of a steady cost or, where there is no discount, its rate."""
    return rate / jnp.where(discount < 1, leak(discount, continuous), 1)


def discounted(A: Matrices, discount: Matrices, continuous: bool) -> Matrices:
    """The dynamics of the state multiplied by the square root of its discount."""
    return A + jnp.log(discount) / 2 * eye_like(A) if continuous else jnp.sqrt(discount) * A


def regulate(
    system: Dense, weights: Weights, continuous: bool, affine: bool
) -> tuple[Regulator, Matrices]:
    """The regulator, and the cost that disturbances add to each step or unit of time."""
    factor = 1 if continuous else weights.discount
    A, B = discounted(system.A, weights.discount, continuous), system.B * factor**0.5
    root = (care if continuous else dare)(A, B, weights.state, weights.input, weights.cross)
    X, K, b = root.X, root.gain, system.state_offset
    rate = factor * trace_product(X, system.Q)
    linear, offset = jnp.zeros_like(b), jnp.zeros_like(K[..., :1])
    if affine:
        closed, pull = (system.A - product(system.B, K)).mT, product(X, b)
        if continuous:
            H = weights.input
            linear = slope = solve(leak(weights.discount, True) * eye_like(X) - closed, pull)
        else:
            H = curvature(system, weights, X)
            linear = solve(eye_like(X) - factor * closed, factor * product(closed, pull))
            slope = linear + pull
        offset = -solve_semidefinite(H, factor * product(system.B.mT, slope))
        rate += factor * trace_product(b, slope + linear) - congruent(offset.mT, H)
    constant = jnp.where(weights.discount < 1, over_horizon(rate, weights.discount, continuous), 0)
    return Regulator(K, offset, X, linear, constant, root.ok), rate


def estimate(
    system: Dense,
    weights: Weights,
    regulator: Regulator,
    continuous: bool,
    *,
    current: bool,
    from_prior: bool,
) -> Estimator:
    """The steady filter. `from_prior` counts the discounted errors of its start as well."""
    steady = optimal_gains(system, continuous)
    P = steady.predicted_cov
    if from_prior:
        errors = system.A - product(steady.predictor_gain, system.C)
        excess = leak(weights.discount, continuous) * (system.P0 - P)
        P += (lyap if continuous else dlyap)(
            discounted(errors, weights.discount, continuous), excess
        ).X
    K = regulator.gain
    if continuous:
        M, rate = (
            product(K, jnp.zeros_like(system.S)),
            trace_product(weights.input, congruent(K, P)),
        )
    else:
        M, rate = step_penalty(system, weights, K, regulator.value, steady, P, current)
    cost = over_horizon(rate, weights.discount, continuous)
    return Estimator(
        steady.predicted_cov, steady.filter_gain, steady.predictor_gain, M, cost, steady.ok
    )
