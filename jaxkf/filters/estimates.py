"""The predicted and the filtered estimates of one step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxkf.filters import diffuse
from jaxkf.filters.diffuse import Loadings
from jaxkf.filters.forward import Moment
from jaxkf.filters.problem import Given
from jaxkf.linalg.least_squares import Solution
from jaxkf.linalg.matrices import Matrix, Vector
from jaxkf.linalg.products import matmul


class Estimates(NamedTuple):
    predicted_means: Vector
    predicted_covs: Matrix
    obs_means: Vector
    innovation_covs: Matrix
    means: Vector
    covs: Matrix
    innovations: Vector
    """NaN where the reading is missing."""


def estimates(given: Given, now: Moment, added: Vector | None) -> Estimates:
    update, before, after = now.step.update, now.before, now.after
    assert update is not None
    found = (
        (now.x, update.predicted_cov),
        (given.reading(now.x), update.innovation_cov),
        (now.x + matmul(update.gain, now.e), update.cov),
    )
    if before is not None and after is not None and added is not None:

        def marginal(moments: tuple[Vector, Matrix], on: Loadings, solution: Solution) -> tuple:
            mean, cov = moments
            whitened = on._replace(error=matmul(on.error, solution.root))
            return mean + matmul(on.error, solution.mean), diffuse.marginal_cov(
                cov, solution, added, whitened
            )

        def with_unknown(found: tuple) -> tuple:
            X = before.loadings
            filtered = X.corrected(update.gain, X.innovations(now.step.gains, given))
            return (
                marginal(found[0], X, before.solution),
                marginal(found[1], X.times(given.C), before.solution),
                marginal(found[2], filtered, after.solution),
            )

        found = lax.cond(before.active, with_unknown, lambda same: same, found)
    innovation = jnp.where(given.observed, given.y - found[1][0], jnp.nan)
    if now.shed is not None:
        innovation -= matmul(given.C, now.shed)
    return Estimates(*found[0], *found[1], *found[2], innovation)
