"""Vectors and angles: the manifolds on which errors simply add."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.manifolds.base import Linear, Manifold, Marks, Points, Tangents
from jaxkf.support.inputs import check_count


class Flat(Manifold):
    """Vectors of any size, some of whose entries are angles."""

    _angles: tuple[int, ...]

    def __init__(self, angles: tuple[int, ...] = ()) -> None:
        self._angles = angles

    def retract(self, x: Points, d: Tangents) -> Points:
        """The point that the error `d` leads to from `x`."""
        return self.project(jnp.add(*_aligned(x, d)))

    def local(self, x: Points, y: Points) -> Tangents:
        """The error that leads from `x` to `y`."""
        return self.project(jnp.subtract(*_aligned(y, x)))

    def project(self, x: Points) -> Points:
        """`x` with its angles wrapped to `[-pi, pi)`."""
        if not self._angles:
            return x
        x = jnp.atleast_1d(jnp.asarray(x))
        return jnp.where(self._marks(x), x - whole_turns(x), x)

    def _marks(self, like: Array) -> Bool[Array, "..."]:
        index = lax.broadcasted_iota(jnp.int32, like.shape, like.ndim - 1)
        return functools.reduce(jnp.logical_or, (index == angle for angle in self._angles))

    def _plus(self, x: Array, d: Array) -> Array:
        return x + d

    def _embedding(self, x: Array) -> Linear:
        return lambda d: d

    _chart = _embedding

    def _sizes(self, x: Array) -> Array:
        return lax.abs(x)

    def _reaches(self, x: Array, d: Array) -> Bool[Array, ""]:
        """`Direct.around` counts the turns of an angle, but only on a flat manifold."""
        return jnp.all(jnp.array([jnp.abs(d[k]) < math.pi for k in self._angles], bool))

    def _distances(self, points: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        return np.zeros(len(points))

    def _blocks(self) -> list[tuple[int, int]]:
        return [(1, 1)] * self.size

    def _error_names(self, names: Sequence[str], prefix: str = "") -> tuple[str, ...]:
        return tuple(names)

    def _observed(self, known: Marks) -> Marks:
        return known

    def _entries(self, observed: Marks) -> Marks:
        return observed


class Vector(Flat):
    """`n` plain numbers."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.size = self.dim = check_count("n", n)

    def __repr__(self) -> str:
        return f"Vector({self.size})"


class Angle(Flat):
    """One angle in radians. It and its errors are wrapped to `[-pi, pi)`."""

    size = dim = 1

    def __init__(self) -> None:
        super().__init__((0,))


PLAIN = Flat()


def simplest(manifold: Manifold) -> Manifold:
    """All flat manifolds with the same angles are one, and so share their compiled code."""
    return manifold if manifold._angles is None else Flat(manifold._angles)


def whole_turns(angle: Array) -> Array:
    return 2 * math.pi * jnp.floor(lax.stop_gradient(angle) * (0.5 / math.pi) + 0.5)


def _aligned(*given: Any) -> list[Array]:
    arrays = [jnp.asarray(each) for each in given]
    rank = max(1, *(array.ndim for array in arrays))
    return [jnp.expand_dims(array, range(rank - array.ndim)) for array in arrays]
