"""Loops over small arrays, unrolled or compiled into one function."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from jaxkf.kernels.algebra import REDUCTION_LIMIT

# XLA hands these to libraries, which it cannot call from within a single function.
_LIBRARY_CALLS = frozenset(
    {"cholesky", "conv_general_dilated", "dot_general", "eigh", "ffi_call", "lu", "qr", "sort"}
    | {"scatter", "scatter-add", "scatter_add", "svd", "top_k", "triangular_solve"}
)
# The request is an XLA hint, on which the compiler of JAX 0.10 aborts for nested loops.
INLINING_WORKS = jax.__version_info__ >= (0, 12)
_MOST_ROWS_UNROLLED = 4


class Style(enum.Enum):
    """How a loop is compiled. Only a plain one may be differentiated or vmapped."""

    PLAIN = enum.auto()
    INLINED = enum.auto()
    """As one function. XLA's CPU runtime otherwise launches each fused operation of the body
    separately, which costs more than the arithmetic on a tile of small matrices."""
    ENTRYWISE = enum.auto()
    """Inlined, and written out by `entrywise`."""

    @property
    def inlines(self) -> bool:
        return self is not Style.PLAIN

    def call(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        return inlined(function, *args) if self.inlines else function(*args)


def over_rows(
    step: Callable[[Any, Array | int], tuple[Any, Any]], start: PyTree, count: int
) -> tuple[Any, Any]:
    """Scan over the row numbers below `count`. A few are unrolled, so that they fuse."""
    if count > _MOST_ROWS_UNROLLED:
        return lax.scan(step, start, jnp.arange(count))
    outputs = []
    for k in range(count):
        start, output = step(start, k)
        outputs.append(output)
    return start, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)


def row(matrix: Array, k: Array | int) -> Array:
    """Row `k`, as a matrix of one row."""
    if isinstance(k, int):
        return lax.slice_in_dim(matrix, k, k + 1)
    return lax.dynamic_slice_in_dim(matrix, k, 1, allow_negative_indices=False)


def inlined(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call `function`, asking XLA's CPU compiler to emit it as one function if it can."""
    compiled = jax.jit(function)
    result = compiled(*args)
    if not (INLINING_WORKS and _can_inline(compiled.trace(*args).jaxpr.jaxpr)):
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def outlined(index: Array) -> Array:
    """The same integer, marked so that XLA does not turn the loop around it into one function.

    Left alone it does that to any loop over small arrays, and then takes several times as long to
    compile the loops within. It cannot if the loop has a sort.
    """
    return lax.sort(jnp.stack([index, index + 1]))[0]


def _can_inline(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _LIBRARY_CALLS:
            return False
        if name.startswith("reduce_") and equation.invars[0].aval.size >= REDUCTION_LIMIT:  # type: ignore[attr-defined]
            return False
        for parameter in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(parameter, "jaxpr", parameter)
            if isinstance(inner, Jaxpr) and not _can_inline(inner):
                return False
    return True
