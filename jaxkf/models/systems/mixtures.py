"""The moments of weighted points, some of whose entries are angles."""

import jax.numpy as jnp
from jax import lax

from jaxkf.linalg.matrices import Matrix, Vector, gram
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.maps import wrap


def centred(weights: Vector, points: Matrix, angles: tuple[int, ...]) -> tuple[Vector, Matrix]:
    """The weighted mean of the rows, and how far each is from it.

    A first guess keeps the digits of points far from zero, and decides which way angles wrap.
    """
    w, x = lax.stop_gradient((weights, points))
    guess = matmul(x.T, w)
    for k in angles:
        direction = jnp.arctan2(jnp.sum(w * jnp.sin(x[:, k])), jnp.sum(w * jnp.cos(x[:, k])))
        guess = jnp.where(jnp.arange(len(guess)) == k, direction, guess)
    offsets = wrap(points - guess[None], angles)
    shift = matmul(offsets.T, weights)
    return wrap(guess + shift, angles), offsets - shift[None]


def moments(
    weights: Vector, points: Matrix, angles: tuple[int, ...], covs: Matrix | None = None
) -> tuple[Vector, Matrix]:
    """The mean and the covariance of the rows, or of Gaussians around them that have `covs`."""
    mean, offsets = centred(weights, points, angles)
    spread = gram(offsets.T, weights)
    return mean, spread if covs is None else spread + average(weights, covs)


def average(weights: Vector, matrices: Matrix) -> Matrix:
    return jnp.sum(weights[:, None, None] * matrices, axis=0)


def log(x: Vector) -> Vector:
    """The logarithm of probabilities, with a finite derivative at zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))
