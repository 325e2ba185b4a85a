"""Arithmetic on single numbers, recorded as a graph and simplified as it grows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive

MOST_NODES = 20_000


class Unsuitable(Exception):
    """The function cannot be written out, or would be too long."""


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Node:
    """A number that is known only at run time. An input has no primitive."""

    number: int
    dtype: np.dtype
    primitive: Primitive | None
    operands: tuple["Entry", ...]
    params: dict[str, Any]


Entry = Node | np.number | np.bool

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": lambda a: a,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sub": np.subtract,
}
_COMMUTATIVE = frozenset({"add", "and", "eq", "max", "min", "mul", "ne", "or"})


class Graph:
    """Nodes in an order in which they can be computed. None is there twice."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.may_hide_nan = False
        """Whether a computed number, finite or not, was dropped as a factor of zero."""
        self._known: dict[tuple, Node] = {}

    def input(self, dtype: np.dtype) -> Node:
        return self._add(dtype, None, (), {})

    def apply(
        self, primitive: Primitive, dtype: np.dtype, *operands: Entry, **params: Any
    ) -> Entry:
        """The result, of type `dtype`, of an elementwise primitive."""
        name = primitive.name
        if name in _ON_CONSTANTS and not any(isinstance(a, Node) for a in operands):
            with np.errstate(all="ignore"):
                return dtype.type(_ON_CONSTANTS[name](*operands))
        if name in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda a: getattr(a, "number", np.inf)))
        if (simpler := self._simplify(name, dtype, operands)) is not None:
            return simpler
        key = (name, dtype, *map(key_of, operands), *params.values())
        if key not in self._known:
            self._known[key] = self._add(dtype, primitive, operands, params)
        return self._known[key]

    def _simplify(self, name: str, dtype: np.dtype, operands: tuple[Entry, ...]) -> Entry | None:
        first, last = operands[0], operands[-1]
        if name == "select_n":
            if not isinstance(first, Node):
                return operands[1 + int(first)]
            return last if len(set(map(key_of, operands[1:]))) == 1 else None
        if name == "convert_element_type" and first.dtype == dtype:
            return first
        if name in ("and", "or") and dtype.kind == "b" and not isinstance(last, Node):
            return first if bool(last) == (name == "and") else last
        if name in ("add", "sub") and _equals(last, 0):
            return first
        if name in ("mul", "div") and _equals(last, 1) and first.dtype == dtype:
            return first
        if name == "div" and dtype.kind == "f" and not isinstance(last, Node) and last != 0:
            return self.apply(lax.mul_p, dtype, first, dtype.type(1 / last))  # as XLA does
        if name == "mul" and _equals(last, 0):
            self.may_hide_nan |= isinstance(first, Node) and first.primitive is not None
            return dtype.type(0)
        return None

    def _add(self, dtype: np.dtype, *computation: Any) -> Node:
        if len(self.nodes) >= MOST_NODES:
            raise Unsuitable
        self.nodes.append(Node(len(self.nodes), dtype, *computation))
        return self.nodes[-1]


def _equals(entry: Entry, value: int) -> bool:
    return not isinstance(entry, Node) and bool(entry == value)


def key_of(entry: Entry) -> object:
    """A key for the entry, which tells constants of different types or signs apart."""
    return entry if isinstance(entry, Node) else (entry.dtype, entry.tobytes())
