"""Scalars of a graph with Python's operators, so that formulas on them read as formulas."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxkf.engine.fused.graph import BOOL, Graph, Node


def _operator(op: str, reflected: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    def method(self: "Scalar", other: Any) -> "Scalar":
        nodes = self.node, self.like(other).node
        return Scalar(self.graph, self.graph.apply(op, *(nodes[::-1] if reflected else nodes)))

    return method


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Scalar:
    """`>>` shifts zeros in, `/` and `%` truncate on integers, and `equals` stands for `==`."""

    graph: Graph
    node: Node

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __mod__, __lshift__, __rshift__ = _operator("rem"), _operator("shl"), _operator("shr")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lt__, __le__, equals = _operator("lt"), _operator("le"), _operator("eq")
    __gt__, __ge__, differs = _operator("gt"), _operator("ge"), _operator("ne")

    def __neg__(self) -> "Scalar":
        return self.do("neg")

    def __abs__(self) -> "Scalar":
        return self if self.dtype.kind == "u" else self.do("abs")

    def __invert__(self) -> "Scalar":
        return self ^ -1

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def info(self) -> Any:
        return np.finfo(self.dtype)

    @property
    def bits(self) -> "Scalar":
        """The same bits, as a signed integer."""
        return self.read_as(np.dtype(f"i{self.dtype.itemsize}"))

    def like(self, value: Any) -> "Scalar":
        """A number as a constant of this type."""
        if isinstance(value, Scalar):
            return value
        return Scalar(self.graph, self.graph.constant(value, self.dtype))

    def do(self, op: str, *others: Any) -> "Scalar":
        nodes = (self.like(other).node for other in others)
        return Scalar(self.graph, self.graph.apply(op, self.node, *nodes))

    def read_as(self, dtype: np.dtype) -> "Scalar":
        if dtype == self.dtype:
            return self
        return Scalar(self.graph, self.graph.apply("bitcast", self.node, dtype=dtype))

    def to(self, dtype: Any) -> "Scalar":
        return Scalar(self.graph, convert(self.graph, self.node, np.dtype(dtype)))

    def where(self, condition: "Scalar", otherwise: Any) -> "Scalar":
        """This value where the condition holds."""
        return condition.do("select", self, self.like(otherwise))

    def unless(self, condition: "Scalar", then: Any) -> "Scalar":
        return self.like(then).where(condition, self)

    def clip(self, low: float, high: float) -> "Scalar":
        """NaN stays NaN."""
        return self.unless(self < low, low).unless(self > high, high)

    def signed_as(self, other: "Scalar") -> "Scalar":
        """Negated if the sign bit of `other` is set."""
        sign = other.bits & np.iinfo(other.bits.dtype).min
        return (self.bits ^ sign).read_as(self.dtype)


def convert(graph: Graph, a: Node, dtype: np.dtype) -> Node:
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return graph.apply("ne", a, graph.constant(0, a.dtype))
    return graph.apply("convert", a, dtype=dtype)


def polynomial(coefficients: Sequence[float | Scalar], x: Scalar) -> Scalar:
    """`coefficients[0] + coefficients[1] x + ...`, by Horner's rule."""
    value = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def leading_parts(numerator: int, shift: int, bits: int, count: int) -> list[float]:
    """`numerator / 2^shift` as a sum. All terms but the last have so few bits that their small
    multiples are exact (Cody and Waite)."""
    parts = []
    for _ in range(count - 1):
        dropped = numerator.bit_length() - bits
        parts.append(numerator >> dropped << dropped)
        numerator -= parts[-1]
    return [part / 2**shift for part in (*parts, numerator)]
