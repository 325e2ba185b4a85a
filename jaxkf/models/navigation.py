"""Models driven by an IMU: strapdown inertial navigation, and attitude alone.

    attitude' = attitude exp((rate - gyro_bias) dt)
    velocity' = velocity + (R (force - accel_bias) + gravity) dt
    position' = position + velocity dt

`Q` holds intensities, and the noise enters with `sqrt(dt)`, so that steps may be uneven.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf import manifolds
from jaxkf.linalg.matrices import Scalar, Vector
from jaxkf.manifolds import rotations
from jaxkf.models.named import Design, Parameterized, by_parts, diagonal_of
from jaxkf.models.sensors import Sensor, check_sensor_names
from jaxkf.models.terms import Parameter
from jaxkf.models.trends import check_step
from jaxkf.support.inputs import as_array, check_finite, common_precision

Frame = Literal["NED", "ENU"]
Values = dict[str, Array]
STANDARD_GRAVITY = 9.80665
_TRIPLE = manifolds.Vector(3)
_ATTITUDE = manifolds.SO3("world")
_NAVIGATION = manifolds.Product(
    position=_TRIPLE, velocity=_TRIPLE, attitude=_ATTITUDE, accel_bias=_TRIPLE, gyro_bias=_TRIPLE
)
_ORIENTATION = manifolds.Product(attitude=_ATTITUDE, gyro_bias=_TRIPLE)
_START = {"position": 0, "velocity": 0, "attitude": [1, 0, 0, 0], "accel_bias": 0, "gyro_bias": 0}
# Of 10 m, 1 m/s, 0.1 rad, 0.1 m/s^2 and 0.01 rad/s.
_VARIANCES = {
    "position": 100,
    "velocity": 1,
    "attitude": 0.01,
    "accel_bias": 0.01,
    "gyro_bias": 1e-4,
}


def inertial(
    *,
    accel_noise: Any = 2e-3,
    gyro_noise: Any = 2e-4,
    accel_bias_stability: Any = 5e-3,
    gyro_bias_stability: Any = 1e-4,
    accel_bias_time: Any = 3600.0,
    gyro_bias_time: Any = 3600.0,
    position_noise: Any = None,
    velocity_noise: Any = None,
    zero_velocity_noise: Any = None,
    sideslip_noise: Any = None,
    lever_arm: Any = None,
    mounting: Any = None,
    gravity: Any = STANDARD_GRAVITY,
    frame: Frame = "NED",
    dt: float | None = None,
    every: Mapping[str, int] | None = None,
    m0: Any = None,
    P0: Any = None,
) -> Parameterized:
    """Strapdown inertial navigation in a local level `frame`, on an Earth that does not turn.

    The state has the parts `position`, `velocity`, `attitude`, `accel_bias` and `gyro_bias`. A row
    of `u` is the specific force (m/s^2), the angular rate (rad/s) and, unless `dt` is given, the
    time to the next row (s). The defaults are those of a consumer IMU.

    - `accel_noise` (m/s^2/sqrt(Hz)), `gyro_noise` (rad/s/sqrt(Hz)): the white noise densities.
    - `..._bias_stability`, `..._bias_time`: the standard deviation of each bias, which is a
      Gauss-Markov process, and its correlation time in seconds.
    - `position_noise` (m), `velocity_noise`, `zero_velocity_noise`, `sideslip_noise` (m/s): the
      standard deviations of the sensors with those names, for all axes or for each. A sensor exists
      if its noise is given. "sideslip" is the velocity along the vehicle's second and third axes.
      Give it and "zero_velocity" rows of zeros where they hold.
    - `lever_arm`: where the antenna is, from the IMU, in the IMU's axes. It acts on "position" and
      "velocity". `mounting`: the roll, pitch and yaw of the IMU in the vehicle, for "sideslip".
    - `every`: by sensor, the steps between its measurements in a simulation.
    - `m0`, `P0`: arrays, or dicts with the values and the variances of some parts. By default the
      vehicle is level and at rest at the origin, to within 10 m, 1 m/s, 0.1 rad, 0.1 m/s^2 and
      0.01 rad/s.

    `fit` learns the noise densities and bias stabilities, or the numbers that `learn` names.
    """
    return _built(Inertial, _NAVIGATION, locals())


def attitude(
    *,
    gyro_noise: Any = 2e-4,
    gyro_bias_stability: Any = 1e-4,
    gyro_bias_time: Any = 3600.0,
    accelerometer_noise: Any = 1.0,
    magnetometer_noise: Any = None,
    field: Any = None,
    gravity: Any = STANDARD_GRAVITY,
    frame: Frame = "NED",
    dt: float | None = None,
    every: Mapping[str, int] | None = None,
    m0: Any = None,
    P0: Any = None,
) -> Parameterized:
    """An attitude from a gyro, corrected by an accelerometer and a magnetometer.

    The state has the parts `attitude` and `gyro_bias`. A row of `u` is the angular rate (rad/s)
    and, unless `dt` is given, the time to the next row (s).

    The sensor "accelerometer" reads gravity alone, so `accelerometer_noise` (m/s^2) must cover the
    body's own acceleration. The sensor "magnetometer" exists if `magnetometer_noise` is given, and
    reads `field`, which is in the world `frame` and in any unit. The other arguments are as in
    `inertial`.
    """
    if (field is None) != (magnetometer_noise is None):
        raise ValueError("A magnetometer needs both magnetometer_noise= and the world's field=.")
    return _built(Orientation, _ORIENTATION, locals())


def align(
    force: Any, *, yaw: Any = None, field: Any = None, frame: Frame = "NED"
) -> Float[Array, "*batch 4"]:
    """The attitude of an IMU at rest, from its mean specific `force` `(..., 3)`.

    Gravity tells the roll and the pitch. The `yaw` is zero unless it is given, or the mean reading
    of a magnetometer is, as `field`. North is then magnetic north.
    """
    if yaw is not None and field is not None:
        raise ValueError("Give either yaw= or field=, not both.")
    dtype = common_precision(force, yaw, field)
    force = as_array("force", force)
    check_finite("force", force)
    if force.shape[-1:] != (3,):
        raise ValueError(f"force must have shape (..., 3), but has shape {force.shape}.")
    x, y, z = jnp.unstack(jnp.asarray(force, dtype) * _up(frame), axis=-1)

    def turned(yaw: Any) -> Array:
        angles = jnp.arctan2(y, z), jnp.arctan2(-x, jnp.hypot(y, z)), jnp.asarray(yaw, dtype)
        return _ATTITUDE.from_euler(jnp.stack(jnp.broadcast_arrays(*angles), axis=-1))

    if field is None:
        return turned(0 if yaw is None else as_array("yaw", yaw))
    level = _ATTITUDE.rotate(turned(0), jnp.asarray(as_array("field", field), dtype))
    return turned(math.pi / 2 * (frame == "ENU") - jnp.arctan2(level[..., 1], level[..., 0]))


@dataclasses.dataclass(frozen=True)
class Driven(Design):
    """What the two models share."""

    names: tuple[str, ...]
    """Of the parameters that were given."""
    up: int
    """The sign of the third axis."""
    dt: float | None
    every: tuple[tuple[str, int], ...]
    SENSED: ClassVar[int]
    """The columns of `u` that come from the IMU."""

    @property
    def inputs(self) -> int:
        return self.SENSED + (self.dt is None)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: _PARAMETERS[name] for name in self.names}

    @property
    def free(self) -> tuple[str, ...]:
        imu = (name for name in self.names if name.startswith(("accel_", "gyro_")))
        return tuple(name for name in imu if not name.endswith("time"))

    @property
    def noises(self) -> tuple[str, ...]:
        return tuple(
            name
            for sensor in ("accel", "gyro")
            for name in (f"{sensor}_noise", f"{sensor}_bias_stability")
            for _ in range(3 * (name in self.names))
        )

    def _function(self, method: Callable[..., Vector], values: Values, *names: str) -> Any:
        return jax.tree_util.Partial(method, {k: values[k] for k in names if k in values})

    def _sensors(self, values: Values, **functions: Any) -> dict[str, Sensor]:
        every = dict(self.every)
        sensors = {
            name: Sensor(h, diagonal_of(values[f"{name}_noise"]), every=every.get(name, 1))
            for name, h in functions.items()
            if f"{name}_noise" in values
        }
        if not sensors:
            raise ValueError(f"Give the noise of a sensor, such as {next(iter(functions))}_noise=.")
        check_sensor_names("every", every, sensors)
        return sensors

    def _step(self, u: Vector | None, words: str) -> Scalar:
        """The length of the step, if `u` has the columns that it should."""
        if u is None or len(u) != self.inputs:
            also = " and the time to the next row, since dt= was not given" * (self.dt is None)
            raise ValueError(
                f"u must have {self.inputs} columns, {words}{also}, but "
                + ("is None." if u is None else f"has {len(u)}.")
            )
        return u[-1] if self.dt is None else jnp.asarray(self.dt, u.dtype)

    def _gravity(self, values: Values) -> Vector:
        return jnp.pad(-self.up * values["gravity"][None], (2, 0))


@dataclasses.dataclass(frozen=True)
class Inertial(Driven):
    SENSED = 6

    def fields(self, values: Values) -> dict[str, Any]:
        return {
            "f": self._function(self.move, values, "gravity", "accel_bias_time", "gyro_bias_time"),
            "Q": diagonal_of(*_noises(values, "accel"), *_noises(values, "gyro")),
            "nonadditive": "f",
            "manifold": _NAVIGATION,
            "sensors": self._sensors(
                values,
                position=self._function(_position, values, "lever_arm"),
                velocity=self._function(_velocity, values, "lever_arm"),
                zero_velocity=self._function(_velocity, values),
                sideslip=self._function(_sideslip, values, "mounting"),
            ),
        }

    def move(self, values: Values, x: Vector, u: Vector, t: Any, w: Vector) -> Vector:
        dt = self._step(u, "the specific force, the angular rate")
        position, velocity, q, accel_bias, gyro_bias = _NAVIGATION.split(x).values()
        white, walk, gyro_noise = jnp.split(jnp.sqrt(dt) * w, [3, 6])
        # Noise that is the same on all axes is the same in any frame.
        gain = (rotations.rotate(q, u[:3] - accel_bias) + self._gravity(values)) * dt + white
        q, gyro_bias = _turned(values, q, gyro_bias, u[3:6], dt, gyro_noise)
        accel_bias = accel_bias * jnp.exp(-dt / values["accel_bias_time"]) + walk
        position += velocity * dt
        return jnp.concatenate([position, velocity + gain, q, accel_bias, gyro_bias])


@dataclasses.dataclass(frozen=True)
class Orientation(Driven):
    SENSED = 3

    def fields(self, values: Values) -> dict[str, Any]:
        return {
            "f": self._function(self.move, values, "gyro_bias_time"),
            "Q": diagonal_of(*_noises(values, "gyro")),
            "nonadditive": "f",
            "manifold": _ORIENTATION,
            "sensors": self._sensors(
                values,
                accelerometer=self._function(self.force, values, "gravity"),
                magnetometer=self._function(_field, values, "field"),
            ),
        }

    def move(self, values: Values, x: Vector, u: Vector, t: Any, w: Vector) -> Vector:
        dt = self._step(u, "the angular rate")
        return jnp.concatenate(_turned(values, x[:4], x[4:], u[:3], dt, jnp.sqrt(dt) * w))

    def force(self, values: Values, x: Vector, u: Any, t: Any) -> Vector:
        return _in_body(x[:4], -self._gravity(values))


def _turned(
    values: Values, q: Vector, bias: Vector, rate: Vector, dt: Scalar, noise: Vector
) -> tuple[Vector, Vector]:
    """The attitude and the gyro's bias after a step."""
    q = rotations.product(q, rotations.exp((rate - bias) * dt + noise[:3]))
    return q, bias * jnp.exp(-dt / values["gyro_bias_time"]) + noise[3:]


