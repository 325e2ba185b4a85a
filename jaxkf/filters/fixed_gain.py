"""A filter whose gains are known beforehand, so that it carries no covariance."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxkf.filters.base import BuiltIn
from jaxkf.linalg.matrices import Matrix, Scalar, Vector
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.linear import LinearSystem


class Schedule(NamedTuple):
    """The gains of one step. They act on `e`, which is the innovation times any `whitener`."""

    filter_gain: Matrix | None
    """None is zero."""
    predictor_gain: Matrix | None
    """None is `A filter_gain`."""
    whitener: Matrix | None = None
    precisions: Vector | None = None
    residuals: Matrix | None = None
    """With a diffuse prior, `precisions` are those of `residuals e`."""
    slack: Matrix | None = None
    """Zeros, with those derivatives of the NIS that `residuals` lacks."""

    def nis(self, e: Vector) -> Scalar:
        own = e if self.residuals is None else matmul(self.residuals, e)
        squares = jnp.sum(own * own if self.precisions is None else own * self.precisions * own)
        return squares if self.slack is None else squares + jnp.sum(e * matmul(self.slack, e))


class Mean(NamedTuple):
    predicted: Sum
    shift: Vector | None = None
    """After an update: what it adds to the state, and `push` what it adds to the next one."""
    push: Vector | None = None

    @property
    def sum(self) -> Sum:
        """The estimate, as a large and a small part."""
        if self.shift is None:
            return self.predicted
        return Sum(self.predicted.value, self.shift + self.predicted.rest)

    def moments(self) -> tuple[Vector, None]:
        return self.sum.value + self.sum.rest, None


class FixedGain(BuiltIn):
    schedule: Schedule
    """It may be `Timed`."""

    def start(self, system: LinearSystem) -> Mean:
        return Mean(predicted=Sum.of(system.m0))

    def update(self, belief: Mean, system: LinearSystem) -> tuple[Mean, Innovation]:
        gains = self.schedule
        x = belief.predicted
        v = system.residual(x)
        e = v if gains.whitener is None else matmul(gains.whitener, v)
        K, L = gains[:2]
        shift = jnp.zeros_like(x.value) if K is None else matmul(K, e)
        push = matmul(system.A, shift) if L is None else matmul(L, e)
        zero = jnp.zeros((), v.dtype)
        counted = system.observed if gains.precisions is None else gains.precisions > 0
        innovation = Innovation(
            value=v,
            observed=system.observed,
            expected=system.reading(x.value),
            cov=None,  # type: ignore[arg-type]
            chi_square=ChiSquare(nis=gains.nis(e), log_normalizer=zero, counted=counted),
            log_likelihood=zero,
        )
        return Mean(predicted=x, shift=shift, push=push), innovation

    def _predict(self, belief: Mean, system: LinearSystem) -> tuple[Mean, None]:
        assert belief.push is not None
        return Mean(predicted=system.moved(belief.predicted, belief.push)), None
