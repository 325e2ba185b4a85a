"""The check of exact readings, for the nonlinear filters."""

import jax.numpy as jnp
from jax import lax

from jaxkf.estimation.step import Gains, Mask
from jaxkf.kernels.algebra import Matrix, epsilon, matmul


def reading_size(C: Matrix, x: Matrix, y: Matrix, observed: Mask) -> Matrix:
    """The size of the numbers that an innovation is the difference of."""
    return lax.stop_gradient(jnp.where(observed, jnp.abs(y), 0) + matmul(jnp.abs(C), jnp.abs(x)))


def contradicts(gains: Gains, whitened: Matrix, scale: Matrix) -> Mask:
    """Which exact readings miss their prediction by more than round-off in numbers of `scale`."""
    margin = epsilon(scale) ** 0.5 * matmul(jnp.abs(gains.whitener), scale)
    return gains.exact & (jnp.abs(whitened) > margin)
