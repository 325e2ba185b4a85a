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

from jaxkf.filters.form import Gains, Link, Smoothing, Step, Update, unless_unread
from jaxkf.filters.recursion import is_same_cov
from jaxkf.linalg.ldl import Root, cholesky, invert_unit_lower, whiten
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Vector,
    diagonal,
    diagonal_matrix,
    epsilon,
    gram,
    identity,
    keeps_digits,
    larger,
    magnitude,
    mirror,
    sandwich,
    scale_rows,
    symmetrize,
    tangent_only,
)
from jaxkf.linalg.patterns import symmetric
from jaxkf.linalg.products import matmul, symmetric_product
from jaxkf.models.systems.innovation import log_normalizer
from jaxkf.models.systems.linear import LinearSystem


class State(NamedTuple):
    P: Matrix
    peak: Vector
    """The largest that each variance has been. Round-off in `P` is relative to it."""
    accurate: Flag

    @property
    def cov(self) -> Matrix:
        return self.P


@dataclasses.dataclass(frozen=True)
class Covariance:
    """The `Form`. Its coordinates are `r`, and its spread is `N`."""

    joseph: bool = False
    predicts_only: bool = False
    """Whether nobody will look at the filtered covariances, even if there are `updates`."""

    def prepare(self, system: LinearSystem) -> LinearSystem:
        return system

    def start(self, cov: Matrix) -> State:
        return State(cov, lax.stop_gradient(diagonal(cov)), jnp.ones((), bool))

    def update(
        self, state: State, system: LinearSystem, guarded: bool = True
    ) -> tuple[State, Step]:
        """Unless `guarded`, nobody will look at the filtered covariance itself."""
        state = state._replace(P=symmetric(state.P))
        return unless_unread(lambda: self._update(state, system, guarded), state, system)

    def _update(self, state: State, system: LinearSystem, guarded: bool) -> tuple[State, Step]:
        P = state.P
        C = system.C
        R = system.R
        CP = matmul(C, P)
        F = mirror(matmul(CP, C.T) + R)
        noise = diagonal(R)
        terms = magnitude(C, state.peak)
        floor = 16 * epsilon(P) * (lax.abs(diagonal(F)) + jnp.where(noise == 0, terms, 0))
        W, variances, precisions = whiten(F, jnp.where(system.observed, floor, jnp.inf))

        cross = matmul(W, CP)
        gain = scale_rows(precisions, cross).T
        if self.joseph:
            K = matmul(gain, W)
            filtered = sandwich(identity(len(P), P) - matmul(K, C), P) + sandwich(K, R)
        else:
            filtered = P - symmetric_product(gain, cross)

        exact = system.observed & (variances <= floor)
        accurate = state.accurate & jnp.all(
            ~system.observed | keeps_digits(variances, terms + noise)
        )
        if guarded:
            accurate &= jnp.all(keeps_digits(diagonal(filtered), state.peak))
        normalizer = log_normalizer(variances, system.observed & ~exact)
        step = Step(
            gains=Gains(whitener=W, precisions=precisions, predictor=gain),
            exact=exact,
            log_normalizer=normalizer,
            update=Update(gain=gain, innovation_cov=F, cov=filtered),
            memory=None,
        )
        return State(filtered, state.peak, accurate), step

    def predict(self, state: State, system: LinearSystem, before: Matrix | None = None) -> State:
        """The round-off of an update that was not guarded is relative to the `P` `before` it."""
        size = next_size(state.P if before is None else before, system)
        return State(
            sandwich(system.A, symmetric(state.P)) + system.Q,
            larger(state.peak, size),
            state.accurate,
        )

    def step(
        self, state: State, system: LinearSystem, updates: bool, links: bool
    ) -> tuple[State, Step]:
        filtered, step = self.update(state, system, guarded=updates and not self.predicts_only)
        following = self.predict(filtered, system, state.P)
        W, precisions, gain = step.gains
        P = following.P
        predictor = matmul(system.A, gain)
        if system.S is not None:
            shared = matmul(W, system.S.T)
            noise_gain = scale_rows(precisions, shared).T
            P -= symmetrize(matmul(2 * predictor + noise_gain, shared))
            predictor += noise_gain
        return following._replace(P=P), step._replace(
            gains=Gains(W, precisions, predictor),
            update=step.update if updates else None,
            memory=(state.P, P) if links else None,
        )

    def image(self, state: State, matrix: Matrix) -> Matrix:
        return sandwich(matrix, symmetric(state.P))

    def widen(self, state: State, loadings: Matrix, variances: Vector) -> State:
        P = state.P + gram(loadings, variances)
        return State(P, larger(state.peak, lax.stop_gradient(diagonal(P))), state.accurate)

    def average(self, states: Sequence[State], weights: Vector) -> State:
        terms = [
            State(w * s.P, w * s.peak, s.accurate) for w, s in zip(weights, states, strict=True)
        ]
        P, peak, accurate = (jnp.stack(each) for each in zip(*terms, strict=True))
        return State(jnp.sum(P, 0), lax.stop_gradient(jnp.sum(peak, 0)), jnp.all(accurate))

    def factors(self, state: State) -> tuple[Matrix, Matrix]:
        P = lax.stop_gradient(state.P)
        W, variances, precisions = whiten(P, 4 * len(P) * epsilon(P) * lax.abs(diagonal(P)))
        weights = diagonal_matrix(jnp.where(precisions == 0, 0, variances))
        # Where a variance is zero, no derivative of triangular factors exists.
        return invert_unit_lower(W), weights + sandwich(W, tangent_only(state.P))

    def from_factors(self, basis: Matrix, weights: Matrix) -> State:
        return self.start(sandwich(basis, weights))

    def root(self, state: State) -> Root:
        return cholesky(state.P)

    def is_accurate(self, state: State) -> Flag:
        return state.accurate

    def is_same(self, old: State, new: State) -> Flag:
        return is_same_cov(old.P, new.P)

    def link(self, step: Step, system: LinearSystem) -> Link:
        P, following = step.memory
        H, L = step.gains.closed_loop(system)
        return Link(P, scale_rows(step.gains.precisions, H).T, L.T, following)

    def unseen(self, step: Step) -> Matrix:
        return jnp.zeros_like(step.memory[0])

    def step_back(
        self, spread: Matrix, step: Step, system: LinearSystem
    ) -> tuple[Matrix, Smoothing]:
        P, following = step.memory
        N, NL = step_information(spread, step.gains, system)
        cov = P - sandwich(P, N)
        L = step.gains.closed_loop(system)[1]
        accurate = jnp.all(keeps_digits(diagonal(cov), magnitude(P, diagonal(N))))
        return N, Smoothing(cov, matmul(L - matmul(following, NL), P), accurate)

    def is_same_spread(self, old: Matrix, new: Matrix) -> Flag:
        return is_same_cov(old, new)


def next_size(P: Matrix, system: LinearSystem) -> Vector:
    """The size of the terms that the next variances are made of."""
    return lax.stop_gradient(magnitude(system.A, diagonal(P)) + diagonal(system.Q))


def step_information(N: Matrix, gains: Gains, system: LinearSystem) -> tuple[Matrix, Matrix]:
    """From `N[t+1]` to `N[t]`, and `N[t+1] L`. It needs only gains, which may be any form's.

    `L = A - K H` is not formed, since it has none of the zeros of `A`.
    """
    H = matmul(gains.whitener, system.C)
    K = gains.predictor
    NL = matmul(N, system.A) - matmul(N, K, H)
    read = scale_rows(gains.precisions, H) - matmul(K.T, NL)
    return mirror(matmul(system.A.T, NL) + matmul(H.T, read)), NL
