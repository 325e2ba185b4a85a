"""Dynamic programming for continuous states, on a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxkf.control.cost import QuadraticCost
from jaxkf.control.dp import bellman
from jaxkf.control.dp.bellman import Values
from jaxkf.control.dp.checks import check_discount
from jaxkf.control.dp.grids import Grid, GridSolution, check_grid, interpolate, node, tabulate
from jaxkf.control.dp.outcomes import Outcomes, expect
from jaxkf.control.dp.search import Inputs, candidates, input_shape, minimize, read_inputs
from jaxkf.engine.each import members_at_once, over_indices
from jaxkf.models.fields import PerStep
from jaxkf.models.functions import call_scalar, call_vector
from jaxkf.support.inputs import check_count, common_precision, on_device
from jaxkf.support.reporting import warn_if_failed

TOLERANCE = 1e-8
FAILURE = (
    "a function returned NaN, or the iteration did not settle. Return an infinite cost for the "
    "inputs and states that are not allowed."
)


class Stages(NamedTuple):
    """One problem on a grid. `noise(t)` is the distribution of the disturbance at step `t`."""

    f: Callable[..., Array]
    cost: Callable[..., Array]
    terminal: Any
    noise: Callable[[Array], Outcomes]
    discount: Array


def solve_grid(
    f: Callable[..., Any],
    cost: Callable[..., Any] | QuadraticCost,
    grid: Grid,
    inputs: Any,
    *,
    noise: Any = None,
    horizon: int | None = None,
    terminal: Any = None,
    discount: Any = None,
) -> GridSolution:
    """Dynamic programming for a continuous state, with the value function tabulated on `grid`.

        v[t](x) = min over u of  cost(x, u, t) + discount * E v[t+1](f(x, u, t, noise))

    `inputs` is a `Grid`, for a continuous input within its bounds, or an array of the allowed
    inputs. `noise` is the covariance of a Gaussian, or `Outcomes`; without it `f` gets zeros as its
    noise. `v[horizon] = terminal(x)`, by default zero. Without a `horizon` the problem is
    stationary and needs a `discount` below one. If `cost` is a `QuadraticCost`, it supplies
    `terminal` and `discount` too.

    An infinite cost forbids that input in that state. Values are interpolated linearly, and a state
    beyond the grid has the value of the nearest edge.
    """
    cost, terminal, discount = read_cost(cost, terminal, discount, horizon)
    spread = noise.values if isinstance(noise, Outcomes) else noise
    dtype = common_precision(None if isinstance(inputs, Grid) else inputs, spread, discount)
    inputs = read_inputs(inputs, dtype)
    horizon, discount = read_stages(grid, inputs, horizon, terminal, discount, dtype)
    if discount.ndim:
        raise ValueError("discount must be a scalar. For a batch of problems, use jax.vmap.")
    if not isinstance(noise, Outcomes):
        noise = Outcomes(np.zeros((1, grid.ndim))) if noise is None else Outcomes.normal(noise)
    solution = _solve_grid(f, cost, terminal, noise, discount, grid, inputs, horizon)
    warn_if_failed(solution.ok, "Dynamic programming on the grid", FAILURE)
    return solution


def read_cost(cost: Any, terminal: Any, discount: Any, horizon: int | None) -> tuple[Any, Any, Any]:
    """The running cost, the terminal cost and the discount, taken apart if they came as one."""
    if isinstance(cost, QuadraticCost):
        if terminal is not None or discount is not None or cost.batch_shape:
            raise ValueError(
                "A QuadraticCost brings its own terminal and discount, and must be a single cost. "
                "For a batch of costs, use jax.vmap."
            )
        for field in (cost.state, cost.input, cost.cross):
            if isinstance(field, PerStep) and len(field.values) != horizon:
                raise ValueError(
                    f"The cost has {len(field.values)} steps, but horizon is {horizon}."
                )
        discount = cost.discount
        cost = cost if discount is None else eqx.tree_at(lambda c: c.discount, cost, None)
        cost, terminal = cost.stage, None if horizon is None else cost.final
    return cost, terminal, 1 if discount is None else discount


def read_stages(
    grid: Grid,
    inputs: Inputs,
    horizon: int | None,
    terminal: Any,
    discount: Any,
    dtype: np.dtype,
    members: int = 1,
) -> tuple[int | None, Array]:
    """The checked horizon and discount of a problem that fits in memory."""
    horizon = None if horizon is None else check_count("horizon", horizon)
    if horizon is None and terminal is not None:
        raise ValueError("A terminal cost needs a horizon: give horizon=, or leave out terminal.")
    numbers = members * 2 * ((horizon or 0) + 4) * (1 + input_shape(inputs)[1])
    check_grid(grid, numbers, dtype, "Use fewer points, or a shorter horizon.")
    return horizon, on_device(check_discount(discount, dtype, allow_one=horizon is not None), dtype)


@eqx.filter_jit
def _solve_grid(
    f: Any, cost: Any, terminal: Any, noise: Outcomes, discount: Array, *layout: Any
) -> GridSolution:
    noise = Outcomes(*(part.astype(discount.dtype) for part in (noise.values, noise.probabilities)))
    return solve_stages(Stages(f, cost, terminal, lambda _: noise, discount), *layout)


def solve_stages(stages: Stages, grid: Grid, inputs: Inputs, horizon: int | None) -> GridSolution:
    dtype, zero = stages.discount.dtype, jnp.zeros((), int)
    width = input_shape(inputs)[0] * len(stages.noise(zero).values)
    tile = members_at_once(2 * width * dtype.itemsize)

    def total(index: Array, u: Array, t: Array, noise: Outcomes, later: Values) -> Array:
        x = node(grid, index, dtype)
        now = call_scalar("cost", stages.cost, x, u, t)
        mean = expect(
            lambda w: interpolate(grid, later, call_vector("f", stages.f, x, u, t, w)), noise
        )
        barred = jnp.isposinf(now) | jnp.isposinf(mean)
        return jnp.where(barred, jnp.inf, now + stages.discount * jnp.where(barred, 0, mean))

    def backup(later: Values, t: Array, last: Array | None = None) -> tuple[Values, Array]:
        noise = stages.noise(t)

        def at(i: Array) -> tuple[Array, Array]:
            kept = None if last is None else last[i]
            return minimize(lambda u: total(i, u, t, noise, later), inputs, dtype, kept)

        return over_indices(at, grid.size, tile)

    if horizon is not None:
        final = at_nodes("terminal", stages.terminal, grid, dtype)
        value, chosen = bellman.induct(backup, final, horizon)
        return tabulate(
            grid, inputs, value, chosen, jnp.asarray(True), interval=jnp.ones((), dtype)
        )

    def follow(value: Values, chosen: Array) -> Values:
        noise = stages.noise(zero)
        return over_indices(lambda i: total(i, chosen[i], zero, noise, value), grid.size, grid.size)

    return solve_stationary(lambda v, u: backup(v, zero, u), follow, stages.discount, grid, inputs)


def solve_stationary(
    backup: bellman.Backup,
    follow: Callable[[Values, Array], Values],
    discount: Array,
    grid: Grid,
    inputs: Inputs,
) -> GridSolution:
    """The fixed point of `backup`. `follow(value, chosen)` is the same step with given inputs."""
    discount, dtype = lax.stop_gradient(discount), discount.dtype
    first = jnp.tile(candidates(inputs, dtype)[:1], (grid.size, 1))
    sweep = bellman.iterate_discounted(
        lambda value, last: lax.stop_gradient(backup(value, last)),
        jnp.zeros(grid.size, dtype),
        lax.stop_gradient(first),
        discount,
        TOLERANCE,
    )
    value, bound = sweep.estimate(discount)
    ok = bellman.is_accurate(bound, bellman.largest(value), TOLERANCE, jnp.asarray(False))
    limit = bellman.sweeps_needed(discount)
    value = bellman.with_derivatives(value, lambda v: follow(v, sweep.actions), limit)
    return tabulate(grid, inputs, value, sweep.actions, ok & (discount < 1), bound=bound)


def at_nodes(name: str, function: Any, grid: Grid, dtype: np.dtype, *args: Any) -> Values:
    """A scalar function at every node."""

    def at(index: Array) -> Array:
        return call_scalar(name, function, node(grid, index, dtype), *args)

    return over_indices(at, grid.size, grid.size)
