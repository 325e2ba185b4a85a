"""Regular grids, interpolation on them, and the solutions that are stored on them."""

import functools
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxkf.linalg.matrices import epsilon
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete


class Grid(eqx.Module):
    """A regular grid, with `points` evenly spaced nodes from `lower` to `upper` along each axis.

    Each argument is a scalar or has one entry for each axis. Along a `periodic` axis, such as an
    angle, `upper` is the same point as `lower` and is not a node of its own.
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    """The number of nodes along each axis."""
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, lower: Any, upper: Any, points: Any, *, periodic: Any = False) -> None:
        given = (lower, upper, points, periodic)
        if not is_concrete(given):
            raise ValueError("A Grid decides what is compiled: pass Python or NumPy numbers.")
        shapes = [np.shape(part) for part in given]
        if len(set(shapes) - {(), (1,)}) > 1 or max(map(len, shapes)) > 1 or (0,) in shapes:
            raise ValueError(
                "lower, upper, points and periodic must be scalars or have one entry for each "
                f"axis, but have the shapes {shapes}."
            )
        lower, upper, points, periodic = np.broadcast_arrays(*map(np.atleast_1d, given))
        if not (np.isfinite(upper - lower) & (lower < upper)).all():
            raise ValueError(f"A Grid needs finite bounds with lower < upper: {lower}, {upper}.")
        if not np.issubdtype(points.dtype, np.integer) or (points < 2).any():
            raise ValueError(f"points must be integers of at least 2, but is {points}.")
        self.lower, self.upper = tuple(map(float, lower)), tuple(map(float, upper))
        self.shape, self.periodic = tuple(map(int, points)), tuple(map(bool, periodic))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The total number of nodes."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        """The distance between neighbouring nodes along each axis."""
        return np.subtract(self.upper, self.lower) / (np.add(self.shape, self.periodic) - 1)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis."""
        parts = zip(self.lower, self.upper, self.shape, self.periodic, strict=True)
        return tuple(np.linspace(a, b, n, endpoint=not wraps) for a, b, n, wraps in parts)

    @property
    def nodes(self) -> Float[np.ndarray, "*shape n"]:
        """The coordinates of every node."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)


def check_grid(grid: Any, numbers_per_node: int, dtype: np.dtype, remedy: str) -> None:
    """Refuse what is not a grid, and a grid whose tables do not fit in memory."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid(lower, upper, points), not {type(grid).__name__}.")
    what = f"A grid of {' x '.join(map(str, grid.shape))} nodes"
    require_memory(grid.size * numbers_per_node * dtype.itemsize, what, remedy)


def node(grid: Grid, index: Int[Array, ""], dtype: np.dtype) -> Float[Array, " n"]:
    """The coordinates of the node with a flat `index`."""
    places = zip(grid.axes, jnp.unravel_index(index, grid.shape), strict=True)
    return jnp.stack([jnp.asarray(axis, dtype)[place] for axis, place in places])


def interpolate(
    grid: Grid, table: Float[Array, "nodes *entry"], x: Float[Array, " n"], nearest: bool = False
) -> Float[Array, "*entry"]:
    """Multilinear interpolation. Beyond an edge of the grid, the value at that edge holds."""
    sides = [_neighbours(grid, axis, x[axis], nearest) for axis in range(grid.ndim)]
    # Landing on a node to within round-off must not pick up an infinite neighbour.
    negligible = 4 * epsilon(x) * max(grid.shape)
    result = jnp.zeros(table.shape[1:], table.dtype)
    for corner in itertools.product(*sides):
        offsets, shares = zip(*corner, strict=True)
        entry, weight = table[sum(offsets)], math.prod(shares)
        finite = jnp.isfinite(entry)
        rest = jnp.where(weight > negligible, lax.stop_gradient(entry), 0)
        result += jnp.where(finite, weight * jnp.where(finite, entry, 0), rest)
    return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, result)


def _neighbours(grid: Grid, axis: int, x: Array, nearest: bool) -> list[tuple[Array, Array]]:
    """The flat offset and the weight of the node on either side of `x`."""
    count, stride = grid.shape[axis], math.prod(grid.shape[axis + 1 :])
    place = (x - grid.lower[axis]) / float(grid.spacing[axis])
    wraps = grid.periodic[axis]
    place = place % count if wraps else jnp.clip(place, 0, count - 1)
    left = jnp.clip(jnp.floor(place).astype(jnp.int32), 0, count - 2 + wraps)
    right = jnp.where(left + 1 == count, 0, left + 1)
    share = jnp.round(place - left) if nearest else place - left
    return [(left * stride, 1 - share), (right * stride, share)]


