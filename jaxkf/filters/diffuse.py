"""The exact diffuse start, as de Jong's (1991) augmented filter.

The first state is `m0 + X0 d` plus noise, where `d` is wholly unknown. Given `d` the filter is the
ordinary one, with the mean `x + X d` and the whitened innovation `e - E d`:

    E = W C X                       next X = A X - predictor E

So `e = E d + noise` is a regression, which is solved by QR. Its estimate is folded into the state
once it is well determined, and from then on nothing here costs anything. The log-likelihood is
that given the estimate, less half the log-determinant of the information about `d`.

Infinity plus any variance is infinity, so the diffuse states are also given a finite one, of about
the size of the noise. Then no reading depends on `d` exactly, even if `R` is zero.

Round-off in `X` is multiplied by `d`, so a large `d` is counted from an `origin` near its estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters.form import Gains, Step
from jaxkf.filters.outliers import Surprise
from jaxkf.filters.problem import Given, Problem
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
    identity,
    keeps_digits,
    magnitude,
    mirror,
    over_rows,
    rank_tolerance,
    sandwich,
    scale_rows,
    tangent_only,
    with_infinities,
)
from jaxkf.linalg.products import matmul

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

    def innovations(self, gains: Gains, given: Given) -> Matrix:
        """`E`."""
        return matmul(gains.whitener, matmul(given.C, self.error))

    def corrected(self, gain: Matrix, E: Matrix) -> "Loadings":
        return self._replace(error=self.error - matmul(gain, E))

    def advanced(self, gains: Gains, given: Given, E: Matrix) -> "Loadings":
        return self.times(given.A).corrected(gains.predictor, E)


class Head(NamedTuple):
    """The regression. It stops changing when it is folded in."""

    loadings: Loadings
    regression: Regression
    solution: Solution
    active: Flag


def start(
    marks: tuple[bool, ...], added: Vector, origin: Vector | None, differentiable: bool
) -> Head:
    X = jnp.stack([identity(len(marks), added)[k] for k, mark in enumerate(marks) if mark], axis=1)
    size = X.shape[1]
    zero, unit = jnp.zeros(size, X.dtype), identity(size, X)
    nothing = _counted_from(origin, Solution(zero, unit, zero, unit, zero[0]))
    return Head(
        Loadings(X, X), Regression.empty(size, X, differentiable), nothing, jnp.ones((), bool)
    )


def added_variances(problem: Problem) -> Vector:
    """About how well a reading tells each state. Any positive values give the same results."""

    def typical(name: str) -> Matrix:
        if name in problem.fixed:
            return problem.fixed[name]
        rows = problem.timed[name]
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
    known: Regression, X: Matrix, gains: Gains, given: Given, e: Vector
) -> tuple[Matrix, Regression, Residuals]:
    """Add a reading to the regression. Also gives `E`."""
    E = Loadings(X, X).innovations(gains, given)
    sizes = matmul(lax.abs(gains.whitener), matmul(lax.abs(given.C), lax.abs(X)))
    return E, *least_squares.add_rows(known, E, gains.precisions, e, sizes)


def surprise(
    known: Regression, X: Matrix, step: Step, given: Given, e: Vector
) -> tuple[Matrix, Regression, Surprise]:
    """`regress`, with the reading's own share of the NIS and of the log-likelihood."""
    E, regression, residuals = regress(known, X, step.gains, given, e)
    (old, new), nis = map(least_squares.solve, (known, regression)), jnp.sum(residuals.squares)
    if known.slack is not None:
        # The rotations have no derivatives, so the rise in the sum of squares is taken anew.
        left, moved = e - matmul(E, new.mean), new.mean - old.mean
        normal = gram(known.triangle.T, known.weights) + known.slack[0]
        nis += tangent_only(Surprise.of(step, left).nis + jnp.sum(moved * matmul(normal, moved)))
    normalizer = step.log_normalizer - (new.log_determinant - old.log_determinant) / 2
    return E, regression, Surprise(nis, normalizer, residuals.weights > 0)


def step(head: Head, gains: Gains, given: Given, e: Vector) -> tuple[Head, Vector]:
    """It leaves the solution as it was."""
    E, regression, residuals = regress(head.regression, head.loadings.error, gains, given, e)
    loadings = head.loadings.advanced(gains, given, E)
    return head._replace(loadings=loadings, regression=regression), residuals.squares


def solved(head: Head, origin: Vector | None) -> Head:
    return head._replace(solution=_counted_from(origin, least_squares.solve(head.regression)))


def _counted_from(origin: Vector | None, solution: Solution) -> Solution:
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


def was_lost(problem: Problem, X0: Matrix, added: Vector, solution: Solution) -> Flag:
    """Whether `d` is unresolved only because a gap let its directions sink into round-off.

    The columns of `A^t X0` turn toward the slowest mode. Kept orthogonal they do not, which shows
    how many directions the first `n` steps with readings can tell.
    """
    (n, size), margin = X0.shape, rank_tolerance(X0)
    nothing, units = Sources(jnp.zeros(1, X0.dtype)), Sources(1 / added)

    def advance(carry: tuple, given: Given) -> tuple:
        X, told, read, skipped = carry
        rows, m = jnp.vstack([exact_product(given.C, X, margin), X]), len(given.C)
        after = orthogonalize(jnp.zeros_like(rows[:, :1]), nothing, m, given.observed, rows)
        assert after.diffuse is not None and after.is_diffuse is not None
        columns = exact_product(given.A, after.diffuse[m:], margin).T
        found = orthogonalize(columns, units, size)
        kept = found.variances > margin**2 * magnitude(columns, units.weights)
        X = scale_rows(divide(kept.astype(X.dtype), jnp.sqrt(found.variances)), found.pivots).T
        seen = jnp.any(given.observed)
        return X, told + jnp.sum(after.is_diffuse, dtype=told.dtype), read + seen, skipped | ~seen

    def step(carry: tuple, given: Given) -> tuple[tuple, None]:
        return lax.cond(carry[2] < n, lambda: advance(carry, given), lambda: carry), None

    def count() -> Flag:
        zero = jnp.zeros((), jnp.int32)
        _, told, _, skipped = problem.scan(step, (X0, zero, zero, zero > 0))[0]
        return skipped & (told > jnp.sum(solution.variances > 0))

    return lax.cond(is_resolved(solution), lambda: jnp.zeros((), bool), count)


def is_well_determined(head: Head, cov: Matrix, added: Vector) -> Flag:
    """`cov` is the state's given `d`."""
    solution, own = head.solution, lax.abs(diagonal(cov)) + epsilon(cov) * added
    columns = matmul(head.loadings.error, solution.root)
    return is_resolved(solution) & is_small(columns, solution.variances, own)


def is_small(columns: Matrix, variances: Vector, own: Vector) -> Flag:
    """Whether the variances that `d` adds to the state are not far above its `own`."""
    return jnp.all(magnitude(columns, variances) <= _WELL_DETERMINED * own)


def marginal_cov(
    cov: Matrix, solution: Solution, added: Vector, left: Loadings, right: Loadings | None = None
) -> Matrix:
    """From the covariance of two variables given `d`, or of one, to that with `d` unknown.

    The `error` loadings are on the columns of the solution's root. `added` has an entry for each
    entry of `d`. The result is infinite where both variables depend on a free direction.
    """
    cov = cov + gram(left.error, solution.variances, right and right.error)

    def unresolved() -> Matrix:
        margin, free = rank_tolerance(cov), solution.free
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
