"""Recursions through time on a tile.

A tile's matrices are `(rows, columns, series, models)`. Among the inputs of a recursion, an array
with one axis more changes with time, and each step sees its own slice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.kernels.loops import inlined, scan

_TILE_RANK = 4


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
    settled: Bool[Array, "series models"]
    """Whether the step changed the carry by round-off only."""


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
    inline: bool = False,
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

    def body(carry: PyTree, parts: list[PyTree]) -> tuple[Any, Any]:
        return step(carry, jax.tree.unflatten(structure, map(restore, nodes, parts)))

    return scan(body, carry, [changing(node) for node in nodes], reverse=reverse, inline=inline)


def recur(
    step: Callable[[Any, Any], Outcome],
    carry: PyTree,
    inputs: PyTree,
    repeats: Bool[Array, " time"] | None,
    *,
    head: Head | None = None,
    reverse: bool = False,
    inline: bool = False,
) -> tuple[Any, Held, Any]:
    """Run a recursion that tends to a fixed point. Returns its carry, records and sums.

    `repeats[t]` says that step `t` has the inputs of the step taken before it. Once every lane has
    settled such steps would all give the same outcome, and are skipped. That loop cannot be
    differentiated; with `repeats=None` every step is taken, in a scan.
    """
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop
    start = carry if head is None else jax.eval_shape(head.hand_over, carry)
    shapes = jax.eval_shape(step, start, jax.eval_shape(lambda inputs: at(inputs, 0), inputs))
    sums = jax.tree.map(jnp.zeros_like, shapes.summand)
    if repeats is not None:
        return _skipping(step, carry, inputs, repeats, shapes, head, reverse, inline)

    def body(state: tuple[Any, Any], inputs: PyTree) -> tuple[tuple[Any, Any], Any]:
        outcome = step(state[0], inputs)
        return (outcome.carry, jax.tree.map(jnp.add, state[1], outcome.summand)), outcome.record

    (carry, sums), records = sweep(body, (carry, sums), inputs, reverse=reverse, inline=inline)
    return carry, Held(records, None), sums


class _Progress(NamedTuple):
    position: Int[Array, ""]
    carry: PyTree
    records: PyTree
    source: Int[Array, " time"]
    sums: PyTree
    settled: Bool[Array, "series models"]


def _skipping(
    step: Callable[[Any, Any], Outcome],
    carry: PyTree,
    inputs: PyTree,
    repeats: Bool[Array, " time"],
    shapes: Outcome,
    head: Head | None,
    reverse: bool,
    inline: bool,
) -> tuple[Any, Held, Any]:
    steps = len(repeats)

    def time(position: Array) -> Array:
        return steps - 1 - position if reverse else position

    def advance(step: Callable[[Any, Any], Outcome], now: _Progress) -> _Progress:
        t = time(now.position)
        outcome = step(now.carry, at(inputs, t))
        # Round-off keeps a settled lane trembling, so it need not pass the test again.
        settled = outcome.settled | (now.settled & _rows(repeats, t))
        may_skip = jnp.all(settled)

        def is_same(state: tuple[Array, Array]) -> Array:
            return may_skip & (state[0] < steps) & _rows(repeats, time(state[0]))

        def skip(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, _write(state[1], t, time(state[0]))

        position, source = lax.while_loop(is_same, skip, skip((now.position, now.source)))
        count = position - now.position
        sums = jax.tree.map(lambda a, b: a + count.astype(b.dtype) * b, now.sums, outcome.summand)
        records = _write(now.records, outcome.record, t)
        return _Progress(position, outcome.carry, records, source, sums, settled)

    def run(carry: PyTree) -> _Progress:
        records = jax.tree.map(lambda a: jnp.zeros((steps, *a.shape), a.dtype), shapes.record)
        sums, settled = jax.tree.map(jnp.zeros_like, (shapes.summand, shapes.settled))
        now = _Progress(jnp.int32(0), carry, records, jnp.zeros(steps, jnp.int32), sums, settled)
        if head is not None:
            now = lax.while_loop(
                lambda now: (now.position < steps) & ~head.done(now.carry),
                lambda now: advance(head.step, now),
                now,
            )
            now = now._replace(carry=head.hand_over(now.carry), settled=settled)
        return lax.while_loop(lambda now: now.position < steps, lambda now: advance(step, now), now)

    end = inlined(run, carry) if inline else run(carry)
    return end.carry, Held(end.records, end.source), end.sums


def _is_held(node: object) -> bool:
    return isinstance(node, Held)


def _rows(tree: PyTree, t: Array | int) -> PyTree:
    def pick(array: Array) -> Array:
        return lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(pick, tree)


def _write(tree: PyTree, rows: PyTree, t: Array) -> PyTree:
    def put(array: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, row, t, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, rows)