def _noises(values: Values, sensor: str) -> list[Float[Array, "*batch 3"]]:
    """The densities of the white noise, and of the noise that drives the bias."""
    drive = values[f"{sensor}_bias_stability"] * jnp.sqrt(2 / values[f"{sensor}_bias_time"])
    return [
        jnp.broadcast_to(a[..., None], (*a.shape, 3)) for a in (values[f"{sensor}_noise"], drive)
    ]


def _position(values: Values, x: Vector, u: Any, t: Any) -> Vector:
    parts = _NAVIGATION.split(x)
    if "lever_arm" not in values:
        return parts["position"]
    return parts["position"] + rotations.rotate(parts["attitude"], values["lever_arm"])


def _velocity(values: Values, x: Vector, u: Vector, t: Any) -> Vector:
    parts = _NAVIGATION.split(x)
    if "lever_arm" not in values:
        return parts["velocity"]
    swing = rotations.cross(u[3:6] - parts["gyro_bias"], values["lever_arm"])
    return parts["velocity"] + rotations.rotate(parts["attitude"], swing)


def _sideslip(values: Values, x: Vector, u: Any, t: Any) -> Vector:
    parts = _NAVIGATION.split(x)
    velocity = _in_body(parts["attitude"], parts["velocity"])
    if "mounting" in values:
        velocity = rotations.rotate(rotations.from_euler(values["mounting"]), velocity)
    return velocity[1:]


