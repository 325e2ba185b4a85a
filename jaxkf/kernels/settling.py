"""Recursions that tend to a fixed point, and skip their steps once they have reached it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.kernels.loops import Style
from jaxkf.kernels.recursion import (
    Held,
    Outcome,
    at,
    blank_rows,
    read_rows,
    sweep,
    write_rows,
)
from jaxkf.linalg.sums import Sum

# A lane has settled when stretches of these lengths, one after the other, leave it where it was.
# A single step would hide a slow drift, and lengths with a common factor would hide a cycle.
_STRETCHES = (5, 6)


class Settling(NamedTuple):
    """How `recur` knows that it may skip a step."""

    repeats: Bool[Array, " time"] | None
    """Whether step `t` has the inputs of the step taken before it."""
    is_same: Callable[[Any, Any], Bool[Array, "series models"]]
    """Whether two carries differ by round-off only."""


def recur(
    step: Callable[[Any, Any], Outcome],
    carry: PyTree,
    inputs: PyTree,
    settling: Settling | None,
    *,
    reverse: bool = False,
    style: Style = Style.PLAIN,
) -> tuple[Any, Any, Any]:
    """Run a recursion that tends to a fixed point. Returns its carry, `Held` records and sums.

    Once every lane has settled, steps with the same inputs would give the same outcome, and are
    skipped. That loop cannot be differentiated; without `settling.repeats` every step is taken, in
    a scan.
    """
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop
    shapes = jax.eval_shape(step, carry, jax.eval_shape(lambda inputs: at(inputs, 0), inputs))
    if settling is not None and settling.repeats is not None:
        loop = _OpenLoop(inputs, settling.repeats, settling.is_same, reverse)
        end = style.call(functools.partial(loop.run, step, shapes), carry)
        return end.carry, end.kept, end.sums.value

    def body(state: tuple[Any, Any], inputs: PyTree) -> tuple[tuple[Any, Any], Any]:
        outcome = step(state[0], inputs)
        return (outcome.carry, state[1].add(outcome.summand)), outcome.record

    sums = Sum.empty(shapes.summand)
    (carry, sums), records = sweep(body, (carry, sums), inputs, reverse=reverse, style=style)
    return carry, Held(records, None), sums.value


class _Progress(NamedTuple):
    position: Int[Array, ""]
    carry: PyTree
    kept: PyTree
    sums: Sum
    summand: PyTree
    """That of the last step taken."""
    steady: Bool[Array, ""]
    """Whether every step of this stretch has repeated its inputs."""


class _OpenLoop(NamedTuple):
    """The loop of `recur` that skips. It counts positions in its direction of travel."""

    inputs: PyTree
    repeats: Bool[Array, " time"]
    is_same: Callable[[Any, Any], Array]
    reverse: bool

    def run(self, step: Callable, shapes: Outcome, carry: PyTree) -> _Progress:
        steps = len(self.repeats)
        kept = Held(blank_rows(shapes.record, steps), jnp.zeros(steps, jnp.int32))
        sums = Sum.empty(shapes.summand)
        now = _Progress(jnp.int32(0), carry, kept, sums, sums.value, jnp.bool(True))
        passes = jnp.zeros(jax.eval_shape(self.is_same, now.carry, now.carry).shape, jnp.int32)
        return lax.while_loop(
            lambda state: state[0].position < steps,
            lambda state: self._stretch(step, *state),
            (now, passes, jnp.int32(_STRETCHES[0])),
        )[0]

    def _stretch(self, step: Callable, old: _Progress, passes: Array, length: Array) -> tuple:
        """Take `length` steps, and skip on if every lane has been still for two stretches."""
        end = jnp.minimum(old.position + length, len(self.repeats))
        now = lax.while_loop(
            lambda now: now.position < end,
            functools.partial(self._take, step),
            old._replace(steady=jnp.bool(True)),
        )
        # Round-off keeps a settled lane trembling, so it need not pass the test again.
        is_still = now.steady & ((passes >= 2) | self.is_same(old.carry, now.carry))
        passes = jnp.where(is_still, passes + 1, 0)
        return self._skip(now, jnp.min(passes) >= 2), passes, sum(_STRETCHES) - length

    def _take(self, step: Callable, now: _Progress) -> _Progress:
        t = self._time(now.position)
        carry, record, summand = step(now.carry, at(self.inputs, t))
        kept = write_rows(now.kept, Held(record, t), t)
        sums, steady = now.sums.add(summand), now.steady & read_rows(self.repeats, t)
        return _Progress(now.position + 1, carry, kept, sums, summand, steady)

    def _skip(self, now: _Progress, allowed: Array) -> _Progress:
        def is_repeat(state: tuple[Array, Any]) -> Array:
            within = state[0] < len(self.repeats)
            return allowed & within & read_rows(self.repeats, self._time(state[0]))

        last = self._time(now.position - 1)
        position, source = lax.while_loop(
            is_repeat,
            lambda state: (state[0] + 1, write_rows(state[1], last, self._time(state[0]))),
            (now.position, now.kept.source),
        )
        count, kept = position - now.position, Held(now.kept.values, source)
        sums = now.sums.add(jax.tree.map(lambda term: count.astype(term.dtype) * term, now.summand))
        return now._replace(position=now.position + count, kept=kept, sums=sums)

    def _time(self, position: Array) -> Array:
        return len(self.repeats) - 1 - position if self.reverse else position
