"""What a linear filter claims about its errors, as a yardstick to measure them with.

Its gains depend only on which readings arrive, so they are found apart from the runs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.filters import diffuse
from jaxkf.filters.estimates import estimates
from jaxkf.filters.forward import Moment, Plan, forward
from jaxkf.filters.problem import SYSTEM, Given, Problem
from jaxkf.linalg import least_squares
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    exact_product,
    gram,
    identity,
    magnitude,
    rank_tolerance,
    sandwich,
    scale_rows,
    tangent_only,
)
from jaxkf.linalg.products import matmul


class Yardstick(NamedTuple):
    """The entries of `whitener error` are uncorrelated, with these `precisions`.

    A precision is zero where the variance is infinite, or is zero up to round-off.
    """

    whitener: Matrix
    precisions: Vector
    slack: Vector
    """How large an entry of zero variance may be. It is infinite for the other entries."""

    def squared(self, error: Vector, size: Vector) -> Scalar:
        """`error' cov^+ error`, or infinity for an error that `cov` rules out.

        `size` is that of the numbers which `error` is the difference of.
        """
        whitened = matmul(self.whitener, error)
        margin = self.slack + epsilon(error) ** 0.5 * matmul(jnp.abs(self.whitener), size)
        squares = jnp.sum(whitened * self.precisions * whitened)
        return jnp.where(jnp.any(jnp.abs(whitened) > margin), jnp.inf, squares)


class Claims(NamedTuple):
    """One step of the filter. The gains act on `e`, the whitened innovation."""

    whitener: Matrix
    precisions: Vector
    filter_gain: Matrix
    predictor: Matrix
    cov: Matrix
    yardstick: Yardstick
    residuals: Matrix | None = None
    """With a diffuse prior, `precisions` are those of `residuals e`."""
    slack: Matrix | None = None
    """Zeros, with those derivatives of the NIS that `residuals` lacks."""

    def nis(self, e: Vector) -> Scalar:
        own = e if self.residuals is None else matmul(self.residuals, e)
        squares = jnp.sum(own * self.precisions * own)
        return squares if self.slack is None else squares + jnp.sum(e * matmul(self.slack, e))


def claims(problem: Problem, plan: Plan) -> tuple[Claims, Flag]:
    """The filter's claims over time, and whether they are valid. For the factored form."""
    fixed, timed = ({k: a[k] for k in SYSTEM if k in a} for a in (problem.fixed, problem.timed))
    timed |= {"y": jnp.zeros_like(problem.timed["y"]), "observed": problem.timed["observed"]}
    run = forward(Problem(jnp.zeros_like(problem.m0), problem.P0, fixed, timed), plan, _claims_at)
    return run.kept, run.ok & problem.is_valid()


def yardstick(cov: Matrix, before: Matrix, free: Matrix | None = None) -> Yardstick:
    """Whiten what is neither exact nor touched by the loadings on `free` directions.

    A variance counts as zero if it is near its own round-off, or that of the update from `before`.
    """
    eps, earlier, known = epsilon(cov), diagonal(before), None
    scale = diagonal(cov) + eps**0.5 * jnp.where(jnp.isinf(earlier), 0, earlier)
    if free is not None:
        unknown = ldl(matmul(free, free.T))
        known = jnp.where(unknown.weights[:, None] == 0, unknown.inverse, 0)
        cov, scale = sandwich(known, cov), magnitude(known, scale)
    # A variance just above round-off has no correct digit, and would make its square random.
    scale = lax.stop_gradient(scale) * eps**-0.2
    _, weights, whitener, *_ = ldl(cov, scale)
    slack = 20 * jnp.sqrt(len(cov) * eps * lax.stop_gradient(magnitude(whitener, scale)))
    return Yardstick(
        whitener if known is None else matmul(whitener, known),
        divide(1.0, weights),
        jnp.where(weights == 0, slack, jnp.inf),
    )


def degrees_of_freedom(precisions: Vector) -> Scalar:
    return jnp.sum((precisions > 0).astype(precisions.dtype), axis=-1)


def _claims_at(given: Given, now: Moment, added: Vector | None) -> Claims:
    (W, precisions, predictor), update = now.step.gains, now.step.update
    assert update is not None

    def plain() -> Claims:
        measure = yardstick(update.cov, update.predicted_cov)
        return Claims(W, precisions, update.gain, predictor, update.cov, measure)

    if now.before is None:
        return plain()
    slack = None if now.before.regression.slack is None else jnp.zeros_like(W)
    return lax.cond(
        now.before.active,
        lambda: _with_unknown(given, now, added),
        lambda: plain()._replace(residuals=identity(len(W), W), slack=slack),
    )


def _with_unknown(given: Given, now: Moment, added: Vector | None) -> Claims:
    """The estimate of the diffuse part moves by `G e`, which adds to the gains."""
    gains, update, before, after = now.step.gains, now.step.update, now.before, now.after
    assert update is not None and before is not None and after is not None

    def respond(e: Vector) -> tuple[Vector, Vector, Vector]:
        _, regression, left = diffuse.regress(
            before.regression, before.loadings.error, gains, given, e
        )
        return least_squares.solve(regression).mean, *left

    units = identity(len(gains.whitener), gains.whitener)
    G, residuals, precisions = jax.vmap(respond, out_axes=(1, 1, None))(units)
    E, solution = before.loadings.innovations(gains, given), after.solution
    X, found = before.loadings.corrected(update.gain, E), estimates(given, now, added)
    finite = update.cov + gram(matmul(X.error, solution.root), solution.variances)
    free = exact_product(X.prior, solution.free, rank_tolerance(finite))
    form = diagonal_matrix(gains.precisions) - scale_rows(gains.precisions, matmul(E, G))
    return Claims(
        gains.whitener,
        precisions,
        update.gain + matmul(X.error, G),
        gains.predictor + matmul(after.loadings.error, G),
        found.covs,
        yardstick(finite, found.predicted_covs, free),
        residuals,
        None if before.regression.slack is None else tangent_only(form),
    )
