"""A reading compared with its prediction: `v = y - E[y]`, whose covariance is `F`."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.linalg.ldl import Whitening, whiten
from jaxkf.linalg.matrices import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    epsilon,
    gram,
    row,
)
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.timed import Node

_LOG_2PI = math.log(2 * math.pi)


class ChiSquare(NamedTuple):
    """The normalized innovation squared, `v' F^-1 v`, with the rest of its Gaussian density."""

    nis: Scalar
    log_normalizer: Scalar
    counted: Mask
    """One True for each degree of freedom of `nis`."""

    @classmethod
    def of(cls, v: Vector, F: Matrix, observed: Mask, slack: Vector | None = None) -> "ChiSquare":
        """An innovation beyond `slack` in a direction without variance is infinitely far."""
        W, variances, precisions = _whitened(F, observed)
        e = matmul(W, jnp.where(observed, v, 0))
        counted = precisions > 0
        nis = jnp.sum(e * precisions * e)
        if slack is not None:
            departs = observed & ~counted & (jnp.abs(e) > matmul(jnp.abs(W), slack))
            nis = jnp.where(jnp.any(departs), jnp.inf, nis)
        return cls(nis=nis, log_normalizer=log_normalizer(variances, counted), counted=counted)

    @property
    def log_likelihood(self) -> Scalar:
        return self.log_normalizer - self.nis / 2

    @property
    def distance(self) -> Scalar:
        """`nis`, short of overflow: a fill value such as 1e36 is an outlier like any other."""
        return jnp.minimum(self.nis, jnp.finfo(self.nis.dtype).max ** 0.75)

    @property
    def dof(self) -> Int[Array, ""]:
        return jnp.sum(self.counted, dtype=jnp.int32)

    def look_up(self, function: Callable[[int], float]) -> Scalar:
        """`function(dof)`, from a table."""
        table = [function(count) for count in range(len(self.counted) + 1)]
        return row(jnp.asarray(np.array(table, self.nis.dtype)), self.dof)

    def quantile(self, probability: float) -> Scalar:
        """Of the distribution that `nis` has if the reading is clean."""
        return self.look_up(functools.partial(_quantile, probability))


class Innovation(Node):
    """What an update says about its reading."""

    value: Vector
    """Zero where the reading is missing."""
    observed: Mask
    expected: Vector
    cov: Matrix
    """It and `expected` may be None, unless the plan asks for `estimates`."""
    chi_square: ChiSquare
    log_likelihood: Scalar
    unweighted: ChiSquare | None = None
    """Before an outlier rule gave the reading its weight."""
    by_sensor: tuple[ChiSquare, ...] | None = None
    """The terms of `chi_square`, if the sensors were taken one after another."""
    inflation: Vector | None = None
    """The factors by which the update first widened the predicted standard deviations."""
    ok: Flag | bool = True
    accurate: Flag | bool = True
    notes: dict[str, PyTree] | None = None
    """Further rows of the result, by the name of their field."""
    details: PyTree = None
    """What the filter's own smoother, or a wrapper, needs of this update."""

    @property
    def nis(self) -> Scalar:
        return (self.unweighted or self.chi_square).nis

    @property
    def with_gaps(self) -> Vector:
        return jnp.where(self.observed, self.value, jnp.nan)

    def gain(self, cross: Matrix) -> Matrix:
        """`cross F^-1`, with columns of zeros for the readings that are missing."""
        W, _, precisions = _whitened(self.cov, self.observed)
        return matmul(cross, gram(W.T, precisions))


def log_normalizer(variances: Vector, counted: Mask) -> Scalar:
    return -jnp.sum(jnp.where(counted, jnp.log(jnp.where(counted, variances, 1)) + _LOG_2PI, 0)) / 2


def _whitened(F: Matrix, observed: Mask) -> Whitening:
    floor = 16 * epsilon(F) * lax.stop_gradient(diagonal(F))
    return whiten(F, jnp.where(observed, floor, jnp.inf))


@functools.cache
def _quantile(probability: float, dof: int) -> float:
    from scipy.special import gammaincinv

    return 2 * float(gammaincinv(max(dof, 1) / 2, probability))
