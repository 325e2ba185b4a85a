"""The Kalman filter on the covariance itself, in the standard and the Joseph form.

    F = C P C' + R                  K = P C' F^-1
    P+ = P - K F K'                 or Joseph's (I - K C) P (I - K C)' + K R K'
    next P = A P+ A' + Q            less  A K S' + S K' A' + S F^-1 S'  for correlated noise

Backward, with `L = A - (A K + S F^-1) C` (Durbin and Koopman, section 4.4):

    r[t] = C' F^-1 v + L' r[t+1]    N[t] = C' F^-1 C + L' N[t+1] L
    smoothed x = x + P r[t]         smoothed P = P - P N[t] P

`F^-1` is `W' diag(precisions) W`. These steps subtract variances, so each also says whether that
cancelled too many digits.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxkf.filters.form import Gains, Link, Smoothing, Step, Update, log_normalizer
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.steady import is_same_cov
from jaxkf.linalg.ldl import Root, cholesky, whiten
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Vector,
    diagonal,
    epsilon,
    gram,
    identity,
    keeps_digits,
    magnitude,
    mirror,
    sandwich,
    scale_rows,
    symmetrize,
)
from jaxkf.linalg.products import matmul


class State(NamedTuple):
    P: Matrix
    peak: Vector
    """The largest that each variance has been. Round-off in `P` is relative to it."""
    accurate: Flag


@dataclasses.dataclass(frozen=True)
class Covariance:
    """The `Form`. Its coordinates are `r`, and its spread is `N`."""

    joseph: bool = False
    predicts_only: bool = False
    """Whether nobody will look at the filtered covariances, even if there are `updates`."""

    def prepare(self, problem: Problem) -> Problem:
        return problem

    def start(self, cov: Matrix) -> State:
        return State(cov, lax.stop_gradient(diagonal(cov)), jnp.ones((), bool))

    def update(self, state: State, given: Given, guarded: bool = True) -> tuple[State, Step]:
        """Unless `guarded`, nobody will look at the filtered covariance itself."""
        P, C, R = state.P, given.C, given.R
        CP = matmul(C, P)
        F = mirror(matmul(CP, C.T) + R)
        noise, terms = diagonal(R), magnitude(C, state.peak)
        floor = 16 * epsilon(P) * (lax.abs(diagonal(F)) + jnp.where(noise == 0, terms, 0))
        W, variances, precisions = whiten(F, jnp.where(given.observed, floor, jnp.inf))

        cross = matmul(W, CP)
        gain = scale_rows(precisions, cross).T
        if self.joseph:
            K = matmul(gain, W)
            filtered = sandwich(identity(len(P), P) - matmul(K, C), P) + sandwich(K, R)
        else:
            filtered = mirror(P - matmul(gain, cross))

        exact = given.observed & (variances <= floor)
        accurate = state.accurate & jnp.all(
            ~given.observed | keeps_digits(variances, terms + noise)
        )
        if guarded:
            accurate &= jnp.all(keeps_digits(diagonal(filtered), state.peak))
        normalizer = log_normalizer(variances, given.observed & ~exact)
        step = Step(
            Gains(W, precisions, gain), exact, normalizer, Update(gain, P, F, filtered), None
        )
        return State(filtered, state.peak, accurate), step

    def predict(self, state: State, given: Given, before: Matrix | None = None) -> State:
        """The round-off of an update that was not guarded is relative to the `P` `before` it."""
        size = next_size(state.P if before is None else before, given)
        return State(
            sandwich(given.A, state.P) + given.Q, lax.max(state.peak, size), state.accurate
        )

    def step(self, state: State, given: Given, updates: bool, links: bool) -> tuple[State, Step]:
        filtered, step = self.update(state, given, guarded=updates and not self.predicts_only)
        following, (W, precisions, gain) = self.predict(filtered, given, state.P), step.gains
        P, predictor = following.P, matmul(given.A, gain)
        if given.S is not None:
            shared = matmul(W, given.S.T)
            noise_gain = scale_rows(precisions, shared).T
            P -= symmetrize(matmul(2 * predictor + noise_gain, shared))
            predictor += noise_gain
        return following._replace(P=P), step._replace(
            gains=Gains(W, precisions, predictor),
            update=step.update if updates else None,
            memory=(state.P, P) if links else None,
        )

    def widen(self, state: State, loadings: Matrix, variances: Vector) -> State:
        P = state.P + gram(loadings, variances)
        return State(P, lax.max(state.peak, lax.stop_gradient(diagonal(P))), state.accurate)

    def average(self, states: Sequence[State], weights: Vector) -> State:
        terms = [
            State(w * s.P, w * s.peak, s.accurate) for w, s in zip(weights, states, strict=True)
        ]
        P, peak, accurate = (jnp.stack(each) for each in zip(*terms, strict=True))
        return State(jnp.sum(P, 0), lax.stop_gradient(jnp.sum(peak, 0)), jnp.all(accurate))

    def cov(self, state: State) -> Matrix:
        return state.P

    def root(self, state: State) -> Root:
        return cholesky(state.P)

    def is_accurate(self, state: State) -> Flag:
        return state.accurate

    def is_same(self, old: State, new: State) -> Flag:
        return is_same_cov(old.P, new.P)

    def link(self, step: Step, given: Given) -> Link:
        (P, following), (H, L) = step.memory, step.gains.closed_loop(given)
        return Link(P, scale_rows(step.gains.precisions, H).T, L.T, following)

    def unseen(self, step: Step) -> Matrix:
        return jnp.zeros_like(step.memory[0])

    def step_back(self, spread: Matrix, step: Step, given: Given) -> tuple[Matrix, Smoothing]:
        (P, following), (N, NL) = step.memory, step_information(spread, step.gains, given)
        cov, L = P - sandwich(P, N), step.gains.closed_loop(given)[1]
        accurate = jnp.all(keeps_digits(diagonal(cov), magnitude(P, diagonal(N))))
        return N, Smoothing(cov, matmul(L - matmul(following, NL), P), accurate)

    def is_same_spread(self, old: Matrix, new: Matrix) -> Flag:
        return is_same_cov(old, new)


def next_size(P: Matrix, given: Given) -> Vector:
    """The size of the terms that the next variances are made of."""
    return lax.stop_gradient(magnitude(given.A, diagonal(P)) + diagonal(given.Q))


def step_information(N: Matrix, gains: Gains, given: Given) -> tuple[Matrix, Matrix]:
    """From `N[t+1]` to `N[t]`, and `N[t+1] L`. It needs only gains, which may be any form's.

    `L = A - K H` is not formed, since it has none of the zeros of `A`.
    """
    H, K = matmul(gains.whitener, given.C), gains.predictor
    NL = matmul(N, given.A) - matmul(N, K, H)
    read = scale_rows(gains.precisions, H) - matmul(K.T, NL)
    return mirror(matmul(given.A.T, NL) + matmul(H.T, read)), NL
