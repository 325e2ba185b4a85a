"""Dynamic programming on finite sets of states and actions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.control.dp import bellman, stationary
from jaxkf.control.dp.checks import (
    DecisionProcess,
    check_batches,
    check_values,
    read_indices,
    read_problem,
)
from jaxkf.control.dp.solutions import AverageSolution, Solution, TablePolicy
from jaxkf.control.dp.tables import best, make_table
from jaxkf.engine.each import members_at_once, over_large
from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.support.inputs import as_array, check_count, locate, on_device
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete


def value_iteration(
    transitions: Any,
    costs: Any,
    discount: Any,
    *,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
) -> Solution:
    """Solve a discounted Markov decision problem of `S` states and `A` actions by iteration.

        v(s) = min over a of  costs[s, a] + discount * sum_j transitions[s, a, j] v(j)

    `transitions` is `(..., S, A, S)` or `Successors`, and `costs` is `(..., S, A)`, with `inf` for
    a forbidden action. `discount` is in [0, 1). Leading axes, also of `discount`, are batch axes.

    It stops when the guaranteed `error_bound` is below `tolerance` times the smallest absolute
    value, or when round-off keeps the bound from falling. By default `max_iterations` is enough to
    reach round-off at this discount.
    """
    problem = read_problem(transitions, costs, discount)
    limit = None if max_iterations is None else check_count("max_iterations", max_iterations)
    solution = _solve(stationary.by_values, _tile(problem), problem, _checked(tolerance), limit)
    cause = "the error bound stayed above the tolerance. Raise max_iterations, or use float64."
    _report(problem, solution.ok, "Value iteration", cause)
    return solution


def policy_iteration(
    transitions: Any, costs: Any, discount: Any, *, max_iterations: int = 10_000
) -> Solution:
    """Solve the problem of `value_iteration` by policy iteration, exactly up to round-off."""
    problem = read_problem(transitions, costs, discount)
    limit = check_count("max_iterations", max_iterations)
    solution = _solve(stationary.by_policies, _tile(problem), problem, limit)
    cause = "the policy was still improving, or its value overflowed. Raise max_iterations."
    _report(problem, solution.ok, "Policy iteration", cause)
    return solution


def policy_evaluation(transitions: Any, costs: Any, discount: Any, policy: Any) -> Solution:
    """The expected discounted cost of following `policy`, from each state.

        v(s) = costs[s, a] + discount * sum_j transitions[s, a, j] v(j),    a = policy[s]

    `policy` is `(..., S)` integers, or the `policy` of a solution. The other arguments are as in
    `value_iteration`.
    """
    problem = read_problem(transitions, costs, discount)
    actions = _read_policy(policy, problem)
    solution = _evaluate(_tile(problem), problem, actions)
    _report(problem, solution.ok, "Policy evaluation", "the policy takes a forbidden action.")
    return solution


def average_cost(
    transitions: Any, costs: Any, *, tolerance: float = 1e-8, max_iterations: int = 100_000
) -> AverageSolution:
    """Minimize the long-run average `cost` per step, by relative value iteration.

        cost + v(s) = min over a of  costs[s, a] + sum_j transitions[s, a, j] v(j)
        v(0) = 0

    The arguments are as in `value_iteration`. Chains may be periodic, but the least average cost
    must be the same from every state, or `ok` is False. Derivatives need a single recurrent class
    under the optimal policy.
    """
    problem = read_problem(transitions, costs, 0)
    limit = check_count("max_iterations", max_iterations)
    solution = _solve(stationary.on_average, _tile(problem), problem, _checked(tolerance), limit)
    cause = (
        "the long-run cost depends on the starting state, or the chain mixes too slowly. Solve "
        "each closed set of states on its own, or raise max_iterations."
    )
    _report(problem, solution.ok, "The average cost", cause)
    return solution


def backward_induction(
    transitions: Any,
    costs: Any,
    horizon: int | None = None,
    *,
    terminal: Any = 0,
    discount: Any = 1,
) -> Solution:
    """Solve a Markov decision problem over a finite horizon, backward from `v[horizon] = terminal`.

        v[t](s) = min over a of  costs[s, a] + discount * sum_j transitions[s, a, j] v[t+1](j)

    `terminal` is a scalar or `(..., S)`, in which `inf` forbids ending in a state. `transitions`,
    `costs` and `discount` are as in `value_iteration`, but `discount` may be 1. Any of them may be
    `PerStep`, and then `horizon` may be left out.
    """
    problem = read_problem(transitions, costs, discount, finite_horizon=True)
    horizon = _read_horizon(problem, horizon)
    final = _read_terminal(terminal, problem)
    entries = math.prod(batch_shape((problem, final))) * (horizon + 1) * final.core_shape[0]
    size = entries * (2 * final.value.dtype.itemsize + 4)
    require_memory(size, "The table of values", "Shorten the horizon, or split the batch.")
    solution = _induct(horizon, _tile(problem), problem, final)
    _report(problem, solution.ok, "Backward induction", "a value overflowed.", dead_ends=True)
    return solution


@jax.jit(static_argnums=(0, 1))
def _solve(method: Callable[..., Any], tile: int, problem: DecisionProcess, *options: Any) -> Any:
    return over_large(lambda member: method(member, *options), problem, tile)


@jax.jit(static_argnums=0)
def _evaluate(tile: int, problem: DecisionProcess, actions: Stack) -> Solution:
    def evaluate(member: tuple[DecisionProcess, Array]) -> Solution:
        (*rows, discount), actions = member
        states, count = jnp.arange(len(actions)), rows[2].shape[1]
        p, s, c = jax.tree.map(lambda part: part[states, actions][:, None], rows)
        c = jnp.where(((actions >= 0) & (actions < count))[:, None], c, jnp.inf)
        only = stationary.by_policies(DecisionProcess(p, s, c, discount), jnp.int32(1))
        policy = TablePolicy(jnp.where(only.ok, actions, -1))
        return Solution(only.value, policy, only.error_bound, None, only.ok)

    return over_large(evaluate, (problem, actions), tile)


@jax.jit(static_argnums=(0, 1))
def _induct(horizon: int, tile: int, problem: DecisionProcess, terminal: Stack) -> Solution:
    def solve(member: tuple[DecisionProcess, Array]) -> Solution:
        def backup(later: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
            parts = zip(member[0], _CORES, strict=True)
            p, s, c, discount = (x if x is None or x.ndim == core else x[t] for x, core in parts)
            table, valid = make_table(jnp.where(jnp.isposinf(c)[..., None], 0, p), s, c)
            # An infinite value counts only where it can be reached, but 0 * inf is NaN.
            barred = jnp.isposinf(later)
            totals = table.totals(jnp.where(barred, 0, later), discount)
            totals = jnp.where(table.expect(barred.astype(later.dtype)) > 0, jnp.inf, totals)
            actions = best(totals)[1]
            value = jnp.take_along_axis(totals, actions[:, None], axis=1)[:, 0]
            return value, (actions, valid & (discount >= 0) & (discount <= 1))

        value, (actions, valid) = bellman.induct(backup, member[1], horizon)
        ok = jnp.all(valid) & jnp.all(value > -jnp.inf)
        policy = TablePolicy(jnp.where(ok & jnp.isfinite(value[:-1]), actions, -1), per_step=True)
        return Solution(jnp.where(ok, value, jnp.nan), policy, None, None, ok)

    return over_large(solve, (problem, terminal), tile)


_CORES = DecisionProcess(probabilities=3, successors=3, costs=2, discount=0)


def _tile(problem: DecisionProcess) -> int:
    rows = problem.probabilities
    return members_at_once(2 * math.prod(rows.core_shape) * rows.value.dtype.itemsize)


def _report(
    problem: DecisionProcess, ok: Array, what: str, cause: str, dead_ends: bool = False
) -> None:
    if not is_concrete(ok) or has_failed(ok):
        check_values(problem, dead_ends=dead_ends)
    warn_if_failed(ok, what, cause)


def _checked(tolerance: float) -> float:
    if is_concrete(tolerance) and not 0 <= tolerance < 1:
        raise ValueError(f"tolerance is relative, so it must be in [0, 1), but is {tolerance}.")
    return tolerance


def _read_policy(policy: Any, problem: DecisionProcess) -> Stack:
    actions = read_indices("The actions of policy", getattr(policy, "actions", policy))
    states, count = problem.costs.core_shape
    if actions.shape[-1:] != (states,):
        raise ValueError(f"policy must have shape (..., {states}), but has shape {actions.shape}.")
    if is_concrete(actions):
        seen = np.asarray(actions)
        if (bad := (seen < 0) | (seen >= count)).any():
            raise ValueError(
                f"policy must hold actions 0 to {count - 1}, but is {seen[bad][0]}{locate(bad)}."
            )
    check_batches(problem, policy=Stack(actions, 1))
    return Stack(actions, 1)


def _read_horizon(problem: DecisionProcess, horizon: int | None) -> int:
    parts = zip(("transitions", "transitions", "costs", "discount"), problem, _CORES, strict=True)
    lengths = {name: s.core_shape[0] for name, s, core in parts if s is not None and s.core > core}
    if horizon is not None or not lengths:
        lengths["horizon"] = check_count("horizon", horizon, least=0)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The numbers of steps disagree: {found}. Give one entry for each step.")
    return max(lengths.values())


def _read_terminal(terminal: Any, problem: DecisionProcess) -> Stack:
    terminal, states = as_array("terminal", terminal), problem.costs.core_shape[-2]
    if terminal.shape[-1:] not in ((), (states,)):
        raise ValueError(
            f"terminal must be a scalar or have shape (..., {states}), but has shape "
            f"{terminal.shape}."
        )
    if is_concrete(terminal) and (bad := ~(np.asarray(terminal) > -np.inf)).any():
        raise ValueError(f"terminal must be a number or inf, but is not{locate(bad)}.")
    terminal = on_device(terminal, problem.costs.value.dtype)
    stack = Stack(terminal if terminal.ndim else jnp.full(states, terminal), 1)
    check_batches(problem, terminal=stack)
    return stack
