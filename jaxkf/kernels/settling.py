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
    loop_body,
    read_rows,
    sweep,
    write_rows,
)
from jaxkf.linalg.sums import Sum

# A lane has settled when stretches of these lengths, one after the other, leave it where it was.
# A single step would hide a slow drift, and lengths with a common factor would hide a cycle.
_STRETCHES = (5, 6)

Skip = Callable[[Callable[[Any, Array], Any], Any], tuple[Array, Any]]
"""Runs `state = step(state, t)` over the steps to be skipped. Gives their number and the state."""


class Settling(NamedTuple):
    """How `recur` knows that it may skip a step."""

    repeats: Bool[Array, " time"] | None
    """Whether step `t` has the inputs of the step taken before it."""
    is_same: Callable[[Any, Any], Bool[Array, "series models"]]
    """Whether two carries differ by round-off only."""


class Head(NamedTuple):
    """Another kind of step, taken from the start until `done(carry)`."""

    step: Callable[[Any, Any], Outcome]
    done: Callable[[Any], Bool[Array, ""]]
    hand_over: Callable[[Any], Any]


class Follower(NamedTuple):
    """A second recursion, which skips nothing and reads each record as soon as it is made.

    `step(carry, record, inputs)` gives its next carry and a record of its own.
    """

    step: Callable[[Any, Any, Any], tuple[Any, Any]]
    carry: PyTree
    inputs: PyTree
    style: Style
    """That of its loop over skipped steps."""

    def begin(self, like: PyTree, steps: int) -> tuple:
        record = jax.tree.map(jnp.zeros_like, like)
        own = jax.eval_shape(lambda: self.step(self.carry, record, at(self.inputs, 0))[1])
        return self.carry, blank_rows(own, steps), record

    def take(self, kept: tuple, record: PyTree, t: Array) -> tuple:
        carry, rows, _ = kept
        carry, own = self.step(carry, record, at(self.inputs, t))
        return carry, write_rows(rows, own, t), record

    def repeat(self, kept: tuple, _: Array, skip: Skip) -> tuple[Array, tuple]:
        carry, rows, record = kept
        body = loop_body(
            lambda c, now: self.step(c, *now), carry, (record, self.inputs), self.style
        )

        def advance(state: tuple, t: Array) -> tuple:
            packed, own = body.step(state[0], (record, at(self.inputs, t)))
            return packed, write_rows(state[1], own, t)

        count, (packed, rows) = skip(advance, (body.pack(carry), rows))
        return count, (body.after(count, packed, carry), rows, record)

    def end(self, kept: tuple) -> tuple[PyTree, PyTree]:
        carry, rows, _ = kept
        return carry, rows


class _Holder:
    """What stands in for a follower if there is none: it keeps the records themselves."""

    def begin(self, like: PyTree, steps: int) -> Held:
        return Held(blank_rows(like, steps), jnp.zeros(steps, jnp.int32))

    def take(self, kept: Held, record: PyTree, t: Array) -> Held:
        return write_rows(kept, Held(record, t), t)

    def repeat(self, kept: Held, last: Array, skip: Skip) -> tuple[Array, Held]:
        count, source = skip(lambda source, t: write_rows(source, last, t), kept.source)
        return count, Held(kept.values, source)

    def end(self, kept: Held) -> Held:
        return kept


def recur(
    step: Callable[[Any, Any], Outcome],
    carry: PyTree,
    inputs: PyTree,
    settling: Settling | None,
    *,
    head: Head | None = None,
    follower: Follower | None = None,
    reverse: bool = False,
    style: Style = Style.PLAIN,
) -> tuple[Any, Any, Any]:
    """Run a recursion that tends to a fixed point. Returns its carry, `Held` records and sums.

    Once every lane has settled, steps with the same inputs would give the same outcome, and are
    skipped. That loop cannot be differentiated; without `settling.repeats` every step is taken, in
    a scan, which has no `head` or `follower`. A follower's carry and records replace the `Held`.
    """
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop
    start = carry if head is None else jax.eval_shape(head.hand_over, carry)
    shapes = jax.eval_shape(step, start, jax.eval_shape(lambda inputs: at(inputs, 0), inputs))
    if settling is not None and settling.repeats is not None:
        keeper = _Holder() if follower is None else follower._replace(step=jax.jit(follower.step))
        loop = _OpenLoop(inputs, settling.repeats, settling.is_same, keeper, reverse)
        end = style.call(functools.partial(loop.run, step, head, shapes), carry)
        return end.carry, keeper.end(end.kept), end.sums.value
    assert head is None and follower is None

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
    keeper: Follower | _Holder
    reverse: bool

    def run(self, step: Callable, head: Head | None, shapes: Outcome, carry: PyTree) -> _Progress:
        steps = len(self.repeats)
        kept, sums = self.keeper.begin(shapes.record, steps), Sum.empty(shapes.summand)
        now = _Progress(jnp.int32(0), carry, kept, sums, sums.value, jnp.bool(True))
        if head is not None:
            now = lax.while_loop(
                lambda now: (now.position < steps) & ~head.done(now.carry),
                functools.partial(self._take, head.step),
                now,
            )
            now = now._replace(carry=head.hand_over(now.carry))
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
        kept = self.keeper.take(now.kept, record, t)
        sums, steady = now.sums.add(summand), now.steady & read_rows(self.repeats, t)
        return _Progress(now.position + 1, carry, kept, sums, summand, steady)

    def _skip(self, now: _Progress, allowed: Array) -> _Progress:
        def is_repeat(state: tuple[Array, Any]) -> Array:
            within = state[0] < len(self.repeats)
            return allowed & within & read_rows(self.repeats, self._time(state[0]))

        def skip(step: Callable, start: PyTree) -> tuple[Array, PyTree]:
            position, end = lax.while_loop(
                is_repeat,
                lambda state: (state[0] + 1, step(state[1], self._time(state[0]))),
                (now.position, start),
            )
            return position - now.position, end

        count, kept = self.keeper.repeat(now.kept, self._time(now.position - 1), skip)
        sums = now.sums.add(jax.tree.map(lambda term: count.astype(term.dtype) * term, now.summand))
        return now._replace(position=now.position + count, kept=kept, sums=sums)

    def _time(self, position: Array) -> Array:
        return len(self.repeats) - 1 - position if self.reverse else position
