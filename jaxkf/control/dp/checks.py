"""The shapes of a finite problem, and the errors that say where its values are wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxkf.control.dp.tables import Successors, row_tolerance
from jaxkf.engine.stacks import Stack
from jaxkf.models.fields import PerStep, broadcast_batches, values_of
from jaxkf.support.inputs import AnyArray, as_array, common_precision, locate, on_device
from jaxkf.support.tracing import is_concrete

_INT32 = np.dtype(np.int32)


class DecisionProcess(NamedTuple):
    """A batch of finite problems. What changes with time has one core axis more."""

    probabilities: Any
    successors: Any
    costs: Any
    discount: Any


def read_problem(
    transitions: Any, costs: Any, discount: Any, *, finite_horizon: bool = False
) -> DecisionProcess:
    """The arguments as stacks of one precision, with their shapes and the discount checked."""
    timed = [isinstance(field, PerStep) for field in (transitions, costs, discount)]
    if any(timed) and not finite_horizon:
        raise ValueError("An infinite horizon cannot have PerStep data. Use backward_induction.")
    transitions, costs, discount = map(values_of, (transitions, costs, discount))
    states, rows = transitions if isinstance(transitions, Successors) else (None, transitions)
    dtype = common_precision(rows, costs, discount)
    rows, costs = as_array("transitions", rows), as_array("costs", costs)
    _check_shapes(rows.shape, costs.shape, timed, dense=states is None)
    discount = check_discount(discount, dtype, allow_one=finite_horizon)
    if timed[2] and discount.ndim == 0:
        raise ValueError("discount=PerStep(...) needs one entry for each step, but got a scalar.")
    problem = DecisionProcess(
        Stack(on_device(rows, dtype), 3 + timed[0]),
        None if states is None else _read_successors(states, rows.shape, 3 + timed[0]),
        Stack(on_device(costs, dtype), 2 + timed[1]),
        Stack(on_device(discount, dtype), int(timed[2])),
    )
    check_batches(problem)
    return problem


def check_batches(problem: DecisionProcess, **others: Stack) -> None:
    names = ("transitions", "the successor states", "costs", "discount")
    stacks = dict(zip(names, problem, strict=True)) | others
    broadcast_batches({name: s.batch_shape for name, s in stacks.items() if s is not None})


def check_discount(discount: Any, dtype: np.dtype, *, allow_one: bool) -> AnyArray:
    discount = as_array("discount", discount)
    if is_concrete(discount):
        seen = np.asarray(discount, dtype)
        if (bad := ~((seen >= 0) & ((seen <= 1) if allow_one else (seen < 1)))).any():
            wanted = "from 0 to 1" if allow_one else "at least 0 and below 1"
            remedy = "" if allow_one else " For no discount, use a finite horizon or average_cost."
            raise ValueError(
                f"discount must be {wanted}, but is {seen[bad][0]:g}{locate(bad)}.{remedy}"
            )
    return discount


def read_indices(name: str, indices: Any) -> Any:
    indices = as_array(name, indices)
    if not np.issubdtype(indices.dtype, np.integer):
        raise ValueError(f"{name} must be integers, but have the type {indices.dtype}.")
    return on_device(indices, _INT32)


def check_values(problem: DecisionProcess, *, dead_ends: bool) -> None:
    """Raise for the first bad entry among the arrays that can be seen.

    The solvers make the same tests on the device, so this runs only when one fails or is traced.
    """
    if not is_concrete(problem.costs):
        return
    costs = np.asarray(problem.costs.value)
    _refuse(
        np.isnan(costs) | np.isneginf(costs),
        lambda at: f"costs{list(at)} is {costs[at]}. Use a number, or inf to forbid the action.",
    )
    if not dead_ends:
        _refuse(
            np.asarray(np.isposinf(costs).all(axis=-1)),
            lambda at: f"costs{list(at)} forbids every action of state {at[-1]}. Allow one.",
        )
    if is_concrete((problem.probabilities, problem.successors)):
        _check_rows(problem, np.isfinite(costs))


def _check_rows(problem: DecisionProcess, allowed: np.ndarray) -> None:
    rows = np.asarray(problem.probabilities.value)
    if problem.costs.core > problem.probabilities.core - 1:
        allowed = np.asarray(allowed.any(axis=-3))
    elif problem.costs.core < problem.probabilities.core - 1:
        allowed = allowed[..., None, :, :]

    def refuse(bad: np.ndarray, fault: Callable[[tuple], str]) -> None:
        def describe(at: tuple) -> str:
            own = at[len(at) - bad.ndim :]
            own = tuple(min(k, size - 1) for k, size in zip(own, bad.shape, strict=True))
            return f"transitions{list(own)} (state {at[-2]}, action {at[-1]}) {fault(own)}"

        _refuse(bad & allowed, describe)

    least, sums = rows.min(axis=-1), rows.sum(axis=-1)
    refuse(~(least >= 0), lambda at: f"has the probability {least[at]:g}. Use zero or more.")
    refuse(
        ~(np.abs(sums - 1) <= row_tolerance(problem.probabilities.value)),
        lambda at: (
            f"must sum to one, but sums to {sums[at]:.9g}. Divide the row by its sum, or forbid "
            "the action with an infinite cost. The axes are (state, action, next state)."
        ),
    )
    if problem.successors is not None:
        states, size = np.asarray(problem.successors.value), rows.shape[-3]
        outside = (((states < 0) | (states >= size)) & (rows != 0)).any(axis=-1)
        refuse(outside, lambda _: f"lists a successor outside the states 0 to {size - 1}.")


def _refuse(bad: np.ndarray, describe: Callable[[tuple], str]) -> None:
    if bad.any():
        raise ValueError(describe(tuple(np.argwhere(bad)[0].tolist())))


def _check_shapes(rows: tuple, costs: tuple, timed: list[bool], dense: bool) -> None:
    time = ["T, " * flag for flag in timed]
    if len(costs) < 2 + timed[1] or 0 in costs[-2:]:
        raise ValueError(
            f"costs must have shape (..., {time[1]}states, actions), but has shape {costs}."
        )
    states, actions = costs[-2:]
    fits = len(rows) >= 3 + timed[0] and rows[-3:-1] == (states, actions) and rows[-1] > 0
    if not fits or (dense and rows[-1] != states):
        raise ValueError(
            f"transitions must have shape (..., {time[0]}{states}, {actions}, "
            f"{states if dense else 'successors'}), since costs has {states} states and {actions} "
            f"actions, but has shape {rows}. The axes are (state, action, next state)."
        )


def _read_successors(states: Any, shape: tuple[int, ...], core: int) -> Stack:
    states = read_indices("The states of Successors", states)
    if states.shape[-core:] != shape[-core:]:
        raise ValueError(
            f"Successors has states of shape {states.shape} and probabilities of shape {shape}. "
            "Give one probability for each listed state."
        )
    return Stack(states, core)
