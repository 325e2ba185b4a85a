"""Recursions through time in logarithmic depth, by composing their steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.linalg.products import matmul

# `lax.associative_scan` is this with blocks of two, and compiles four times as many copies of
# `combine` for a long series.
_BLOCK = 16


def prefixes(combine: Callable[[Any, Any], Any], items: PyTree) -> PyTree:
    """The associative scan: row `t` is `combine(earlier, later)` over rows 0 to `t`."""
    count = len(jax.tree.leaves(items)[0])
    if count <= _BLOCK:
        return _running(combine, items)

    def in_blocks(array: Array) -> Array:
        array = jnp.pad(array, [(0, -count % _BLOCK)] + [(0, 0)] * (array.ndim - 1))
        return jnp.swapaxes(array.reshape(-1, _BLOCK, *array.shape[1:]), 0, 1)

    def in_order(own: Array, joined: Array) -> Array:
        blocks = jnp.swapaxes(jnp.concatenate([own[:, :1], joined], axis=1), 0, 1)
        return blocks.reshape(-1, *blocks.shape[2:])[:count]

    within = _running(jax.vmap(combine), jax.tree.map(in_blocks, items))
    before = prefixes(combine, jax.tree.map(lambda array: array[-1, :-1], within))
    later = jax.tree.map(lambda array: array[:, 1:], within)
    return jax.tree.map(in_order, within, jax.vmap(jax.vmap(combine), (None, 0))(before, later))


def affine_states(
    act: Callable[[Array, Array], Array],
    maps: Array,
    terms: Array,
    start: Array,
    reverse: bool = False,
) -> Array:
    """The `x` that each step of `x -> act(maps[t], x) + terms[t]` is given.

    `act` is `matmul` for a mean and `sandwich` for a covariance.
    """
    if reverse:
        return affine_states(act, maps[::-1], terms[::-1], start)[::-1]

    def combine(earlier: tuple, later: tuple) -> tuple[Array, Array]:
        return matmul(later[0], earlier[0]), act(later[0], earlier[1]) + later[1]

    maps = jnp.concatenate([jnp.zeros_like(maps[:1]), maps[:-1]])
    terms = jnp.concatenate([jnp.broadcast_to(start, terms.shape[1:])[None], terms[:-1]])
    return prefixes(combine, (maps, terms))[1]


def _running(combine: Callable[[Any, Any], Any], items: PyTree) -> PyTree:
    def step(so_far: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        so_far = combine(so_far, item)
        return so_far, so_far

    first, rest = (jax.tree.map(lambda a, k=k: a[k], items) for k in (0, slice(1, None)))
    rest = lax.scan(step, first, rest)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)
