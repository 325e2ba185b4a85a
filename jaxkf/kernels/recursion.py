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
from jaxtyping import Array, Int, PyTree

from jaxkf.kernels.entrywise import Body, as_given, written_out
from jaxkf.kernels.loops import Style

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


class Outcome(NamedTuple):
    """What one step of `settling.recur` gives."""

    carry: PyTree
    record: PyTree
    """Kept for each step."""
    summand: PyTree
    """Added up over the steps."""


def is_timed(array: Array | None) -> bool:
    return array is not None and array.ndim > _TILE_RANK


def at(inputs: PyTree, t: Array | int) -> PyTree:
    """The inputs of step `t`."""

    def pick(node: Array | Held) -> PyTree:
        if isinstance(node, Held):
            return read_rows(node.values, t if node.source is None else read_rows(node.source, t))
        return read_rows(node, t) if is_timed(node) else node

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
            return part if node.source is None else read_rows(node.values, part)
        return node if part is None else part

    def loop(carry: PyTree) -> tuple[Any, Any]:
        body = loop_body(step, carry, inputs, style)

        def advance(state: PyTree, parts: list[PyTree]) -> tuple[Any, Any]:
            return body.step(state, jax.tree.unflatten(structure, map(restore, nodes, parts)))

        xs = [changing(node) for node in nodes]
        state, records = lax.scan(advance, body.pack(carry), xs, reverse=reverse)
        return body.unpack(state), records

    return style.call(loop, carry)


def loop_body(step: Callable, carry: PyTree, inputs: PyTree, style: Style) -> Body:
    if style is not Style.ENTRYWISE:
        return as_given(step)

    def outline(node: Array | Held) -> PyTree:
        changes = isinstance(node, Held) or is_timed(node)
        return jax.eval_shape(lambda node: at(node, 0), node) if changes else node

    return written_out(step, carry, jax.tree.map(outline, inputs, is_leaf=_is_held))


def _is_held(node: object) -> bool:
    return isinstance(node, Held)


def read_rows(tree: PyTree, t: Array | int) -> PyTree:
    def pick(array: Array) -> Array:
        return lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(pick, tree)


def blank_rows(like: PyTree, steps: int) -> PyTree:
    return jax.tree.map(lambda row: jnp.zeros((steps, *row.shape), row.dtype), like)


def write_rows(tree: PyTree, rows: PyTree, t: Array) -> PyTree:
    def put(array: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, row, t, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, rows)
