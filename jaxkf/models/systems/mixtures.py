"""The moments of weighted points on a manifold."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.linalg.matrices import Matrix, Vector, gram
from jaxkf.linalg.products import matmul
from jaxkf.manifolds import Manifold

# A mean on a curved manifold is refined so many times, from the heaviest point.
_REFINEMENTS = 3


def centred(weights: Vector, points: Matrix, manifold: Manifold) -> tuple[Vector, Matrix]:
    """The weighted mean of the rows, and how far each is from it.

    A first guess keeps the digits of points far from zero, and decides which way angles wrap.
    """
    w, x = lax.stop_gradient((weights, points))
    if manifold._angles is None:
        errors = jax.vmap(manifold.local, (None, 0))
        mean = x[jnp.argmax(w)]
        for _ in range(_REFINEMENTS):
            mean = manifold.retract(mean, matmul(errors(mean, points).T, weights))
        return mean, errors(mean, points)
    guess = matmul(x.T, w)
    for k in manifold._angles:
        direction = jnp.arctan2(jnp.sum(w * jnp.sin(x[:, k])), jnp.sum(w * jnp.cos(x[:, k])))
        guess = jnp.where(jnp.arange(len(guess)) == k, direction, guess)
    offsets = manifold.local(guess, points)
    shift = matmul(offsets.T, weights)
    return manifold.retract(guess, shift), offsets - shift[None]


def moments(
    weights: Vector, points: Matrix, manifold: Manifold, covs: Matrix | None = None
) -> tuple[Vector, Matrix]:
    """The mean and the covariance of the rows, or of Gaussians around them that have `covs`."""
    mean, offsets = centred(weights, points, manifold)
    spread = gram(offsets.T, weights)
    return mean, spread if covs is None else spread + average(weights, covs)


def average(weights: Vector, matrices: Matrix) -> Matrix:
    return jnp.sum(weights[:, None, None] * matrices, axis=0)


def log(x: Vector) -> Vector:
    """The logarithm of probabilities, with a finite derivative at zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))
