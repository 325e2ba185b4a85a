"""What a form of the covariance recursion gives.

With the innovation `v = y - C x`, the entries of `e = W v` are uncorrelated: `W F W'` is diagonal.
All gains act on `e`. A reading that is missing has a precision and gains of zero.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxkf.linalg.ldl import Root
from jaxkf.linalg.matrices import (
    Columns,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    epsilon,
    identity,
    input_rounding,
    sandwich,
)
from jaxkf.linalg.patterns import symmetric
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.innovation import ChiSquare
from jaxkf.models.systems.linear import LinearSystem


class Gains(NamedTuple):
    whitener: Matrix
    precisions: Vector
    """The inverse variances of `e`."""
    predictor: Matrix
    """`x[t+1] = A x[t] + predictor e[t]`."""

    def closed_loop(self, system: LinearSystem) -> tuple[Matrix, Matrix]:
        """How the prediction error enters `e[t]` and the next one: `H = W C` and `L = A - K H`."""
        H = matmul(self.whitener, system.C)
        return H, system.A - matmul(self.predictor, H)


class Update(NamedTuple):
    """What only the filtered estimates need."""

    gain: Matrix
    innovation_cov: Matrix
    cov: Matrix


class Step(NamedTuple):
    gains: Gains
    exact: Mask
    """The readings that the earlier ones predict without error. They can only agree or not."""
    log_normalizer: Scalar
    """The part of the log-likelihood that does not depend on the readings' values."""
    update: Update | None
    memory: PyTree
    """What the form keeps for the way back."""
    kept_digits: Flag | None = None
    """The verdict of a form that has no other to fall back on."""


class Link(NamedTuple):
    """The step seen backward, in coordinates `s` of the prediction error, `basis s`.

    Given all readings, the mean of `s[t]` is `from_reading e[t] + from_next s[t+1]`.
    """

    basis: Matrix
    from_reading: Matrix
    from_next: Matrix
    next_basis: Matrix

    def back(self, following: Columns, e: Columns, predicted: Columns) -> tuple[Columns, Columns]:
        """From the coordinates of `x[t+1]` to those of `x[t]`, and its value."""
        s = matmul(self.from_reading, e) + matmul(self.from_next, following)
        return s, predicted + matmul(self.basis, s)


class Smoothing(NamedTuple):
    cov: Matrix
    lag_one_cov: Matrix
    accurate: Flag


class Form(Protocol):
    """A way to carry the covariance.

    Its `state`, which has a `cov`, goes forward, and its `spread` backward.
    """

    def prepare(self, system: LinearSystem) -> LinearSystem: ...

    def start(self, cov: Matrix) -> PyTree: ...

    def step(
        self, state: PyTree, system: LinearSystem, updates: bool, links: bool
    ) -> tuple[PyTree, Step]:
        """From the covariance of `x[t]` before `y[t]` to that of `x[t+1]`."""

    def update(self, state: PyTree, system: LinearSystem) -> tuple[PyTree, Step]:
        """The first half of a step without correlated noise. Its `predictor` is the filter gain."""

    def predict(self, state: PyTree, system: LinearSystem) -> PyTree:
        """The second half."""

    def image(self, state: PyTree, matrix: Matrix) -> Matrix:
        """The covariance of `matrix x`."""

    def widen(self, state: PyTree, loadings: Matrix, variances: Vector) -> PyTree:
        """Add `loadings diag(variances) loadings'` to the covariance."""

    def average(self, states: Sequence[PyTree], weights: Vector) -> PyTree:
        """The weighted mean of covariances, ready to be widened."""

    def factors(self, state: PyTree) -> tuple[Matrix, Matrix]:
        """`L` and `D` of the covariance `L D L'`. After a step they are the same in every form."""

    def from_factors(self, basis: Matrix, weights: Matrix) -> PyTree:
        """The state of the covariance `basis weights basis'`."""

    def root(self, state: PyTree) -> Root: ...

    def is_accurate(self, state: PyTree) -> Flag: ...

    def is_same(self, old: PyTree, new: PyTree) -> Flag:
        """Whether two states differ by round-off only."""

    def link(self, step: Step, system: LinearSystem) -> Link: ...

    def unseen(self, step: Step) -> PyTree:
        """The spread of the next coordinates, before any reading of them."""

    def step_back(
        self, spread: PyTree, step: Step, system: LinearSystem
    ) -> tuple[PyTree, Smoothing]: ...

    def is_same_spread(self, old: PyTree, new: PyTree) -> Flag: ...


def unless_unread(
    update: Callable[[], tuple[PyTree, Step]], state: PyTree, system: LinearSystem
) -> tuple[PyTree, Step]:
    """A form's `update`, which a step without readings skips if the plan says so."""
    if not system.plan.skips_unread:
        return update()
    m, n = system.C.shape
    gain = jnp.zeros((n, m), system.C.dtype)
    idle = Step(
        gains=Gains(whitener=identity(m, gain), precisions=gain[0], predictor=gain),
        exact=jnp.zeros(m, bool),
        log_normalizer=gain[0, 0],
        update=None,
        memory=None,
    )

    def taken() -> tuple[PyTree, Step]:
        after, step = update()
        return after, step._replace(update=None)

    # A derivative takes the update again, so that the other side has nothing to stand in for.
    again = jax.checkpoint(taken, prevent_cse=False)
    after, step = lax.cond(jnp.any(system.observed), again, lambda: (state, idle))
    F = sandwich(system.C, symmetric(state.cov)) + system.R
    return after, step._replace(update=Update(step.gains.predictor, F, symmetric(after.cov)))


def chi_square(step: Step, e: Vector) -> ChiSquare:
    precisions = step.gains.precisions
    nis = jnp.sum(e * precisions * e)
    return ChiSquare(nis=nis, log_normalizer=step.log_normalizer, counted=precisions > 0)


def reading_size(x: Vector, system: LinearSystem) -> Vector:
    """The size of the numbers that an innovation is the difference of."""
    size = jnp.where(system.observed, lax.abs(system.y), 0) + matmul(lax.abs(system.C), lax.abs(x))
    return lax.stop_gradient(size)


def contradicts(gains: Gains, exact: Mask, e: Vector, size: Vector) -> Mask:
    """Which exact readings miss their prediction by more than round-off in numbers of `size`."""
    margin = max(epsilon(size), input_rounding()) ** 0.5 * matmul(lax.abs(gains.whitener), size)
    return exact & (lax.abs(e) > margin)
