"""What L-BFGS knows of one member's Hessian (Nocedal and Wright, algorithm 7.4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.linalg.matrices import Flag, Scalar, Vector, divide


class Curvature(NamedTuple):
    """The latest point and gradient, and their latest changes, the oldest first."""

    point: Vector
    gradient: Vector
    steps: Float[Array, "memory coordinates"]
    changes: Float[Array, "memory coordinates"]

    @classmethod
    def unknown(cls, point: Vector) -> "Curvature":
        none = jnp.zeros((min(2 * len(point) + 2, 40), len(point)), point.dtype)
        return cls(point, jnp.zeros_like(point), none, none)

    def at(self, point: Vector, gradient: Vector, forget: Flag) -> "Curvature":
        def pushed(rows: Array, row: Vector) -> Array:
            return jnp.where(forget, 0, jnp.vstack([rows[1:], row]))

        steps = pushed(self.steps, point - self.point)
        return Curvature(point, gradient, steps, pushed(self.changes, gradient - self.gradient))

    def newton_step(self) -> Vector:
        """The inverse Hessian times the gradient. With no memory, it is no longer than one."""
        memory = self.steps, self.changes, divide(1.0, jnp.sum(self.steps * self.changes, axis=1))

        def remove(q: Vector, pair: tuple) -> tuple[Vector, Scalar]:
            s, y, rho = pair
            alpha = rho * jnp.sum(s * q)
            return q - alpha * y, alpha

        def restore(r: Vector, pair: tuple) -> tuple[Vector, None]:
            s, y, rho, alpha = pair
            return r + (alpha - rho * jnp.sum(y * r)) * s, None

        q, alphas = lax.scan(remove, self.gradient, memory, reverse=True)
        s, y = self.steps[-1], self.changes[-1]
        first = 1 / jnp.maximum(1, jnp.sqrt(jnp.sum(self.gradient**2)))
        scale = jnp.where(jnp.any(y != 0), divide(jnp.sum(s * y), jnp.sum(y * y)), first)
        return lax.scan(restore, scale * q, (*memory, alphas))[0]
