"""A monotone approximation of the generator `L v = f' grad v + tr(g g' hess v) / 2`.

As in the method of Kushner and Dupuis, the diffusion becomes a Markov chain that jumps between
neighbouring nodes at rates that are never negative. Differences are central, with just enough
diffusion added to keep them so: none where the noise dominates, upwind where there is no noise.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.control.dp.bellman import Values
from jaxkf.control.dp.grids import Grid
from jaxkf.linalg.matrices import epsilon
from jaxkf.linalg.products import matmul


class Jumps(NamedTuple):
    """The rate of the jump along each of `directions`, and whether they can match the noise."""

    rates: Float[Array, " directions"]
    consistent: Bool[Array, ""]


def directions(size: int) -> list[np.ndarray]:
    """Both ways along each axis, then along the two diagonals of each pair of axes."""
    axes = list(np.eye(size, dtype=int))
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    return [sign * step for step in axes + diagonals for sign in (1, -1)]


def jumps(grid: Grid, f: Float[Array, " n"], g: Float[Array, "n w"]) -> Jumps:
    spacing = jnp.asarray(grid.spacing, f.dtype)
    speed, g = f / spacing, g / spacing[:, None]
    spread, axes = matmul(g, g.T), range(grid.ndim)
    rates, consistent = [], jnp.asarray(True)
    for i in axes:
        own = spread[i, i] - sum(jnp.abs(spread[i, j]) for j in axes if j != i)
        # Where upwinding adds more diffusion than is lacking, the scheme is no worse for it.
        consistent &= own + jnp.abs(speed[i]) >= -(epsilon(f) ** 0.5) * spread[i, i]
        own = jnp.maximum(own, jnp.abs(speed[i]))
        rates += [(own + speed[i]) / 2, (own - speed[i]) / 2]
    for i, j in itertools.combinations(axes, 2):
        along, across = (jnp.maximum(sign * spread[i, j], 0) / 2 for sign in (1, -1))
        rates += [along, along, across, across]
    return Jumps(jnp.stack(rates), consistent)


def differences(grid: Grid, value: Values) -> Float[Array, "nodes directions"]:
    """`v(neighbour) - v(node)`. Beyond an edge that is not periodic, `v` is mirrored."""
    padded = centre = value.reshape(grid.shape)
    for axis, wraps in enumerate(grid.periodic):
        widths = [(int(k == axis),) * 2 for k in range(grid.ndim)]
        padded = jnp.pad(padded, widths, mode="wrap" if wraps else "reflect")

    def shifted(step: np.ndarray) -> Array:
        return padded[tuple(slice(1 + k, 1 + k + n) for k, n in zip(step, grid.shape, strict=True))]

    return jnp.stack([(shifted(step) - centre).ravel() for step in directions(grid.ndim)], axis=1)


def edges(grid: Grid) -> Bool[Array, " nodes"]:
    """Which nodes lie on an edge that is not periodic."""
    inner = [n if wraps else n - 2 for n, wraps in zip(grid.shape, grid.periodic, strict=True)]
    widths = [(int(not wraps),) * 2 for wraps in grid.periodic]
    return jnp.pad(jnp.zeros(inner, bool), widths, constant_values=True).ravel()
