"""Rotations and rigid motions. A point is a rotation, followed by its translations.

frame="body"     retract(x, d) = x exp(d)        local(x, y) = log(inverse(x) y)
frame="world"    retract(x, d) = exp(d) x        local(x, y) = log(y inverse(x))
"""

import math
from collections.abc import Sequence
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.linalg.matrices import Flag, Vector, identity
from jaxkf.manifolds import rotations
from jaxkf.manifolds.base import Linear, Manifold, Points, Tangents, over_points
from jaxkf.manifolds.flat import whole_turns

Triples = Float[Array, "*batch 3"]


class Group(Manifold):
    """A subclass gives the arithmetic of its rotations, and the names of its entries."""

    _AXES: ClassVar[int]
    _ROTATION: ClassVar[tuple[str, ...]]
    _TURN: ClassVar[tuple[str, ...]]
    _TRANSLATIONS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, frame: Literal["body", "world"] = "body") -> None:
        if frame not in ("body", "world"):
            raise ValueError(f'frame must be "body" or "world", but is {frame!r}.')
        self.frame = frame
        self.size = len(self._ROTATION + self._TRANSLATIONS)
        self.dim = len(self._TURN + self._TRANSLATIONS)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.frame == 'body' else f'frame={self.frame!r}'})"

    @property
    def identity(self) -> Float[np.ndarray, " size"]:
        """No rotation and no translation. It holds integers, and so suits any precision."""
        return (np.arange(self.size) == 0) * int(self._AXES == 3)

    @over_points("size", "dim")
    def retract(self, x: Points, d: Tangents) -> Points:
        """The point that the error `d` leads to from `x`."""
        step = self.exp(d)
        return self.project(self.compose(*((x, step) if self.frame == "body" else (step, x))))

    @over_points("size", "size")
    def local(self, x: Points, y: Points) -> Tangents:
        """The error that leads from `x` to `y`. Its rotation is at most half a turn."""
        if self.frame == "world":
            return self.log(self.compose(y, self.inverse(x)))
        # Translations are subtracted first, which keeps the digits of map coordinates.
        (own, starts), (other, ends) = self._parts(x), self._parts(y)
        back = self._opposite(own)
        moves = (self._rotate(back, end - start) for start, end in zip(starts, ends, strict=True))
        return self.log(jnp.concatenate([self._product(back, other), *moves]))

    @over_points("size")
    def project(self, x: Points) -> Points:
        """`x` with its quaternion of length one, or its angle wrapped."""
        rotation, translations = self._parts(x)
        return jnp.concatenate([self._normalized(rotation), *translations])

    @over_points("dim")
    def exp(self, d: Tangents) -> Points:
        """Where the constant body velocity `d` leads from `identity` in unit time."""
        turn, moves = self._parts(d)
        return jnp.concatenate([self._exp(turn), *(self._swept(turn, move) for move in moves)])

    @over_points("size")
    def log(self, x: Points) -> Tangents:
        """The inverse of `exp`, with at most half a turn."""
        rotation, translations = self._parts(x)
        turn = self._log(rotation)
        return jnp.concatenate([turn, *(self._unswept(turn, each) for each in translations)])

    @over_points("size", "size")
    def compose(self, x: Points, y: Points) -> Points:
        """`x y`: the motion `y`, which is given in the body frame of `x`, after `x`."""
        (own, starts), (other, moves) = self._parts(x), self._parts(y)
        ends = (start + self._rotate(own, move) for start, move in zip(starts, moves, strict=True))
        return jnp.concatenate([self._product(own, other), *ends])

    @over_points("size")
    def inverse(self, x: Points) -> Points:
        """The point whose composition with `x` is `identity`."""
        rotation, translations = self._parts(x)
        back = self._opposite(rotation)
        return jnp.concatenate([back, *(-self._rotate(back, each) for each in translations)])

    @over_points("size")
    def matrix(self, x: Points) -> Float[Array, "*batch rows rows"]:
        """The rotation matrix, body to world, with a column and a row for each translation."""
        rotation, translations = self._parts(x)
        axes = jax.vmap(self._rotate, (None, 0))(rotation, identity(self._AXES, x))
        top = jnp.vstack([axes, *translations]).T
        return jnp.vstack([top, identity(top.shape[1], x)[self._AXES :]])

    def _embedding(self, x: Vector) -> Linear:
        rotation, translations = self._parts(x)

        def change(d: Vector) -> Vector:
            turn, moves = self._parts(d)
            pairs = zip(moves, translations, strict=True)
            if self.frame == "body":
                moves = [self._rotate(rotation, move) for move in moves]
            else:
                moves = [move + self._cross(turn, each) for move, each in pairs]
            return jnp.concatenate([self._rate(rotation, turn), *moves])

        return change

    def _chart(self, x: Vector) -> Linear:
        rotation, translations = self._parts(x)
        back = self._opposite(self._normalized(rotation))

        def error(change: Vector) -> Vector:
            rate, moves = self._parts(change)
            turn = self._turn(rotation, rate)
            pairs = zip(moves, translations, strict=True)
            if self.frame == "body":
                moves = [self._rotate(back, move) for move in moves]
            else:
                moves = [move - self._cross(turn, each) for move, each in pairs]
            return jnp.concatenate([turn, *moves])

        return error

    def _sizes(self, x: Vector) -> Vector:
        lengths = (jnp.full_like(each, jnp.sum(jnp.abs(each))) for each in self._parts(x)[1])
        return jnp.concatenate([jnp.ones(len(self._TURN), x.dtype), *lengths])

    def _reaches(self, x: Vector, d: Vector) -> Flag:
        return jnp.sum(self._parts(d)[0] ** 2) < math.pi**2

    def _names(self) -> tuple[str, ...]:
        return self._ROTATION + self._TRANSLATIONS

    def _error_names(self, names: Sequence[str], prefix: str = "") -> tuple[str, ...]:
        return (*(prefix + name for name in self._TURN), *names[len(self._ROTATION) :])

    def _parts(self, vector: Vector) -> tuple[Vector, list[Vector]]:
        """Of a point or of an error."""
        first = len(vector) - len(self._TRANSLATIONS)
        starts = range(first, len(vector), self._AXES)
        return vector[:first], [vector[k : k + self._AXES] for k in starts]

    # The rotations. `_rate` is the change of one for a small turn, and `_turn` its inverse.

    _exp = staticmethod(rotations.exp)
    _log = staticmethod(rotations.log)
    _product = staticmethod(rotations.product)
    _opposite = staticmethod(rotations.conjugate)
    _normalized = staticmethod(rotations.normalized)
    _rotate = staticmethod(rotations.rotate)
    _cross = staticmethod(rotations.cross)
    _swept = staticmethod(rotations.swept)
    _unswept = staticmethod(rotations.unswept)

    def _rate(self, q: Vector, turn: Vector) -> Vector:
        across = rotations.cross(*((q[1:], turn) if self.frame == "body" else (turn, q[1:])))
        return 0.5 * jnp.concatenate([-jnp.sum(q[1:] * turn)[None], q[0] * turn + across])

    def _turn(self, q: Vector, rate: Vector) -> Vector:
        back = rotations.conjugate(q) * (2 / jnp.sum(q * q))
        return rotations.product(*((back, rate) if self.frame == "body" else (rate, back)))[1:]

    def _distances(self, points: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        return np.abs(np.linalg.norm(points[:, :4], axis=1) - 1)

    def _attitudes(self) -> dict[str, int]:
        return {"": 0}


class SO3(Group):
    """An attitude: the Hamilton quaternion `(w, x, y, z)` that turns body axes into world axes.

    An error is a rotation vector in radians, about the body's axes unless `frame="world"`. `q` and
    `-q` are the same attitude. The methods of all groups take leading batch axes.
    """

    _AXES = 3
    _ROTATION = ("qw", "qx", "qy", "qz")
    _TURN = ("rx", "ry", "rz")

    @over_points(4, 3)
    def rotate(self, x: Points, vector: Triples) -> Triples:
        """From the body frame to the world frame. For the other way, pass `inverse(x)`."""
        return rotations.rotate(x, vector)

    @over_points(3)
    def from_euler(self, angles: Triples) -> Points:
        """From roll, pitch and yaw in radians: `R = Rz(yaw) Ry(pitch) Rx(roll)`."""
        return rotations.from_euler(angles)

    @over_points(4)
    def euler(self, x: Points) -> Triples:
        """Roll, pitch and yaw, as in `from_euler`."""
        return rotations.euler(x)


class SE3(Group):
    """A pose in space: a quaternion as in `SO3`, then the position in the world frame.

    An error is a rotation vector, then a translation.
    """

    _AXES = 3
    _ROTATION = SO3._ROTATION
    _TURN = SO3._TURN
    _TRANSLATIONS: ClassVar[tuple[str, ...]] = ("x", "y", "z")


class SE23(Group):
    """The extended pose SE_2(3): a quaternion as in `SO3`, then the velocity, then the position.

    An error has those three parts too. On it the extended filter is the invariant one.
    """

    _AXES = 3
    _ROTATION = SO3._ROTATION
    _TURN = SO3._TURN
    _TRANSLATIONS = ("vx", "vy", "vz", "x", "y", "z")


class SE2(Group):
    """A pose in the plane: `(angle, x, y)`, with the angle anticlockwise from the first axis.

    An error has the same order. It is in the body frame unless `frame="world"`.
    """

    _AXES = 2
    _ROTATION = _TURN = ("angle",)
    _TRANSLATIONS = ("x", "y")

    @staticmethod
    def _exp(turn: Vector) -> Vector:
        return turn - whole_turns(turn)

    _log = _normalized = _exp  # type: ignore[assignment]
    _opposite = staticmethod(jnp.negative)  # type: ignore[assignment]

    @staticmethod
    def _product(p: Vector, q: Vector) -> Vector:
        return SE2._exp(p + q)

    @staticmethod
    def _rotate(q: Vector, vector: Vector) -> Vector:
        return jnp.cos(q) * vector + SE2._cross(jnp.sin(q), vector)

    @staticmethod
    def _cross(a: Vector, b: Vector) -> Vector:
        return a * jnp.stack([-b[1], b[0]])

    @staticmethod
    def _swept(turn: Vector, vector: Vector) -> Vector:
        return rotations.swept(jnp.pad(turn, (2, 0)), jnp.pad(vector, (0, 1)))[:2]

    @staticmethod
    def _unswept(turn: Vector, vector: Vector) -> Vector:
        return rotations.unswept(jnp.pad(turn, (2, 0)), jnp.pad(vector, (0, 1)))[:2]

    def _rate(self, q: Vector, turn: Vector) -> Vector:
        return turn

    def _turn(self, q: Vector, rate: Vector) -> Vector:
        return rate

    def _distances(self, points: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        return np.zeros(len(points))

    def _attitudes(self) -> dict[str, int]:
        return {}
