"""Recursions through time on a tile.

A tile's matrices are `(rows, columns, series, models)`. Among the inputs of a recursion, an array
with one axis more changes with time, and each step sees its own slice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.kernels.entrywise import Body, as_given, written_out
from jaxkf.kernels.loops import Style
from jaxkf.kernels.sums import Sum

_TILE_RANK = 4
# A lane has settled when stretches of these lengths, one after the other, leave it where it was.
# A single step would hide a slow drift, and lengths with a common factor would hide a cycle.
_STRETCHES = (5, 6)


class Held(eqx.Module):
    """Arrays over time, of which only some rows are filled: step `t` has row `source[t]`."""

    values: PyTree
    source: Int[Array, " time"] | None

    def map(self, function: Callable[[PyTree], PyTree]) -> "Held":
        """The same steps, with `function` choosing among the arrays."""
        return Held(function(self.values), self.source)

    def full(self) -> PyTree:
        """The arrays with every row filled."""
        if self.source is None:
            return self.values
        rows = self.source
        return jax.tree.map(lambda a: a.at[rows].get(mode="promise_in_bounds"), self.values)

    def repeats_backward(self) -> Bool[Array, " time"] | None:
        """Whether each step has the same row as the step after it."""
        if self.source is None:
            return None
        return jnp.append(self.source[:-1] == self.source[1:], False)


class Outcome(NamedTuple):
    """What one step of `recur` gives."""

    carry: PyTree
    record: PyTree
    """Kept for each step."""
    summand: PyTree
    """Added up over the steps."""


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


def is_timed(array: Array | None) -> bool:
    return array is not None and array.ndim > _TILE_RANK


def at(inputs: PyTree, t: Array | int) -> PyTree:
    """The inputs of step `t`."""

    def pick(node: Array | Held) -> PyTree:
        if isinstance(node, Held):
            return _rows(node.values, t if node.source is None else _rows(node.source, t))
        return _rows(node, t) if is_timed(node) else node

    return jax.tree.map(pick, inputs, is_leaf=_is_held)


def filled(inputs: PyTree) -> PyTree:
    """The inputs with every `Held` replaced by its full arrays."""
    return jax.tree.map(lambda n: n.full() if _is_held(n) else n, inputs, is_leaf=_is_held)


def each_step(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Apply `function` to the inputs of every step at once, or just once if none changes."""
    inputs = filled(inputs)
    axes = jax.tree.map(lambda array: 0 if is_timed(array) else None, inputs)
    return jax.vmap(function, (axes,))(inputs) if jax.tree.leaves(axes) else function(inputs)


def sweep(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    inputs: PyTree,
    *,
    reverse: bool = False,
    style: Style = Style.PLAIN,
) -> tuple[Any, Any]:
    """`lax.scan` over the inputs that change with time, passing the others along."""
    nodes, structure = jax.tree.flatten(inputs, is_leaf=_is_held)

    def changing(node: Array | Held) -> PyTree:
        if isinstance(node, Held):
            return node.values if node.source is None else node.source
        return node if is_timed(node) else None

    def restore(node: Array | Held, part: PyTree) -> PyTree:
        if isinstance(node, Held):
            return part if node.source is None else _rows(node.values, part)
        return node if part is None else part

    def loop(carry: PyTree) -> tuple[Any, Any]:
        body = loop_body(step, carry, inputs, style)

        def advance(state: PyTree, parts: list[PyTree]) -> tuple[Any, Any]:
            return body.step(state, jax.tree.unflatten(structure, map(restore, nodes, parts)))

        xs = [changing(node) for node in nodes]
        state, records = lax.scan(advance, body.pack(carry), xs, reverse=reverse)
        return body.unpack(state), records

    return style.call(loop, carry)


def recur(
    step: Callable[[Any, Any], Outcome],
    carry: PyTree,
    inputs: PyTree,
    settling: Settling | None,
    *,
    head: Head | None = None,
    reverse: bool = False,
    style: Style = Style.PLAIN,
) -> tuple[Any, Held, Any]:
    """Run a recursion that tends to a fixed point. Returns its carry, records and sums.

    Once every lane has settled, steps with the same inputs would give the same outcome, and are
    skipped. That loop cannot be differentiated; without `settling.repeats` every step is taken, in
    a scan.
    """
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop
    start = carry if head is None else jax.eval_shape(head.hand_over, carry)
    shapes = jax.eval_shape(step, start, jax.eval_shape(lambda inputs: at(inputs, 0), inputs))
    if settling is not None and settling.repeats is not None:
        loop = _OpenLoop(inputs, settling.repeats, settling.is_same, reverse)
        end = style.call(functools.partial(loop.run, step, head, shapes), carry)
        return end.carry, Held(end.records, end.source), end.sums.value

    def body(state: tuple[Any, Any], inputs: PyTree) -> tuple[tuple[Any, Any], Any]:
        outcome = step(state[0], inputs)
        return (outcome.carry, state[1].add(outcome.summand)), outcome.record

    sums = Sum.empty(shapes.summand)
    (carry, sums), records = sweep(body, (carry, sums), inputs, reverse=reverse, style=style)
    return carry, Held(records, None), sums.value


class _Progress(NamedTuple):
    position: Int[Array, ""]
    carry: PyTree
    records: PyTree
    source: Int[Array, " time"]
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

    def run(self, step: Callable, head: Head | None, shapes: Outcome, carry: PyTree) -> _Progress:
        steps = len(self.repeats)
        records = blank_rows(shapes.record, steps)
        sums, source = Sum.empty(shapes.summand), jnp.zeros(steps, jnp.int32)
        now = _Progress(jnp.int32(0), carry, records, source, sums, sums.value, jnp.bool(True))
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
        records, source = write_rows((now.records, now.source), (record, t), t)
        sums, steady = now.sums.add(summand), now.steady & _rows(self.repeats, t)
        return _Progress(now.position + 1, carry, records, source, sums, summand, steady)

    def _skip(self, now: _Progress, allowed: Array) -> _Progress:
        def is_repeat(state: tuple[Array, Array]) -> Array:
            within = state[0] < len(self.repeats)
            return allowed & within & _rows(self.repeats, self._time(state[0]))

        def point_back(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, write_rows(state[1], last, self._time(state[0]))

        last = self._time(now.position - 1)
        position, source = lax.while_loop(is_repeat, point_back, (now.position, now.source))
        count = position - now.position
        sums = now.sums.add(jax.tree.map(lambda term: count.astype(term.dtype) * term, now.summand))
        return now._replace(position=position, source=source, sums=sums)

    def _time(self, position: Array) -> Array:
        return len(self.repeats) - 1 - position if self.reverse else position


def loop_body(step: Callable, carry: PyTree, inputs: PyTree, style: Style) -> Body:
    if style is not Style.ENTRYWISE:
        return as_given(step)

    def outline(node: Array | Held) -> PyTree:
        changes = isinstance(node, Held) or is_timed(node)
        return jax.eval_shape(lambda node: at(node, 0), node) if changes else node

    return written_out(step, carry, jax.tree.map(outline, inputs, is_leaf=_is_held))


def _is_held(node: object) -> bool:
    return isinstance(node, Held)


def _rows(tree: PyTree, t: Array | int) -> PyTree:
    def pick(array: Array) -> Array:
        return lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(pick, tree)


def blank_rows(like: PyTree, steps: int) -> PyTree:
    return jax.tree.map(lambda row: jnp.zeros((steps, *row.shape), row.dtype), like)


def write_rows(tree: PyTree, rows: PyTree, t: Array) -> PyTree:
    def put(array: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, row, t, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, rows)
