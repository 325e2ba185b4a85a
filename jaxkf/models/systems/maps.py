"""Noisy maps of the state, and the two ways in which a filter probes them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import Matrix, Vector, sandwich
from jaxkf.linalg.patterns import matrix_of
from jaxkf.linalg.products import matmul
from jaxkf.manifolds import Manifold, Product
from jaxkf.manifolds import Vector as Numbers
from jaxkf.manifolds.flat import PLAIN, Flat, whole_turns
from jaxkf.models.programs import Function


class Linearization(NamedTuple):
    """Near `x`, the map takes `x + d` to `value + slope d` plus noise of this covariance.

    On a manifold, each of those sums is its `retract`.
    """

    value: Vector
    slope: Matrix
    noise: Matrix


class NoisyMap(Protocol):
    @property
    def image(self) -> Manifold:
        """Where its values lie."""

    def tangent(self, x: Vector) -> Linearization:
        """The value and the Jacobian at `x`."""

    def around(self, x: Vector, offsets: Matrix) -> tuple[Vector, Matrix, Matrix]:
        """The value at `x`, how much each row of `offsets` changes it, and the noise."""


class Direct(NamedTuple):
    """A function plus noise: the readings, or the dynamics in discrete time."""

    function: Function
    t: Array
    noise: Matrix
    domain: Manifold
    image: Manifold
    is_affine: bool

    def __call__(self, x: Vector) -> Vector:
        return self.function(x, self.t)

    def tangent(self, x: Vector) -> Linearization:
        value, push = jax.linearize(self.__call__, x)
        embed = self.domain._embedding(x)
        chart = self.image._chart(value)
        slope = matrix_of(lambda d: chart(push(embed(d))), self.domain._sizes(x))
        return Linearization(value, slope, self.noise)

    def around(self, x: Vector, offsets: Matrix) -> tuple[Vector, Matrix, Matrix]:
        value = self(x)
        found = jax.vmap(lambda offset: self(self.domain._plus(x, offset)))(offsets)
        if not (self.domain._is_flat and self.image._is_flat):
            return *changes_on(self.domain, self.image, x, offsets, value, found), self.noise
        found -= value[None]
        if self.image._angles:
            expected = self._expected_changes(*lax.stop_gradient((x, offsets, found)))
            found = jnp.where(self._marks(found), found - whole_turns(found - expected), found)
        return value, found, self.noise

    def _marks(self, like: Matrix) -> Array:
        return Flat(self.image._angles or ())._marks(like)

    def _expected_changes(self, x: Vector, offsets: Matrix, found: Matrix) -> Matrix:
        """A guess, good to half a turn, at how far each angle moves on the way to each offset.

        Under a wide prior that can be many turns, which the two ends alone do not show. The lesser
        of their slopes is exact for a linear function, and stays below one radian for a bearing.
        """
        near = matmul(offsets, lax.stop_gradient(self.tangent(x).slope).T)

        def lesser() -> Matrix:
            far = jax.vmap(lambda d: jax.jvp(self.__call__, (x + d,), (d,))[1])(offsets)
            return jnp.where(near * far > 0, jnp.where(jnp.abs(near) < jnp.abs(far), near, far), 0)

        # The guess lies between zero and `near`. Mostly both of those count the same turns.
        matters = self._marks(found) & (whole_turns(found - near) != whole_turns(found))
        return lax.cond(jnp.any(matters), lesser, lambda: jnp.zeros_like(near))


class Affine(NamedTuple):
    """The readings or the dynamics of a linear model."""

    function: Callable[[Vector], Vector]
    slope: Matrix
    noise: Matrix
    is_affine: bool = True

    def __call__(self, x: Vector) -> Vector:
        return self.function(x)

    def tangent(self, x: Vector) -> Linearization:
        return Linearization(self(x), self.slope, self.noise)


class Perturbed(NamedTuple):
    """A function whose noise is one of its arguments."""

    function: Function
    t: Array
    noise: Matrix
    domain: Manifold
    image: Manifold

    def __call__(self, x: Vector, noise: Vector) -> Vector:
        return self.function(x, self.t, noise)

    def tangent(self, x: Vector) -> Linearization:
        return self.linearized(x, Direct.tangent)

    def linearized(
        self, x: Vector, method: Callable[[Direct, Vector], Linearization]
    ) -> Linearization:
        """The noise joins the state. Its slope `G` then makes it additive, with `G Q G'`."""
        size = jax.eval_shape(self.__call__, x, self.noise[0]).size
        size = size if self.image._is_flat else self.image.dim
        noises = Numbers(len(self.noise))
        joint = Direct(
            function=lambda z, _: self(z[: len(x)], z[len(x) :]),
            t=self.t,
            noise=jnp.zeros((size, size), x.dtype),
            domain=PLAIN if self.domain._is_flat else Product(x=self.domain, noise=noises),
            image=self.image,
            is_affine=False,
        )
        value, slope, noise = method(joint, jnp.pad(x, (0, noises.size)))
        n = slope.shape[1] - noises.size
        return Linearization(value, slope[:, :n], noise + sandwich(slope[:, n:], self.noise))


Map = NoisyMap | Affine | Perturbed


def changes_on(
    domain: Manifold, image: Manifold, x: Vector, offsets: Matrix, value: Vector, found: Matrix
) -> tuple[Vector, Matrix]:
    """The `value` of a map at `x`, and the errors that lead from it to those `found` at `offsets`.

    They are NaN for an offset of over half a turn, which would pass for a smaller one.
    """
    value = image.project(value)
    changes = jax.vmap(lambda each: image.local(value, image.project(each)))(found)
    if domain._is_flat:
        return value, changes
    reaches = jax.vmap(domain._reaches, (None, 0))(x, offsets)
    return value, jnp.where(reaches[:, None], changes, jnp.nan)


def deviation(manifold: Manifold, expected: Vector, y: Vector, observed: Array) -> Vector:
    """The error that leads from `expected` to `y`, and zero where that is missing."""
    if manifold._is_flat:
        return manifold.project(jnp.where(observed, y - expected, 0))
    expected = manifold.project(expected)
    y = manifold.project(jnp.where(manifold._entries(observed), y, expected))
    return jnp.where(observed, manifold.local(expected, y), 0)
