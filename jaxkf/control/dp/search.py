"""The minimum over the inputs in a Bellman step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.control.dp.grids import Grid
from jaxkf.support.inputs import as_array, check_finite, on_device
from jaxkf.support.memory import require_memory

Inputs = Grid | Float[Array, "choices k"]
_ROUNDS = 3
_SHRINK = 4


def read_inputs(inputs: Any, dtype: np.dtype) -> Inputs:
    """A box of inputs, or a finite set with one input in each row."""
    if isinstance(inputs, Grid):
        size = 8 * inputs.size * inputs.ndim * dtype.itemsize
        require_memory(size, "The grid of inputs", "Use fewer points: the search refines them.")
        return inputs
    array = as_array("inputs", inputs)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            "inputs must be a Grid(lower, upper, points), or a finite set of shape (choices,) "
            f"or (choices, k), but has shape {array.shape}."
        )
    check_finite("inputs", array)
    return on_device(array.reshape(len(array), -1), dtype)


def input_shape(inputs: Inputs) -> tuple[int, int]:
    """The number of candidates, and the size of one."""
    if isinstance(inputs, Grid):
        return inputs.size, inputs.ndim
    return inputs.shape[0], inputs.shape[1]


def candidates(inputs: Inputs, dtype: np.dtype) -> Float[Array, "choices k"]:
    if isinstance(inputs, Grid):
        return jnp.asarray(inputs.nodes.reshape(-1, inputs.ndim), dtype)
    return inputs


def minimize(
    total: Callable[[Array], Array], inputs: Inputs, dtype: np.dtype, last: Array | None = None
) -> tuple[Float[Array, ""], Float[Array, " k"]]:
    """The least `total(u)` and its `u`: the best candidate, refined if the inputs are a box.

    Trying `last` too keeps an iteration from wandering between inputs that are nearly as good.
    Derivatives hold `u` fixed, as the envelope theorem allows.
    """
    options = candidates(inputs, dtype)
    if last is not None:
        options = jnp.concatenate([options, last[None]])

    def frozen(u: Array) -> Array:
        return lax.stop_gradient(total(u))

    totals = jax.vmap(frozen)(options)
    u = options[jnp.argmin(totals)]
    if isinstance(inputs, Grid):
        u = _refine(frozen, inputs, lax.stop_gradient(u), jnp.min(totals))
    return total(u), u


def _refine(total: Callable[[Array], Array], box: Grid, u: Array, least: Array) -> Array:
    """Fit parabolas along each axis in turn, over shrinking widths, and keep what improves."""
    lower, upper = jnp.asarray(box.lower, u.dtype), jnp.asarray(box.upper, u.dtype)
    widths = np.diag(np.minimum(box.spacing, np.subtract(box.upper, box.lower) / 2))
    rounds = range(_ROUNDS)
    # Coupled inputs need several passes over the axes before the width may shrink.
    moves = np.concatenate([widths / _SHRINK**k for k in rounds for _ in range(2 * box.ndim - 1)])

    def improve(best: tuple[Array, Array], move: Array) -> tuple[tuple[Array, Array], None]:
        centre = jnp.clip(best[0], lower + move, upper - move)
        trials = jnp.clip(
            jnp.stack([centre - move, centre, centre + move]), lower[None], upper[None]
        )
        left, middle, right = totals = jax.vmap(total)(trials)
        curvature = left - 2 * middle + right
        usable = jnp.isfinite(curvature) & (curvature > 0)
        shift = jnp.where(usable, (left - right) / (2 * curvature), 0)
        vertex = jnp.clip(centre + shift * move, lower, upper)
        for trial, value in (*zip(trials, totals, strict=True), (vertex, total(vertex))):
            best = jnp.where(value < best[1], trial, best[0]), jnp.fmin(value, best[1])
        return best, None

    refined = lax.scan(improve, (u, least), jnp.asarray(moves, u.dtype))[0][0]
    return jnp.where(jnp.isnan(least), u, refined)
