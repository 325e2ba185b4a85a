"""A turning target, and a sensor of range and bearing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.linalg.products import matmul
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import PerStep
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.nonlinear import (
    ContinuousNonlinearGaussian,
    NonlinearGaussian,
    NonlinearStateSpace,
)
from jaxkf.models.switching import Switching
from jaxkf.models.trends import check_step
from jaxkf.support.inputs import as_array, check_finite, common_precision, stated_precision
from jaxkf.support.tracing import is_concrete

_PLANE = ("position_0", "position_1", "velocity_0", "velocity_1")


def coordinated_turn(
    *,
    acceleration_intensity: Any,
    noise_variance: Any = 1.0,
    turn_rate: Any = None,
    turn_intensity: Any = None,
    dt: float = 1.0,
    m0: Any = None,
    P0: Any = None,
) -> LinearGaussian | NonlinearGaussian:
    """Motion in a plane at a nearly constant speed and turn rate, with the position measured.

        d velocity / dt = rate (-velocity_1, velocity_0) + white noise of `acceleration_intensity`

    The states are those of `constant_velocity(2)`. The rate is in radians per unit of time, and is
    positive for a left turn. Give one of these:

    - `turn_rate`, if it is known. The model is then linear, and zero gives straight motion.
    - `turn_intensity`, to estimate the rate as a fifth state, a random walk of that intensity. The
      model is then nonlinear, so it needs `m0` and `P0`.

    The process noise covariance is that of straight motion over a step of `dt`.
    """
    if (turn_rate is None) == (turn_intensity is None):
        raise ValueError(
            "Give either turn_rate=, if it is known, or turn_intensity=, to estimate it."
        )
    step = check_step(dt, False) or 1.0
    given = dict(acceleration_intensity=acceleration_intensity, noise_variance=noise_variance)
    given |= (
        dict(turn_rate=turn_rate) if turn_intensity is None else dict(turn_intensity=turn_intensity)
    )
    q, r, turn = (_number(name, value) for name, value in given.items())
    spread = np.kron([[step**3 / 3, step**2 / 2], [step**2 / 2, step]], np.eye(2))
    fields = dict[str, Any](R=r * _like(r, np.eye(2)), m0=m0, P0=P0)
    if turn_intensity is None:
        fields |= dict(A=_rotation(turn, step), Q=q * _like(q, spread))
        fields |= dict(C=np.eye(2, 4, dtype=int))
        return LinearGaussian(state_names=_PLANE, **fields)
    Q = q * _like(q, np.pad(spread, (0, 1))) + turn * _like(turn, np.diag([0, 0, 0, 0, step]))
    f = jax.tree_util.Partial(_turn, jnp.asarray(step))
    return NonlinearGaussian(f=f, h=_position, Q=Q, state_names=(*_PLANE, "turn_rate"), **fields)


def range_bearing(
    motion: Any, *, range_variance: Any, bearing_variance: Any, sensor: Any = (0.0, 0.0)
) -> NonlinearStateSpace | Switching:
    """The model `motion`, with its measurements replaced by those of a radar at `sensor`.

        y = (distance, arctan2(position_1 - sensor[1], position_0 - sensor[0])) + noise

    The first two states of `motion` must be the position. The bearing is in radians, anticlockwise
    from the first axis, and is wrapped to `[-pi, pi)`. `motion` may be linear, nonlinear or
    `Switching`, and needs a `P0`.
    """
    options = dict(range_variance=range_variance, bearing_variance=bearing_variance)
    if isinstance(motion, Switching):
        return motion.replace(
            models=[range_bearing(m, **options, sensor=sensor) for m in motion.models]
        )
    if not isinstance(motion, StateSpace | NonlinearStateSpace) or motion.state_size < 2:
        raise TypeError("motion must be a model whose first two states are the position.")
    if (names := motion.state_names) and names[1].startswith(("velocity", "slope")):
        raise ValueError(f"motion must be in a plane, but its states are {names}. Give dims=2.")
    if np.shape(sensor) != (2,):
        raise ValueError(f"sensor must be one position (x, y), but has shape {np.shape(sensor)}.")
    check_finite("sensor", as_array("sensor", sensor))
    first, second = (_number(name, value) for name, value in options.items())
    R = first * _like(first, np.diag([1, 0])) + second * _like(second, np.diag([0, 1]))
    h = jax.tree_util.Partial(_radar, jnp.asarray(sensor, float))
    fields: dict[str, Any] = dict(h=h, R=R, obs_angles=[1])
    fields |= {"obs_noise": "variance"} if hasattr(motion, "obs_noise") else {}
    if isinstance(motion, NonlinearStateSpace):
        return motion.replace(**fields, nonadditive=motion.nonadditive.replace("h", ""))
    own = motion.arguments()
    if any(motion.diffuse):
        raise ValueError("motion needs a prior. Give it one with motion.replace(m0=..., P0=...).")
    parts = [own[name] for name in ("A", "B", "state_offset")]
    if any(isinstance(part, PerStep) for part in parts) or any(
        np.ndim(part) > rank for part, rank in zip(parts, (2, 2, 1), strict=True)
    ):
        raise ValueError(
            "The A, B and state_offset of motion must not have batch axes or be PerStep."
        )
    is_continuous = isinstance(motion, ContinuousLinearGaussian)
    kind = ContinuousNonlinearGaussian if is_continuous else NonlinearGaussian
    kept = {name: own[name] for name in ("Q", "m0", "P0", "state_names")}
    return kind(f=jax.tree_util.Partial(_linear, *parts), **fields, **kept)


def _number(name: str, value: Any) -> Float[Array, "*batch 1 1"]:
    """A Python number stays weakly typed, so that the model follows the data's precision."""
    array = as_array(name, value)
    check_finite(name, array)
    if name != "turn_rate" and is_concrete(array) and np.any(np.asarray(array) < 0):
        raise ValueError(f"{name} must be zero or more, but is {value}.")
    is_plain = stated_precision(value) is None and not array.ndim and is_concrete(array)
    return (jnp.asarray(float(array)) if is_plain else jnp.asarray(array, common_precision(value)))[
        ..., None, None
    ]


