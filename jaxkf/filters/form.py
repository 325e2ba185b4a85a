"""What a form of the covariance recursion gives, and the step on the mean, which all forms share.

With the innovation `v = y - C x`, the entries of `e = W v` are uncorrelated: `W F W'` is diagonal.
All gains act on `e`. A reading that is missing has a precision and gains of zero.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from jaxkf.filters.problem import Given, Problem
from jaxkf.linalg.ldl import Root
from jaxkf.linalg.matrices import Columns, Flag, Mask, Matrix, Scalar, Vector, epsilon
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum


class Gains(NamedTuple):
    whitener: Matrix
    precisions: Vector
    """The inverse variances of `e`."""
    predictor: Matrix
    """`x[t+1] = A x[t] + predictor e[t]`."""

    def closed_loop(self, given: Given) -> tuple[Matrix, Matrix]:
        """How the prediction error enters `e[t]` and the next one: `H = W C` and `L = A - K H`."""
        H = matmul(self.whitener, given.C)
        return H, given.A - matmul(self.predictor, H)


class Update(NamedTuple):
    """What only the filtered estimates need."""

    gain: Matrix
    predicted_cov: Matrix
    innovation_cov: Matrix
    cov: Matrix


class Step(NamedTuple):
    gains: Gains
    exact: Mask
    """The readings that the earlier ones predict without error. They can only agree or not."""
    log_normalizer: Scalar
    """The part of the log-likelihood that does not depend on the readings' values."""
    update: Update | None
    memory: Any
    """What the form keeps for the way back."""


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
    """A way to carry the covariance. Its `state` goes forward, and its `spread` backward."""

    def prepare(self, problem: Problem) -> Problem: ...

    def start(self, cov: Matrix) -> Any: ...

    def step(self, state: Any, given: Given, updates: bool, links: bool) -> tuple[Any, Step]:
        """From the covariance of `x[t]` before `y[t]` to that of `x[t+1]`."""

    def update(self, state: Any, given: Given) -> tuple[Any, Step]:
        """The first half of a step without correlated noise. Its `predictor` is the filter gain."""

    def predict(self, state: Any, given: Given) -> Any:
        """The second half."""

    def widen(self, state: Any, loadings: Matrix, variances: Vector) -> Any:
        """Add `loadings diag(variances) loadings'` to the covariance."""

    def average(self, states: Sequence[Any], weights: Vector) -> Any:
        """The weighted mean of covariances, ready to be widened."""

    def cov(self, state: Any) -> Matrix: ...

    def root(self, state: Any) -> Root: ...

    def is_accurate(self, state: Any) -> Flag: ...

    def is_same(self, old: Any, new: Any) -> Flag:
        """Whether two states differ by round-off only."""

    def link(self, step: Step, given: Given) -> Link: ...

    def unseen(self, step: Step) -> Any:
        """The spread of the next coordinates, before any reading of them."""

    def step_back(self, spread: Any, step: Step, given: Given) -> tuple[Any, Smoothing]: ...

    def is_same_spread(self, old: Any, new: Any) -> Flag: ...


def log_normalizer(variances: Vector, counted: Mask) -> Scalar:
    return -jnp.sum(jnp.where(counted, jnp.log(jnp.where(counted, variances, 1)) + _LOG_2PI, 0)) / 2


_LOG_2PI = math.log(2 * math.pi)


def step_mean(x: Sum, gains: Gains, given: Given) -> tuple[Sum, Vector]:
    """From the prediction of `x[t]` to that of `x[t+1]`, and `e[t]`."""
    e = matmul(gains.whitener, jnp.where(given.observed, given.innovation(x), 0))
    return given.moved(x, matmul(gains.predictor, e)), e


def reading_size(x: Vector, given: Given) -> Vector:
    """The size of the numbers that an innovation is the difference of."""
    size = jnp.where(given.observed, lax.abs(given.y), 0) + matmul(lax.abs(given.C), lax.abs(x))
    return lax.stop_gradient(size)


def contradicts(gains: Gains, exact: Mask, e: Vector, size: Vector) -> Mask:
    """Which exact readings miss their prediction by more than round-off in numbers of `size`."""
    margin = epsilon(size) ** 0.5 * matmul(lax.abs(gains.whitener), size)
    return exact & (lax.abs(e) > margin)
