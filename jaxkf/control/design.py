"""The linear-quadratic regulator, on the state itself or on its Kalman estimate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.analysis.obstacles import FILTER, REGULATOR, first_failure, is_singular, riccati_obstacle
from jaxkf.analysis.steady import filter_obstacle
from jaxkf.control import finite, infinite
from jaxkf.control.controller import Controller, Information
from jaxkf.control.cost import QuadraticCost
from jaxkf.control.problem import Estimator, Regulator, check_prior, check_problem, matrices
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import Dense, check_intensity
from jaxkf.models.fields import PerStep
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, congruent, nan_unless, trace_product, unchecked
from jaxkf.support.reporting import has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete


def lqr(
    model: StateSpace, cost: QuadraticCost, *, horizon: Any = None, steps: int | None = None
) -> Controller:
    """The linear-quadratic regulator: the optimal feedback `u = -gain x` on a known state.

    With the weights of `cost`, no discount, and the next step's value `X`:

        gain  = (input + B' X B)^-1 (A' X B + cross)'
        value = state + A' X A - (A' X B + cross) gain

    In continuous time `gain = input^-1 (value B + cross)'`. This is the same as `lqg` with
    `information="state"`; see there for `horizon` and `steps`.
    """
    return _design("lqr", model, cost, horizon, steps, "state")


def lqg(
    model: StateSpace,
    cost: QuadraticCost,
    *,
    horizon: Any = None,
    information: Information = "current",
    steps: int | None = None,
) -> Controller:
    """The linear-quadratic-Gaussian controller: `lqr`'s gain applied to the Kalman estimate.

    `u[t]` may depend on `y[0..t]` with `information="current"`, on `y[0..t-1]` with `"past"`, and
    on `x[t]` itself with `"state"`. In continuous time the first two are the same.

    `horizon` is the number of steps. In continuous time it is a duration, cut into `steps`
    intervals: by default 100, or as many as the `PerStep` fields have. `expected_cost` is then the
    total, starting from the model's prior, which must not be diffuse unless the state is known.

    Without a horizon the gains are constant, and `expected_cost` is the average per step or unit of
    time. If the cost has a discount, it is the total from the prior (infinite if that is diffuse),
    and a mode whose growth the discount outweighs may be left unstable.

    Where there is no solution, the result is NaN and `ok` is False.
    """
    if information not in ("current", "past", "state"):
        raise ValueError(f"information must be 'current', 'past' or 'state', not {information!r}.")
    return _design("lqg", model, cost, horizon, steps, information)


def _design(
    what: str,
    model: StateSpace,
    cost: QuadraticCost,
    horizon: Any,
    steps: int | None,
    information: Information,
) -> Controller:
    steps, duration = check_problem(what, model, cost, horizon, steps)
    if information != "state":
        check_intensity(model, what)
        if steps is not None:
            check_prior(model, "Over a finite horizon, lqg")
    controller, regulated = _solve(model, cost, duration, steps, information)
    if is_concrete((model, cost)) and has_failed(controller.ok):
        warn_if_failed(controller.ok, what, _obstacle(model, cost, controller, regulated))
    return controller


@functools.partial(jax.jit, static_argnums=(3, 4))
def _solve(
    model: StateSpace,
    cost: QuadraticCost,
    duration: Array | None,
    steps: int | None,
    information: Information,
) -> tuple[Controller, Bool[Array, "*batch"]]:
    system, weights = matrices(model, cost, steps)
    continuous, dtype = isinstance(model, ContinuousLinearGaussian), system.A.dtype
    affine, estimator, times = model.state_offset is not None, None, None
    if steps is None:
        regulator, rate = infinite.regulate(system, weights, continuous, affine)
        known = jnp.where(weights.discount < 1, _from_prior(model, system, regulator), rate)
        if information != "state":
            options = {"current": information == "current", "from_prior": cost.discount is not None}
            estimator = infinite.estimate(system, weights, regulator, continuous, **options)
    else:
        if duration is None:
            regulator, estimator = finite.solve_discrete(
                system, weights, steps, information, affine
            )
        else:
            duration = jnp.asarray(duration, dtype)
            times = jnp.linspace(0, duration, steps + 1, dtype=dtype)
            regulator, estimator = finite.solve_continuous(
                system, weights, steps, duration, information, affine
            )
        known = _from_prior(model, system, regulator)[..., :1, :, :]
    batch = jnp.broadcast_shapes(model.batch_shape, cost.batch_shape)
    fields = _fields(regulator, estimator, known, batch)
    controller = Controller(
        **fields,
        times=None if times is None else jnp.broadcast_to(times, (*batch, len(times))),
        model=_with_batch(model, batch, dtype),
        information=information,
        steps=steps,
    )
    return controller, jnp.broadcast_to(regulator.ok, batch)


def _from_prior(model: StateSpace, system: Dense, regulator: Regulator) -> Matrices:
    """The value function's mean under the prior."""
    X = regulator.value
    total = trace_product(X, system.P0) + congruent(system.m0.mT, X) + regulator.value_constant
    total += 2 * trace_product(regulator.value_linear, system.m0)
    unbounded = trace_product(X, np.diag(model.diffuse).astype(X.dtype)) > 0  # type: ignore[arg-type]
    return jnp.where(unbounded, jnp.inf, total)


