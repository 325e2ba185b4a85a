"""One step on the covariance itself, in the standard and the Joseph form.

Both subtract variances, so each step also reports whether that cancelled too many digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.estimation.step import (
    Covariances,
    Gains,
    Mask,
    Step,
    System,
    Wants,
    log_normalizer,
)
from jaxkf.kernels.algebra import (
    Matrix,
    diagonal,
    epsilon,
    everywhere,
    identity,
    magnitude,
    matmul,
    mirror,
    sandwich,
    symmetrize,
    transpose,
)
from jaxkf.kernels.recursion import Outcome
from jaxkf.kernels.whitening import whiten


class State(NamedTuple):
    cov: Matrix
    peak: Matrix
    """The largest that each variance has been. Round-off in `cov` is relative to it."""
    accurate: Bool[Array, "*lanes"]


def start(cov: Matrix) -> State:
    return State(cov, lax.stop_gradient(diagonal(cov)), jnp.ones(cov.shape[2:], bool))


def keeps_digits(result: Matrix, terms: Matrix) -> Mask:
    """Whether a variance computed from terms of the given size is good to 1e-10 (float32: 1e-4)."""
    return terms <= (5e5 if result.dtype == jnp.float64 else 500) * result


def step(state: State, system: System, observed: Mask, wants: Wants, joseph: bool) -> Outcome:
    """From the covariance of `x[t]` before `y[t]` to that of `x[t+1]`."""
    (A, C, Q, R, S), P = system, mirror(state.cov)
    cross = matmul(P, transpose(C))
    F = mirror(matmul(C, cross) + R)
    noise, terms = diagonal(R), magnitude(C, state.peak)
    floor = 16 * epsilon(P) * (jnp.abs(diagonal(F)) + jnp.where(noise == 0, terms, 0))
    W, variances, precisions, _ = whiten(F, jnp.where(observed, floor, jnp.inf))
    cross = matmul(cross, transpose(W))
    gain = cross * transpose(precisions)
    predictor = matmul(A, gain)
    filtered = _joseph(P, gain, W, system) if joseph else P - matmul(gain, transpose(cross))
    filtered = mirror(filtered)
    following = sandwich(A, filtered) + Q
    if S is not None:
        shared = matmul(S, transpose(W))
        noise_gain = shared * transpose(precisions)
        following -= symmetrize(matmul(2 * predictor + noise_gain, transpose(shared)))
        predictor = predictor + noise_gain
    following = mirror(following)

    exact = observed & (variances <= floor)
    gains = Gains(W, precisions, predictor, exact)
    accurate = state.accurate & everywhere(~observed | keeps_digits(variances, terms + noise))
    covariances = None
    if wants.covariances:
        covariances = Covariances(P, filtered, F)
        accurate &= everywhere(keeps_digits(diagonal(filtered), state.peak))
    size = lax.stop_gradient(magnitude(A, diagonal(P)) + diagonal(Q))
    return Outcome(
        State(following, jnp.maximum(state.peak, size), accurate),
        Step(gains, gain if wants.filter_gain else None, covariances, None),
        log_normalizer(variances, observed & ~exact),
    )


def _joseph(P: Matrix, gain: Matrix, whitener: Matrix, system: System) -> Matrix:
    K = matmul(gain, whitener)
    return sandwich(identity(len(P), P) - matmul(K, system.C), P) + sandwich(K, system.R)
