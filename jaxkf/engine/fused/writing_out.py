"""Hold larger arrays as scalars where their structure leaves little work.

As scalars, zeros and ones cost nothing and symmetry halves the rest. A dense product is better left
to loops over memory. What is left shows only while the graph is built, so that is tried, and given
up if it grows too large. The operations of such an attempt are dead, and never written.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, jaxprs, positions, sparse
from jaxkf.engine.fused.arrays import Smallness, Value
from jaxkf.engine.fused.graph import Budget, Graph, Node, OverBudget

Build = Callable[[], list[Value]]


def loop(graph: Graph, eqn: Any, args: Sequence[Value], build: Build) -> list[Value]:
    """A scan, with its matrices as scalars if it has many steps, and a sparse one among them."""
    body = eqn.params["jaxpr"]
    if graph.team > 1:
        return build()
    if graph.budget is not None or graph.members * eqn.params["length"] < limits.WRITTEN_STEPS:
        return build()
    return step(graph, body, build, args)


def step(graph: Graph, body: Any, build: Build, args: Sequence[Value] = ()) -> list[Value]:
    """Code that runs often, with its matrices as scalars if it has a sparse one among them."""
    entries = jaxprs.largest_factor(body)
    if not arrays.SMALL.get().entries < entries <= limits.STRUCTURED_ENTRIES:
        return build()
    is_sparse = any(a.is_sparse and a.size >= entries for a in args)
    has_loop = jaxprs.has_large_loop(body, in_branches=graph.members < limits.WRITTEN_MEMBERS)
    if not (is_sparse or jaxprs.has_square_jacobian(body)) or has_loop:
        return build()
    return _attempt(graph, entries, limits.STRUCTURED_NODES, build) or build()


def branch(
    graph: Graph, jaxpr: Any, args: Sequence[Value], build: Callable[[list[Value]], list[Value]]
) -> list[Value]:
    """One with large loops, as a diffuse start has, keeps its matrices in memory. It is taken only
    in a few steps, and written out it would be most of the code."""
    if graph.budget is None or not jaxprs.has_large_loop(jaxpr):
        return build(list(args))
    are_scalars = [a.is_small for a in args]
    with as_scalars(graph, Smallness(limits.SCALAR_ENTRIES // 2), None):
        pairs = zip(args, are_scalars, strict=True)
        return build([_stored(graph, a) if was and not a.is_small else a for a, was in pairs])


def tangents(graph: Graph, jaxpr: Any, build: Build) -> list[Value]:
    """A Jacobian, whose known entries reach the products even if those are loops."""
    outside = graph.folds_zeros
    graph.folds_zeros = True
    entries = jaxprs.largest_array(jaxpr) // 8
    found = None
    if arrays.SMALL.get().entries < entries <= limits.JACOBIAN_ENTRIES:
        if graph.budget is None:
            found = _attempt(graph, entries, limits.JACOBIAN_NODES, lambda: _held(graph, build()))
            if found and graph.team > 1 and _is_dense(found):  # it is better dealt out
                found = None
        else:
            with as_scalars(graph, Smallness(entries), graph.budget):
                found = _held(graph, build())
    found = found or build()
    graph.folds_zeros = outside
    if graph.budget is not None and _is_dense_square(found):
        raise OverBudget
    return found


@contextlib.contextmanager
def as_scalars(graph: Graph, small: Smallness, budget: Budget | None) -> Iterator[None]:
    token = arrays.SMALL.set(small)
    outside = graph.budget
    graph.budget = budget
    try:
        yield
    finally:
        graph.budget = outside
        arrays.SMALL.reset(token)


def _attempt(graph: Graph, entries: int, nodes: int, build: Build) -> list[Value] | None:
    with graph.unless_over_budget(), as_scalars(graph, Smallness(entries), graph.allowing(nodes)):
        return build()
    return None


def _stored(graph: Graph, a: Value) -> Value:
    """Here and now, and not where the scalars are made."""
    column = arrays.allocate(graph, a)
    for where, node in zip(positions.indices(a.shape), a.scalars(), strict=True):
        arrays.store(graph, column, arrays.row_of(column, where, a.shape), node)
    stored = arrays.in_memory(graph, column, a.shape)
    if not a.is_sparse:
        return stored

    def at(where: positions.Where) -> Node:
        return (a if all(isinstance(k, int) for k in where) else stored).at(where)

    return dataclasses.replace(stored, at=at, is_sparse=True)


def _held(graph: Graph, values: list[Value]) -> list[Value]:
    def held(a: Value) -> Value:
        found = arrays.of_scalars(graph, a.scalars(), a.shape, a.dtype)
        return dataclasses.replace(found, is_sparse=len(a.shape) == 2)

    return [held(a) if a.is_small else a for a in values]


def _is_dense(values: list[Value]) -> bool:
    return not sparse.has_many_zeros([node for a in values for node in a.scalars()])


def _is_dense_square(values: list[Value]) -> bool:
    if len(values) != 1 or not jaxprs.is_large_square(values[0].shape) or not values[0].is_small:
        return False
    return _is_dense(values)
