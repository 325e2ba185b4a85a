"""Noisy maps of the state, and the two ways in which a filter probes them."""

import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.estimation.nonlinear.programs import Bound
from jaxkf.kernels.algebra import Matrix, identity


class Linearization(NamedTuple):
    """Near `x`, the map takes `x + d` to `value + slope d` plus noise of this covariance."""

    value: Matrix
    slope: Matrix
    noise: Matrix


class NoisyMap(Protocol):
    def tangent(self, x: Matrix) -> Linearization:
        """The value and the Jacobian at `x`."""

    def around(self, x: Matrix, offsets: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The value at `x`, how much each column of `offsets` changes it, and the noise."""


class Direct(NamedTuple):
    """A function plus noise: the readings, or the dynamics in discrete time."""

    function: Bound
    noise: Matrix
    angles: tuple[int, ...]

    def tangent(self, x: Matrix) -> Linearization:
        jacobian = self.function.slope(x, identity(len(x), x))
        return Linearization(self.function(x), jacobian, self.noise)

    def around(self, x: Matrix, offsets: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        value = self.function(x)
        changes = self.function(lax.optimization_barrier(x + offsets)) - value
        if self.angles:
            turns = _whole_turns(changes - self._expected_changes(x, offsets))
            changes = jnp.where(_marks(self.angles, changes), changes - turns, changes)
        return value, changes, self.noise

    def _expected_changes(self, x: Matrix, offsets: Matrix) -> Matrix:
        """A guess, good to half a turn, at how far each angle moves on the way to each offset.

        Under a wide prior that can be many turns, which the two ends alone do not show. The lesser
        of their slopes is exact for a linear function, and stays below one radian for a bearing.
        """
        x, offsets = lax.stop_gradient((x, offsets))
        angles = self.function._replace(only=self.angles)
        near, far = (angles.slope(end, offsets) for end in (x, x + offsets))
        lesser = jnp.where(jnp.abs(near) < jnp.abs(far), near, far)
        return lax.stop_gradient(jnp.where(near * far > 0, lesser, 0))


def wrap(column: Matrix, angles: tuple[int, ...], axis: int = 0) -> Matrix:
    """Bring the entries that are angles into `[-pi, pi)`."""
    if not angles:
        return column
    return jnp.where(_marks(angles, column, axis), column - _whole_turns(column), column)


def _whole_turns(angle: Array) -> Array:
    return 2 * math.pi * jnp.floor(lax.stop_gradient(angle) / (2 * math.pi) + 0.5)


def _marks(angles: tuple[int, ...], like: Array, axis: int = 0) -> Bool[np.ndarray, "..."]:
    shape = [1] * like.ndim
    shape[axis] = like.shape[axis]
    return np.isin(np.arange(like.shape[axis]), angles).reshape(shape)
