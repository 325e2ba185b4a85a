"""The matrix product: in full precision on every device, and quick for tiny matrices.

XLA hands a batch of tiny products to a library, at a cost far above the arithmetic. So this is a
primitive of its own, which is lowered to multiply-adds when the sums are short.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, mlir
from jaxtyping import Array, Float

from jaxkf.support.tracing import define_vmap

_LONGEST_WRITTEN_SUM = 12


def matmul(a: Float[Array, "..."], b: Float[Array, "..."], *more: Float[Array, "..."]) -> Array:
    """`a @ b @ ...`, from the left, for matrices and for a vector at the end.

    Matrices may have leading axes, as many each, which broadcast.

    A term with a factor that is known to be zero when compiling may be left out, even if its other
    factor is not finite.
    """
    product = (
        _matmul_p.bind(a, b)
        if b.ndim > 1
        else lax.squeeze(_matmul_p.bind(a, lax.expand_dims(b, [1])), [1])
    )
    return matmul(product, *more) if more else product


def symmetric_product(a: Float[Array, "n k"], b: Float[Array, "k n"]) -> Float[Array, "n n"]:
    """`a b`, which is known to be symmetric. Half of it is computed, so it is exactly so."""
    return _symmetric_p.bind(a, b)


def _mirrored(matrices: Array) -> Array:
    rows, cols = (
        lax.broadcasted_iota(jnp.int32, matrices.shape, matrices.ndim - k) for k in (2, 1)
    )
    return lax.select(rows >= cols, matrices, matrices.mT)


def _product(a: Array, b: Array) -> Array:
    if not 0 < a.shape[-1] <= _LONGEST_WRITTEN_SUM:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    terms = (a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1]))
    return functools.reduce(jnp.add, terms)


def _shape(a: Any, b: Any) -> Any:
    if a.ndim != b.ndim or a.shape[-1] != b.shape[-2] or a.dtype != b.dtype:
        raise TypeError(f"Cannot multiply {a.str_short()} by {b.str_short()}.")
    lead = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return jax.core.ShapedArray((*lead, a.shape[-2], b.shape[-1]), a.dtype)


def _map(
    primitive: core.Primitive, operands: tuple[Array, Array], axes: tuple[int | None, ...]
) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    return primitive.bind(*(a[None] if k is None else jnp.moveaxis(a, k, 0) for a, k in pairs)), 0


def _like(cotangent: Array, operand: Any) -> Array:
    axes = tuple(k for k, size in enumerate(operand.aval.shape) if size != cotangent.shape[k])
    return jnp.sum(cotangent, axes, keepdims=True)


_matmul_p = core.Primitive("matmul")
_matmul_p.def_impl(jax.jit(_product))
_matmul_p.def_abstract_eval(_shape)
ad.defbilinear(
    _matmul_p,
    lambda change, a, b: _like(_matmul_p.bind(change, b.mT), a),
    lambda change, a, b: _like(_matmul_p.bind(a.mT, change), b),
)
define_vmap(_matmul_p, functools.partial(_map, _matmul_p))
mlir.register_lowering(_matmul_p, mlir.lower_fun(_product, multiple_results=False))

_symmetric_p = core.Primitive("symmetric_product")
_symmetric_p.def_impl(jax.jit(lambda a, b: _mirrored(_product(a, b))))
_symmetric_p.def_abstract_eval(_shape)
# Only the sum of the two changes is symmetric.
ad.defjvp(
    _symmetric_p,
    lambda change, a, b: _mirrored(_matmul_p.bind(change, b)),
    lambda change, a, b: _mirrored(_matmul_p.bind(a, change)),
)
define_vmap(_symmetric_p, functools.partial(_map, _symmetric_p))
mlir.register_lowering(
    _symmetric_p, mlir.lower_fun(lambda a, b: _mirrored(_product(a, b)), multiple_results=False)
)
