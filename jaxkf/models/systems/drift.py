"""Continuous dynamics over one interval, as a noisy map.

    x' = f(x, u, t)        A' = J A        V' = J V + V J' + Q        J = df/dx along x

`A` is the Jacobian of the map and `V` the covariance of its noise. Each member chooses its own
steps, so no result depends on the rest of the batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxkf.engine.transforms import most_in_vmap
from jaxkf.linalg.ldl import cleaned
from jaxkf.linalg.matrices import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    epsilon,
    identity,
    outer,
    symmetrize,
)
from jaxkf.linalg.ode import integrate
from jaxkf.linalg.products import matmul
from jaxkf.models.programs import Function
from jaxkf.models.systems.maps import Linearization


class Drift(NamedTuple):
    function: Function
    t: Scalar
    Q: Matrix
    dt: Scalar
    variances: Vector
    """Of the states. They say how much error is tolerable, whatever the units."""
    differentiable: bool

    def tangent(self, x: Vector) -> Linearization:
        moved, jacobian, noise = self._integrate(x[None], identity(len(x), x))
        return Linearization(x + moved[0], jacobian, noise)

    def around(self, x: Vector, offsets: Matrix) -> tuple[Vector, Matrix, Matrix]:
        moved, _, noise = self._integrate(jnp.vstack([x, x[None] + offsets]), None)
        return x + moved[0], offsets + (moved[1:] - moved[:1]), noise

    def _integrate(self, points: Matrix, frame: Matrix | None) -> tuple[Matrix, Matrix, Matrix]:
        """How far each point moves; and, along the first, what becomes of `frame` and the noise."""
        Q = self.Q
        dt = self.dt

        def velocity(x: Vector, share: Array | float) -> Vector:
            return dt * self.function(x, (self.t + share * dt).astype(x.dtype))

        spread = jnp.sqrt(jnp.abs(self.variances + dt * diagonal(Q)))
        reach = spread + jnp.abs(velocity(points[0], 0.0)) + epsilon(Q) ** 0.5 * jnp.abs(points[0])
        reach = lax.stop_gradient(jnp.where(reach == 0, 1, reach))
        spread = lax.stop_gradient(jnp.where(spread == 0, reach, spread))
        units = (
            jnp.broadcast_to(reach, points.shape),
            None if frame is None else outer(spread, 1 / spread),
            outer(spread, spread),
        )
        # A run that is already lost would otherwise use up all its steps in every interval.
        alive = jnp.all(jnp.isfinite(reach))

        start, unravel = ravel_pytree((jnp.zeros_like(points), frame, jnp.zeros_like(Q)))
        unit = ravel_pytree(units)[0]

        def field(share: Scalar, scaled: Vector) -> Vector:
            moved, frame, noise = unravel(scaled * unit)
            J = jax.jacfwd(velocity)(points[0] + moved[0], share)
            rates = (
                jax.vmap(velocity, (0, None))(points + moved, share),
                None if frame is None else matmul(J, frame),
                2 * symmetrize(matmul(J, noise)) + dt * Q,
            )
            return jnp.where(alive, ravel_pytree(rates)[0] / unit, 0)

        anywhere = most_in_vmap if self.differentiable else None
        end = integrate(field, start, epsilon(Q) ** 0.65, anywhere)
        moved, turned, noise = unravel(jnp.where(alive, end * unit, jnp.nan))
        # The integrator's error must not leave a singular covariance indefinite.
        return moved, turned, cleaned(symmetrize(noise))[0]
