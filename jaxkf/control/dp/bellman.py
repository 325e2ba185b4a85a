"""What every dynamic program shares: the recursion, its fixed point, and error bounds.

A `Backup` is one Bellman step, `(T v)(s) = min_a c(s, a) + discount E v(s')`. Tables, grids and
the HJB scheme each supply their own. It is also handed the actions that it chose last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.linalg.matrices import epsilon

Values = Float[Array, " states"]
Backup = Callable[[Values, Array], tuple[Values, Array]]

# Up to this many states a linear system is factored; beyond, a sparse one is iterated.
DIRECT_LIMIT = 1024
_MOST_SWEEPS = 2**30


class Sweep(NamedTuple):
    """`after = T before`, and the actions that attain it."""

    before: Values
    after: Values
    actions: Array
    iterations: Array

    def change(self) -> tuple[Array, Array, Array]:
        """The middle and the half-width of the range of `after - before`, and its round-off."""
        live = ~jnp.isposinf(self.before)
        change = self.after - self.before
        low = jnp.min(change, where=live, initial=jnp.inf)
        high = jnp.max(change, where=live, initial=-jnp.inf)
        size = largest(jnp.maximum(jnp.abs(self.before), jnp.abs(self.after)))
        return (low + high) / 2, (high - low) / 2, 8 * epsilon(change) * size

    def estimate(self, discount: Array) -> tuple[Values, Array]:
        """The fixed point and a bound on its error, after MacQueen and Porteus.

        `v* - T v` lies between the extremes of `(T v - v) discount / (1 - discount)`.
        """
        middle, radius, round_off = self.change()
        value = self.after + middle * discount / (1 - discount)
        return value, (discount * radius + round_off) / (1 - discount)


def largest(values: Array) -> Array:
    """The largest finite magnitude."""
    return jnp.max(jnp.abs(values), where=jnp.isfinite(values), initial=0)


def induct(
    backup: Callable[[Values, Array], tuple[Values, Any]], terminal: Values, horizon: int
) -> tuple[Float[Array, "horizon+1 states"], Any]:
    """Run `v[t], actions[t] = backup(v[t + 1], t)` back from `v[horizon] = terminal`."""

    def step(later: Values, t: Array) -> tuple[Values, Any]:
        value, actions = backup(later, t)
        return value, (value, actions)

    _, (values, actions) = lax.scan(step, terminal, jnp.arange(horizon), reverse=True)
    return jnp.concatenate([values, terminal[None]]), actions


def iterate(
    backup: Backup,
    start: Values,
    actions: Array,
    is_close: Callable[[Sweep], Array],
    limit: Array | int,
    damping: float = 0.0,
) -> Sweep:
    """Repeat `backup` until `is_close`, until only round-off is left, or `limit` times.

    A constant is taken off each iterate. That changes neither the actions nor the bounds, and
    keeps round-off at the size of the differences between states.
    """

    def unfinished(sweep: Sweep) -> Array:
        _, radius, round_off = sweep.change()
        wanted = (radius > round_off) & ~is_close(sweep)
        return (sweep.iterations == 0) | (wanted & (sweep.iterations < limit))

    def step(sweep: Sweep) -> Sweep:
        value = (1 - damping) * sweep.after + damping * sweep.before if damping else sweep.after
        value = value - jnp.min(value)
        return Sweep(value, *backup(value, sweep.actions), sweep.iterations + 1)

    return lax.while_loop(unfinished, step, Sweep(start, start, actions, jnp.int32(0)))


def iterate_discounted(
    backup: Backup,
    start: Values,
    actions: Array,
    discount: Array,
    tolerance: Array | float,
    limit: Array | int | None = None,
) -> Sweep:
    """Iterate until the error bound is below `tolerance` times the value of every state."""

    def is_close(sweep: Sweep) -> Array:
        value, bound = sweep.estimate(discount)
        return bound <= tolerance * (jnp.min(jnp.abs(value)) - bound)

    limit = sweeps_needed(discount) if limit is None else limit
    return iterate(backup, start, actions, is_close, limit)


def sweeps_needed(discount: Array) -> Array:
    """The number of steps in which a contraction by `discount` reaches round-off."""
    count = jnp.log(epsilon(discount) * (1 - discount)) / jnp.log(discount)
    return jnp.fmin(count + 2, _MOST_SWEEPS).astype(jnp.int32)


def is_accurate(bound: Array, scale: Array, tolerance: Array | float, cut_short: Array) -> Array:
    """Whether the tolerance was met, or else round-off stopped the iteration not far from it."""
    near = ~cut_short & (bound <= epsilon(bound) ** (1 / 3) * scale)
    return jnp.isfinite(bound) & ((bound <= tolerance * scale) | near)


def with_derivatives(value: Values, step: Callable[[Values], Values], limit: Array | int) -> Values:
    """`value`, with the derivatives of the fixed point of the affine map `step`.

    `step` holds the optimal actions fixed: by the envelope theorem their change does not count.
    """

    def relax(apply: Callable[[Values], Values], target: Values) -> Values:
        def unfinished(carry: tuple[Values, Values, Array]) -> Array:
            x, residual, count = carry
            return (largest(residual) > 8 * epsilon(x) * largest(x)) & (count // 2 < limit)

        def improve(carry: tuple[Values, Values, Array]) -> tuple[Values, Values, Array]:
            x = carry[0] + carry[1] / 2  # a full step would go round a periodic chain for ever
            return x, target - apply(x), carry[2] + 1

        start = (jnp.zeros_like(target), target, jnp.int32(0))
        return lax.while_loop(unfinished, improve, start)[0]

    def solve(apply: Callable[[Values], Values], target: Values) -> Values:
        if len(target) <= DIRECT_LIMIT:
            return jnp.linalg.solve(jax.jacfwd(apply)(jnp.zeros_like(target)), target)
        return lax.custom_linear_solve(apply, target, relax, relax)

    finite = jnp.isfinite(value)

    def residual(v: Values) -> Values:
        return v - jnp.where(finite, step(v), 0)

    root = lax.custom_root(residual, jnp.where(finite, value, 0), lambda _, known: known, solve)
    return jnp.where(finite, root, value)
