"""Sums along axes and matrix products: written out if they are small, or else blocked loops."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, blocks, positions, sparse
from jaxkf.engine.fused.arrays import Cost, Value
from jaxkf.engine.fused.elementary import extreme
from jaxkf.engine.fused.graph import Budget, Graph, Node, OverBudget
from jaxkf.engine.fused.positions import Index, Shape, Where, unflatten
from jaxkf.engine.fused.rules import stretched
from jaxkf.engine.fused.scalars import Scalar, convert

# From the running values of one entry, its index and the number of the term, the next values.
Accumulate = Callable[[list[Node], Where, Index], list[Node]]


def _accumulated(
    graph: Graph,
    shape: Shape,
    varying: bool,
    count: int,
    start: list[Node],
    add: Accumulate,
    most: int = limits.SCALAR_ENTRIES,
    is_symmetric: bool = False,
) -> Value:
    """The first running value of each entry after `count` terms. `most` are written out."""

    def written_out(where: Where) -> Node:
        return functools.reduce(lambda so_far, k: add(so_far, where, k), range(count), start)[0]

    result, width = Value(shape, start[0].dtype, varying, written_out), len(start)
    if graph.in_c and graph.budget is None and count > arrays.SMALL.get().side:
        most = 0
    if result.size * count <= most or count == 1:
        return sparse.mirrored(graph, result) if is_symmetric else result
    column = arrays.allocate(graph, result)

    def body(block: list[Where]) -> None:
        def add_terms(first: Index, many: int, running: list[Node]) -> list[Node]:
            for k in range(many):
                each = (
                    add(running[i * width :][:width], where, first + k)
                    for i, where in enumerate(block)
                )
                running = [node for nodes in each for node in nodes]
            return running

        # A GPU thread waits for each load of a turn, unless the turn has work to do meanwhile.
        many = min(count, max(1, limits.TEAM_TURN_TERMS // len(block))) if graph.team > 1 else 1
        starts = start * len(block)
        ends = positions.count_up(
            graph,
            count // many,
            starts,
            [varying] * len(starts),
            lambda k, running: add_terms(k * many, many, running),
        )
        ends = add_terms(count - count % many, count % many, ends)
        for where, end in zip(block, ends[::width], strict=True):
            for place in [where, where[::-1]][: 1 + is_symmetric]:
                arrays.store(graph, column, arrays.row_of(column, place, shape), end)

    block = (*(1 for _ in shape), *_block(graph, shape, is_symmetric))[2:]
    blocks.for_blocks(graph, shape, block, body, is_lower=is_symmetric, terms=count)
    return arrays.in_memory(graph, column, shape)


def _block(graph: Graph, shape: Shape, is_symmetric: bool) -> tuple[int, int]:
    """The block that repeats the fewest entries, where blocks overlap or cross the diagonal."""
    rows, cols = (1, 1, *shape)[-2:]

    def cost(block: tuple[int, int]) -> int:
        counts = math.ceil(rows / block[0]), math.ceil(cols / block[1])
        height, width = math.ceil(rows / counts[0]), math.ceil(cols / counts[1])
        number = math.prod(counts)
        if is_symmetric:
            ends = (min(rows, (k + 1) * height) for k in range(counts[0]))
            number = sum(math.ceil(end / width) for end in ends)
        return number * (max(height * width, limits.SUMS_IN_FLIGHT) + 1)

    if graph.in_c:
        return limits.C_PRODUCT_BLOCK
    return min(limits.CUDA_PRODUCT_BLOCKS if graph.on_gpu else limits.PRODUCT_BLOCKS, key=cost)


def _placer(axes: Sequence[int]) -> Callable[[Where], Where]:
    """From indices in the order of `axes` to an array's own order."""
    order = np.argsort(axes).tolist()
    return lambda where: tuple([where[k] for k in order])


def _terms(a: Value, axes: Sequence[int]) -> tuple[int, Callable[[Where, Index], Node]]:
    sizes = tuple(a.shape[axis] for axis in axes)
    place = _placer([*(k for k in range(len(a.shape)) if k not in axes), *axes])
    return math.prod(sizes), lambda where, k: a.at(place((*where, *unflatten(k, sizes))))


