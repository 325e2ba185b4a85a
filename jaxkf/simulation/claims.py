"""What a linear filter claims about its errors, as a yardstick to measure them with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.estimation.covariances import covariance_pass
from jaxkf.estimation.step import Mask, Step, Wants
from jaxkf.estimation.tile import Models, Plan
from jaxkf.kernels.algebra import (
    Lanes,
    Matrix,
    diagonal,
    divide,
    epsilon,
    everywhere,
    magnitude,
    matmul,
    sandwich,
    total,
    transpose,
)
from jaxkf.kernels.ldl import ldl
from jaxkf.kernels.recursion import each_step
from jaxkf.kernels.spread import exact_product


class Yardstick(NamedTuple):
    """The entries of `whitener error` are uncorrelated, with these `precisions`.

    A precision is zero where the variance is infinite, or is zero up to round-off.
    """

    whitener: Matrix
    precisions: Matrix
    slack: Matrix
    """How large an entry of zero variance may be. It is infinite for the other entries."""

    def squared(self, error: Matrix, size: Matrix) -> Lanes:
        """`error' cov^+ error`, or infinity for an error that `cov` rules out.

        `size` is that of the numbers which `error` is the difference of.
        """
        whitened = matmul(self.whitener, error)
        margin = self.slack + epsilon(error) ** 0.5 * matmul(jnp.abs(self.whitener), size)
        squares = squared_norm(whitened, self.precisions)
        return jnp.where(everywhere(~(jnp.abs(whitened) > margin)), squares, jnp.inf)


class Claims(NamedTuple):
    """One step of the filter. The gains act on the whitened innovation."""

    whitener: Matrix
    precisions: Matrix
    filter_gain: Matrix
    predictor: Matrix
    cov: Matrix
    yardstick: Yardstick


def claims(models: Models, plan: Plan) -> tuple[Claims, Bool[Array, "*lanes"]]:
    """The filter's claims over time, and whether its model is valid. For the factored form."""
    wants = Wants(filter_gain=True, covariances=True, link=any(plan.diffuse))
    track = covariance_pass(models, wants, plan)
    return each_step(_claims_of, track.steps), track.valid


def yardstick(cov: Matrix, scale: Matrix, diffuse: Matrix | None = None) -> Yardstick:
    """Whiten what is neither exact nor touched by the loadings on `diffuse` sources.

    A variance counts as zero if it is near the round-off in its entry of the column `scale`.
    """
    eps, free = epsilon(cov), None
    if diffuse is not None:
        unknown = ldl(matmul(diffuse, transpose(diffuse)))
        free = jnp.where(unknown.weights == 0, unknown.inverse, 0)
        cov, scale = sandwich(free, cov), magnitude(free, scale)
    # A variance just above round-off has no correct digit, and would make its square random.
    scale = lax.stop_gradient(scale) * eps**-0.2
    _, weights, whitener, _ = ldl(cov, scale)
    slack = 20 * jnp.sqrt(len(cov) * eps * lax.stop_gradient(magnitude(whitener, scale)))
    return Yardstick(
        whitener if free is None else matmul(whitener, free),
        divide(jnp.ones_like(weights), weights),
        jnp.where(weights == 0, slack, jnp.inf),
    )


def squared_norm(whitened: Matrix, precisions: Matrix) -> Lanes:
    return total(whitened * precisions * whitened)[0]


def degrees_of_freedom(precisions: Matrix) -> Lanes:
    counted: Mask = precisions > 0
    return total(counted.astype(precisions.dtype))[0]


def _claims_of(step: Step) -> Claims:
    gains, gain, covs, link = step
    assert gain is not None and covs is not None
    finite, diffuse = covs.filtered, None
    if link is not None and link.next_cov is not None:
        finite = sandwich(link.basis, link.residual + sandwich(link.from_next, link.next_cov))
        diffuse = exact_product(link.basis, link.from_next[:, len(finite) :], diffuse=True)
    before = diagonal(covs.predicted)
    scale = diagonal(finite) + epsilon(finite) ** 0.5 * jnp.where(jnp.isinf(before), 0, before)
    measure = yardstick(finite, scale, diffuse)
    return Claims(gains.whitener, gains.precisions, gain, gains.predictor, covs.filtered, measure)
