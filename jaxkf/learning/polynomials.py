"""Parameterizations that keep an autoregression stationary, and a moving average invertible."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxkf.learning.parameterizations import Parameterization, Point
from jaxkf.linalg.ldl import cholesky
from jaxkf.linalg.matrices import Matrix, identity
from jaxkf.linalg.products import matmul
from jaxkf.models import autoregression
from jaxkf.models.autoregression import Lags


class Polynomial(Parameterization):
    """Coefficients `a` for which `1 - sign (a[0] z + a[1] z^2 + ...)` has no root inside |z| = 1.

    The coordinates give partial autocorrelations, and the Durbin-Levinson recursion the rest. An
    autoregression (`sign` 1) stays off the circle; a moving average (`sign` -1) may reach it.
    """

    order: int = eqx.field(static=True)
    sign: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.order

    def value(self, point: Point) -> Array:
        coefficients = point[:0]
        for partial in jnp.tanh(point) if self.sign > 0 else jnp.sin(point):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return self.sign * coefficients

    def locate(self, value: Array) -> Point:
        coefficients, partials = self.sign * value, []
        for _ in range(self.order):
            partial, rest = jnp.clip(coefficients[-1], -0.99, 0.99), coefficients[:-1]
            coefficients = (rest + partial * rest[::-1]) / (1 - partial**2)
            partials.append(partial)
        return (jnp.arctanh if self.sign > 0 else jnp.arcsin)(jnp.stack(partials[::-1]))


class MatrixPolynomial(Parameterization):
    """The coefficients of a stationary vector autoregression.

    Any matrix `X` gives a partial autocorrelation `chol(I + X X')^-1 X`, whose norm is below one.
    """

    cov: Matrix
    """Roughly that of the innovations, which gives the series their units."""
    order: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.order * self.cov.shape[-1] ** 2

    def value(self, point: Point) -> Lags:
        free, eye = point.reshape(-1, *self.cov.shape), identity(len(self.cov), point)
        partials = jnp.stack([matmul(cholesky(eye + matmul(X, X.T)).inverse, X) for X in free])
        return autoregression.in_basis(autoregression.from_partials(partials), *cholesky(self.cov))

    def locate(self, value: Lags) -> Point:
        partials = autoregression.partials_of(
            autoregression.in_basis(value, *cholesky(self.cov)[::-1])
        )
        return jnp.stack(
            [matmul(autoregression.unexplained(P).inverse, P) for P in partials]
        ).ravel()