def _limit(dtype: np.dtype, op: str) -> Any:
    """The value that every other one beats in the comparison `op`."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if op == "gt" else np.iinfo(dtype).max
    if dtype.kind == "b":
        return op == "lt"
    return -math.inf if op == "gt" else math.inf


def _combine(op: str, graph: Graph, a: Node, b: Node) -> Node:
    if op in ("gt", "lt"):
        return extreme(op, Scalar(graph, a), Scalar(graph, b)).node
    return graph.apply(op, a, b)


def _neutral(op: str, graph: Graph, dtype: np.dtype) -> Node:
    start = _limit(dtype, op) if op in ("gt", "lt") else {"mul": 1, "and": -1}.get(op, 0)
    return graph.constant(start, dtype)


def _reduce(op: str, graph: Graph, shape: Shape, dtype: np.dtype, a: Value, **params: Any) -> Value:
    if graph.team > 1 and math.prod(shape) == 1 and not a.is_small:
        return arrays.of_scalars(graph, [_reduced_by_team(op, graph, a)], shape, dtype)
    count, term = _terms(a, params["axes"])

    def add(running: list[Node], where: Where, k: Index) -> list[Node]:
        return [term(where, k) if k == 0 else _combine(op, graph, running[0], term(where, k))]

    most = max(limits.SCALAR_ENTRIES, a.size * a.is_small)
    return _accumulated(graph, shape, a.varying, count, [_neutral(op, graph, dtype)], add, most)


def _reduced_by_team(op: str, graph: Graph, a: Value) -> Node:
    """Each thread takes some entries. Then pairs of them swap results, until all have the same."""

    def add(block: list[blocks.Entry], running: list[Node]) -> list[Node]:
        (total,) = running
        for where, is_new in block:
            more = _combine(op, graph, total, a.at(where))
            total = graph.apply("select", is_new, more, total) if is_new else more
        return [total]

    (total,) = blocks.fold(graph, a.shape, [_neutral(op, graph, a.dtype)], add)
    for bit in range(graph.team.bit_length() - 1):
        total = _combine(op, graph, total, graph.exchange(total, 1 << bit))
    return total


def _running(
    op: str, graph: Graph, shape: Shape, dtype: np.dtype, a: Value, *, axis: int, reverse: bool
) -> Value:
    """Each entry goes through all the terms, so this is for short axes."""
    a, size = arrays.cheap(graph, a), shape[axis]

    def add(running: list[Node], where: Where, k: Index) -> list[Node]:
        k = k * -1 + (size - 1) if reverse else k
        ends = positions.as_node(graph, k), positions.as_node(graph, where[axis])
        more = _combine(op, graph, running[0], a.at((*where[:axis], k, *where[axis + 1 :])))
        return [
            graph.apply("select", graph.apply("ge" if reverse else "le", *ends), more, *running)
        ]

    start = [_neutral(op, graph, dtype)]
    return _accumulated(graph, shape, a.varying, size, start, add, limits.WRITTEN_TERMS)


def _find(op: str, graph: Graph, shape: Shape, dtype: np.dtype, a: Value, **params: Any) -> Value:
    """The index of the first largest or smallest entry, or of the first NaN."""
    count, term = _terms(a, params["axes"])
    kind = dtype if a.dtype.kind == "b" else a.dtype

    def add(running: list[Node], where: Where, k: Index) -> list[Node]:
        (index, best), value, do = running, convert(graph, term(where, k), kind), graph.apply
        first_nan = do("and", do("ne", value, value), do("eq", best, best))
        better = do("or", do(op, value, best), first_nan)
        here = convert(graph, positions.as_node(graph, k), dtype)
        return [do("select", better, here, index), do("select", better, value, best)]

    start = [graph.constant(0, dtype), graph.constant(_limit(kind, op), kind)]
    return _accumulated(graph, shape, a.varying, count, start, add)


def _dot(
    graph: Graph, shape: Shape, dtype: np.dtype, a: Value, b: Value, /, **params: Any
) -> Value:
    summed, shared = params["dimension_numbers"]
    operands = _factors(graph, shape, a, b)
    places = [
        _placer([*both, *(k for k in range(len(x.shape)) if k not in (*both, *axes)), *axes])
        for x, both, axes in zip(operands, shared, summed, strict=True)
    ]
    sizes, split = tuple(a.shape[axis] for axis in summed[0]), len(a.shape) - len(summed[0])
    lead = len(shared[0])

    def add(running: list[Node], where: Where, k: Index) -> list[Node]:
        inner = unflatten(k, sizes)
        left = operands[0].at(places[0]((*where[:split], *inner)))
        right = operands[1].at(places[1]((*where[:lead], *where[split:], *inner)))
        if params.get("skips_zeros") and any(map(sparse.is_zero, (left, right))):
            return running
        term = graph.apply("mul", convert(graph, left, dtype), convert(graph, right, dtype))
        return [graph.apply("add", running[0], term)]

    # Writing out pays for operands that are scalars already, not for those in memory.
    most = limits.SCALAR_ENTRIES if graph.team == 1 else 0
    if a.is_small and b.is_small:
        most = limits.WRITTEN_TERMS
        if graph.budget is not None and (terms := math.prod((*shape, *sizes))) > most:
            most = terms
            _charge(graph.budget, terms, operands)
    start = [graph.constant(0, dtype)]
    return _accumulated(
        graph,
        shape,
        a.varying or b.varying,
        math.prod(sizes),
        start,
        add,
        most,
        params.get("is_symmetric", False),
    )


def _factors(graph: Graph, shape: Shape, a: Value, b: Value) -> list[Value]:
    """A team does not store a formula whose entries are each needed once, to multiply a vector."""

    def prepared(own: Value, other: Value) -> Value:
        is_once = math.prod(shape) * other.size <= own.size and own.cost == Cost.FORMULA
        return own if is_once and graph.team > 1 and not own.is_small else arrays.cheap(graph, own)

    return [prepared(a, b), prepared(b, a)]


def _charge(budget: Budget, terms: int, factors: list[Value]) -> None:
    if terms > 2 * limits.WRITTEN_TERMS and not any(
        sparse.has_many_zeros(a.scalars()) for a in factors
    ):
        budget.dense_terms -= terms
    if budget.dense_terms < 0:
        raise OverBudget


def _matmul(
    graph: Graph, shape: Shape, dtype: np.dtype, a: Value, b: Value, is_symmetric: bool = False
) -> Value:
    """`linalg`'s product, which may leave out the terms with a factor known to be zero."""
    if (found := sparse.product(graph, a, b)) is not None:
        return sparse.mirrored(graph, found) if is_symmetric else found
    if is_symmetric and len(shape) > 2:
        return sparse.mirrored(graph, _matmul(graph, shape, dtype, a, b))
    lead = tuple(range(len(shape) - 2))
    numbers = ((len(lead) + 1,), (len(lead),)), (lead, lead)

    a, b = _factors(graph, shape, a, b)

    def broadcast(x: Value) -> Value:
        full = (*shape[:-2], *x.shape[-2:])
        return Value(full, dtype, x.varying, stretched(x, full, range(len(full))), x.cost)

    return _dot(
        graph,
        shape,
        dtype,
        broadcast(a),
        broadcast(b),
        dimension_numbers=numbers,
        skips_zeros=True,
        is_symmetric=is_symmetric,
    )


_OPERATIONS = {"sum": "add", "prod": "mul", "max": "gt", "min": "lt", "and": "and", "or": "or"}
_RUNNING = {f"cum{name}": _OPERATIONS[name] for name in ("sum", "prod", "max", "min")}
REDUCTIONS: dict[str, Callable[..., Value]] = {
    **{name: functools.partial(_running, op) for name, op in _RUNNING.items()},
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _OPERATIONS.items()},
    "argmax": functools.partial(_find, "gt"),
    "argmin": functools.partial(_find, "lt"),
    "dot_general": _dot,
    "matmul": _matmul,
    "symmetric_product": functools.partial(_matmul, is_symmetric=True),
    "assume_pattern": sparse.assume,
    "assume_symmetric": sparse.symmetric,
}
