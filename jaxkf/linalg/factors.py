"""A covariance as LDL' factors, and the operations that keep it so."""

from typing import NamedTuple

from jax import lax

from jaxkf.linalg.gram_schmidt import Orthogonal, Sources, orthogonalize
from jaxkf.linalg.ldl import ldl, unit_lower
from jaxkf.linalg.matrices import (
    Matrix,
    Vector,
    epsilon,
    exact_product,
    safe_sqrt,
    sandwich,
    scale_rows,
    tangent_only,
)
from jaxkf.linalg.products import matmul


class Factors(NamedTuple):
    """A random vector as loadings on uncorrelated sources."""

    basis: Matrix
    sources: Sources

    @property
    def cov(self) -> Matrix:
        return self.sources.covariance(self.basis)


def factor(cov: Matrix, differentiable: bool, scale: Vector | None = None) -> Factors:
    """The factors of a covariance, which may be singular."""
    basis, weights, inverse, *_ = ldl(lax.stop_gradient(cov), scale)
    slack = sandwich(inverse, tangent_only(cov)) if differentiable else None
    return Factors(basis, Sources(weights, slack))


def refactor(basis: Matrix, weights: Matrix, differentiable: bool) -> Factors:
    """Loadings on uncorrelated sources, from those on sources with the covariance `weights`."""
    inner = factor(weights, differentiable)
    return Factors(matmul(basis, inner.basis), inner.sources)


def compress(
    rows: Matrix, sources: Sources, size: int, sizes: Matrix | None = None
) -> tuple[Factors, Orthogonal]:
    """Write the first `size` rows on as many new sources. `sizes` are as in `orthogonalize`."""
    found = orthogonalize(rows, sources, size, sizes=sizes)
    slack = None if sources.slack is None else tangent_only(sources.covariance(found.pivots))
    new = Sources(lax.stop_gradient(found.variances), slack)
    return Factors(unit_lower(found.coefficients[:size]), new), found


def added(first: Factors, second: Factors) -> Factors:
    """The sum of two independent vectors."""
    return Factors(
        lax.concatenate([first.basis, second.basis], 1), first.sources.beside(second.sources)
    )


def image(matrix: Matrix, state: Factors) -> Matrix:
    return exact_product(matrix, state.basis, 4 * epsilon(matrix))


def pivoted_root(vector: Factors) -> Matrix:
    """The root that `ldl` gives the covariance, with the small variances that forming it loses."""
    rough = ldl(lax.stop_gradient(vector.cov))
    found = orthogonalize(image(rough.inverse, vector), vector.sources, len(rough.basis))
    return matmul(rough.basis, scale_rows(safe_sqrt(found.variances), found.coefficients.T).T)
