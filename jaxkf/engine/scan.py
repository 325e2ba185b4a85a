"""The back end that is `jax.vmap`, compiled by XLA. It serves everything, and is the reference."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

Member = Callable[..., PyTree]


def run(member: Member, cores: Sequence[int], most: int, *operands: Array) -> PyTree:
    """Map over the axes before the last `cores` of each operand, `most` members at a time.

    An operand is not mapped along an axis that it is broadcast along, so whatever depends only on
    such operands is computed once.
    """
    ranks = [operand.ndim - core for operand, core in zip(operands, cores, strict=True)]
    rank = max(ranks, default=0)
    if not rank:
        return member(*operands)
    shapes = [a.shape[:own] for a, own in zip(operands, ranks, strict=True)]
    size, *others = jnp.broadcast_shapes(*shapes)
    mapped = [len(shape) == rank and shape[0] != 1 for shape in shapes]
    rest = [
        a[0] if own == rank and not m else a
        for a, own, m in zip(operands, ranks, mapped, strict=True)
    ]

    def along(rows: dict[int, Array]) -> PyTree:
        return run(member, cores, most, *(rows.get(k, a) for k, a in enumerate(rest)))

    rows = {k: a for k, a in enumerate(rest) if mapped[k]}
    if not rows:
        return jax.tree.map(lambda result: result[None], along(rows))
    at_once = max(1, most // max(1, math.prod(others)))
    if size <= at_once:
        return jax.vmap(along)(rows)
    if at_once == 1:
        return lax.map(along, rows)
    # Equal pieces, the last of which repeats a member, so that one program serves them all.
    pieces = -(-size // at_once)
    at_once = -(-size // pieces)

    def cut(array: Array) -> Array:
        widths = [(0, pieces * at_once - size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, mode="edge").reshape(pieces, at_once, *array.shape[1:])

    results = lax.map(jax.vmap(along), jax.tree.map(cut, rows))
    return jax.tree.map(lambda a: a.reshape(pieces * at_once, *a.shape[2:])[:size], results)


def overwrite(
    compute: Callable[[], list[Array]], mask: Bool[Array, "*batch"], *earlier: Array
) -> list[Array]:
    """New results for the members that `mask` marks. Nothing is computed if it marks none."""

    def merged() -> list[Array]:
        return [
            jnp.where(jnp.expand_dims(mask, range(mask.ndim, old.ndim)), new, old)
            for new, old in zip(compute(), earlier, strict=True)
        ]

    return lax.cond(jnp.any(mask), merged, lambda: list(earlier))
