"""What an IMU and its aiding sensors read along a given path.

This is the step of `models.inertial`, solved for its inputs:

    velocity = (position' - position) / dt
    force    = R^-1 ((velocity' - velocity) / dt - gravity) + accel_bias + noise
    rate     = log(attitude^-1 attitude') / dt + gyro_bias + noise
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.linalg.matrices import Matrix, Vector, diagonal, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.manifolds import SO3, rotations
from jaxkf.manifolds.checks import check_points
from jaxkf.models.discretization import intervals
from jaxkf.models.named import Parameterized
from jaxkf.models.navigation import Inertial
from jaxkf.models.systems.draws import noise_root
from jaxkf.support.inputs import as_array, check_finite, common_precision, warn_if_cut
from jaxkf.support.random import normals, seed_of

# Where the biases start in a state. Before them are the position, the velocity and the attitude.
_BIASES = 10


class Flight(eqx.Module):
    """The `draw` of a `Scenario`."""

    model: Parameterized
    motion: Float[Array, "time 10"]
    perfect: Float[Array, "time 6"]
    """The specific force and the angular rate."""
    dt: Float[Array, " time"]

    @classmethod
    def of(cls, model: Any, positions: Any, attitudes: Any, times: Any) -> "Flight":
        design = getattr(model, "_design", None)
        if not isinstance(design, Inertial) or model.batch_shape:
            raise TypeError(
                "model must come from kf.models.inertial, and have no batch axes. For many "
                "tunings of the filter, put the batch in the study's assumed=."
            )
        dtype = common_precision(positions, attitudes)
        warn_if_cut("positions", positions)
        positions, attitudes = _path(positions, attitudes)
        if (times is None) == (design.dt is None):
            raise ValueError("Give either times= here or dt= to the model.")
        steps = len(positions)
        dt = np.full(steps - 1, design.dt) if times is None else intervals(times, positive=True)
        if dt.shape != (steps - 1,):
            raise ValueError(f"times must have shape ({steps},), but has shape {np.shape(times)}.")
        gravity = design._gravity(model.parameters)
        arrays = (jnp.asarray(array, dtype) for array in (positions, attitudes, dt, gravity))
        motion, perfect, dt = _differences(*arrays)
        m0 = jnp.concatenate([motion[0], model.m0[_BIASES:].astype(dtype)])
        return cls(model.replace(m0=m0), motion, perfect, dt)

    @property
    def u(self) -> Matrix:
        return jax.vmap(self._inputs, (0, 0, None))(self.perfect, self.dt, self.model.m0[_BIASES:])

    def __call__(self, key: PRNGKeyArray) -> tuple[Matrix, Matrix, Matrix, dict[str, Vector]]:
        model = self.model
        dtype = self.motion.dtype
        sensors = list((model.sensors or {}).values())
        values = model.parameters
        # The noises of the accelerometer and of its bias come before those of the gyro.
        densities = safe_sqrt(diagonal(jnp.asarray(model.Q, dtype))).reshape(2, 2, 3)
        white, walk = densities[:, 0].ravel(), densities[:, 1].ravel()
        times = jnp.stack([values[f"{name}_bias_time"] for name in ("accel", "gyro")])
        times = jnp.repeat(times.astype(dtype), 3)
        deviations = jnp.concatenate([safe_sqrt(diagonal(each.R)) for each in sensors])  # type: ignore[arg-type]
        first, later = (seed_of(key, stream) for stream in range(2))
        run = jnp.zeros((), jnp.uint32)

        def step(bias: Vector, row: tuple) -> tuple[Vector, tuple]:
            t, motion, perfect, dt = row
            noise = normals(later, run, t, 12 + len(deviations), dtype)
            x = jnp.concatenate([motion, bias])
            u = self._inputs(perfect, dt, bias)
            due = [jnp.where(t % each.every == 0, each.h(x, u, t), jnp.nan) for each in sensors]
            y = (jnp.concatenate(due) + deviations * noise[12:]).astype(dtype)
            u = self._inputs(perfect, dt, bias + white * noise[:6] * lax.rsqrt(dt))
            return bias * jnp.exp(-dt / times) + walk * noise[6:12] * jnp.sqrt(dt), (x, y, u)

        error = matmul(noise_root(model.P0.astype(dtype)), normals(first, run, 0, 15, dtype))
        bias = model.m0[_BIASES:] + error[-6:]
        guess = model._space.retract(jnp.concatenate([self.motion[0], bias]), -error)
        rows = lax.iota(jnp.int32, len(self.dt)), self.motion, self.perfect, self.dt
        states, y, u = lax.scan(step, bias, rows)[1]
        return states, y, u, {"m0": guess, "accel_bias": bias[:3], "gyro_bias": bias[3:]}

    def _inputs(self, perfect: Vector, dt: Array, error: Vector) -> Vector:
        has_step = self.model._design.dt is not None  # type: ignore[attr-defined]
        return perfect + error if has_step else jnp.append(perfect + error, dt)


def _path(positions: Any, attitudes: Any) -> tuple[Any, Any]:
    positions, attitudes = as_array("positions", positions), as_array("attitudes", attitudes)
    if positions.shape[1:] != (3,) or len(positions) < 3:
        raise ValueError(
            f"positions must have shape (T, 3), with three rows or more, but has {positions.shape}."
        )
    if attitudes.shape not in ((len(positions), 3), (len(positions), 4)):
        raise ValueError(
            f"attitudes must have shape ({len(positions)}, 4) for quaternions, or "
            f"({len(positions)}, 3) for roll, pitch and yaw, but has shape {attitudes.shape}."
        )
    check_finite("positions", positions)
    check_finite("attitudes", attitudes)
    if attitudes.shape[1] == 3:
        return positions, SO3().from_euler(attitudes)
    check_points("attitudes", SO3(), attitudes)
    return positions, attitudes


@jax.jit
def _differences(
    positions: Matrix, attitudes: Matrix, dt: Vector, gravity: Vector
) -> tuple[Matrix, Matrix, Vector]:
    """The motion, the perfect inputs and the steps. The last acceleration and rate are held."""

    def held(rows: Array, count: int) -> Array:
        return jnp.concatenate([rows, *[rows[-1:]] * count])

    attitudes = SO3().project(attitudes)
    velocities = jnp.diff(positions, axis=0) / dt[:, None]
    accelerations = held(jnp.diff(velocities, axis=0) / dt[:-1, None], 2)
    velocities = jnp.concatenate([velocities, velocities[-1:] + dt[-1] * accelerations[-1:]])
    back = jax.vmap(rotations.conjugate)(attitudes)
    forces = jax.vmap(rotations.rotate)(back, accelerations - gravity[None])
    rates = held(SO3("body").local(attitudes[:-1], attitudes[1:]) / dt[:, None], 1)
    return jnp.hstack([positions, velocities, attitudes]), jnp.hstack([forces, rates]), held(dt, 1)
