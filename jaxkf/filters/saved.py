"""A belief between two calls: from a filter's own to a `Gaussian` or a `Belief`, and back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.filters.unknown import Loadings
from jaxkf.linalg import least_squares
from jaxkf.linalg.factors import Factors as Loaded
from jaxkf.linalg.factors import added, compress, refactor
from jaxkf.linalg.gram_schmidt import Sources
from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.least_squares import Regression
from jaxkf.linalg.matrices import (
    Matrix,
    Vector,
    diagonal_matrix,
    exact_product,
    identity,
    rank_tolerance,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.beliefs import REJECTIONS, Belief, Distribution, no_reading
from jaxkf.models.gaussian import Factors, Gaussian


class KnownNoise(NamedTuple):
    """`w = mean + coupling z + rest`, where the covariance of the rest is `Q - explained`."""

    mean: Vector
    coupling: Matrix
    explained: Matrix

    @classmethod
    def nothing(cls, like: Matrix) -> "KnownNoise":
        zero = jnp.zeros_like(like)
        return cls(mean=zero[0], coupling=zero, explained=zero)


class Moments(NamedTuple):
    """`x = mean + remainder + basis z`, where the covariance of `z` is `weights`."""

    mean: Vector
    remainder: Vector
    basis: Matrix
    weights: Matrix
    noise: KnownNoise | None = None
    """What readings with correlated noise have told of the next disturbance."""

    @classmethod
    def of(cls, mean: Sum, basis: Matrix, weights: Matrix) -> "Moments":
        return cls(mean=mean.value, remainder=mean.rest, basis=basis, weights=weights)

    @property
    def sum(self) -> Sum:
        return Sum(self.mean, None if Sum.of(self.mean).remainder is None else self.remainder)

    def moments(self) -> tuple[Vector, Matrix]:
        return self.mean, sandwich(self.basis, self.weights)


class Unresolved(NamedTuple):
    """The regression of a diffuse start. All zeros mean that none is under way."""

    added: Vector
    loadings: Loadings
    pushed: Matrix
    regression: Regression


class Saved(NamedTuple):
    state: PyTree
    """`Moments`, which are given the diffuse part, or a filter's own belief."""
    diffuse: Matrix | None = None
    """The loadings on a diffuse part whose regression has not begun."""
    unresolved: Unresolved | None = None
    rejections: Int[Array, ""] | None = None


