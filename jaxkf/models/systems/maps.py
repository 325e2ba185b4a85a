"""Noisy maps of the state, and the two ways in which a filter probes them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.linalg.matrices import Matrix, Vector, sandwich
from jaxkf.linalg.patterns import value_and_jacobian
from jaxkf.linalg.products import matmul
from jaxkf.models.programs import Function


class Linearization(NamedTuple):
    """Near `x`, the map takes `x + d` to `value + slope d` plus noise of this covariance."""

    value: Vector
    slope: Matrix
    noise: Matrix


class NoisyMap(Protocol):
    def tangent(self, x: Vector) -> Linearization:
        """The value and the Jacobian at `x`."""

    def around(self, x: Vector, offsets: Matrix) -> tuple[Vector, Matrix, Matrix]:
        """The value at `x`, how much each row of `offsets` changes it, and the noise."""


class Direct(NamedTuple):
    """A function plus noise: the readings, or the dynamics in discrete time."""

    function: Function
    t: Array
    noise: Matrix
    angles: tuple[int, ...]
    is_affine: bool

    def __call__(self, x: Vector) -> Vector:
        return self.function(x, self.t)

    def tangent(self, x: Vector) -> Linearization:
        return Linearization(*value_and_jacobian(self.__call__, x), self.noise)

    def around(self, x: Vector, offsets: Matrix) -> tuple[Vector, Matrix, Matrix]:
        value = self(x)
        found = jax.vmap(lambda offset: self(x + offset) - value)(offsets)
        if self.angles:
            expected = self._expected_changes(*lax.stop_gradient((x, offsets, found)))
            found = jnp.where(
                _marks(self.angles, found), found - _whole_turns(found - expected), found
            )
        return value, found, self.noise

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
        matters = _marks(self.angles, found) & (_whole_turns(found - near) != _whole_turns(found))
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
    angles: tuple[int, ...]

    def __call__(self, x: Vector, noise: Vector) -> Vector:
        return self.function(x, self.t, noise)

    def tangent(self, x: Vector) -> Linearization:
        return self.linearized(x, Direct.tangent)

    def linearized(
        self, x: Vector, method: Callable[[Direct, Vector], Linearization]
    ) -> Linearization:
        """The noise joins the state. Its slope `G` then makes it additive, with `G Q G'`."""
        n = len(x)
        size = jax.eval_shape(self.__call__, x, self.noise[0]).size
        joint = Direct(
            function=lambda z, _: self(z[:n], z[n:]),
            t=self.t,
            noise=jnp.zeros((size, size), x.dtype),
            angles=self.angles,
            is_affine=False,
        )
        value, slope, noise = method(joint, jnp.pad(x, (0, len(self.noise))))
        return Linearization(value, slope[:, :n], noise + sandwich(slope[:, n:], self.noise))


Map = NoisyMap | Affine | Perturbed


def wrap(values: Array, angles: tuple[int, ...]) -> Array:
    """Bring the entries of the last axis that are angles into `[-pi, pi)`."""
    if not angles:
        return values
    return jnp.where(_marks(angles, values), values - _whole_turns(values), values)


def _whole_turns(angle: Array) -> Array:
    return 2 * math.pi * jnp.floor(lax.stop_gradient(angle) * (0.5 / math.pi) + 0.5)


def _marks(angles: tuple[int, ...], like: Array) -> Bool[Array, "..."]:
    index = lax.broadcasted_iota(jnp.int32, like.shape, like.ndim - 1)
    return functools.reduce(jnp.logical_or, (index == angle for angle in angles))
