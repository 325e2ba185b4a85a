"""Primitives that a kernel computes from simpler ones: factorizations, sorting, running sums.

Each is a function in plain JAX, which takes the primitive's operands and parameters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxkf.engine import limits
from jaxkf.engine.fused import keys

Matrix = Float[Array, "rows cols"]


def has_one(eqn: Any) -> bool:
    """A short running sum has a rule instead, which needs no loop."""
    if eqn.primitive.name in _RUNNING:
        return eqn.invars[0].aval.shape[eqn.params["axis"]] > limits.SCALAR_ENTRIES
    return eqn.primitive.name in FUNCTIONS


def jaxpr_of(eqn: Any) -> Any:
    """What to evaluate in place of an equation of one of the `FUNCTIONS`."""
    kinds = tuple((atom.aval.shape, keys.stored_as(atom.aval)) for atom in eqn.invars)
    return _traced(eqn.primitive.name, kinds, tuple(eqn.params.items()))


def refusal(eqn: Any) -> str | None:
    name = eqn.primitive.name
    if name == "sort" and eqn.invars[0].aval.shape[eqn.params["dimension"]] > limits.LONGEST_SORT:
        return f"sorting more than {limits.LONGEST_SORT} numbers"
    if name in _OF_MATRICES and max(eqn.invars[0].aval.shape[-2:]) > limits.LARGEST_FACTORED:
        return f"{name} of more than {limits.LARGEST_FACTORED} rows"
    return keys.refusal(eqn)


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _traced(name: str, kinds: tuple, params: tuple) -> Any:
    function = functools.partial(FUNCTIONS[name], **dict(params))
    if name in _OF_MATRICES:
        function = functools.reduce(lambda f, _: jax.vmap(f), kinds[0][0][:-2], function)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.disable_jit(False):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))


def _cholesky(matrix: Matrix, **_: Any) -> Matrix:
    """From the lower triangle. It is NaN unless the matrix is positive definite."""
    index = jnp.arange(len(matrix))
    columns = []
    for k in range(len(matrix)):
        column = jnp.where(index >= k, matrix[:, k] / jnp.sqrt(matrix[k, k]), 0)
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    factor = jnp.stack(columns, axis=1)
    return jnp.where(columns[-1][-1] > 0, factor, jnp.nan)


def _triangular_solve(
    a: Matrix,
    b: Matrix,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Matrix:
    """By substitution. `x a = b` is `a' x' = b'`."""
    if transpose_a == left_side:
        a = a.T
        lower = not lower
    rows = list(b if left_side else b.T)
    order = range(len(a))[:: 1 if lower else -1]
    for place, k in enumerate(order):
        rows[k] = rows[k] if unit_diagonal else rows[k] / a[k, k]
        for later in order[place + 1 :]:
            rows[later] = rows[later] - a[later, k] * rows[k]
    return jnp.stack(rows, axis=0 if left_side else 1)


def _lu(matrix: Matrix, **_: Any) -> tuple[Matrix, Int[Array, " size"], Int[Array, " rows"]]:
    """With partial pivoting. Gives both factors in one matrix, the swaps, and the rows' order."""
    rows, cols = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)
    order = rows
    swaps = []
    for k in range(min(matrix.shape)):
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(matrix[:, k]), -1), 0, jnp.int32)
        matrix = _swapped(matrix, k, best)
        order = _swapped(order[:, None], k, best)[:, 0]
        shares = (matrix[:, k] / jnp.where(matrix[k, k] == 0, 1, matrix[k, k]))[:, None]
        reduced = jnp.where(cols == k, shares, matrix - shares * matrix[k])
        matrix = jnp.where((rows > k)[:, None] & (cols >= k), reduced, matrix)
        swaps.append(best)
    return matrix, jnp.stack(swaps), order


def _swapped(matrix: Array, first: int, second: Int[Array, ""]) -> Array:
    rows = jnp.arange(len(matrix), dtype=jnp.int32)[:, None]
    other = lax.dynamic_index_in_dim(matrix, second, allow_negative_indices=False)
    return jnp.where(rows == first, other, jnp.where(rows == second, matrix[first], matrix))


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Each entry's place is the number of those that come before it."""
    rows = [jnp.moveaxis(operand, dimension, -1) for operand in operands]
    index = jnp.arange(rows[0].shape[-1])
    places = jnp.sum(_is_before(rows[:num_keys], index[:, None] < index), axis=-2)
    sources = jnp.argmax(places[..., None] == index, axis=-2)
    return [
        jnp.moveaxis(jnp.take_along_axis(a, sources, -1, mode="clip"), -1, dimension) for a in rows
    ]


def _is_before(
    ranks: Sequence[Array], tied: Bool[Array, "size size"]
) -> Bool[Array, "... size size"]:
    """For each pair of entries. NaN comes last."""
    for rank in reversed(ranks):
        a, b = rank[..., None], rank[..., None, :]
        is_less = (a < b) | ((a == a) & (b != b))
        tied = is_less | (tied & ((a == b) | ((a != a) & (b != b))))
    return tied


def _running(combine: Callable[..., Array], terms: Array, *, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(terms, axis, 0)

    def step(held: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        is_first, so_far = held
        total = jnp.where(is_first, row, combine(so_far, row))
        return (jnp.zeros((), bool), total), total

    start = jnp.ones((), bool), rows[0]
    return jnp.moveaxis(lax.scan(step, start, rows, reverse=reverse)[1], 0, axis)


_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_OF_MATRICES: dict[str, Callable[..., Any]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_OF_MATRICES,
    **{name: functools.partial(_running, combine) for name, combine in _RUNNING.items()},
    "sort": _sort,
    **keys.FUNCTIONS,
}
