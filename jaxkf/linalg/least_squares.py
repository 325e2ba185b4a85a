"""Weighted least squares, a few rows at a time, by Givens rotations without roots (Gentleman).

The rows `X` with weights `w` are reduced to `X' diag(w) X = U' diag(weights) U`, with `U` unit
upper triangular. The observations are rotated apart from them, so many series can share the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.gram_schmidt import Sources, orthogonalize
from jaxkf.linalg.ldl import invert_unit_lower, whiten
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal_matrix,
    divide,
    epsilon,
    flush,
    gram,
    identity,
    input_rounding,
    magnitude,
    outer,
    over_rows,
    rank_tolerance,
    row,
    safe_sqrt,
    sandwich,
    scale_rows,
    tangent_only,
)
from jaxkf.linalg.products import matmul


class Regression(NamedTuple):
    """The rows so far. A weight of zero marks a coefficient that they leave free."""

    triangle: Matrix
    weights: Vector
    norms: Vector
    """The squared lengths that the columns would have if no terms had cancelled in them."""
    target: Vector
    """The solution is that of `U x = target`."""
    slack: tuple[Matrix, Vector] | None
    """Zeros with the derivatives of the normal equations. Those of a rotation need not exist."""

    @classmethod
    def empty(cls, size: int, like: Array, differentiable: bool) -> "Regression":
        zero = jnp.zeros(size, like.dtype)
        slack = (diagonal_matrix(zero), zero) if differentiable else None
        return cls(identity(size, like), zero, zero, zero, slack)


class Residuals(NamedTuple):
    """What the earlier rows leave of each new one. One that settles a coefficient has no weight."""

    values: Vector
    weights: Vector

    @property
    def squares(self) -> Vector:
        """What each adds to the least sum of squares."""
        return self.weights * self.values * self.values


class Solution(NamedTuple):
    """The shortest solution, with the covariance `root diag(variances) root'`."""

    mean: Vector
    root: Matrix
    variances: Vector
    free: Matrix
    """Orthonormal columns for the directions that the rows say nothing about, and zeros."""
    log_determinant: Scalar
    """Of the product of the eigenvalues of `X' diag(w) X` that are not zero."""


def add_rows(
    old: Regression, rows: Matrix, weights: Vector, values: Vector, sizes: Matrix
) -> tuple[Regression, Residuals]:
    """`sizes` are those of the terms that the rows were made of."""
    slack = old.slack
    if slack is not None:
        normal = gram(rows.T, weights), matmul(rows.T, weights * values)
        slack = slack[0] + tangent_only(normal[0]), slack[1] + tangent_only(normal[1])
    rows, weights, values, sizes = lax.stop_gradient((rows, weights, values, sizes))
    norms, index = old.norms + magnitude(sizes.T, weights), lax.iota(jnp.int32, len(old.norms))

    def add_row(known: tuple[Matrix, Vector, Vector], i: Array) -> tuple[tuple, Residuals]:
        def rotate(carry: tuple[Vector, Scalar], k: Array) -> tuple[tuple, tuple]:
            (x, weight), upper, before = carry, row(known[0], k), row(known[1], k)
            lead = row(x, k)
            is_noise = weight * lead * lead <= epsilon(x) ** 1.4 * row(norms, k)
            if rounding := input_rounding():  # unlike round-off, it does not add up over the rows
                is_noise |= lax.abs(lead) <= 4 * rounding * row(row(sizes, i), k)
            lead = jnp.where((before == 0) & is_noise, 0, lead)
            after = before + weight * lead * lead
            cosine, sine = jnp.where(after == 0, 1, before / after), divide(weight * lead, after)
            turned = lax.select(index > k, cosine * upper + sine * x, upper)
            return (x - lead * upper, weight * cosine), (turned, after, (lead, cosine, sine))

        def rotate_value(value: Scalar, k: Array) -> tuple[Scalar, Scalar]:
            lead, cosine, sine, target = (row(each, k) for each in (*rotations, known[2]))
            return value - lead * target, cosine * target + sine * value

        start = row(rows, i), row(weights, i)
        (_, left), (triangle, pivots, rotations) = over_rows(rotate, start, len(index))
        residual, target = over_rows(rotate_value, row(values, i), len(index))
        return (triangle, pivots, target), Residuals(residual, left)

    known = old.triangle, old.weights, old.target
    (triangle, pivots, target), residuals = over_rows(add_row, known, len(rows))
    return Regression(triangle, pivots, norms, target, slack), residuals


def keeps_digits(known: Regression) -> Flag:
    """Whether the coefficients that are not free are good to 1e-10 (float32: 1e-4)."""
    most = 1e11 if known.weights.dtype == jnp.float64 else 1e6
    return jnp.all((known.weights == 0) | (known.norms <= most * known.weights))


def solve(known: Regression) -> Solution:
    root, weights = invert_unit_lower(known.triangle.T).T, known.weights
    mean, is_free = matmul(root, known.target), weights == 0
    lengths = jnp.sqrt(known.norms)
    free = flush(root, rank_tolerance(root) * outer(divide(1.0, lengths), lengths))
    free = jnp.where(is_free[None], lax.select(identity(len(root), root) > 0, root, free), 0)
    if known.slack is not None:
        normal, right = known.slack
        floor = jnp.where(is_free, jnp.inf, 0).astype(root.dtype)
        moved = whiten(diagonal_matrix(weights) + sandwich(root.T, normal), floor)
        root, weights = matmul(root, moved.whitener.T), jnp.where(is_free, 0, moved.variances)
        cov = gram(root, moved.precisions)
        mean, free = (
            mean + matmul(cov, right - matmul(normal, mean)),
            free - matmul(cov, normal, free),
        )
    solution = Solution(mean, root, divide(1.0, weights), free, _log_product(weights))
    return lax.cond(jnp.any(is_free), _shortest, lambda same: same, solution)


def _shortest(some: Solution) -> Solution:
    """Project out the free directions."""
    found = orthogonalize(some.free.T, Sources(jnp.ones_like(some.mean)), len(some.mean))
    free = scale_rows(divide(1.0, safe_sqrt(found.variances)), found.pivots).T
    projector = identity(len(free), free) - matmul(free, free.T)
    mean, root = matmul(projector, some.mean), matmul(projector, some.root)
    return Solution(
        mean, root, some.variances, free, some.log_determinant + _log_product(found.variances)
    )


def _log_product(values: Vector) -> Scalar:
    return jnp.sum(jnp.log(jnp.where(values == 0, 1, values)))
