"""Follow `z' = field(s, z)` from `s = 0` to 1, by Gragg's midpoint rule and extrapolation.

A step is taken with 2, 4, 6 and 8 midpoint substeps. Their errors are series in the squared
substep, so a weighted sum is of order eight, and one that leaves the first out tells its error
(Hairer, Norsett and Wanner, section II.9).

diffrax does not serve here, because this runs inside each step of a filter. Its solve has
operations that no kernel has a rule for, so the whole filter would leave the fused back end. And
its adjoint that gives both forward and reverse derivatives is its slowest.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxkf.linalg.matrices import Flag, Scalar, Vector

Field = Callable[[Scalar, Vector], Vector]
_SUBSTEPS = (2, 4, 6, 8)
_ROUNDS, _ROUND = 128, 64
MOST_STEPS = _ROUNDS * _ROUND


class _Progress(NamedTuple):
    z: Vector
    s: Scalar
    length: Scalar
    steps: Int[Array, ""]

    @property
    def goes_on(self) -> Flag:
        return (self.s < 1) & (self.steps < MOST_STEPS) & (self.length > 0)


def integrate(
    field: Field, start: Vector, tolerance: float, anywhere: Callable[[Flag], Flag] | None = None
) -> Vector:
    """`z(1)`, or NaN if that takes too many steps. `tolerance` is absolute and relative.

    For derivatives, pass `anywhere`, which tells whether a flag is set for any member of a `vmap`.
    """

    def attempt(now: _Progress) -> _Progress:
        length = jnp.minimum(now.length, 1 - now.s)
        change, error = lax.stop_gradient(_step(field, now.s, now.z, length))
        size = lax.stop_gradient(1 + jnp.maximum(jnp.abs(now.z), jnp.abs(now.z + change)))
        excess = jnp.max(jnp.abs(error) / size) / tolerance
        accepted = now.goes_on & (excess <= 1)
        if anywhere is not None:
            # A step that is thrown away could have NaN for its derivatives.
            change = _step(field, now.s, now.z, jnp.where(accepted, length, 0))[0]
        factor = jnp.where(jnp.isnan(excess), 0.2, jnp.clip(0.9 * excess ** (-1 / 7), 0.2, 10))
        s = jnp.where(accepted, jnp.where(length < 1 - now.s, now.s + length, 1), now.s)
        return _Progress(
            jnp.where(accepted, now.z + change, now.z), s, length * factor, now.steps + 1
        )

    def repeat(count: int, body: Callable[[_Progress], _Progress], now: _Progress) -> _Progress:
        @jax.checkpoint
        def if_needed(now: _Progress) -> _Progress:
            return lax.cond(anywhere(now.goes_on), body, lambda same: same, now)  # type: ignore[misc]

        return lax.fori_loop(0, count, lambda _, now: if_needed(now), now)

    one = jnp.ones((), start.dtype)
    first = _Progress(start, 0 * one, one, jnp.zeros((), jnp.int32))
    if anywhere is None:
        end = lax.while_loop(lambda now: now.goes_on, attempt, first)
    else:
        end = repeat(_ROUNDS, functools.partial(repeat, _ROUND, attempt), first)
    return jnp.where(end.s == 1, end.z, jnp.nan)


def _step(field: Field, s: Scalar, z: Vector, length: Scalar) -> tuple[Vector, Vector]:
    """The change in `z`, and its error. It is one loop, so that `field` is traced once."""

    def evaluate(carry: tuple, row: Array) -> tuple[tuple, None]:
        (slope, before, now, change, error), (count, k, weight, lesser) = carry, row
        h = length / count
        before, now = jnp.where(k <= 1, 0, before), jnp.where(k <= 1, k * h * slope, now)
        found = field(s + k * h, z + now)
        after = before + 2 * h * found
        smoothed = (before + 2 * now + after) / 4
        sums = change + weight * smoothed, error + (weight - lesser) * smoothed
        return (jnp.where(k == 0, found, slope), now, after, *sums), None

    rows = [(1.0, 0.0, 0.0, 0.0)] + [
        (n, k, (k == n) * _weight(n, _SUBSTEPS), (k == n) * _weight(n, _SUBSTEPS[1:]))
        for n in _SUBSTEPS
        for k in range(1, n + 1)
    ]
    return lax.scan(evaluate, (jnp.zeros_like(z),) * 5, jnp.array(rows, z.dtype))[0][3:]


def _weight(count: int, counts: tuple[int, ...]) -> float:
    """Lagrange's, for the value at a substep of zero."""
    others = (count**2 / (count**2 - other**2) for other in counts if other != count)
    return math.prod(others) if count in counts else 0
