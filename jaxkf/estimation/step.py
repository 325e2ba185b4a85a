"""What one step of the covariance recursion takes and gives, in any form.

With the innovation `v = y - C x`, the entries of `e = whitener v` are uncorrelated. All gains act
on `e`. A reading that is missing has a precision and gains of zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkf.kernels.algebra import Lanes, Matrix, block, total, transpose, zeros
from jaxkf.kernels.spread import Sources

Mask = Bool[Array, "rows 1 *lanes"]


class System(NamedTuple):
    """The matrices that the covariances depend on."""

    A: Matrix
    C: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix | None

    @property
    def noise(self) -> "Noise":
        return Noise(self.Q, self.R, self.S)


class Noise(NamedTuple):
    Q: Matrix
    R: Matrix
    S: Matrix | None


class Wants(NamedTuple):
    """Which optional parts of a `Step` to compute."""

    filter_gain: bool = False
    covariances: bool = False
    link: bool = False


class Gains(NamedTuple):
    """All that the means and the likelihood need: `x[t+1] = A x[t] + predictor e[t]`."""

    whitener: Matrix
    precisions: Matrix
    predictor: Matrix
    exact: Mask | None
    """The readings that the earlier ones predict without error. They can only agree or not."""


class Covariances(NamedTuple):
    predicted: Matrix
    filtered: Matrix
    innovation: Matrix


class Link(NamedTuple):
    """The step seen backward, in coordinates `s` of the prediction error, `basis s`.

    Given all readings, `s[t] = from_reading e[t] + from_next s[t+1]` plus a residual with the
    covariance `residual`. In the factored form `s` holds the finite sources and then the diffuse
    ones. In the covariance forms `basis` is the predicted covariance and `s` is Durbin and
    Koopman's `r`; there the recursion gives the change in covariance and `next_cov` is None.
    """

    basis: Matrix
    from_reading: Matrix
    from_next: Matrix
    residual: Matrix
    next_basis: Matrix
    next_cov: Matrix | None
    """The finite covariance of `s[t+1]` given the readings up to `t`."""
    loadings: tuple[Matrix, Sources] | None = None
    """The residual as loadings. Later readings can shrink a variance by more than a float32
    covariance resolves, so the factored form keeps them in that precision."""


class Step(NamedTuple):
    gains: Gains
    filter_gain: Matrix | None
    covariances: Covariances | None
    link: Link | None


def joint_noise(noise: Noise) -> Matrix:
    """The covariance of the state noise stacked on the reading noise."""
    Q, R, S = noise
    S = zeros(len(Q), len(R), Q) if S is None else S
    return block([[Q, S], [transpose(S), R]])


def log_normalizer(variances: Matrix, counted: Mask) -> Lanes:
    """The part of a step's log-likelihood that does not depend on the readings' values."""
    logs = jnp.log(jnp.where(counted, variances, 1)) + math.log(2 * math.pi)
    return -total(jnp.where(counted, logs, 0))[0] / 2
