"""A linear-quadratic control problem: its checks, its matrices, and the parts of its solution."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.analysis.steady import SteadyState
from jaxkf.control.cost import QuadraticCost
from jaxkf.engine.stacks import Stack
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import Dense, as_dense, check_constant, dense
from jaxkf.models.fields import AXES, PerStep, broadcast_batches
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import (
    Matrices,
    congruent,
    joined,
    product,
    solve_semidefinite,
    trace_product,
)
from jaxkf.support.inputs import as_array, common_precision
from jaxkf.support.tracing import is_concrete

_INTERVALS = 100


class Weights(NamedTuple):
    """A cost's fields in the layout of `Dense`. The discount is a 1x1 matrix."""

    state: Matrices
    input: Matrices
    cross: Matrices
    terminal: Matrices
    discount: Matrices

    @property
    def joint(self) -> Matrices:
        return joined([[self.state, self.cross], [self.cross.mT, self.input]])


class Regulator(NamedTuple):
    """The best feedback on a known state, and its value function. Scalars are 1x1 matrices."""

    gain: Matrices
    input_offset: Matrices
    value: Matrices
    value_linear: Matrices
    value_constant: Matrices
    ok: Bool[Array, "*batch"]


class Estimator(NamedTuple):
    """The filter inside a controller, and what its errors add to the cost."""

    predicted_cov: Matrices
    filter_gain: Matrices
    predictor_gain: Matrices
    innovation_gain: Matrices
    cost: Matrices
    ok: Bool[Array, "*batch"]


def check_problem(
    what: str, model: StateSpace, cost: QuadraticCost, horizon: Any, steps: int | None
) -> tuple[int | None, Any]:
    """The number of steps in a finite horizon and, in continuous time, its duration."""
    check_constant(model, what, AXES if horizon is None else (), "Give a finite horizon=.")
    if not isinstance(cost, QuadraticCost):
        raise TypeError(f"cost must be a QuadraticCost, but is a {type(cost).__name__}.")
    check_input(model, what)
    broadcast_batches({"the model": model.batch_shape, "the cost": cost.batch_shape})
    weights = per_step_lengths(cost, ("state", "input", "cross"))
    continuous = isinstance(model, ContinuousLinearGaussian)
    if steps is not None and (horizon is None or not continuous):
        raise ValueError("steps divides a finite horizon in continuous time. Leave it out.")
    if horizon is None:
        if weights:
            raise ValueError(
                f"The cost's {min(weights)} is PerStep, so it needs a finite horizon=."
            )
        return None, None
    lengths = per_step_lengths(model, tuple(AXES)) | weights
    if continuous:
        steps = min(lengths.values(), default=_INTERVALS) if steps is None else steps
    count = _count("steps" if continuous else "horizon", steps if continuous else horizon)
    for name, length in lengths.items():
        if length not in (count, count + (name not in weights)):
            raise ValueError(
                f"{name} has {length} steps, but the horizon has {count}. Give one entry for each "
                "input that is applied."
            )
    return count, _duration(horizon) if continuous else None


def check_input(model: StateSpace, what: str) -> None:
    if model.B is None:
        raise ValueError(
            f"{what} needs a model with B, the matrix through which the input moves the state. "
            "Add it with model.replace(B=...)."
        )


def check_prior(model: StateSpace, what: str) -> None:
    if any(model.diffuse):
        raise ValueError(
            f"{what} starts from the model's prior, but that is diffuse, so the cost is infinite. "
            "Give P0; P0=0 starts exactly at m0."
        )


def per_step_lengths(owner: Any, names: tuple[str, ...]) -> dict[str, int]:
    """How many entries each of the `PerStep` fields among `names` has."""
    lengths = {}
    for name in names:
        if isinstance(field := getattr(owner, name), PerStep):
            own = 1 if name.endswith("offset") else 2
            lengths[name] = field.values.shape[max(0, field.values.ndim - own - 1)]
    return lengths


def matrices(
    model: StateSpace, cost: QuadraticCost, steps: int | None, other: Any = None, rank: int = 0
) -> tuple[Dense, Weights]:
    """The model and the cost with one rank, and the widest of their and `other`'s precision."""
    dtype = common_precision(*jax.tree.leaves((model, cost, other)))
    rank = max(rank, len(model.batch_shape), len(cost.batch_shape))
    stacks: dict[str, Stack] = cost._stacks(model.state_size, model.input_size)
    weights = (as_dense(s, min(s.core, 2), steps, rank, dtype) for s in stacks.values())
    return dense(model, steps, rank, dtype), Weights(*weights)


def curvature(system: Dense, weights: Weights, next_value: Matrices) -> Matrices:
    """The price `H` of a discrete input's error: `d` more than the best costs `d' H d`."""
    return weights.input + weights.discount * congruent(system.B.mT, next_value)


def step_penalty(
    system: Dense,
    weights: Weights,
    gain: Matrices,
    next_value: Matrices,
    filter: SteadyState,
    P: Matrices,
    current: bool,
) -> tuple[Matrices, Matrices]:
    """The gain on the innovation, and the cost of not knowing the state, for one discrete step.

    `P` is the true covariance of the prediction's error. An input that uses the `current` reading
    also answers what that reading reveals of the disturbance that is about to act.
    """
    H = curvature(system, weights, next_value)
    if not current:
        return product(gain, jnp.zeros_like(system.S)), trace_product(H, congruent(gain, P))
    pull = weights.discount * product(system.B.mT, next_value, system.S)
    foresight = solve_semidefinite(filter.innovation_cov, solve_semidefinite(H, pull).mT).mT
    M = product(gain, filter.filter_gain) + foresight
    error = congruent(gain - product(M, system.C), P) + congruent(M, system.R)
    return M, trace_product(H, error) - 2 * trace_product(M, pull)


def _count(name: str, value: Any) -> int:
    if not is_concrete(value):
        raise ValueError(f"{name} decides what is compiled: pass a Python integer.")
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) < 1:
        raise ValueError(
            f"{name} must be a whole number of steps, one or more, but is {value!r}. For an "
            "infinite horizon leave horizon out."
        )
    return operator.index(value)


def _duration(horizon: Any) -> Any:
    duration = as_array("horizon", horizon)
    if duration.ndim or (is_concrete(duration) and not 0 < np.asarray(duration) < np.inf):
        raise ValueError(
            f"horizon must be one positive length of time, but is {horizon!r}. For an infinite "
            "horizon leave it out."
        )
    return float(duration) if is_concrete(duration) else duration
