"""Logarithms, exponentials and their kin from arithmetic: vector units and PTX lack them."""

import math

from jaxkf.engine.fused.scalars import Scalar, leading_parts, polynomial

_SHIFT = 128
_LOG_2 = sum(2**_SHIFT // (k << k) for k in range(1, _SHIFT))


def log(x: Scalar) -> Scalar:
    k, rest = _log_parts(x)
    value = (rest + k * math.log(2)).where(x < math.inf, x)
    return value.where(x > 0, x.like(-math.inf).where(x.equals(0), math.nan))


def log2(x: Scalar) -> Scalar:
    k, rest = _log_parts(x)
    return (k + rest * (1 / math.log(2))).where((x > 0) & (x < math.inf), log(x))


def _log_parts(x: Scalar) -> tuple[Scalar, Scalar]:
    """`k` and `log m` for `x = 2^k m`, with `m` near 1. It is `2 atanh((m - 1) / (m + 1))`."""
    info = x.info

    def bits_of(value: float) -> int:
        return int(x.dtype.type(value).view(x.bits.dtype))

    tiny = x < info.smallest_normal
    # This shift puts m between the roots of a half and of two.
    bits = x.unless(tiny, x * 2.0**info.nmant).bits + (bits_of(1) - bits_of(0.5**0.5))
    f = ((bits & (2**info.nmant - 1)) + bits_of(0.5**0.5)).read_as(x.dtype) - 1
    # An integer in the last bits of a large power of two is converted by one subtraction.
    k = ((bits >> info.nmant) | bits_of(2.0**info.nmant)).read_as(x.dtype)
    bias = 2.0**info.nmant + info.maxexp - 1
    s = f / (f + 2)
    terms = range(1, info.nmant // 5 + 1)  # each gains five bits
    series = polynomial([2 / (2 * term + 1) for term in terms], s * s) * (s * s)
    # 2 s = f - s f, which leaves the largest term free of round-off.
    return k - x.like(bias + info.nmant).where(tiny, bias), f - s * (f - series)


def log1p(x: Scalar) -> Scalar:
    """The logarithm of the rounded sum, scaled by what the rounding did."""
    total = 1 + x
    return x.where(total.equals(1) | x.equals(math.inf), log(total) * (x / (total - 1)))


def exp(x: Scalar) -> Scalar:
    k, excess = _exp_parts(x)
    return _scaled(1 + excess, k)


def expm1(x: Scalar) -> Scalar:
    k, excess = _exp_parts(x)
    two = _scaled(x.like(1), k)
    return (two * excess + (two - 1)).unless(k > 64, exp(x)).unless(x.equals(0), x)


def exp2(x: Scalar) -> Scalar:
    x = x.clip(-1.5 * x.info.maxexp, 1.5 * x.info.maxexp)
    k = x.do("rint")
    return _scaled(1 + _small_expm1((x - k) * math.log(2)), k)


def _exp_parts(x: Scalar) -> tuple[Scalar, Scalar]:
    """`exp x = 2^k (1 + excess)`."""
    x = x.clip(-x.info.maxexp, x.info.maxexp)
    k, (high, low) = (x * (1 / math.log(2))).do("rint"), leading_parts(_LOG_2, _SHIFT, 14, 2)
    return k, _small_expm1(x - k * high - k * low)


def _small_expm1(r: Scalar) -> Scalar:
    orders = range(2, 14 if r.dtype.itemsize == 8 else 9)
    return r + r * r * polynomial([1 / math.factorial(order) for order in orders], r)


def _scaled(x: Scalar, k: Scalar) -> Scalar:
    """`x 2^k`, in two steps, so that only the result can overflow."""
    info, half = x.info, (k * 0.5).do("floor")
    for part in (half, k - half):
        x = x * ((part + (2.0**info.nmant + info.maxexp - 1)).bits << info.nmant).read_as(x.dtype)
    return x


def power(x: Scalar, y: Scalar) -> Scalar:
    """With `|x| = 2^k m`, it is `2^(k y) exp(y log m)`. Whole numbers in `k y` stay exact."""
    if y.dtype.kind != "f":
        y = y.to(x.dtype)
    size, most = abs(x), 1.5 * x.info.maxexp
    (k, rest), high = _log_parts(size), (y.bits & -(2**12)).read_as(y.dtype)
    exact, others = high * k, (y - high) * k + y * rest * (1 / math.log(2))
    whole = (exact + others).do("rint")
    value = _scaled(1 + _small_expm1((exact - whole + others) * math.log(2)), whole)
    limit = x.like(math.inf).where((size > 1).equals(y > 0), 0)
    value = value.where((size > 0) & (size < math.inf) & (abs(whole) < most), limit)

    is_whole = y.do("floor").equals(y)
    is_odd = is_whole & (y * 0.5).do("floor").differs(y * 0.5)
    value = value.unless(size.equals(1), 1)
    value = value.unless(is_odd, value.signed_as(x))
    undefined = ((x < 0) & (size < math.inf) & ~is_whole) | x.differs(x) | y.differs(y)
    return value.unless(undefined, math.nan).unless(y.equals(0) | x.equals(1), 1)


def logistic(x: Scalar) -> Scalar:
    return 1 / (1 + exp(-x))


def tanh(x: Scalar) -> Scalar:
    excess = expm1(2 * abs(x).clip(0, 30))
    return (excess / (excess + 2)).signed_as(x)


def sinh(x: Scalar) -> Scalar:
    excess = expm1(abs(x).clip(0, 30))
    return (0.5 * (excess + excess / (excess + 1))).unless(abs(x) > 30, cosh(x)).signed_as(x)


def cosh(x: Scalar) -> Scalar:
    k, excess = _exp_parts(abs(x))
    half = _scaled(1 + excess, k - 1)
    return half + 0.25 / half


def asinh(x: Scalar) -> Scalar:
    size = abs(x)
    small = log1p(size + x * x / (1 + (1 + x * x).do("sqrt")))
    return small.unless(size > 1e9, log(size) + math.log(2)).signed_as(x)


def acosh(x: Scalar) -> Scalar:
    excess = x - 1
    small = log1p(excess + (excess * (x + 1)).do("sqrt"))
    return small.unless(x > 1e9, log(x) + math.log(2)).unless(x < 1, math.nan)


def cbrt(x: Scalar) -> Scalar:
    """A third is rounded, which one Newton step makes up for."""
    size = abs(x)
    root = power(size, x.like(1 / 3))
    root = (root + (size / (root * root) - root) / 3).where((size > 0) & (size < math.inf), size)
    return root.signed_as(x)


def atanh(x: Scalar) -> Scalar:
    return (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).signed_as(x)
