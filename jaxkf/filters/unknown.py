"""The unknown part `d` of a diffuse first state: its regression, and its covariances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters.form import Gains
from jaxkf.linalg import least_squares
from jaxkf.linalg.gram_schmidt import Sources, orthogonalize
from jaxkf.linalg.ldl import invert_unit_lower, whiten
from jaxkf.linalg.least_squares import Regression, Residuals, Solution
from jaxkf.linalg.matrices import (
    Flag,
    Matrix,
    Vector,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    exact_product,
    gram,
    keeps_digits,
    magnitude,
    mirror,
    over_rows,
    rank_tolerance,
    sandwich,
    scale_rows,
    with_infinities,
)
from jaxkf.linalg.products import matmul
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem

# The estimate is folded in when it would multiply no variance of the state by more than this.
_WELL_DETERMINED = 16
# In float32, `d` needs an origin beyond this many of the added standard deviations.
_FAR = 4000


class Loadings(NamedTuple):
    """How a variable depends on `d`."""

    error: Matrix
    """Given the readings so far and `d`. For the state this is `X`."""
    prior: Matrix
    """Given no readings. Along a free direction it is the same, but its zeros are exact."""

    def times(self, matrix: Matrix) -> "Loadings":
        prior = exact_product(matrix, self.prior, rank_tolerance(matrix))
        most = float(jnp.finfo(prior.dtype).max) ** 0.4
        return Loadings(matmul(matrix, self.error), jnp.clip(prior, -most, most))

    def innovations(self, gains: Gains, system: LinearSystem) -> Matrix:
        """`E`."""
        return matmul(gains.whitener, matmul(system.C, self.error))

    def corrected(self, gain: Matrix, E: Matrix) -> "Loadings":
        return self._replace(error=self.error - matmul(gain, E))

    def advanced(self, gains: Gains, system: LinearSystem, E: Matrix) -> "Loadings":
        return self.times(system.A).corrected(gains.predictor, E)


def added_variances(system: LinearSystem) -> Vector:
    """About how well a reading tells each state. Any positive values give the same results."""

    def typical(name: str) -> Matrix:
        field = getattr(system, name)
        if not timed.is_timed(field):
            return field
        rows = field.rows
        return jnp.sqrt(jnp.mean(rows * rows, axis=0)) if name == "C" else jnp.mean(rows, axis=0)

    A, C, Q, R = lax.stop_gradient([typical(name) for name in "ACQR"])

    def look_ahead(carry: tuple[Matrix, Matrix, Vector], _: Array) -> tuple[tuple, None]:
        seen, most, noise = carry
        return (
            matmul(seen, A),
            lax.max(most, seen * seen),
            noise + magnitude(seen, diagonal(Q)),
        ), None

    _, most, noise = over_rows(look_ahead, (C, C * C, diagonal(R)), len(A))[0]
    variances = len(A) * jnp.max(scale_rows(divide(1.0, noise), most), axis=0)
    return jnp.where((variances > 0) & (variances < jnp.inf), 1 / variances, 1)


def regress(
    known: Regression, X: Matrix, gains: Gains, system: LinearSystem, e: Vector
) -> tuple[Matrix, Regression, Residuals]:
    """Add a reading to the regression. Also gives `E`."""
    E = Loadings(X, X).innovations(gains, system)
    sizes = matmul(lax.abs(gains.whitener), matmul(lax.abs(system.C), lax.abs(X)))
    return E, *least_squares.add_rows(known, E, gains.precisions, e, sizes)


def counted_from(origin: Vector | None, solution: Solution) -> Solution:
    """Along its free directions, the first state stays at `m0`."""
    if origin is None:
        return solution
    return solution._replace(
        mean=solution.mean - matmul(solution.free, matmul(solution.free.T, origin))
    )


def is_near(solution: Solution, added: Vector) -> Flag:
    """Whether `d` is small enough to need no origin. `added` has an entry for each of its own."""
    return jnp.all(solution.mean**2 <= _FAR**2 * added) | (added.dtype == jnp.float64)


def is_resolved(solution: Solution) -> Flag:
    return jnp.all(solution.variances > 0)


def was_lost(system: LinearSystem, X0: Matrix, added: Vector, solution: Solution) -> Flag:
    """Whether `d` is unresolved only because a gap let its directions sink into round-off.

    The columns of `A^t X0` turn toward the slowest mode. Kept orthogonal they do not, which shows
    how many directions the first `n` steps with readings can tell.
    """
    n, size = X0.shape
    margin = rank_tolerance(X0)
    nothing = Sources(jnp.zeros(1, X0.dtype))
    units = Sources(1 / added)

    def advance(carry: tuple, system: LinearSystem) -> tuple:
        X, told, read, skipped = carry
        rows = jnp.vstack([exact_product(system.C, X, margin), X])
        m = len(system.C)
        after = orthogonalize(jnp.zeros_like(rows[:, :1]), nothing, m, system.observed, rows)
        assert after.diffuse is not None and after.is_diffuse is not None
        columns = exact_product(system.A, after.diffuse[m:], margin).T
        found = orthogonalize(columns, units, size)
        kept = found.variances > margin**2 * magnitude(columns, units.weights)
        X = scale_rows(divide(kept.astype(X.dtype), jnp.sqrt(found.variances)), found.pivots).T
        seen = jnp.any(system.observed)
        return X, told + jnp.sum(after.is_diffuse, dtype=told.dtype), read + seen, skipped | ~seen

    def step(carry: tuple, system: LinearSystem) -> tuple[tuple, None]:
        return lax.cond(carry[2] < n, lambda: advance(carry, system), lambda: carry), None

    zero = jnp.zeros((), jnp.int32)
    _, told, _, skipped = timed.scan(step, (X0, zero, zero, zero > 0), system)[0]
    return skipped & (told > jnp.sum((solution.variances > 0) & jnp.any(X0 != 0, axis=0)))


def is_small(columns: Matrix, variances: Vector, cov: Matrix, added: Vector) -> Flag:
    """Whether the variances that `d` adds to the state are not far above those given `d`."""
    own = lax.abs(diagonal(cov)) + epsilon(cov) * added
    return jnp.all(magnitude(columns, variances) <= _WELL_DETERMINED * own)


def marginal(cov: Matrix, on: Loadings, solution: Solution, added: Vector) -> tuple[Vector, Matrix]:
    """From the covariance of a variable given `d`: the shift of its mean, and its covariance."""
    whitened = on._replace(error=matmul(on.error, solution.root))
    return matmul(on.error, solution.mean), marginal_cov(cov, solution, added, whitened)


def marginal_cov(
    cov: Matrix, solution: Solution, added: Vector, left: Loadings, right: Loadings | None = None
) -> Matrix:
    """From the covariance of two variables given `d`, or of one, to that with `d` unknown.

    The `error` loadings are on the columns of the solution's root. `added` has an entry for each
    entry of `d`. The result is infinite where both variables depend on a free direction.
    """
    cov = cov + gram(left.error, solution.variances, right and right.error)

    def unresolved() -> Matrix:
        margin = rank_tolerance(cov)
        free = solution.free
        a, b = (exact_product(each.prior, free, margin) for each in (left, right or left))
        result = with_infinities(cov - matmul(a, gram(free.T, added), b.T), a, b)
        return mirror(result) if right is None else result

    return lax.cond(is_resolved(solution), lambda: cov, unresolved)


def unfold(
    solution: Solution, X: Matrix, r: Vector, N: Matrix
) -> tuple[Solution, Matrix, Matrix, Flag]:
    """Take `d` out of the state again, on the way back. `r` and `N` sum up the later readings.

    With `G = Cov(d, x) = Cov(d) X'`, the mean of `d` moves by `G r`, its covariance by `-G N G'`.
    Gives that solution, how `r` depends on the columns of its root, `N` given `d`, and whether
    enough digits were kept.
    """
    G = scale_rows(solution.variances, matmul(X, solution.root).T)
    cov = diagonal_matrix(solution.variances) - sandwich(G, N)
    W, variances, precisions = whiten(cov, jnp.zeros_like(solution.variances))
    columns = -scale_rows(precisions, matmul(W, G, N)).T
    smoothed = solution._replace(
        mean=solution.mean + matmul(solution.root, matmul(G, r)),
        root=matmul(solution.root, invert_unit_lower(W)),
        variances=variances,
    )
    accurate = jnp.all(keeps_digits(variances, solution.variances))
    return smoothed, columns, N + gram(columns, variances), accurate