class GridFunction(Result):
    """A function of state and time, called as `function(x, t)` and tabulated on a grid.

    `table` is `(..., times, *grid.shape, k)`, at times `interval` apart that start from zero. A
    stationary function has no time axis and `interval=None`, and `t` may be left out. Values are
    interpolated linearly. If `nearest` is True, as for a policy over a finite set of inputs, they
    are taken from the nearest node instead.
    """

    table: Float[Array, "..."]
    interval: Float[Array, "*batch"] | None
    grid: Grid
    nearest: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Any, t: Any = None) -> Float[Array, "*batch k"]:
        if self.interval is not None and t is None:
            raise ValueError("This solution changes with time. Give the time t after the state.")
        x = jnp.atleast_1d(jnp.asarray(x, self.table.dtype))
        if x.shape[-1] != self.grid.ndim:
            raise ValueError(
                f"x must have shape (..., {self.grid.ndim}), but has shape {x.shape}. For many "
                "states of one dimension, pass x[:, None]."
            )
        return _look_up(self, x, jnp.asarray(0 if t is None else t, x.dtype))


@jax.jit
def _look_up(function: GridFunction, x: Array, t: Array) -> Array:
    grid, timed = function.grid, function.interval is not None
    if function.table.ndim > grid.ndim + 1 + timed:
        return jax.vmap(_look_up, (0, None, None))(function, x, t)
    table = function.table.reshape(-1, function.table.shape[-1])
    if function.interval is not None and (count := len(function.table)) > 1:
        periodic = (False, *grid.periodic)
        grid = Grid(
            (0, *grid.lower), (count - 1, *grid.upper), (count, *grid.shape), periodic=periodic
        )
        batch = jnp.broadcast_shapes(x.shape[:-1], t.shape)
        place = jnp.broadcast_to(t / function.interval, batch)[..., None]
        x = jnp.concatenate([place, jnp.broadcast_to(x, (*batch, x.shape[-1]))], axis=-1)
    at = functools.partial(interpolate, grid, table, nearest=function.nearest)
    return jax.vmap(at)(x.reshape(-1, grid.ndim)).reshape(*x.shape[:-1], table.shape[-1])


class GridSolution(Result):
    """The least expected cost `value` from each node, and the `policy(x, t)` that attains it.

    Over a finite horizon `value` is `(len(times), *grid.shape)`, and `error_bound` is None. Over an
    infinite one `value` has the grid's shape and `times` is None. `error_bound` then bounds the
    error from stopping the iteration, but not the error from the grid's spacing.
    """

    value: Float[Array, "..."]
    policy: GridFunction
    times: Float[Array, "*batch times"] | None
    error_bound: Float[Array, "*batch"] | None
    ok: Bool[Array, "*batch"]

    @property
    def grid(self) -> Grid:
        return self.policy.grid

    def value_at(self, x: Any, t: Any = 0) -> Float[Array, "..."]:
        """The value interpolated at the states `x`, `(..., n)`, and the time `t`."""
        return GridFunction(self.value[..., None], self.policy.interval, self.grid)(x, t)[..., 0]


def tabulate(
    grid: Grid,
    inputs: Any,
    value: Float[Array, "*times nodes"],
    chosen: Float[Array, "*times nodes k"],
    ok: Array,
    *,
    interval: Array | None = None,
    bound: Array | None = None,
) -> GridSolution:
    """A solution from flat tables, all NaN unless `ok` and free of NaN."""
    ok &= jnp.all(value > -jnp.inf)
    value = jnp.where(ok, value, jnp.nan).reshape(*value.shape[:-1], *grid.shape)
    table = jnp.where(ok, chosen, jnp.nan).reshape(*chosen.shape[:-2], *grid.shape, -1)
    times = None if interval is None else interval * jnp.arange(len(value), dtype=value.dtype)
    policy = GridFunction(table, interval, grid, nearest=not isinstance(inputs, Grid))
    return GridSolution(value, policy, times, bound, ok)
