"""The numbers that tables and plots show of a point: its entries, and the angles of its attitudes.

Their covariance comes from that of the error, to first order. So the deviation of a position is in
the world frame, whatever the frame of its error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.linalg.matrices import Matrix, Vector, sandwich
from jaxkf.linalg.patterns import matrix_of
from jaxkf.manifolds import Manifold, rotations

_EULER = ("roll", "pitch", "yaw")


class Shown(NamedTuple):
    names: list[str]
    means: Float[np.ndarray, "... n"]
    covs: Float[np.ndarray, "... n n"] | None


def shown(space: Manifold | None, names: list[str], means: Any, covs: Any = None) -> Shown:
    """`names` are those of the entries."""
    if space is not None and not space._is_flat:
        names = [*names, *(prefix + angle for prefix in space._attitudes() for angle in _EULER)]
        means, covs = _on(space, means, covs)
    return Shown(names, np.asarray(means), None if covs is None else np.asarray(covs))


@jax.jit(static_argnums=0)
def _on(space: Manifold, means: Array, covs: Array | None) -> tuple[Array, Array | None]:
    def numbers(x: Vector) -> Vector:
        angles = (rotations.euler(x[k : k + 4]) for k in space._attitudes().values())
        return jnp.concatenate([x, *angles])

    def point(x: Vector, cov: Matrix | None) -> tuple[Vector, Matrix | None]:
        if cov is None:
            return numbers(x), None
        value, push = jax.linearize(numbers, x)
        embed = space._embedding(x)
        return value, sandwich(matrix_of(lambda d: push(embed(d)), cov[0]), cov)

    return functools.reduce(lambda f, _: jax.vmap(f), means.shape[:-1], point)(means, covs)
