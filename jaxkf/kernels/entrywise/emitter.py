"""Turn a graph of single numbers into operations on arrays of lanes.

XLA's CPU compiler makes vector code of a short fused operation only if that is purely elementwise,
and compiles equal operations once. So slices, constants and shared values stand behind barriers.
"""

import collections
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.kernels.entrywise.graph import Entry, Graph, Node, key_of
from jaxkf.kernels.entrywise.rules import Grid

Values = dict[object, Array]
"""The lanes of each entry, by its `key_of`."""


class Emitter:
    """Computes the part of a graph that some results depend on."""

    def __init__(self, graph: Graph, results: Sequence[Grid], lanes: tuple[int, ...]) -> None:
        self._lanes = lanes
        self._uses = collections.Counter(
            {e for r in results for e in r.flat if isinstance(e, Node)}
        )
        for node in reversed(graph.nodes):
            if node in self._uses:
                self._uses.update({a for a in node.operands if isinstance(a, Node)})
        self._steps = [node for node in graph.nodes if node in self._uses and node.primitive]

    def is_used(self, node: Node) -> bool:
        return node in self._uses

    def load(self, pairs: Sequence[tuple[Grid, Array]]) -> Values:
        """Take arrays apart into the inputs of the graph that stand for their entries."""
        values: Values = {}
        for nodes, array in pairs:
            height, width = (1, 1) if nodes.shape == array.shape else array.shape[-2:]
            rows = lax.optimization_barrier(array.reshape(-1, width))
            for k, node in enumerate(nodes.flat):
                if node in self._uses:
                    part = rows if nodes.size == 1 else _rows(rows, k * height, height)
                    values[node] = jnp.broadcast_to(part, self._lanes)
        return _apart(values)

    def constants(self) -> Values:
        operands = (a for node in self._steps for a in node.operands if not isinstance(a, Node))
        distinct = {key_of(a): a for a in operands}
        return _apart({key: lax.full(self._lanes, a) for key, a in distinct.items()})

    def compute(self, known: Values) -> Values:
        """Add all other nodes to the inputs and constants that are `known`."""
        values = dict(known)
        for node in self._steps:
            assert node.primitive is not None
            operands = [self.value(a, values) for a in node.operands]
            array = node.primitive.bind(*operands, **node.params)
            values[node] = lax.optimization_barrier(array) if self._uses[node] > 1 else array
        return values

    def value(self, entry: Entry, values: Values) -> Array:
        key = key_of(entry)
        return (
            values[key]
            if key in values or isinstance(entry, Node)
            else lax.full(self._lanes, entry)
        )

    def assemble(self, entries: Grid, values: Values) -> Array:
        """The array with these entries. It has lanes unless it has fewer than two axes."""
        parts = [self.value(entry, values) for entry in entries.flat]
        if entries.ndim < 2:
            return jnp.stack([part[0, 0] for part in parts]).reshape(entries.shape)
        whole = lax.concatenate(lax.optimization_barrier(parts), 0)
        whole = whole.reshape(*entries.shape[:-2], *self._lanes)
        return lax.optimization_barrier(whole)


def _apart(values: Values) -> Values:
    return dict(zip(values, lax.optimization_barrier(list(values.values())), strict=True))


def _rows(array: Array, first: int, count: int) -> Array:
    """A slice whose place the compiler cannot see, so that all of one array share their code."""
    start = lax.optimization_barrier(jnp.int32(first))
    return lax.dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)
