"""Continuous dynamics over one interval, as a noisy map.

    x' = f(x, u, t)        A' = J A        V' = J V + V J' + Q        J = df/dx along x

`A` is the Jacobian of the map and `V` the covariance of its noise. Each member chooses its own
steps, so no result depends on the rest of the batch. On a manifold these are integrated for the
entries of the point, and turned into errors at the end.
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
    magnitude,
    outer,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.ode import integrate
from jaxkf.linalg.patterns import matrix_of
from jaxkf.linalg.products import matmul
from jaxkf.manifolds import Manifold
from jaxkf.models.programs import Function
from jaxkf.models.systems.maps import Linearization, changes_on


class Drift(NamedTuple):
    function: Function
    t: Scalar
    Q: Matrix
    dt: Scalar
    variances: Vector
    """Of the states. They say how much error is tolerable, whatever the units."""
    image: Manifold
    differentiable: bool

    def tangent(self, x: Vector) -> Linearization:
        moved, frame, noise = self._integrate(x[None], self._embedding(x))
        end = x + moved[0]
        if self.image._is_flat:
            return Linearization(end, frame, _clean(noise))
        chart = matrix_of(self.image._chart(end), end)
        return Linearization(end, matmul(chart, frame), _clean(sandwich(chart, noise)))

    def around(self, x: Vector, offsets: Matrix) -> tuple[Vector, Matrix, Matrix]:
        points = jnp.vstack([x, jax.vmap(self.image._plus, (None, 0))(x, offsets)])
        moved, _, noise = self._integrate(points, None)
        if self.image._is_flat:
            return x + moved[0], offsets + (moved[1:] - moved[:1]), _clean(noise)
        ends = points + moved
        noise = sandwich(matrix_of(self.image._chart(ends[0]), x), noise)
        return *changes_on(self.image, self.image, x, offsets, ends[0], ends[1:]), _clean(noise)

    def _embedding(self, x: Vector) -> Matrix:
        if self.image._is_flat:
            return identity(len(x), x)
        return matrix_of(self.image._embedding(x), self.Q[0])

    def _integrate(self, points: Matrix, frame: Matrix | None) -> tuple[Matrix, Matrix, Matrix]:
        """How far each point moves; and, along the first, what becomes of `frame` and the noise."""
        Q = self.Q
        dt = self.dt
        is_flat = self.image._is_flat

        def velocity(x: Vector, share: Array | float) -> Vector:
            rate = self.function(x, (self.t + share * dt).astype(x.dtype))
            return dt * (rate if len(rate) == len(x) else self.image._embedding(x)(rate))

        def intensity(x: Vector) -> Matrix:
            return Q if is_flat else sandwich(self._embedding(x), Q)

        variances = jnp.abs(self.variances + dt * diagonal(Q))
        spread = jnp.sqrt(
            variances if is_flat else magnitude(self._embedding(points[0]), variances)
        )
        reach = spread + jnp.abs(velocity(points[0], 0.0)) + epsilon(Q) ** 0.5 * jnp.abs(points[0])
        reach = lax.stop_gradient(jnp.where(reach == 0, 1, reach))
        spread = lax.stop_gradient(jnp.where(spread == 0, reach, spread))
        own = (
            spread
            if is_flat
            else lax.stop_gradient(jnp.sqrt(jnp.where(variances > 0, variances, 1)))
        )
        units = (
            jnp.broadcast_to(reach, points.shape),
            None if frame is None else outer(spread, 1 / own),
            outer(spread, spread),
        )
        # A run that is already lost would otherwise use up all its steps in every interval.
        alive = jnp.all(jnp.isfinite(reach))

        start, unravel = ravel_pytree((jnp.zeros_like(points), frame, jnp.zeros_like(units[2])))
        unit = ravel_pytree(units)[0]

        def field(share: Scalar, scaled: Vector) -> Vector:
            moved, frame, noise = unravel(scaled * unit)
            J = jax.jacfwd(velocity)(points[0] + moved[0], share)
            rates = (
                jax.vmap(velocity, (0, None))(points + moved, share),
                None if frame is None else matmul(J, frame),
                2 * symmetrize(matmul(J, noise)) + dt * intensity(points[0] + moved[0]),
            )
            return jnp.where(alive, ravel_pytree(rates)[0] / unit, 0)

        anywhere = most_in_vmap if self.differentiable else None
        end = integrate(field, start / unit, epsilon(Q) ** 0.65, anywhere)
        return unravel(jnp.where(alive, end * unit, jnp.nan))


def _clean(noise: Matrix) -> Matrix:
    """The integrator's error must not leave a singular covariance indefinite."""
    return cleaned(symmetrize(noise))[0]