def _fields(
    regulator: Regulator, estimator: Estimator | None, known: Matrices, batch: tuple[int, ...]
) -> dict[str, Any]:
    """The arrays of a `Controller`, with the whole batch shape and NaN where it has failed."""
    fields: dict[str, Any] = regulator._asdict() | dict.fromkeys(Estimator._fields[:-2])
    ok, extra = fields.pop("ok"), jnp.zeros_like(known)
    if estimator is not None:
        fields |= {name: getattr(estimator, name) for name in Estimator._fields[:-2]}
        ok, extra = ok & estimator.ok, estimator.cost
    for name in ("input_offset", "value_linear"):
        fields[name] = fields[name][..., 0]
    fields["value_constant"] = fields["value_constant"][..., 0, 0]
    costs = {"expected_cost": known + extra, "disturbance_cost": known, "estimation_cost": extra}
    fields |= {name: cost.reshape(cost.shape[: len(batch)]) for name, cost in costs.items()}
    ok = jnp.broadcast_to(ok, batch)
    return nan_unless(ok, fields) | {"ok": ok}


def _with_batch(model: StateSpace, batch: tuple[int, ...], dtype: np.dtype) -> StateSpace:
    """The model with the whole batch shape in every field, so that `vmap` can cut a controller."""
    fields = {}
    for name, stack in model._stacks().items():
        array = jnp.broadcast_to(jnp.asarray(stack.value, dtype), batch + stack.core_shape)
        fields[name] = PerStep(array) if isinstance(getattr(model, name), PerStep) else array
    return unchecked(type(model), model, **fields)


def _obstacle(
    model: StateSpace, cost: QuadraticCost, controller: Controller, regulated: Array
) -> str:
    """Why the first member that has failed did so."""
    ok, continuous = controller.ok, isinstance(model, ContinuousLinearGaussian)
    system, weights = matrices(model, cost, None)
    *problem, discount, R = first_failure(
        ok, system.A, system.B, *weights[:3], weights.discount, system.R
    )
    in_filter = np.asarray(regulated)[~np.asarray(ok)][0]
    if controller.steps is None:
        if in_filter:
            return filter_obstacle(model, ok)
        return riccati_obstacle(problem, REGULATOR, continuous, discount.item())
    if continuous and is_singular(R if in_filter else problem[3]):
        return (FILTER if in_filter else REGULATOR).singular
    if in_filter:
        return "the innovations' covariance is singular, or overflows. Make R positive definite."
    return (
        "some combination of inputs neither costs nor changes anything, or the value overflows. "
        "Make the cost's input weight positive definite, or shorten the horizon."
    )