def _field(values: Values, x: Vector, u: Any, t: Any) -> Vector:
    return _in_body(x[:4], values["field"])


def _in_body(q: Vector, vector: Vector) -> Vector:
    return rotations.rotate(rotations.conjugate(q), vector)


_PARAMETERS = {
    **dict.fromkeys(
        ("accel_noise", "gyro_noise", "accel_bias_stability", "gyro_bias_stability"),
        Parameter("deviation"),
    ),
    **dict.fromkeys(("accel_bias_time", "gyro_bias_time", "gravity"), Parameter("positive")),
    **{
        f"{sensor}_noise": Parameter("deviation", (3,))
        for sensor in ("position", "velocity", "zero_velocity", "accelerometer", "magnetometer")
    },
    "sideslip_noise": Parameter("deviation", (2,)),
    **dict.fromkeys(("lever_arm", "mounting", "field"), Parameter("real", (3,))),
}


def _built(kind: type[Driven], space: manifolds.Product, given: dict[str, Any]) -> Parameterized:
    """`given` holds the arguments of a builder."""
    optional = ("lever_arm", "mounting", "field", *(k for k, p in _PARAMETERS.items() if p.shape))
    names = tuple(
        k for k in given if k in _PARAMETERS and (given[k] is not None or k not in optional)
    )
    design = kind(
        names=names,
        up=_up(given["frame"]),
        dt=None if given["dt"] is None else check_step(given["dt"], False),
        every=tuple((given["every"] or {}).items()),
    )
    m0 = by_parts("m0", given["m0"], space, {name: _START[name] for name in space.parts})
    P0 = by_parts("P0", given["P0"], space, {name: _VARIANCES[name] for name in space.parts})
    return Parameterized(design, {name: given[name] for name in names}, m0, P0)


def _up(frame: str) -> int:
    if frame not in ("NED", "ENU"):
        raise ValueError(f'frame must be "NED" or "ENU", but is {frame!r}.')
    return 1 if frame == "ENU" else -1
