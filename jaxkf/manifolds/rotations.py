"""Rotations in space as Hamilton quaternions `(w, x, y, z)`, for one rotation.

Everything is a smooth function of the squared angle, so derivatives of any order are right at zero.
jaxlie would serve for part of this, but has no SE_2(3), and its 1.5 does not import on JAX 0.12.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.linalg.matrices import Scalar, Vector

# Below these squares the series have converged to float64, second derivatives included. Above them
# the closed forms have stopped cancelling.
_SMALL_ANGLE = 0.25
_SMALL_TANGENT = 0.01
_TERMS = 9
_CLOSED: list[Callable[[Scalar], Scalar]] = [
    jnp.cos,
    lambda a: jnp.sin(a) / a,
    lambda a: 2 * (jnp.sin(a / 2) / a) ** 2,
    lambda a: (a - jnp.sin(a)) / a**3,
]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stumpff(k: int, square: Scalar) -> Scalar:
    """`cos a`, `sin a / a`, `(1 - cos a) / a^2` or `(a - sin a) / a^3`, given `a^2`."""
    return _stumpff(k, square)


@stumpff.defjvp
def _(k: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
    """The slope is found once, and not for each column of a Jacobian."""
    value, slope = jax.jvp(functools.partial(_stumpff, k), primals, (jnp.ones_like(primals[0]),))
    return value, slope * tangents[0]


def _stumpff(k: int, square: Scalar) -> Scalar:
    is_small = square < _SMALL_ANGLE

    def closed() -> Scalar:
        return _CLOSED[k](jnp.sqrt(jnp.where(is_small, 1, square)))

    series = _series([1 / math.factorial(2 * j + k) for j in range(_TERMS)], square)
    return lax.cond(is_small, lambda: series, closed)


def cross(a: Vector, b: Vector) -> Vector:
    (a0, a1, a2), (b0, b1, b2) = jnp.unstack(a), jnp.unstack(b)
    return jnp.stack([a1 * b2 - a2 * b1, a2 * b0 - a0 * b2, a0 * b1 - a1 * b0])


def product(p: Vector, q: Vector) -> Vector:
    scalar = p[:1] * q[:1] - jnp.sum(p[1:] * q[1:])
    return jnp.concatenate([scalar, p[0] * q[1:] + q[0] * p[1:] + cross(p[1:], q[1:])])


def conjugate(q: Vector) -> Vector:
    return jnp.concatenate([q[:1], -q[1:]])


def normalized(q: Vector) -> Vector:
    return q * (1 / jnp.sqrt(jnp.sum(q * q)))


def rotate(q: Vector, vector: Vector) -> Vector:
    twice = 2 * cross(q[1:], vector)
    return vector + q[0] * twice + cross(q[1:], twice)


def exp(turn: Vector) -> Vector:
    """The quaternion of a rotation vector."""
    square = jnp.sum(turn * turn) * 0.25
    return jnp.concatenate([stumpff(0, square)[None], 0.5 * stumpff(1, square) * turn])


def log(q: Vector) -> Vector:
    """The rotation vector, of at most half a turn. `q` may have any length and either sign."""
    q = jnp.where(q[0] < 0, -q, q)
    square = jnp.sum(q[1:] * q[1:])
    is_small = square < _SMALL_TANGENT * q[0] ** 2
    w = jnp.where(is_small, q[0], 1)
    length = jnp.sqrt(jnp.where(is_small, 1, square))
    series = _series([1 / (2 * j + 1) for j in range(_TERMS + 1)], square / w**2) / w
    return 2 * jnp.where(is_small, series, jnp.arctan2(length, q[0]) / length) * q[1:]


def swept(turn: Vector, vector: Vector) -> Vector:
    """The mean of `vector` while it turns by `turn`: the left Jacobian times it."""
    square = jnp.sum(turn * turn)
    once = cross(turn, vector)
    return vector + stumpff(2, square) * once + stumpff(3, square) * cross(turn, once)


def unswept(turn: Vector, vector: Vector) -> Vector:
    """The inverse of `swept`."""
    square = jnp.sum(turn * turn) * 0.25
    share = (stumpff(2, square) - stumpff(3, square)) / (4 * stumpff(1, square))
    once = cross(turn, vector)
    return vector - 0.5 * once + share * cross(turn, once)


def from_euler(angles: Vector) -> Vector:
    """Roll, pitch and yaw: a turn about z by the yaw, about the new y, and about the new x."""
    roll, pitch, yaw = (exp(jnp.where(jnp.arange(3) == k, angles, 0)) for k in range(3))
    return product(yaw, product(pitch, roll))


def euler(q: Vector) -> Vector:
    """By half sums and differences, which still give the same attitude at a pitch of 90 degrees."""
    w, x, y, z = jnp.unstack(q)
    total = jnp.arctan2(z + x, w - y)
    difference = jnp.arctan2(z - x, w + y)
    pitch = 2 * jnp.arctan2(jnp.hypot(w + y, z - x), jnp.hypot(w - y, z + x)) - math.pi / 2
    angles = jnp.stack([total - difference, pitch, total + difference])
    return jnp.arctan2(jnp.sin(angles), jnp.cos(angles))


def _series(coefficients: list[float], square: Scalar) -> Scalar:
    """With alternating signs."""
    total = jnp.full_like(square, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = coefficient - square * total
    return total
