"""A gap before the first reading, for a first state that is wholly diffuse.

The columns of `A^t` turn toward the slowest mode, until round-off hides the others. But a regular
`A` leaves a diffuse state just as diffuse. So the filter holds its covariance through the gap, and
counts only how each step changes volumes: the log-likelihood falls by `log |det A|`. On the way
back, no reading tells anything of the noise in the gap:

    x[t] = A^-1 (x[t+1] - push - w[t])
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxkf.filters.base import Smoothed
from jaxkf.linalg.gram_schmidt import Sources, orthogonalize
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    identity,
    rank_tolerance,
    sandwich,
    tangent_only,
)
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.timed import Timed

# A gap that shrinks volumes by less than `exp` of this costs few digits, and is left as it is.
_LEAST_DECAY = 9


class Gap(NamedTuple):
    """What each step has."""

    is_held: Flag
    log_volume: Scalar


def held(is_held: Flag, system: LinearSystem) -> LinearSystem:
    """The system that the covariance and the loadings follow."""
    return system.replace(A=jnp.where(is_held, identity(len(system.A), system.A), system.A))


def find(system: LinearSystem) -> Timed:
    """The `Gap` of each step."""
    is_read = jnp.any(timed.unmarked(system.observed), axis=1)
    is_before = lax.iota(jnp.int32, len(is_read)) < lax.argmax(is_read.astype("i4"), 0, jnp.int32)
    logs, is_regular = timed.unmarked(timed.derived(_log_volume, system.A))
    logs = jnp.where(is_before, logs, 0)
    is_held = is_before & jnp.all(is_regular | ~is_before) & (jnp.sum(logs) < -_LEAST_DECAY)
    return Timed(Gap(is_held=is_held, log_volume=jnp.where(is_held, logs, 0)))


def inverse_of(A: Matrix) -> Matrix:
    """With its zeros exact, since a fast mode grows huge on the way back."""
    inverse = solve(A, identity(len(A), A))
    # A Newton step all but removes an entry that is only round-off.
    refined = 2 * inverse - matmul(inverse, A, inverse)
    return jnp.where(lax.abs(refined) < lax.abs(inverse) / 2, tangent_only(inverse), inverse)


def earlier_state(x: Vector, system: LinearSystem) -> Vector:
    return matmul(inverse_of(system.A), x - system.next_state(jnp.zeros_like(x)))


def backcast(later: Smoothed, is_resolved: Flag, system: LinearSystem) -> Smoothed:
    """A direction that is still diffuse is taken to reach every state."""
    inverse = inverse_of(system.A)
    covs = sandwich(inverse, later.covs + system.Q), matmul(later.covs, inverse.T)
    cov, lag_one = (jnp.where(is_resolved & ~jnp.isnan(cov), cov, jnp.inf) for cov in covs)
    return Smoothed(means=earlier_state(later.means, system), covs=cov, lag_one_covs=lag_one)


def _log_volume(A: Matrix) -> tuple[Scalar, Flag]:
    """`log |det A|`, and whether `A` is regular."""
    found = orthogonalize(A, Sources(jnp.ones(len(A), A.dtype)), len(A))
    is_regular = found.variances > rank_tolerance(A) ** 2 * found.terms
    return jnp.sum(jnp.log(jnp.where(is_regular, found.variances, 1))) / 2, jnp.all(is_regular)
