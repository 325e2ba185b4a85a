"""Control of a linear Gaussian system from noisy readings, under any cost.

The Kalman covariances do not depend on the inputs, so the estimate is a Markov state of its own.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.analysis.steady import steady_state
from jaxkf.control.dp.continuous import FAILURE, Stages, read_cost, read_stages, solve_stages
from jaxkf.control.dp.grids import Grid, GridSolution
from jaxkf.control.dp.outcomes import Outcomes, expect
from jaxkf.control.dp.search import Inputs, input_shape, read_inputs
from jaxkf.engine.each import members_at_once, over_large
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.verbs import filter
from jaxkf.linalg.matrices import sandwich
from jaxkf.linalg.products import matmul
from jaxkf.models.fields import AXES, PerStep, broadcast_batches, values_of
from jaxkf.models.functions import call_scalar
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.inputs import check_count, common_precision
from jaxkf.support.reporting import warn_if_failed

_DYNAMICS = ("A", "B", "Q", "state_offset")


class SeparatedSolution(GridSolution):
    """A `GridSolution` whose state is the filtered mean, which includes the reading at `t`.

    `expected_cost` is the total over a finite horizon, starting from the model's prior before any
    reading. It is None for an infinite horizon.
    """

    expected_cost: Float[Array, "*batch"] | None


def solve_separated(
    model: LinearGaussian,
    cost: Any,
    grid: Grid,
    inputs: Any,
    *,
    horizon: int | None = None,
    terminal: Any = None,
    discount: Any = None,
    order: int | None = None,
) -> SeparatedSolution:
    """Optimal control of a linear Gaussian model from noisy readings, for any cost.

    By the separation principle the best input depends only on the Kalman filter's mean `m`. This
    solves, on a `grid` of means,

        v[t](m) = min over u of  E cost(x, u, t) + discount * E v[t+1](A m + B u + correction)

    Here `x ~ N(m, P[t])` with the filtered covariance `P[t]`, and `correction` is the Kalman gain
    times the next innovation. `cost`, `inputs`, `horizon`, `terminal` and `discount` are as in
    `solve_grid`. Without a horizon the filter is in its steady state. Both expectations use
    Gauss-Hermite quadrature with `order` nodes along each axis. The model must have `B`, and no
    `S`.
    """
    _check_model(model)
    dtype = common_precision(values_of(model.A))
    inputs = read_inputs(inputs, dtype)
    cost, terminal, discount = read_cost(cost, terminal, discount, horizon)
    members = math.prod(model.batch_shape)
    horizon, discount = read_stages(grid, inputs, horizon, terminal, discount, dtype, members)
    if (grid.ndim, input_shape(inputs)[1]) != (model.state_size, model.input_size):
        raise ValueError(
            f"The model has {model.state_size} states and {model.input_size} inputs, but grid has "
            f"{grid.ndim} axes and inputs has {input_shape(inputs)[1]}."
        )
    broadcast_batches({"model": model.batch_shape, "discount": discount.shape})
    stacks = {name: s for name, s in model._stacks().items() if name in (*_DYNAMICS, "m0")}
    stacks |= _covariances(model, horizon, dtype) | {"discount": Stack(discount, 0)}
    order = None if order is None else check_count("order", order)
    solution = _solve(stacks, cost, terminal, grid, inputs, horizon, order)
    cause = f"the readings leave a diffuse state unknown, or {FAILURE}"
    warn_if_failed(solution.ok, "Dynamic programming on the estimate", cause)
    return solution


def _check_model(model: Any) -> None:
    if not isinstance(model, LinearGaussian):
        raise TypeError(
            f"model must be a LinearGaussian, not {type(model).__name__}. Pass a continuous model "
            "through discretize."
        )
    if model.B is None:
        raise ValueError("The model has no B, so no input can steer it.")
    if model.S is not None:
        raise ValueError(
            "With S, a reading tells of the next disturbance, so the estimate alone is not enough "
            "to act on. Add the shared noise to the state."
        )


def _covariances(model: LinearGaussian, horizon: int | None, dtype: Any) -> dict[str, Stack]:
    """The covariance of the error before and after each reading."""
    if horizon is None:
        steady: Any = steady_state(model)
        return {"before": Stack(steady.predicted_cov, 2), "after": Stack(steady.filtered_cov, 2)}
    for name, stack in model._stacks().items():
        if isinstance(getattr(model, name), PerStep) and stack.core_shape[0] != horizon:
            raise ValueError(f"{name} has {stack.core_shape[0]} steps, but horizon is {horizon}.")
    y, u = (jnp.zeros((horizon, size), dtype) for size in (model.obs_size, model.input_size))
    result: Any = filter(model, y, u)
    return {"before": Stack(result.predicted_covs, 3), "after": Stack(result.covs, 3)}


@eqx.filter_jit
def _solve(
    stacks: dict[str, Stack],
    cost: Any,
    terminal: Any,
    grid: Grid,
    inputs: Inputs,
    horizon: int | None,
    order: int | None,
) -> SeparatedSolution:
    def solve(fields: dict[str, Array]) -> SeparatedSolution:
        stages = _stages(fields, cost, terminal, horizon, order)
        solution, expected = solve_stages(stages, grid, inputs, horizon), None
        if horizon is not None:
            gained = fields["before"][0] - fields["after"][0]
            known = jnp.all(jnp.isfinite(gained))
            first = Outcomes.normal(jnp.where(known, gained, 0), order=order)
            mean = expect(lambda change: solution.value_at(fields["m0"] + change), first)
            expected = jnp.where(known, mean, jnp.nan)
        return SeparatedSolution(**vars(solution), expected_cost=expected)

    tile = members_at_once(1024 * grid.size * input_shape(inputs)[0])
    return over_large(solve, stacks, tile)


def _stages(
    fields: dict[str, Array], cost: Any, terminal: Any, horizon: int | None, order: int | None
) -> Stages:
    def at(name: str, t: Any) -> Array:
        return fields[name][t] if fields[name].ndim > len(AXES.get(name, "nn")) else fields[name]

    def normal(cov: Array) -> Outcomes:
        return Outcomes.normal(cov, order=order)

    def by_step(covs: Array) -> Any:
        """The quadrature at each step, made ahead so that no node has to factor a covariance."""
        rules = normal(covs) if horizon is None else jax.vmap(normal)(covs)
        return lambda t: rules if horizon is None else jax.tree.map(lambda a: a[t], rules)

    def f(mean: Array, u: Array, t: Array, correction: Array) -> Array:
        moved = matmul(at("A", t), mean[:, None]) + matmul(at("B", t), u[:, None])
        return moved[:, 0] + correction + (at("state_offset", t) if "state_offset" in fields else 0)

    errors, gained, final = by_step(fields["after"]), fields["before"] - fields["after"], None
    if horizon is not None:
        # No reading follows the last input, so the terminal cost sees the predicted state.
        gained = jnp.concatenate([gained[1:], jnp.zeros_like(gained[:1])])
        last = normal(sandwich(at("A", -1), at("after", -1)) + at("Q", -1))

        def final(mean: Array) -> Array:
            return expect(lambda error: call_scalar("terminal", terminal, mean + error), last)

    def stage(mean: Array, u: Array, t: Array) -> Array:
        value = expect(lambda error: call_scalar("cost", cost, mean + error, u, t), errors(t))
        return jnp.where(jnp.all(jnp.isfinite(at("after", t))), value, jnp.nan)

    return Stages(f, stage, final, by_step(gained), fields["discount"])
