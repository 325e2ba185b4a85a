"""The body of a loop over a tile, with an array of lanes for each entry of its matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.kernels.entrywise.emitter import Emitter, Values
from jaxkf.kernels.entrywise.graph import Entry, Graph, Node, Unsuitable, key_of
from jaxkf.kernels.entrywise.rules import Grid, constants, follow, unknown
from jaxkf.support.tracing import is_concrete

Step = Callable[[Any, Any], tuple[Any, Any]]


class Body(NamedTuple):
    """`step(state, inputs)` gives the next state and a record."""

    pack: Callable[[PyTree], PyTree]
    """From the carry to the state."""
    step: Step
    unpack: Callable[[PyTree], PyTree]
    """From the state to the carry, after at least one step."""

    def after(self, count: Array, state: PyTree, start: PyTree) -> PyTree:
        """The carry after `count` steps from the carry `start`, which may be none."""
        return jax.tree.map(lambda a, b: jnp.where(count > 0, a, b), self.unpack(state), start)


def as_given(step: Step) -> Body:
    return Body(lambda carry: carry, step, lambda carry: carry)


def written_out(step: Step, carry: PyTree, inputs: PyTree) -> Body:
    """`step(carry, inputs)` entry by entry, or as given if it has operations without a rule.

    Every array with two or more axes has its lanes in the last two, and the step must keep lanes
    apart. Arrays that it closes over have no lanes. Among `inputs`, a `ShapeDtypeStruct` stands for
    what changes from step to step. The others are taken apart here, once.
    """
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(
        *jax.tree.map(_one_lane, (carry, inputs))
    )
    graph = Graph()
    starts, given = jax.tree.leaves(carry), jax.tree.leaves(inputs)
    try:
        closed = [constants(a) if is_concrete(a) else unknown(graph, a) for a in traced.consts]
        before, read = ([unknown(graph, _one_lane(a)) for a in part] for part in (starts, given))
        results = follow(graph, traced.jaxpr, [*closed, *before, *read])
    except Unsuitable:
        return as_given(step)
    after, records = results[: len(starts)], results[len(starts) :]
    lanes = jnp.broadcast_shapes(*(a.shape[-2:] for a in (*starts, *given) if a.ndim >= 2))
    emitter = Emitter(graph, results, lanes)
    is_fixed = [not isinstance(array, jax.ShapeDtypeStruct) for array in given]
    traces = _pairs(closed, traced.consts, [not is_concrete(a) for a in traced.consts])
    fixed = emitter.constants() | emitter.load(_pairs(read, given, is_fixed) + traces)
    slots = _slots(before, after, emitter)

    def pack(carry: PyTree) -> list[Array]:
        values = emitter.load(list(zip(before, jax.tree.leaves(carry), strict=True)))
        return [values.get(old, jnp.zeros(lanes, old.dtype)) for old in slots]

    def advance(state: list[Array], inputs: PyTree) -> tuple[list[Array], PyTree]:
        changing = _pairs(read, jax.tree.leaves(inputs), [not flag for flag in is_fixed])
        values = emitter.compute(
            fixed | dict(zip(slots, state, strict=True)) | emitter.load(changing)
        )
        record = _rebuild(shapes[1], [emitter.assemble(part, values) for part in records])
        return [emitter.value(new, values) for new in slots.values()], record

    def unpack(state: list[Array]) -> PyTree:
        values: Values = dict(zip(map(key_of, slots.values()), state, strict=True))
        return _rebuild(carry, [emitter.assemble(part, values) for part in after])

    return Body(pack, advance, unpack)


def _slots(before: list[Grid], after: list[Grid], emitter: Emitter) -> dict[Node, Entry]:
    """The entries to carry, with their next values. A copy that is never read is left out."""
    pairs = [
        pair
        for a, b in zip(before, after, strict=True)
        for pair in zip(a.flat, b.flat, strict=True)
    ]
    slots = {old: new for old, new in pairs if emitter.is_used(old)}
    for old, new in pairs:
        if isinstance(new, Node) and not any(new is other for other in slots.values()):
            slots[old] = new
    return slots


def _one_lane(array: Array) -> jax.ShapeDtypeStruct:
    shape = (*array.shape[:-2], 1, 1) if array.ndim >= 2 else array.shape
    return jax.ShapeDtypeStruct(shape, array.dtype)


def _pairs(grids: list[Grid], arrays: list[Any], chosen: list[bool]) -> list[tuple[Grid, Array]]:
    return [(a, b) for a, b, flag in zip(grids, arrays, chosen, strict=True) if flag]


def _rebuild(like: PyTree, leaves: list[Array]) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
