"""The linear filter's forms, with the update and the prediction apart.

A nonlinear filter needs the updated mean before it knows the matrices of the transition.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.estimation import factored, standard
from jaxkf.estimation.step import Gains, Mask, System, Wants
from jaxkf.estimation.tile import Plan
from jaxkf.kernels.algebra import (
    Lanes,
    Matrix,
    diagonal,
    epsilon,
    everywhere,
    magnitude,
    matmul,
    mirror,
    safe_sqrt,
    sandwich,
    transpose,
)
from jaxkf.kernels.spread import Rows
from jaxkf.kernels.whitening import invert_unit_lower, unit_lower, whiten


class Root(NamedTuple):
    """A Cholesky factor and its inverse. A direction without variance is zero in both."""

    factor: Matrix
    inverse: Matrix


class Conditioned(NamedTuple):
    state: Any
    gains: Gains
    """Its `predictor` is the filter gain."""
    innovation_cov: Matrix
    log_normalizer: Lanes


class Standard(NamedTuple):
    """The standard and the Joseph form."""

    joseph: bool
    trial: bool

    def start(self, cov: Matrix) -> standard.State:
        return standard.start(cov)

    def cov(self, state: standard.State) -> Matrix:
        return mirror(state.cov)

    def root(self, state: standard.State) -> Root:
        return _cholesky(self.cov(state))

    def is_accurate(self, state: standard.State) -> Bool[Array, "*lanes"]:
        return state.accurate

    def update(self, state: standard.State, C: Matrix, R: Matrix, observed: Mask) -> Conditioned:
        # Nothing that depends on this transition is used, so none of it is compiled.
        unused = jnp.zeros_like(state.cov)
        system, wants = System(unused, C, unused, R, None), Wants(True, covariances=True)
        outcome = standard.step(state, system, observed, wants, self.joseph)
        step, accurate = outcome.record, outcome.carry.accurate
        gains = step.gains._replace(predictor=step.filter_gain)
        if self.trial:
            accurate, gains = accurate & everywhere(~gains.exact), gains._replace(exact=None)
        state = state._replace(cov=step.covariances.filtered, accurate=accurate)
        return Conditioned(state, gains, step.covariances.innovation, outcome.summand)

    def predict(self, state: standard.State, A: Matrix, Q: Matrix) -> standard.State:
        size = lax.stop_gradient(magnitude(A, diagonal(state.cov)) + diagonal(Q))
        cov = mirror(sandwich(A, state.cov) + Q)
        return state._replace(cov=cov, peak=jnp.maximum(state.peak, size))


class Factored(NamedTuple):
    """The LDL' form. Its basis is kept lower triangular, so that the sigma points are the same."""

    differentiable: bool

    def start(self, cov: Matrix) -> factored.State:
        return triangular(factored.factor(cov, self.differentiable))

    def cov(self, state: factored.State) -> Matrix:
        return state.finite_cov

    def root(self, state: factored.State) -> Root:
        factor, inverse = _cholesky(state.sources.matrix)
        return Root(matmul(state.basis, factor), matmul(inverse, invert_unit_lower(state.basis)))

    def is_accurate(self, state: factored.State) -> Bool[Array, "*lanes"]:
        return jnp.ones(state.basis.shape[2:], bool)

    def update(self, state: factored.State, C: Matrix, R: Matrix, observed: Mask) -> Conditioned:
        noise = factored.factor(R, self.differentiable)
        sources = factored.join(state.sources, noise.sources)
        readings = factored.image(state, C, noise.basis)
        after = factored.condition(readings, factored.itself(state, len(R)), sources, observed)
        return Conditioned(
            factored.compress(after.rest, sources, len(state.basis))[0],
            Gains(after.whitener, after.precisions, after.gain, after.exact),
            readings.covariance(sources),
            after.log_normalizer,
        )

    def predict(self, state: factored.State, A: Matrix, Q: Matrix) -> factored.State:
        noise = factored.factor(Q, self.differentiable)
        sources = factored.join(state.sources, noise.sources)
        return factored.compress(factored.image(state, A, noise.basis), sources, len(A))[0]


Form = Standard | Factored


def form_of(plan: Plan) -> Form:
    if plan.form == "factored":
        return Factored(plan.differentiable)
    return Standard(plan.form == "joseph", plan.trial)


def triangular(state: factored.State) -> factored.State:
    return factored.compress(Rows(state.basis, None), state.sources, len(state.basis))[0]


def _cholesky(cov: Matrix) -> Root:
    floor = 4 * len(cov) * epsilon(cov) * jnp.abs(lax.stop_gradient(diagonal(cov)))
    whitener, variances, precisions, shares = whiten(cov, floor)
    inverse_deviations = safe_sqrt(precisions)
    factor = unit_lower(shares) * transpose(variances * inverse_deviations)
    return lax.optimization_barrier(Root(factor, inverse_deviations * whitener))
