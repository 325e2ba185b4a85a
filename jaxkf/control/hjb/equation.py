"""The Hamilton-Jacobi-Bellman equation on a grid."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxkf.control.dp import bellman
from jaxkf.control.dp.bellman import Values
from jaxkf.control.dp.continuous import at_nodes, solve_stationary
from jaxkf.control.dp.grids import Grid, GridSolution, check_grid, node, tabulate
from jaxkf.control.dp.search import Inputs, candidates, input_shape, minimize, read_inputs
from jaxkf.control.hjb import scheme
from jaxkf.engine.each import members_at_once, over_indices
from jaxkf.models.functions import call_diffusion, call_scalar, call_vector, traced
from jaxkf.support.inputs import as_array, check_count, common_precision, on_device
from jaxkf.support.reporting import has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete

# The jump rates are found at sampled inputs and times. This leaves room for those in between.
_MARGIN = 1.1
_MOST_SUBSTEPS = 2**24


class _Equation(eqx.Module):
    drift: Any
    cost: Any
    diffusion: Any
    exit_cost: Any
    discount_rate: Array
    grid: Grid
    inputs: Inputs

    def terms(self, index: Array, u: Array, t: Array) -> tuple[Array, scheme.Jumps]:
        """The running cost at a node, and the jumps out of it."""
        x = node(self.grid, index, t.dtype)
        f, g = call_vector("drift", self.drift, x, u, t), call_diffusion(self.diffusion, x, u, t)
        return call_scalar("cost", self.cost, x, u, t), scheme.jumps(self.grid, f, g)

    def over_nodes(self, function: Callable[[Array], Any]) -> Any:
        width = input_shape(self.inputs)[0] * 2 * self.grid.ndim**2
        return over_indices(function, self.grid.size, members_at_once(8 * width))

    def hamiltonian(
        self, value: Values, t: Array, last: Array | None = None, *, search: bool = True
    ) -> tuple[Values, Array, Values]:
        """`min_u cost + L value`, its inputs, and the total rate of their jumps."""
        differences = scheme.differences(self.grid, value)

        def at(i: Array) -> tuple[Array, Array, Array]:
            def total(u: Array) -> Array:
                cost, jumps = self.terms(i, u, t)
                return cost + jnp.sum(jumps.rates * differences[i])

            kept: Any = None if last is None else last[i]
            least, u = (
                minimize(total, self.inputs, t.dtype, kept) if search else (total(kept), kept)
            )
            return least, u, jnp.sum(self.terms(i, u, t)[1].rates)

        return self.over_nodes(at)

    def with_exits(self, value: Values, t: Array, mix: Callable = lambda cost: cost) -> Values:
        if self.exit_cost is None:
            return value
        costs = at_nodes("boundary", self.exit_cost, self.grid, t.dtype, t)
        return jnp.where(scheme.edges(self.grid), mix(costs), value)


def solve(
    drift: Callable[..., Any],
    cost: Callable[..., Any],
    grid: Grid,
    inputs: Any,
    *,
    diffusion: Any = None,
    horizon: Any = None,
    terminal: Any = None,
    discount_rate: Any = 0,
    boundary: Any = "reflect",
    intervals: int = 50,
    substeps: int | None = None,
) -> GridSolution:
    """Solve the Hamilton-Jacobi-Bellman equation on a grid of one to three axes.

        discount_rate v - dv/dt = min over u of  cost(x, u, t) + f' grad v + tr(g g' hess v) / 2

    The state follows `dx = f dt + g dw`, with `f = drift(x, u, t)` and `g = diffusion(x, u, t)` or
    a constant. `inputs` is a `Grid`, for a continuous input within its bounds, or an array of the
    allowed inputs. `v = terminal(x)` at the time `horizon`. Without a horizon the problem is
    stationary and needs a positive `discount_rate`.

    The state is reflected at the edges of the grid, unless the axis is periodic. If `boundary` is a
    number or a function `boundary(x, t)`, reaching an edge ends the problem at that cost.

    The solution is stored at `intervals + 1` times. By default each interval has as many time steps
    as stability needs. Give their number as `substeps` for `jax.grad` inside `jit` or `vmap`, where
    it must be known in advance. Too few give `ok=False` there, and `ValueError` outside.
    """
    numbers = (None if isinstance(inputs, Grid) else inputs, horizon, discount_rate)
    dtype, intervals = common_precision(*numbers), check_count("intervals", intervals)
    inputs = read_inputs(inputs, dtype)
    _check_size(grid, inputs, 0 if horizon is None else intervals, dtype)
    if horizon is None and terminal is not None:
        raise ValueError("A terminal cost needs a horizon: give horizon=, or leave out terminal.")
    name = "discount_rate" if horizon is not None else "Without a horizon, discount_rate"
    rate = read_number(name, discount_rate, dtype, positive=horizon is None)
    diffusion, exit_cost = traced(diffusion), traced(_exit_cost(boundary))
    equation = _Equation(drift, cost, diffusion, exit_cost, rate, grid, inputs)
    span = None if horizon is None else read_number("horizon", horizon, dtype) / intervals
    fastest, needed, consistent = lax.stop_gradient(_survey(equation, span, intervals))
    if has_failed(consistent):
        raise ValueError(
            "The noise is too strongly correlated for a monotone scheme on this grid. Make the "
            "spacing of each axis proportional to its noise, or rotate the states so that their "
            "noises are independent."
        )
    if span is None:
        solution = _settle(equation, fastest, consistent)
    else:
        count = _substeps(substeps, needed)
        solution = _march(equation, traced(terminal), span, intervals, count, consistent)
    cause = (
        "a function was not finite, or the time step was unstable. Use finite costs, and raise "
        "intervals if the drift or the noise changes quickly in time."
    )
    warn_if_failed(solution.ok, "The HJB equation", cause)
    return solution


def read_number(name: str, value: Any, dtype: np.dtype, *, positive: bool = True) -> Array:
    number = as_array(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be a scalar. For a batch of problems, use jax.vmap.")
    if is_concrete(number) and not (0 < (seen := float(number)) < np.inf or seen == 0 == positive):
        wanted = "positive" if positive else "zero or more"
        raise ValueError(f"{name} must be finite and {wanted}, but is {seen:g}.")
    return on_device(number, dtype)


def _check_size(grid: Grid, inputs: Inputs, intervals: int, dtype: np.dtype) -> None:
    size = getattr(grid, "ndim", 0)
    numbers = 2 * (intervals + 4) * (1 + input_shape(inputs)[1]) + 2 * size**2
    check_grid(grid, numbers, dtype, "Use fewer points or intervals, or path_integral.")
    if size > 3:
        raise ValueError(f"grid has {size} axes, but at most 3 are supported. Try path_integral.")


def _exit_cost(boundary: Any) -> Any:
    if isinstance(boundary, str) and boundary != "reflect":
        raise ValueError(
            f"boundary must be 'reflect', a number or a function boundary(x, t), not {boundary!r}. "
            "For a periodic axis, use Grid(..., periodic=True)."
        )
    return None if isinstance(boundary, str) else boundary


def _substeps(given: int | None, needed: Array) -> int | Array:
    if not is_concrete(needed):
        return needed if given is None else check_count("substeps", given)
    if (least := int(needed)) >= _MOST_SUBSTEPS:
        raise ValueError(
            f"Stability needs more than {_MOST_SUBSTEPS} steps in each interval. Use a coarser "
            "grid or narrower inputs, and check that the drift and the diffusion are finite."
        )
    if given is not None:
        return check_count("substeps", given, least)
    # Rounding up to three binary digits lets similar problems share one compilation.
    unit = 2 ** max(least.bit_length() - 3, 0)
    return -(-least // unit) * unit


@eqx.filter_jit
def _survey(equation: _Equation, span: Array | None, intervals: int) -> tuple[Array, Array, Array]:
    """The fastest jump rate, the steps that it needs in `span`, and whether the noise fits."""
    dtype = equation.discount_rate.dtype
    options = candidates(equation.inputs, dtype)

    def at(t: Array) -> tuple[Array, Array]:
        def worst(i: Array) -> tuple[Array, Array]:
            cost, jumps = jax.vmap(lambda u: equation.terms(i, u, t))(options)
            usable = ~jnp.isposinf(cost) & ~jnp.isnan(rate := jnp.sum(jumps.rates, axis=1))
            return jnp.max(rate, where=usable, initial=0), jnp.all(jumps.consistent | ~usable)

        rates, consistent = equation.over_nodes(worst)
        return lax.stop_gradient(jnp.max(rates)), jnp.all(consistent)

    times = jnp.zeros(1, dtype) if span is None else span * jnp.arange(intervals + 1, dtype=dtype)
    rates, consistent = lax.map(at, times)
    fastest = _MARGIN * jnp.max(rates)
    count = jnp.ceil((0 if span is None else span) * (fastest + equation.discount_rate))
    return fastest, jnp.clip(count, 1, _MOST_SUBSTEPS).astype(jnp.int32), jnp.all(consistent)


@eqx.filter_jit
def _march(
    equation: _Equation, terminal: Any, span: Array, intervals: int, count: int | Array, ok: Array
) -> GridSolution:
    """Explicit steps back from the horizon. Each is monotone while `dt * rate <= 1`."""
    grid, dt, rate = equation.grid, span / count, equation.discount_rate

    def backup(later: Values, interval: Array) -> tuple[Values, Array]:
        def step(k: Array, carry: tuple[Values, Array]) -> tuple[Values, Array]:
            t = span * (interval + 1).astype(dt.dtype) - dt * jnp.asarray(k + 1, dt.dtype)
            t, value = jnp.maximum(t, 0), carry[0]
            least, chosen, leaving = equation.hamiltonian(value, t)
            change = jnp.where(dt * (leaving + rate) <= 1, least - rate * value, jnp.nan)
            return equation.with_exits(value + dt * change, t), chosen

        unset = jnp.zeros((grid.size, input_shape(equation.inputs)[1]), dt.dtype)
        return lax.fori_loop(0, count, jax.checkpoint(step), (later, unset))

    final = equation.with_exits(at_nodes("terminal", terminal, grid, dt.dtype), span * intervals)
    value, chosen = bellman.induct(jax.checkpoint(backup), final, intervals)
    chosen = jnp.concatenate([chosen, equation.hamiltonian(final, span * intervals)[1][None]])
    ok &= jnp.all(jnp.isfinite(value))
    return tabulate(grid, equation.inputs, value, chosen, ok, interval=span)


@eqx.filter_jit
def _settle(equation: _Equation, fastest: Array, ok: Array) -> GridSolution:
    """Value iteration on the chain, made to jump at the same rate everywhere."""
    rate, t = equation.discount_rate, jnp.zeros_like(fastest)
    discount = fastest / (fastest + rate)

    def backup(value: Values, last: Array, search: bool = True) -> tuple[Values, Array]:
        least, chosen, leaving = equation.hamiltonian(value, t, last, search=search)
        change = jnp.where(ok & (leaving <= fastest), least - rate * value, jnp.nan)
        new = value + change / (fastest + rate)
        return equation.with_exits(new, t, lambda cost: cost + discount * (value - cost)), chosen

    def follow(value: Values, chosen: Array) -> Values:
        return backup(value, chosen, search=False)[0]

    return solve_stationary(backup, follow, discount, equation.grid, equation.inputs)
