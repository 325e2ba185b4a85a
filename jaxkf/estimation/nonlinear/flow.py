"""Continuous dynamics over one interval, as a noisy map.

    x' = f(x, u, t)        A' = J A        V' = J V + V J' + Q        J = df/dx along x

`A` is the Jacobian of the map and `V` the covariance of its noise. Each lane chooses its own steps,
so no result depends on the rest of the batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.estimation.nonlinear.maps import Linearization
from jaxkf.estimation.nonlinear.programs import Bound
from jaxkf.kernels.algebra import (
    Matrix,
    epsilon,
    identity,
    matmul,
    symmetrize,
    tangent_only,
    transpose,
)
from jaxkf.kernels.ldl import ldl

MOST_STEPS = 4096


class Flow(NamedTuple):
    drift: Bound
    Q: Matrix
    dt: Matrix
    variances: Matrix
    """Of the states. They say how much error is tolerable, whatever the units."""
    differentiable: bool

    def tangent(self, x: Matrix) -> Linearization:
        moved, jacobian, noise = self._integrate(x, identity(len(x), x))
        return Linearization(x + moved, jacobian, noise)

    def around(self, x: Matrix, offsets: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        moved, _, noise = self._integrate(jnp.concatenate([x, x + offsets], axis=1), None)
        return x + moved[:, :1], offsets + (moved[:, 1:] - moved[:, :1]), noise

    def _integrate(self, points: Matrix, frame: Matrix | None) -> tuple[Matrix, Matrix, Matrix]:
        """How far each point moves; and, along the first, what becomes of `frame` and the noise."""
        arrays = jax.tree.map(
            lambda array: jnp.broadcast_to(array, array.shape[:2] + points.shape[2:]),
            (points, frame, self.Q, self.dt, self.variances),
        )
        found = self.drift.in_lanes(self._one_lane, arrays, axis=2)
        moved, frame, noise = jax.tree.map(lambda a: jnp.moveaxis(a, (0, 1), (2, 3)), found)
        # The integrator's error must not leave a singular covariance indefinite.
        root = ldl(lax.stop_gradient(noise)).root
        return moved, frame, symmetrize(matmul(root, transpose(root))) + tangent_only(noise)  # type: ignore[return-value]

    def _one_lane(self, arrays: tuple, arguments: list[Array]) -> tuple:
        import diffrax

        (points, frame, Q, dt, variances), (start, *others) = arrays, arguments
        dt = dt[0, 0]

        def velocity(x: Float[Array, " n"], share: Array | float) -> Float[Array, " n"]:
            return dt * self.drift.program(x, [(start + share * dt).astype(x.dtype), *others])

        spread = jnp.sqrt(jnp.abs(variances + dt * jnp.diagonal(Q)[:, None]))
        first = velocity(points[:, 0], 0.0)[:, None]
        reach = spread + jnp.abs(first) + epsilon(Q) ** 0.5 * jnp.abs(points[:, :1])
        reach = lax.stop_gradient(jnp.where(reach == 0, 1, reach))
        spread = lax.stop_gradient(jnp.where(spread == 0, reach, spread))
        units = reach, None if frame is None else spread / spread.T, spread * spread.T
        # A run that is already lost would otherwise use up all its steps in every interval.
        alive = jnp.all(jnp.isfinite(reach))

        def field(share: Array, scaled: tuple, _: None) -> tuple:
            moved, frame, noise = jax.tree.map(jnp.multiply, scaled, units)
            J = jax.jacfwd(velocity)(points[:, 0] + moved[:, 0], share)
            rates = (
                jax.vmap(velocity, (1, None), 1)(points + moved, share),
                None if frame is None else matmul(J, frame),
                2 * symmetrize(matmul(J, noise)) + dt * Q,
            )
            return jax.tree.map(lambda rate, unit: jnp.where(alive, rate / unit, 0), rates, units)

        tolerance = epsilon(Q) ** 0.65
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),  # type: ignore[arg-type]
            diffrax.Dopri8(),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=(jnp.zeros_like(points), frame, jnp.zeros_like(Q)),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            adjoint=diffrax.DirectAdjoint() if self.differentiable else diffrax.ForwardMode(),
            max_steps=MOST_STEPS,
            throw=False,
        )
        ok = alive & (solution.result == diffrax.RESULTS.successful)
        return jax.tree.map(lambda a, unit: jnp.where(ok, a[0] * unit, jnp.nan), solution.ys, units)
