"""The algorithms for one finite problem over an infinite horizon."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxkf.control.dp import bellman
from jaxkf.control.dp.bellman import Sweep, Values
from jaxkf.control.dp.checks import DecisionProcess
from jaxkf.control.dp.solutions import AverageSolution, Solution, TablePolicy
from jaxkf.control.dp.tables import SHORT_ROW, Table, best, make_table
from jaxkf.linalg.matrices import epsilon

# On a small problem a few sweeps cost less than the policy evaluations that they save.
_WARM_SWEEPS = 4
_WARM_POLICIES = 50


def by_values(problem: DecisionProcess, tolerance: Array, limit: Array | None) -> Solution:
    table, discount, valid = _frozen(problem)
    sweep = bellman.iterate_discounted(
        lambda value, _: best(table.totals(value, discount)),
        *best(table.costs),
        discount,
        tolerance,
        jnp.where(valid, bellman.sweeps_needed(discount) if limit is None else limit, 0),
    )
    value, bound = sweep.estimate(discount)
    cut_short = jnp.asarray(limit is not None and sweep.iterations >= limit)
    ok = valid & bellman.is_accurate(bound, bellman.largest(value), tolerance, cut_short)
    return _solution(problem, table, sweep, value, bound, ok)


def by_policies(problem: DecisionProcess, limit: Array) -> Solution:
    table, discount, valid = _frozen(problem)
    warm = _WARM_SWEEPS if len(table.costs) <= SHORT_ROW else int(table.costs.shape[1] > 1)
    _, actions = lax.fori_loop(
        0, warm, lambda _, last: best(table.totals(last[0], discount)), best(table.costs)
    )
    sweep, stable = _improve(table, actions, discount, jnp.where(valid, limit, 0), relative=False)
    middle, radius, round_off = sweep.change()
    bound = (jnp.abs(middle) + radius + round_off) / (1 - discount)
    ok = valid & stable & jnp.isfinite(bound)
    return _solution(problem, table, sweep, sweep.before, bound, ok)


def on_average(problem: DecisionProcess, tolerance: Array, limit: Array) -> AverageSolution:
    table, _, valid = _frozen(problem)

    def is_close(sweep: Sweep) -> Array:
        cost, radius, round_off = sweep.change()
        return radius + round_off <= tolerance * jnp.abs(cost)

    # Averaging each iterate with the last stops a periodic chain from oscillating.
    sweep = bellman.iterate(
        lambda value, _: best(table.totals(value, 1.0)),
        *_warm_start(table, valid),
        is_close,
        jnp.where(valid, limit, 0),
        damping=0.5,
    )
    cost, radius, round_off = sweep.change()
    chain, bound = _chain(problem, table, sweep.actions), radius + round_off
    scale = lax.stop_gradient(bellman.largest(chain.costs))
    cut_short = sweep.iterations >= limit
    ok = valid & bellman.is_accurate(
        bound, jnp.where(cut_short, abs(cost), scale), tolerance, cut_short
    )
    # With z = value + cost, the equation cost + value = c + P value is z = c + P z - z[0].
    joint = bellman.with_derivatives(
        sweep.before - sweep.before[0] + cost, lambda z: chain.totals(z, 1.0) - z[0], limit
    )
    joint = jnp.where(ok, joint, jnp.nan)
    policy = TablePolicy(jnp.where(ok, sweep.actions, -1))
    return AverageSolution(joint[0], joint - joint[0], policy, bound, sweep.iterations, ok)


def _warm_start(table: Table, valid: Array) -> tuple[Values, Array]:
    """Policy iteration at a discount next to one, which a slowly mixing chain does not slow."""
    start, actions = best(table.costs)
    if len(start) > bellman.DIRECT_LIMIT:
        return start, actions
    discount = jnp.asarray(1 - 4 * epsilon(start), start.dtype)
    limit = jnp.where(valid, _WARM_POLICIES, 0)
    sweep, _ = _improve(table, actions, discount, limit, relative=True)
    _, radius, round_off = sweep.change()
    helps = radius + round_off < 1e-3 * jnp.ptp(start)
    return jnp.where(helps, sweep.before, start), actions


def _improve(
    table: Table, actions: Int[Array, " S"], discount: Array, limit: Array, relative: bool
) -> tuple[Sweep, Array]:
    """Evaluate and improve a policy until it is stable, and say whether it became so."""

    def step(carry: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
        old = carry[0]
        value = _evaluate(table.choose(old.actions), discount, old.after, relative)
        totals = table.totals(value, discount)
        least, actions = best(totals)
        kept = jnp.take_along_axis(totals, old.actions[:, None], axis=1)[:, 0]
        # A switch for a gain within round-off could go back and forth between tied actions.
        error = 0 if relative else jnp.max(jnp.abs(kept - value))
        better = kept - least > 2 * error + 8 * epsilon(value) * bellman.largest(value)
        actions = jnp.where(better, actions, old.actions)
        return Sweep(value, least, actions, old.iterations + 1), ~jnp.any(better)

    zero = jnp.zeros_like(table.costs[:, 0])
    start = (Sweep(zero, zero, actions, jnp.int32(0)), jnp.asarray(False))
    return lax.while_loop(lambda carry: ~carry[1] & (carry[0].iterations < limit), step, start)


def _evaluate(chain: Table, discount: Array, guess: Values, relative: bool) -> Values:
    """Solve `v = c + discount P v` to round-off; if `relative`, only up to a constant."""
    size = len(guess)

    def factor() -> Values:
        system = jnp.eye(size, dtype=guess.dtype) - discount * chain.matrix()
        return jnp.linalg.solve(system.at[:, 0].add(1) if relative else system, chain.costs)

    if relative or size <= SHORT_ROW:
        return factor()
    can_factor = chain.successors is None or size <= bellman.DIRECT_LIMIT
    # A chain that mixes quickly reaches round-off in this many sweeps, for the price of one LU.
    trial = max(32, size // 16)
    sweep = bellman.iterate_discounted(
        lambda value, none: (chain.totals(value, discount), none),
        guess,
        jnp.zeros(0),
        discount,
        0.0,
        trial if can_factor else None,
    )
    value, _ = sweep.estimate(discount)
    if not can_factor:
        return value
    # A loop that runs at most once: unlike a cond, it is still skipped under vmap.
    start = (sweep.iterations >= trial, value)
    return lax.while_loop(lambda c: c[0], lambda _: (jnp.asarray(False), factor()), start)[1]


def _frozen(problem: DecisionProcess) -> tuple[Table, Array, Array]:
    """The table and the discount without their derivatives, and whether they are valid."""
    probabilities, successors, costs, discount = lax.stop_gradient(problem)
    table, valid = make_table(probabilities, successors, costs)
    valid &= jnp.all(jnp.any(jnp.isfinite(costs), axis=1)) & (discount >= 0) & (discount < 1)
    return table, discount, valid


def _chain(problem: DecisionProcess, table: Table, actions: Int[Array, " S"]) -> Table:
    """The chain under `actions`, with the derivatives of the problem."""
    return table._replace(probabilities=problem.probabilities, costs=problem.costs).choose(actions)


def _solution(
    problem: DecisionProcess, table: Table, sweep: Sweep, value: Values, bound: Array, ok: Array
) -> Solution:
    chain = _chain(problem, table, sweep.actions)
    limit = bellman.sweeps_needed(lax.stop_gradient(problem.discount))
    value = bellman.with_derivatives(value, lambda v: chain.totals(v, problem.discount), limit)
    policy = TablePolicy(jnp.where(ok, sweep.actions, -1))
    return Solution(jnp.where(ok, value, jnp.nan), policy, bound, sweep.iterations, ok)
