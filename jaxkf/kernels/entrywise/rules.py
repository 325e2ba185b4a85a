"""Follow a traced function on grids of entries: NumPy arrays of objects."""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive

from jaxkf.kernels.entrywise.graph import MOST_NODES, Entry, Graph, Node, Unsuitable
from jaxkf.support.tracing import is_concrete

Grid = np.ndarray

ELEMENTWISE = frozenset(
    {"abs", "acos", "add", "add_any", "and", "asin", "atan", "atan2", "clamp", "cos", "cosh", "div"}
    | {"bitcast_convert_type", "convert_element_type", "eq", "exp", "expm1", "floor", "ge", "gt"}
    | {"integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul"}
    | {"ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sinh"}
    | {"shift_right_arithmetic", "sqrt", "square", "sub", "tan", "tanh"}
)
_REDUCTIONS = {
    "reduce_and": lax.and_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
    "reduce_sum": lax.add_p,
}
_LONGEST_SCAN = 16
_CALLS = {"closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "jit": "jaxpr"}
_WITHOUT_EFFECT = frozenset({"copy", "optimization_barrier", "stop_gradient"})


def grid(entries: Sequence[Entry], shape: Sequence[int]) -> Grid:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def follow(graph: Graph, jaxpr: Jaxpr, arguments: Sequence[Grid]) -> list[Grid]:
    """The results of `jaxpr`, given its constants and then its inputs."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))

    def read(atom: Any) -> Grid:
        dtype = getattr(atom.aval, "dtype", None)
        return constants(atom.val, dtype) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        try:
            results = _results(graph, equation, [read(atom) for atom in equation.invars])
        except (TypeError, ValueError) as error:  # a use that the primitive's rule does not cover
            raise Unsuitable from error
        if [a.shape for a in results] != [getattr(v.aval, "shape", None) for v in equation.outvars]:
            raise Unsuitable
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def length(jaxpr: Jaxpr, closed: Sequence[Any]) -> float:
    """The number of operations in a user's function, entry by entry.

    `closed` has its constants, with None for those that are not known. The number is infinite if an
    operation has no rule, or if the function could lose a NaN of its own.
    """
    graph, pairs = Graph(), zip_longest((*jaxpr.constvars, *jaxpr.invars), closed)
    try:
        grids = [unknown(graph, v.aval) if a is None else constants(a) for v, a in pairs]
        follow(graph, jaxpr, grids)
    except Unsuitable:
        return math.inf
    count = sum(node.primitive is not None for node in graph.nodes)
    return math.inf if graph.may_hide_nan else count


def unknown(graph: Graph, like: Any) -> Grid:
    """New inputs, for an array of this shape and type."""
    return grid([graph.input(like.dtype) for _ in range(math.prod(like.shape))], like.shape)


def constants(value: Any, dtype: Any = None) -> Grid:
    if not is_concrete(value) or not isinstance(getattr(value, "dtype", None), np.dtype | None):
        raise Unsuitable
    array = np.asarray(value, dtype)
    if array.size > MOST_NODES:
        raise Unsuitable
    return grid(list(array.flat), array.shape)


def _call(graph: Graph, closed: ClosedJaxpr, arguments: Sequence[Grid]) -> list[Grid]:
    return follow(graph, closed.jaxpr, [*map(constants, closed.consts), *arguments])


def _results(graph: Graph, equation: JaxprEqn, grids: list[Grid]) -> Sequence[Grid]:
    primitive, params = equation.primitive, equation.params
    if any(getattr(v.aval, "size", math.inf) > MOST_NODES for v in equation.outvars):
        raise Unsuitable
    name = primitive.name
    if name in _WITHOUT_EFFECT:
        return grids
    if name in _CALLS and _CALLS[name] in params:
        return _call(graph, params[_CALLS[name]], grids)
    if name == "scan":
        return _scan(graph, grids, params)
    if name in ELEMENTWISE:
        aval: Any = equation.outvars[0].aval
        if any(a.ndim not in (0, aval.ndim) for a in grids) or aval.ndim > max(
            a.ndim for a in grids
        ):
            raise Unsuitable  # a bitcast to another width
        primitive = lax.add_p if name == "add_any" else primitive
        each = zip(*(np.broadcast_to(a, aval.shape).flat for a in grids), strict=True)
        return [grid([graph.apply(primitive, aval.dtype, *a, **params) for a in each], aval.shape)]
    if name in _REDUCTIONS:
        return [_reduce(graph, _REDUCTIONS[name], grids[0], params["axes"])]
    if name not in _REARRANGEMENTS:
        raise Unsuitable
    result = _REARRANGEMENTS[name](*grids, **params)
    return result if primitive.multiple_results else [result]


def _reduce(graph: Graph, primitive: Primitive, terms: Grid, axes: Sequence[int]) -> Grid:
    if not terms.size:
        raise Unsuitable
    terms = np.moveaxis(terms, list(axes), range(-len(axes), 0))
    shape = terms.shape[: terms.ndim - len(axes)]
    combine = functools.partial(graph.apply, primitive, terms.flat[0].dtype)
    rows = terms.reshape(math.prod(shape), -1)
    return grid([functools.reduce(combine, row) for row in rows], shape)


def _scan(graph: Graph, grids: list[Grid], params: dict[str, Any]) -> list[Grid]:
    if "ft_in" not in params or not 0 < params["length"] <= _LONGEST_SCAN:
        raise Unsuitable
    first, count, _ = map(len, params["ft_in"].unpack())
    fixed, carry, xs = grids[:first], grids[first : first + count], grids[first + count :]
    outputs, direction = [], -1 if params["reverse"] else 1
    for k in range(params["length"])[::direction]:
        results = _call(graph, params["jaxpr"], [*fixed, *carry, *(x[k, ...] for x in xs)])
        carry = results[:count]
        outputs.append(results[count:])
    return [*carry, *(np.stack(parts) for parts in zip(*outputs[::direction], strict=True))]


def _broadcast(a: Grid, *, shape: tuple[int, ...], broadcast_dimensions: tuple, **_: Any) -> Grid:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    a = a.transpose(np.argsort(np.array(broadcast_dimensions, int)))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(*, dtype: np.dtype, shape: tuple[int, ...], dimension: int, **_: Any) -> Grid:
    return constants(np.indices(shape)[dimension], dtype)


def _slice(a: Grid, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Grid:
    cuts = tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    return a[cuts] if cuts else a


def _dynamic_slice(a: Grid, *corner: Grid, slice_sizes: tuple[int, ...]) -> Grid:
    starts = [start.item() for start in corner]
    if any(isinstance(start, Node) for start in starts):
        raise Unsuitable
    first = np.clip(starts, 0, np.subtract(a.shape, slice_sizes))
    return _slice(a, start_indices=first, limit_indices=first + slice_sizes, strides=None)


def _pad(a: Grid, filler: Grid, *, padding_config: tuple[tuple[int, int, int], ...]) -> Grid:
    if any(low < 0 or high < 0 or inner for low, high, inner in padding_config):
        raise Unsuitable
    numbers = np.arange(a.size).reshape(a.shape)
    numbers = np.pad(numbers, [widths[:2] for widths in padding_config], constant_values=-1)
    return np.concatenate([a.ravel(), filler.ravel()])[numbers]


def _reshape(a: Grid, *, new_sizes: tuple[int, ...], dimensions: tuple | None, **_: Any) -> Grid:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dynamic_slice": _dynamic_slice,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: [np.moveaxis(a, axis, 0)[k, ...] for k in range(a.shape[axis])],
}
