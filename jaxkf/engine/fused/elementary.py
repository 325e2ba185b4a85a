"""JAX's elementwise primitives, as functions of scalars."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxkf.engine.fused import error_function, exponentials, trigonometry
from jaxkf.engine.fused.graph import BOOL, COMPARISONS, Node
from jaxkf.engine.fused.scalars import Scalar, polynomial


def extreme(op: str, a: Scalar, b: Scalar) -> Scalar:
    """The larger (`op` is "gt") or the smaller ("lt") of two numbers. NaN wins, and -0 < 0."""
    if a.dtype == BOOL:
        return a | b if op == "gt" else a & b
    if a.dtype.kind != "f":
        return a.where(a.do(op, b), b)
    found = a.where(a.do(op, b) | a.differs(a), b)
    if any(x.node.op == "constant" and x.node.data != 0 for x in (a, b)):
        return found
    tie = a.bits & b.bits if op == "gt" else a.bits | b.bits
    return found.unless(a.equals(b), tie.read_as(a.dtype))


def _compare_totally(op: str, a: Scalar, b: Scalar) -> Scalar:
    """In the order of a sort: -NaN < -inf < -0 < 0 < inf < NaN."""

    def rank(x: Scalar) -> Scalar:
        if x.dtype.kind != "f":
            return x
        return x.bits.unless(x.bits < 0, x.bits ^ np.iinfo(x.bits.dtype).max)

    return rank(a).do(op, rank(b))


def _divide(a: Scalar, b: Scalar) -> Scalar:
    """Integers never trap, as in XLA: a quotient by zero has all its bits set."""
    if a.dtype.kind == "f":
        return a / b
    return (a / _divisor(b)).unless(_is_minus_one(b), 0 - a).unless(b.equals(0), -1)


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    if a.dtype.kind == "f":
        return _real_remainder(a, abs(b))
    return (a % _divisor(b)).unless(b.equals(0), a)


def _is_minus_one(b: Scalar) -> Scalar:
    return b.equals(-1) & (b < 0)


def _divisor(b: Scalar) -> Scalar:
    return b.unless(b.equals(0) | _is_minus_one(b), 1)


def _real_remainder(a: Scalar, b: Scalar) -> Scalar:
    """Long division in binary, in which every subtraction is exact."""
    graph, fraction = a.graph, 2**a.info.nmant - 1
    exists = (abs(a) < math.inf) & (b >= a.info.smallest_normal)

    def subtract(carried: list[Node]) -> tuple[list[Node], Node]:
        rest = Scalar(graph, carried[0])
        multiple = ((rest.bits & ~fraction) | (b.bits & fraction)).read_as(a.dtype)
        rest = rest.unless(rest >= b, rest - multiple.unless(multiple > rest, 0.5 * multiple))
        return [rest.node], graph.any((rest >= b).node)

    start = abs(a).where(exists, math.nan).node
    return Scalar(graph, graph.repeat([start], [start.varying], subtract)[0]).signed_as(a)


def _integer_power(a: Scalar, y: int) -> Scalar:
    if y < 0:
        return 1 / _integer_power(a, -y)
    if y < 2:
        return a if y else a.like(1)
    half = _integer_power(a, y // 2)
    return half * half * _integer_power(a, y % 2)


def _shift(op: str, a: Scalar, count: Scalar) -> Scalar:
    width = 8 * a.dtype.itemsize
    within = (count >= 0) & (count < width)
    shifted = a.do(op, count.where(within, width - 1))
    return shifted if op == "sar" else shifted.where(within, 0)


def _select(which: Scalar, *cases: Scalar) -> Scalar:
    if which.dtype == BOOL:
        return cases[-1].where(which, cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = case.where(which >= number, result)
    return result


def _round(a: Scalar, rounding_method: lax.RoundingMethod) -> Scalar:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return a.do("rint")
    whole = abs(a).do("floor")
    return whole.unless(abs(a) - whole >= 0.5, whole + 1).signed_as(a)


def _native(op: str) -> Callable[..., Scalar]:
    return lambda a, *others: a.do(op, *others)


_NATIVE = {"add", "sub", "mul", "neg", "sqrt", "floor", "ceil", "and", "or", "xor"} | COMPARISONS
_EXPONENTIAL = ("log", "log2", "log1p", "exp", "exp2", "expm1", "logistic", "cbrt")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")
IN_LIBRARY = {*_EXPONENTIAL, *_HYPERBOLIC, *_CIRCULAR, "erf", "erfc", "pow"} - {"logistic"}
FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    **{op: _native(op) for op in _NATIVE},
    **{name: getattr(exponentials, name) for name in _EXPONENTIAL + _HYPERBOLIC},
    **{name: getattr(trigonometry, name) for name in _CIRCULAR},
    **{name: getattr(error_function, name) for name in ("erf", "erfc", "erf_inv")},
    **{f"{op}_to": functools.partial(_compare_totally, op) for op in ("lt", "le", "eq")},
    "polynomial": lambda x, *coefficients: polynomial(coefficients, x),
    "add_any": operator.add,
    "abs": abs,
    "not": operator.invert,
    "div": _divide,
    "rem": _remainder,
    "max": functools.partial(extreme, "gt"),
    "min": functools.partial(extreme, "lt"),
    "clamp": lambda low, a, high: extreme("lt", extreme("gt", a, low), high),
    "sign": lambda a: a.unless(a > 0, 1).unless(a < 0, -1),
    "round": _round,
    "square": lambda a: a * a,
    "rsqrt": lambda a: 1 / a.do("sqrt"),
    "integer_pow": _integer_power,
    "pow": exponentials.power,
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "is_finite": lambda a: abs(a) < math.inf,
    "select_n": _select,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "shr"),
    "shift_right_arithmetic": functools.partial(_shift, "sar"),
    "convert_element_type": lambda a: a,
    "bitcast_convert_type": Scalar.read_as,
}
# The parameter that a function takes after its operands.
PARAMETERS: dict[str, Any] = {
    "integer_pow": "y",
    "round": "rounding_method",
    "bitcast_convert_type": "new_dtype",
}
