"""Matrices whose entries are mostly known to be zero, and their products.

At known indices such a matrix, and what is made from it entry by entry, gives constants. A
product is then a loop over the other factor, whose turn has only the terms that are not zero.
"""

import functools
from typing import Any

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, blocks, positions
from jaxkf.engine.fused.arrays import Value
from jaxkf.engine.fused.graph import Graph, Node
from jaxkf.engine.fused.positions import Index, Shape, Where
from jaxkf.linalg.patterns import FREE

_Rows = list[list[tuple[int, Node]]]


def assume(graph: Graph, shape: Shape, dtype: np.dtype, a: Value, *, pattern: Any) -> Value:
    """Entries at indices that are not known until run time are read from `a` itself."""
    constants = {k: graph.constant(k, dtype) for k in (-1, 0, 1)}
    codes = pattern.codes.tolist()
    free = {}
    if len(shape) == 2:  # these are read once, here
        a = arrays.cheap(graph, a)
        free = {(i, j): a.at((i, j)) for i, j in positions.indices(shape) if codes[i][j] == FREE}

    def at(where: Where) -> Node:
        *_, i, j = where
        if isinstance(i, int) and isinstance(j, int) and codes[i][j] != FREE:
            return constants[codes[i][j]]
        return free.get(where) or a.at(where)  # type: ignore[arg-type]

    return Value(shape, dtype, a.varying, at, a.cost, is_sparse=True)


def symmetric(graph: Graph, shape: Shape, dtype: np.dtype, a: Value) -> Value:
    """In memory, a whole matrix is quicker to read than half of one."""
    return mirrored(graph, a) if a.is_small else a


def mirrored(graph: Graph, a: Value) -> Value:
    """The matrices that have the lower triangles of these."""

    def at(where: Where) -> Node:
        *lead, i, j = where
        if isinstance(i, int) and isinstance(j, int):
            return a.at((*lead, max(i, j), min(i, j)))
        is_lower = graph.apply("ge", positions.as_node(graph, i), positions.as_node(graph, j))
        return graph.apply("select", is_lower, a.at(where), a.at((*lead, j, i)))

    return Value(a.shape, a.dtype, a.varying, at, reads=a.reads)


def product(graph: Graph, a: Value, b: Value) -> Value | None:
    """`a b`, unless neither matrix has enough zeros."""
    most = limits.TEAM_SPARSE_TERMS if graph.team > 1 else limits.SPARSE_TERMS
    left, right = _rows(a, False, most), _rows(b, True, most)
    flipped = left is None or (
        right is not None and _terms(right) * a.shape[0] < _terms(left) * b.shape[1]
    )
    if (rows := right if flipped else left) is None:
        return None
    other, shape = arrays.cheap(graph, a if flipped else b), (a.shape[0], b.shape[1])
    zero = graph.constant(0, a.dtype)

    def entry(where: Where) -> Node:
        own, k = where[::-1] if flipped else where
        assert isinstance(own, int)
        terms = (
            graph.apply("mul", factor, other.at((k, j) if flipped else (j, k)))
            for j, factor in rows[own]
        )
        return _sum(graph, list(terms) or [zero])

    result = Value(shape, a.dtype, a.varying or b.varying, entry)
    if result.is_small:
        return result
    column = arrays.allocate(graph, result)

    def turn(k: Index, _: list[Node]) -> list[Node]:
        for own in range(len(rows)):
            where = (k, own) if flipped else (own, k)
            arrays.store(graph, column, arrays.row_of(column, where, shape), entry(where))
        return []

    blocks.deal(graph, shape[not flipped], [], turn)
    return arrays.in_memory(graph, column, shape)


def _rows(matrix: Value, transposed: bool, most: int) -> _Rows | None:
    """The entries of each row that may not be zero, with their columns."""
    if not matrix.is_sparse or len(matrix.shape) != 2:
        return None
    rows: _Rows = [[] for _ in range(matrix.shape[transposed])]
    for where in positions.indices(matrix.shape):
        if not is_zero(node := matrix.at(where)):
            rows[where[transposed]].append((where[not transposed], node))
    return rows if _terms(rows) <= min(most, limits.SPARSE_SHARE * matrix.size) else None


def _terms(rows: _Rows) -> int:
    return sum(map(len, rows))


def _sum(graph: Graph, terms: list[Node]) -> Node:
    """In a few strands, so that a long sum does not wait on each addition."""
    add = functools.partial(graph.apply, "add")
    strands = [functools.reduce(add, terms[k::4]) for k in range(min(4, len(terms)))]
    return functools.reduce(add, strands)


def is_zero(node: Node) -> bool:
    return node.op == "constant" and node.data == 0


def has_many_zeros(scalars: list[Node]) -> bool:
    return sum(not is_zero(node) for node in scalars) <= limits.SPARSE_SHARE * len(scalars)