class _Packed(NamedTuple):
    """The order of the rows of `Factors.regression`. One matrix is cheaper to pass than many."""

    added: Vector
    mean: Vector
    noise_mean: Vector
    basis: Matrix
    coupling: Matrix
    weights: Matrix
    explained: Matrix
    error: Matrix
    pushed: Matrix
    prior: Matrix
    regression: Regression
    shown: Vector
    """The mean that the caller saw, and may have changed since."""
    spare: Vector

    def rows(self) -> Matrix:
        return jnp.vstack(jax.tree.leaves(self))

    @classmethod
    def of(cls, rows: Matrix) -> "_Packed":
        one = rows[0]
        square = rows[: len(one)]
        regression = Regression(square, one, one, one, (square, one))
        like = cls(
            one,
            one,
            one,
            square,
            square,
            square,
            square,
            square,
            square,
            square,
            regression,
            one,
            one,
        )
        shapes, structure = jax.tree.flatten(like)
        parts = lax.split(rows, [shape.size // len(one) for shape in shapes])
        pairs = zip(parts, shapes, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(shape.shape) for part, shape in pairs])


def published(saved: Saved, differentiable: bool, reading: Vector | None = None) -> Distribution:
    state = saved.state
    mean = state.moments()[0]
    reading = no_reading(mean) if reading is None else reading
    if saved.rejections is not None:
        is_slot = lax.iota(jnp.int32, len(reading)) == REJECTIONS
        reading = jnp.where(is_slot, saved.rejections.astype(mean.dtype), reading)
    if not isinstance(state, Moments):
        return Belief._of(mean, state, reading)
    noise = state.noise or KnownNoise.nothing(state.basis)
    factors = Factors.plain(state.basis, state.weights, jnp.zeros_like(state.basis))._replace(
        noise_mean=noise.mean,
        coupling=noise.coupling,
        explained=noise.explained,
        remainder=state.remainder,
        reading=reading,
    )
    if saved.unresolved is not None:
        part = saved.unresolved
        shown = lambda: _with_unknown(mean, factors, _square(part), differentiable)  # noqa: E731
        mean, factors = lax.cond(part.added[0] != 0, shown, lambda: (mean, factors))
    return Gaussian._from_factors(mean, factors)


def restored(belief: Distribution, takes_diffuse: bool, takes_noise: bool) -> Saved:
    """The mean is NaN if the belief has a part that the filter does not take, or is no Gaussian."""
    rejections = jnp.nan_to_num(belief._reading[REJECTIONS]).astype(jnp.int32)
    if isinstance(belief, Belief):
        return Saved(state=belief._state, rejections=rejections)
    assert isinstance(belief, Gaussian)
    own = belief._factors
    noise = KnownNoise(mean=own.noise_mean, coupling=own.coupling, explained=own.explained)
    state = Moments(belief.mean, own.remainder, own.basis, own.weights, noise)
    diffuse = unresolved = None
    if takes_diffuse:
        packed = _Packed.of(own.regression)
        is_active = packed.added[0] != 0
        given = Moments(
            mean=packed.mean + (belief.mean - packed.shown),
            remainder=own.remainder,
            basis=packed.basis,
            weights=packed.weights,
            noise=KnownNoise(packed.noise_mean, packed.coupling, packed.explained),
        )
        state = jax.tree.map(lambda *pair: jnp.where(is_active, *pair), given, state)
        diffuse = jnp.where(is_active, 0, own.diffuse)
        loadings = Loadings(error=packed.error, prior=packed.prior)
        unresolved = Unresolved(packed.added, loadings, packed.pushed, packed.regression)
    weights = symmetrize(state.weights)
    is_valid = is_semidefinite(weights) & (takes_diffuse | jnp.all(own.diffuse == 0))
    if not takes_noise:
        is_valid &= jnp.all(state.noise.explained == 0)  # type: ignore[union-attr]
        state = state._replace(noise=None)
    state = state._replace(mean=jnp.where(is_valid, state.mean, jnp.nan), weights=weights)
    return Saved(state=state, diffuse=diffuse, unresolved=unresolved, rejections=rejections)


def _with_unknown(
    mean: Vector, given: Factors, part: Unresolved, differentiable: bool
) -> tuple[Vector, Factors]:
    """What the caller sees: the belief with `d` unknown. That given `d` is packed beside it."""
    known = part.regression
    solution = least_squares.solve(known if differentiable else known._replace(slack=None))
    X = part.loadings.error
    spread = Loaded(matmul(X, solution.root), Sources.of(solution.variances, differentiable))
    wider = compress(*added(refactor(given.basis, given.weights, differentiable), spread), len(X))[
        0
    ]
    shown = mean + matmul(X, solution.mean)
    packed = _Packed(
        added=part.added,
        mean=mean,
        noise_mean=given.noise_mean,
        basis=given.basis,
        coupling=given.coupling,
        weights=given.weights,
        explained=given.explained,
        error=X,
        pushed=part.pushed,
        prior=part.loadings.prior,
        regression=known,
        shown=shown,
        spare=jnp.zeros_like(shown),
    )
    free = exact_product(part.loadings.prior, solution.free, rank_tolerance(X))
    factors = Factors.plain(wider.basis, wider.sources.matrix, free)
    return shown, factors._replace(
        regression=packed.rows(), remainder=given.remainder, reading=given.reading
    )


def _square(part: Unresolved) -> Unresolved:
    """With an unknown for each state. The new ones act on nothing, and count as known."""
    states, size = part.pushed.shape
    more = states - size
    is_new = lax.iota(jnp.int32, states) >= size

    def columns(matrix: Matrix) -> Matrix:
        return jnp.pad(matrix, [(0, 0), (0, more)])

    known = jax.tree.map(lambda array: jnp.pad(array, (0, more)), part.regression)
    ones = is_new.astype(part.added.dtype)
    return Unresolved(
        added=jnp.pad(part.added, (0, more)) + ones,
        loadings=jax.tree.map(columns, part.loadings),
        pushed=columns(part.pushed),
        regression=known._replace(
            triangle=known.triangle + diagonal_matrix(ones),
            weights=known.weights + ones,
            norms=known.norms + ones,
        ),
    )


def plain_moments(mean: Vector, cov: Matrix) -> Moments:
    return Moments.of(Sum.of(mean), identity(len(cov), cov), cov)
