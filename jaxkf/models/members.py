"""Formulas for one model, run over a whole batch whose axes come first."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg import solve as systems
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Matrix, divide
from jaxkf.linalg.products import matmul

Matrices = Float[Array, "*batch rows columns"]
Model = TypeVar("Model")


def product(*factors: Matrices) -> Matrices:
    """The product of matrices whose batch axes come first and broadcast."""
    arrays = aligned(*factors)
    return matmul(*(array.astype(jnp.result_type(*arrays)) for array in arrays))


def congruent(outer: Matrices, inner: Matrices) -> Matrices:
    """The symmetric matrix `outer inner outer'`."""
    result = product(outer, inner, outer.mT)
    return (result + result.mT) / 2


def trace_product(a: Matrices, b: Matrices) -> Float[Array, "*batch 1 1"]:
    """The trace of `a' b`, as a 1x1 matrix."""
    return jnp.sum(jnp.multiply(*aligned(a, b)), axis=(-2, -1), keepdims=True)


def zeros_like(a: Matrices, rows: int, columns: int) -> Matrices:
    """A zero matrix with the rank and the precision of `a`."""
    return jnp.zeros((*(1,) * (a.ndim - 2), rows, columns), a.dtype)


def eye_like(a: Matrices, size: int | None = None) -> Matrices:
    """The identity with the rank and the precision of `a`, and by default its rows."""
    return aligned(jnp.eye(a.shape[-2] if size is None else size, dtype=a.dtype), a)[0]


def joined(rows: list[list[Matrices]]) -> Matrices:
    """Assemble matrices from blocks whose batch axes broadcast."""
    batch = jnp.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
    return jnp.block([[jnp.broadcast_to(a, batch + a.shape[-2:]) for a in row] for row in rows])


def padded(a: Matrices, columns: int) -> Matrices:
    """The matrices with one more row, and `columns` more columns, of zeros."""
    return jnp.pad(a, [*[(0, 0)] * (a.ndim - 2), (0, 1), (0, columns)])


def solve(matrix: Matrices, right: Matrices) -> Matrices:
    """The solution of `matrix x = right`. Not finite if `matrix` is singular."""
    return over_each(systems.solve, Stack(matrix, 2), Stack(right, 2))


def solve_semidefinite(matrix: Matrices, right: Matrices) -> Matrices:
    """A solution of `matrix x = right`, with zero for the unknowns that are left open."""
    return over_each(_solve_semidefinite, Stack(matrix, 2), Stack(right, 2))


def _solve_semidefinite(matrix: Matrix, right: Matrix) -> Matrix:
    factors = ldl(matrix)
    return matmul(
        factors.inverse.T, divide(matmul(factors.inverse, right), factors.weights[:, None])
    )


def time_first(a: Matrices, steps: int) -> Matrices:
    """Matrices `(..., steps or 1, rows, columns)` as `(steps, ..., rows, columns)`, to scan."""
    return jnp.moveaxis(jnp.broadcast_to(a, (*a.shape[:-3], steps, *a.shape[-2:])), -3, 0)


def unchecked(kind: type[Model], model: Any, **fields: Any) -> Model:
    """A `kind` of model with `fields`, and its other fields from `model`.

    For values computed from checked ones: checking them on the host would take longer than that.
    """
    result = object.__new__(kind)
    for name in (field.name for field in dataclasses.fields(kind)):  # type: ignore[arg-type]
        object.__setattr__(result, name, fields[name] if name in fields else getattr(model, name))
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