def _like(number: Array, matrix: np.ndarray) -> Array:
    """A constant matrix with the rank and the type of `number`."""
    shape = (*number.shape[:-2], *matrix.shape)
    return jnp.zeros_like(number, shape=shape).at[...].set(matrix.astype(number.dtype))


def _rotation(rate: Float[Array, "*batch 1 1"], dt: Any) -> Float[Array, "*batch 4 4"]:
    sine, cosine, along, across = _arc(rate, dt)
    one, zero = jnp.ones_like(rate), jnp.zeros_like(rate)
    rows = [
        [one, zero, along, -across],
        [zero, one, across, along],
        [zero, zero, cosine, -sine],
        [zero, zero, sine, cosine],
    ]
    return jnp.concatenate([jnp.concatenate(each, axis=-1) for each in rows], axis=-2)


def _arc(rate: Array, dt: Any) -> tuple[Array, Array, Array, Array]:
    """The sine and the cosine of the turn, and how far a unit speed leads ahead and to the left."""
    half = rate * dt / 2
    sine, cosine, square = jnp.sin(half), jnp.cos(half), half * half
    # Near a rate of zero, the series keeps the digits of the derivatives too.
    is_small, series = square < 0.01, 1.0
    for k in (10, 8, 6, 4, 2):
        series = 1 - series * square / (k * (k + 1))
    chord = dt * jnp.where(is_small, series, sine / jnp.where(is_small, 1, half))
    return 2 * sine * cosine, 1 - 2 * sine * sine, chord * cosine, chord * sine


def _turn(dt: Array, x: Array, u: Any, t: Any) -> Array:
    (east, north, a, b, rate), (sine, cosine, along, across) = x, _arc(x[4], dt.astype(x.dtype))
    position = east + (along * a - across * b), north + (across * a + along * b)
    return jnp.stack([*position, cosine * a - sine * b, sine * a + cosine * b, rate])


def _position(x: Array, u: Any, t: Any) -> Array:
    return x[:2]


def _radar(sensor: Array, x: Array, u: Any, t: Any) -> Array:
    east, north = x[:2] - sensor.astype(x.dtype)
    return jnp.stack([jnp.sqrt(east * east + north * north), jnp.arctan2(north, east)])


def _linear(A: Array, B: Array | None, offset: Array | None, x: Array, u: Any, t: Any) -> Array:
    value = matmul(A.astype(x.dtype), x) + (0 if offset is None else offset)
    return value if B is None else value + B @ u
