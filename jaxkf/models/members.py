"""Run a formula written for one model over a whole batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.kernels import platform
from jaxkf.kernels.algebra import UNROLL_LIMIT
from jaxkf.kernels.tiling import Stack, is_stack, map_tiles


def map_members(function: Callable[[PyTree], PyTree], stacks: PyTree[Stack]) -> PyTree:
    """`map_tiles`, with the tile that suits the device and the size of the stacks."""
    leaves = jax.tree.leaves(stacks, is_leaf=is_stack)
    size = max((stack.core_shape[-1] for stack in leaves if stack.core > 1), default=1)
    held = sum(jax.ShapeDtypeStruct(stack.core_shape, float).size for stack in leaves)
    working = 512 * held
    return map_tiles(function, stacks, platform.current().tile(size, working, working)[0])


def product(*factors: Float[Array, "*batch rows columns"]) -> Float[Array, "*batch rows columns"]:
    """The product of matrices whose batch axes come first and broadcast."""
    result, *rest = aligned(*factors)
    for factor in rest:
        if factor.shape[-2] <= UNROLL_LIMIT:
            result = jnp.sum(result[..., None] * factor[..., None, :, :], axis=-2)
        else:
            result = jnp.matmul(result, factor, precision=lax.Precision.HIGHEST)
    return result


def aligned(*arrays: Array) -> list[Array]:
    """The arrays with leading axes of length one added, so that all have the same rank."""
    rank = max(array.ndim for array in arrays)
    return [jnp.expand_dims(array, range(rank - array.ndim)) for array in arrays]


def nan_unless(ok: Bool[Array, "*batch"], tree: PyTree) -> PyTree:
    """Arrays `(*batch, ...)`, with NaN throughout the members that are not `ok`."""

    def mask(array: Array) -> Array:
        return jnp.where(jnp.expand_dims(ok, range(ok.ndim, array.ndim)), array, jnp.nan)

    return jax.tree.map(mask, tree)
