"""The circular functions from arithmetic, for arguments of any size."""

import functools
import math

import numpy as np

from jaxkf.engine.fused import arrays, positions
from jaxkf.engine.fused.graph import INDEX, Node
from jaxkf.engine.fused.scalars import Scalar, leading_parts, polynomial

_DIGIT, _DIGITS = 24, 52
_SHIFT = _DIGIT * (_DIGITS + 2)


@functools.cache
def _pi() -> int:
    """Times `2^_SHIFT`, by Machin's formula."""

    def arctan_of_inverse(n: int) -> int:
        odd = range(1, _SHIFT // 2, 2)
        return sum((-1) ** (k // 2) * (2**_SHIFT // (k * n**k)) for k in odd)

    return 16 * arctan_of_inverse(5) - 4 * arctan_of_inverse(239)


def sin(x: Scalar) -> Scalar:
    return _sine(*_reduced(x)).unless(x.equals(0), x)


def cos(x: Scalar) -> Scalar:
    quarters, rest = _reduced(x)
    return _sine(quarters + 1, rest)


def tan(x: Scalar) -> Scalar:
    return sin(x) / cos(x)


def _sine(quarters: Scalar, r: Scalar) -> Scalar:
    """Of so many quarter turns plus `r`, which is at most an eighth of a turn."""
    orders = range(2, 18 if r.dtype.itemsize == 8 else 12)
    terms, square = [(-1) ** (k // 2) / math.factorial(k) for k in orders], r * r
    sine = r + r * square * polynomial(terms[1::2], square)
    cosine = 1 + square * polynomial(terms[::2], square)
    value = sine.where((quarters & 1).equals(0), cosine)
    return value.where((quarters & 2).equals(0), -value)


def _reduced(x: Scalar) -> tuple[Scalar, Scalar]:
    """`x` as quarter turns, of which the last two bits are right, and a rest."""
    graph, spare = x.graph, x.info.nmant * 2 // 5 + 2
    k, rest = (x * (2 / math.pi)).do("rint"), x
    for part in leading_parts(_pi(), _SHIFT + 1, x.info.nmant + 1 - spare, 4):
        rest = rest - k * part
    quarters, is_huge = (k + 1.5 * 2.0**x.info.nmant).bits, abs(k) >= 2**spare

    def exactly() -> list[Node]:
        turns, left = _reduced_exactly(abs(x).to(np.float64))
        turns, left = turns.to(quarters.dtype), left.to(x.dtype).signed_as(x) + (x - x)
        pairs = (turns.unless(x < 0, -turns), quarters), (left, rest)
        return [new.where(is_huge, old).node for new, old in pairs]

    def either() -> list[Node]:
        return graph.when(graph.any(is_huge.node), [quarters.node, rest.node], exactly)

    first, second = graph.once(("quarter turns", x.node), either)
    return Scalar(graph, first), Scalar(graph, second)


def _reduced_exactly(x: Scalar) -> tuple[Scalar, Scalar]:
    """Multiply by those digits of `2 / pi` that give more than whole turns (Payne and Hanek)."""
    graph, mask, lead = x.graph, 2**_DIGIT - 1, 4
    ratio = 2 ** (_SHIFT + 1 + _DIGIT * _DIGITS) // _pi()
    digits = [ratio >> _DIGIT * k & mask for k in reversed(range(_DIGITS + lead))]
    table = arrays.of_scalars(
        graph, [graph.constant(d, INDEX) for d in digits], (len(digits),), INDEX
    )

    # x = (own digits) 2^(24 (place - 3))
    exponent = ((x.bits >> 52) - (1075 - 3 * _DIGIT)).clip(0, 1044)
    place, shift = exponent / _DIGIT, exponent % _DIGIT
    whole = (x.bits & (2**52 - 1)) | 2**52
    rest = whole >> (_DIGIT - shift)
    own = [(whole << shift) & mask, *((rest >> _DIGIT * k) & mask for k in range(3))]
    first = positions.as_index(graph, place.node)
    near = [Scalar(graph, table.at((first + k,))) for k in range(10)]

    carry, product = whole.like(0), list[Scalar]()
    for level in reversed(range(7)):
        carry = sum((digit * near[level + k] for k, digit in enumerate(own)), carry)
        product.insert(0, carry & mask)
        carry = carry >> _DIGIT
    up = product[1] >> (_DIGIT - 1)
    product[1] = product[1] - (up << _DIGIT)
    terms = (digit.to(x.dtype) * 2.0 ** (-_DIGIT * k) for k, digit in enumerate(product[1:], 1))
    return (product[0] + up) & 3, sum(terms, x.like(0)) * (math.pi / 2)


def atan2(y: Scalar, x: Scalar) -> Scalar:
    """Fold into the first eighth of a turn, and turn back by the nearest of three known angles."""
    is_steep = abs(y) > abs(x)
    low, high = abs(x).where(is_steep, abs(y)), abs(y).where(is_steep, abs(x))
    is_diagonal = low.equals(high) & (high > 0)
    scale = high.like(0.25).where(high > 1, 1)
    is_flat = high.equals(0) | high.equals(math.inf)
    low = (low * scale).unless(is_flat, 0).unless(is_diagonal, 1)
    high = (high * scale).unless(is_flat | is_diagonal, 1)

    slope, base = x.like(0), x.like(0)
    for start, known in ((0.236, 0.5), (0.72, 1)):
        is_beyond = low > start * high
        slope, base = slope.unless(is_beyond, known), base.unless(is_beyond, math.atan(known))
    t = (low - slope * high) / (high + slope * low)
    terms = [(-1) ** k / (2 * k + 1) for k in range(1, x.info.nmant // 4 + 1)]
    angle = base + (t + t * (t * t) * polynomial(terms, t * t))

    angle = angle.unless(is_steep, math.pi / 2 - angle)
    angle = angle.unless(x.bits < 0, math.pi - angle).signed_as(y)
    return angle.unless(x.differs(x) | y.differs(y), math.nan)


def atan(x: Scalar) -> Scalar:
    return atan2(x, x.like(1))


def asin(x: Scalar) -> Scalar:
    return atan2(x, ((1 - x) * (1 + x)).do("sqrt"))


def acos(x: Scalar) -> Scalar:
    return atan2(((1 - x) * (1 + x)).do("sqrt"), x)
