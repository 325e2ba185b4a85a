"""Functions that neither vector units nor PTX have in full precision, built from arithmetic."""

import math

import numpy as np

from jaxkf.engine.fused.graph import Graph, Node


def log(graph: Graph, x: Node) -> Node:
    """With `x = 2^k m` and `m` near 1: `log x = k log 2 + 2 atanh(s)`, for `s = (m-1) / (m+1)`."""
    info, integer = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")

    def real(value: float) -> Node:
        return graph.constant(value, x.dtype)

    def bits_of(value: float) -> int:
        return int(x.dtype.type(value).view(integer))

    def whole(op: str, bits: Node, value: int) -> Node:
        return graph.apply(op, bits, graph.constant(value, integer))

    def as_real(bits: Node) -> Node:
        return graph.apply("bitcast", bits, dtype=x.dtype)

    do = graph.apply
    tiny = do("lt", x, real(info.smallest_normal))
    normal = do("select", tiny, do("mul", x, real(2.0**info.nmant)), x)
    # This shift puts m between the roots of a half and of two.
    bits = whole("add", do("bitcast", normal, dtype=integer), bits_of(1) - bits_of(0.5**0.5))
    m = as_real(whole("add", whole("and", bits, 2**info.nmant - 1), bits_of(0.5**0.5)))
    # An integer in the last bits of a large power of two is converted by one subtraction.
    k = as_real(whole("or", whole("shr", bits, info.nmant), bits_of(2.0**info.nmant)))
    bias = 2.0**info.nmant + info.maxexp - 1
    k = do("sub", k, do("select", tiny, real(bias + info.nmant), real(bias)))

    f = do("sub", m, real(1))
    s = do("div", f, do("add", f, real(2)))
    z, series = do("mul", s, s), real(0)
    for term in range(info.nmant // 5, 0, -1):  # each term gains five bits
        series = do("mul", do("add", series, real(2 / (2 * term + 1))), z)
    # 2 s = f - s f, which leaves the largest term free of round-off.
    value = do("sub", f, do("mul", s, do("sub", f, series)))
    value = do("add", value, do("mul", k, real(math.log(2))))

    special = do("select", do("eq", x, real(0)), real(-math.inf), real(math.nan))
    return do(
        "select", do("gt", x, real(0)), do("select", do("lt", x, real(math.inf)), value, x), special
    )
