"""Operations on a `Gaussian`. Singular and diffuse ones are handled exactly."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxkf.analysis.system import identities, variances
from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.factors import factor
from jaxkf.linalg.gram_schmidt import orthogonalize
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Matrix, epsilon, exact_product, rank_tolerance
from jaxkf.linalg.products import matmul
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.gaussian import Factors, Gaussian
from jaxkf.models.members import Matrices, aligned, nan_unless, product
from jaxkf.support.inputs import as_array, check_count, check_finite, check_key, on_device
from jaxkf.support.reporting import Result, warn_if_failed
from jaxkf.support.tracing import is_concrete

Indices = int | Sequence[int]


class LinearEstimator(Result):
    """The estimate `offset + gain x[given]` of the other entries, and its error's covariance."""

    gain: Float[Array, "*batch rest given"]
    offset: Float[Array, "*batch rest"]
    error_cov: Float[Array, "*batch rest rest"]


def affine(gaussian: Gaussian, matrix: Any, offset: Any = None) -> Gaussian:
    """The distribution of `matrix x + offset`, whose covariance is `matrix P matrix'`."""
    size = _size(gaussian)
    matrix = _operand(gaussian, "matrix", matrix, (None, size))
    offset = _operand(gaussian, "offset", 0 if offset is None else offset, matrix.shape[-2:-1])
    broadcast_batches({"matrix": matrix.shape[:-2], "offset": offset.shape[:-1]})
    return _affine(gaussian, matrix, offset)


def marginal(gaussian: Gaussian, indices: Indices) -> Gaussian:
    """The distribution of `x[indices]`, in the order given."""
    return affine(gaussian, np.eye(_size(gaussian))[list(_indices(gaussian, "indices", indices))])


def condition(gaussian: Gaussian, indices: Indices, values: Any) -> Gaussian:
    """The distribution of the other entries `a`, given that `b = x[indices]` equals `values`.

        mean = m_a + P_ab P_bb^-1 (values - m_b)        cov = P_aa - P_ab P_bb^-1 P_ba

    `P_bb` may be singular. An entry of `b` that is an exact function of the earlier entries is then
    ignored, even if its value contradicts them.
    """
    given, rest = _split(gaussian, "indices", indices)
    return _condition(gaussian, _operand(gaussian, "values", values, (len(given),)), given, rest)


def best_linear_estimator(gaussian: Gaussian, given: Indices) -> LinearEstimator:
    """The affine estimate of the other entries `a` from `b = x[given]` with least squared error.

        gain = P_ab P_bb^-1        offset = m_a - gain m_b

    It is the best affine estimate for any distribution with this mean and covariance, Gaussian or
    not.
    """
    return _estimator(gaussian, *_split(gaussian, "given", given))


def is_conditionally_independent(
    gaussian: Gaussian,
    first: Indices,
    second: Indices,
    given: Indices = (),
    *,
    rtol: float | None = None,
) -> Bool[Array, "*batch"]:
    """Whether `x[first]` and `x[second]` are independent given `x[given]`.

    That is, whether all their partial correlations are within `rtol` of zero. By default `rtol` is
    the square root of the machine precision.
    """
    a, b = _indices(gaussian, "first", first), _indices(gaussian, "second", second)
    c = _indices(gaussian, "given", given, allow_empty=True)
    if len({*a, *b, *c}) < len(a + b + c):
        raise ValueError("first, second and given must have no index in common.")
    return _independent(gaussian, epsilon(gaussian.mean) ** 0.5 if rtol is None else rtol, a, b, c)


def log_density(gaussian: Gaussian, x: Any) -> Float[Array, "*batch"]:
    """`-((x - m)' P^-1 (x - m) + log det(2 pi P)) / 2` at the points `x`, `(..., n)`.

    A singular or diffuse Gaussian has no density, and gives NaN with a warning.
    """
    value, ok = _log_density(gaussian, _operand(gaussian, "x", x, (_size(gaussian),)))
    cause = "a singular or diffuse Gaussian has no density. Take a marginal that has one."
    warn_if_failed(ok, "log_density", cause)
    return value


def density(gaussian: Gaussian, x: Any) -> Float[Array, "*batch"]:
    """The exponential of `log_density`."""
    return jnp.exp(log_density(gaussian, x))


def sample(key: Array, gaussian: Gaussian, draws: int | None = None) -> Float[Array, "... n"]:
    """One draw `(*batch, n)`, or `draws` of them as `(draws, *batch, n)`."""
    check_key(key)
    _check_proper(gaussian, "sample")
    return _sample(key, gaussian, () if draws is None else (check_count("draws", draws, 0),))


def characteristic_function(gaussian: Gaussian, t: Any) -> Complex[Array, "*batch"]:
    """`E exp(i t'x) = exp(i t'm - t'P t / 2)` at the points `t`, `(..., n)`."""
    return _characteristic(gaussian, _operand(gaussian, "t", t, (_size(gaussian),)))


def expected_quadratic(gaussian: Gaussian, weight: Any) -> Float[Array, "*batch"]:
    """`E x'W x = m'W m + trace(W P)`. A scalar `weight` is a multiple of the identity."""
    _check_proper(gaussian, "expected_quadratic")
    return _quadratic(gaussian, _operand(gaussian, "weight", weight, (_size(gaussian),) * 2))


def from_moments(mean: Array, cov: Matrices, diffuse: Matrices | None = None) -> Gaussian:
    """A `Gaussian` from computed moments, unchecked. `diffuse` loads the unknown directions."""
    batch = jnp.broadcast_shapes(mean.shape[:-1], cov.shape[:-2])
    cov = jnp.broadcast_to(cov, (*batch, *cov.shape[-2:]))
    zero = jnp.zeros_like(cov)
    diffuse = zero if diffuse is None else jnp.broadcast_to(diffuse, cov.shape)
    factors = Factors.plain(identities(cov), cov, diffuse)
    return Gaussian._from_factors(jnp.broadcast_to(mean, cov.shape[:-1]), factors)


def _size(gaussian: Gaussian) -> int:
    if not isinstance(gaussian, Gaussian):
        raise TypeError(f"gaussian must be a Gaussian, not {type(gaussian).__name__}.")
    return gaussian.mean.shape[-1]


def _check_proper(gaussian: Gaussian, caller: str) -> None:
    _size(gaussian)
    if is_concrete(gaussian) and np.any(np.asarray(gaussian._factors.diffuse)):
        raise ValueError(
            f"{caller} needs a finite covariance, but the Gaussian is diffuse. Take the marginal "
            "of its other entries."
        )


def _operand(gaussian: Gaussian, name: str, value: Any, core: tuple[int | None, ...]) -> Array:
    """A checked vector or matrix. A scalar fills a vector or multiplies the identity."""
    array = as_array(name, value)
    check_finite(name, array)
    if array.ndim == 0:
        size = core[-1] or 1
        array = array[(None,) * len(core)] * (np.eye(size) if len(core) == 2 else np.ones(size))
    if array.ndim < len(core) or any(
        wanted not in (None, size) or size == 0
        for wanted, size in zip(core, array.shape[-len(core) :], strict=True)
    ):
        sizes = ", ".join(str(size or "rows") for size in core)
        raise ValueError(f"{name} must have shape (..., {sizes}), but has shape {array.shape}.")
    broadcast_batches({"gaussian": gaussian.mean.shape[:-1], name: array.shape[: -len(core)]})
    return on_device(array, gaussian.mean.dtype)


def _indices(
    gaussian: Gaussian, name: str, indices: Indices, allow_empty: bool = False
) -> tuple[int, ...]:
    size, array = _size(gaussian), np.atleast_1d(indices)
    if array.size == 0 and allow_empty:
        return ()
    valid = array.ndim == 1 and array.dtype.kind in "iu" and array.size
    if (
        not valid
        or np.any((array < -size) | (array >= size))
        or len(set(array % size)) < len(array)
    ):
        raise ValueError(f"{name} must be different integers below {size}, but is {indices!r}.")
    return tuple((array % size).tolist())


def _split(gaussian: Gaussian, name: str, indices: Indices) -> tuple[tuple, tuple]:
    given = _indices(gaussian, name, indices)
    rest = tuple(k for k in range(_size(gaussian)) if k not in given)
    if not rest:
        raise ValueError(f"{name} must leave at least one entry out.")
    return given, rest


class _Regression(NamedTuple):
    """`x[given] = triangle e` and `x[rest] = loading e + error`, where `e` is uncorrelated."""

    triangle: Matrices
    loading: Matrices
    variances: Matrices
    is_diffuse: Matrices
    error_cov: Matrices
    error_diffuse: Matrices

    def surprises(self, deviation: Matrices) -> Matrices:
        """The `e` of this deviation of `x[given]` from its mean."""
        inverse = jax.scipy.linalg.solve_triangular(
            self.triangle, identities(self.triangle), lower=True, unit_diagonal=True
        )
        return product(inverse, deviation)


def _regress(gaussian: Gaussian, matrix: Matrices, count: int) -> _Regression:
    """Regress the later entries of `matrix x` on the first `count`."""

    def member(matrix: Matrix, basis: Matrix, weights: Matrix, diffuse: Matrix) -> _Regression:
        inner = factor(weights, differentiable=True)
        finite = exact_product(matrix, matmul(basis, inner.basis), 4 * epsilon(matrix))
        diffuse = exact_product(matrix, diffuse, rank_tolerance(matrix))
        done = orthogonalize(finite, inner.sources, count, diffuse=diffuse)
        assert done.diffuse is not None and done.is_diffuse is not None
        return _Regression(
            done.coefficients[:count],
            done.coefficients[count:],
            done.variances[:, None],
            done.is_diffuse[:, None],
            inner.sources.covariance(done.rest[count:]),
            _square_loading(done.diffuse[count:]),
        )

    factors = gaussian._factors
    arrays = (matrix, factors.basis, factors.weights, factors.diffuse)
    return over_each(member, *(Stack(array, 2) for array in arrays))


def _square_loading(loading: Matrix) -> Matrix:
    """A square matrix that gives the same product with its own transpose."""
    rows, columns = loading.shape[:2]
    if rows == 0 or rows == columns:
        return loading
    return ldl(exact_product(loading, loading.T, rank_tolerance(loading))).root


def _regress_entries(gaussian: Gaussian, given: tuple, rest: tuple) -> _Regression:
    selection = np.eye(gaussian.mean.shape[-1], dtype=gaussian.mean.dtype)[list(given + rest)]
    return _regress(gaussian, jnp.asarray(selection), len(given))


def _added(a: Array, b: Array) -> Array:
    return jnp.add(*aligned(a, b))


@jax.jit
def _affine(gaussian: Gaussian, matrix: Array, offset: Array) -> Gaussian:
    image = _regress(gaussian, matrix, 0)
    mean = _added(product(matrix, gaussian.mean[..., None])[..., 0], offset)
    return from_moments(mean, image.error_cov, image.error_diffuse)


@jax.jit(static_argnums=(2, 3))
def _condition(gaussian: Gaussian, values: Array, given: tuple, rest: tuple) -> Gaussian:
    regression = _regress_entries(gaussian, given, rest)
    deviation = _added(values, -gaussian.mean[..., given])
    shift = product(regression.loading, regression.surprises(deviation[..., None]))[..., 0]
    mean = _added(gaussian.mean[..., rest], shift)
    return from_moments(mean, regression.error_cov, regression.error_diffuse)


@jax.jit(static_argnums=(1, 2))
def _estimator(gaussian: Gaussian, given: tuple, rest: tuple) -> LinearEstimator:
    regression = _regress_entries(gaussian, given, rest)
    gain = product(regression.loading, regression.surprises(identities(regression.triangle)))
    offset = gaussian.mean[..., rest] - product(gain, gaussian.mean[..., given, None])[..., 0]
    error = from_moments(offset, regression.error_cov, regression.error_diffuse)
    return LinearEstimator(gain, offset, error.cov)


@jax.jit(static_argnums=(2, 3, 4))
def _independent(gaussian: Gaussian, rtol: Array, a: tuple, b: tuple, given: tuple) -> Array:
    regression = _regress_entries(gaussian, given, a + b)
    cov = from_moments(gaussian.mean[..., a + b], *regression[-2:]).cov
    deviations = jnp.sqrt(variances(cov))
    cross = jnp.abs(cov[..., : len(a), len(a) :])
    bound = rtol * deviations[..., : len(a), None] * deviations[..., None, len(a) :]
    return jnp.all(jnp.isfinite(cross) & ((cross == 0) | (cross <= bound)), axis=(-2, -1))


@jax.jit
def _log_density(gaussian: Gaussian, x: Array) -> tuple[Array, Array]:
    regression = _regress_entries(gaussian, tuple(range(x.shape[-1])), ())
    proper = (regression.variances > 0) & ~regression.is_diffuse
    surprises = regression.surprises(_added(x, -gaussian.mean)[..., None])
    surprises, spread = aligned(surprises, jnp.where(proper, regression.variances, jnp.nan))
    terms = surprises**2 / spread + jnp.log(2 * math.pi * spread)
    return -jnp.sum(terms, axis=(-2, -1)) / 2, jnp.all(proper, axis=(-2, -1))


@jax.jit(static_argnums=2)
def _sample(key: Array, gaussian: Gaussian, shape: tuple[int, ...]) -> Array:
    factors, mean = gaussian._factors, gaussian.mean
    root = over_each(lambda weights: ldl(weights).root, Stack(factors.weights, 2))
    root = nan_unless(jnp.all(factors.diffuse == 0, axis=(-2, -1)), product(factors.basis, root))
    normal = jax.random.normal(key, (*shape, *mean.shape, 1), mean.dtype)
    return _added(mean, product(root, normal)[..., 0])


@jax.jit
def _characteristic(gaussian: Gaussian, t: Array) -> Array:
    projected = _affine(gaussian, t[..., None, :], jnp.zeros(1, t.dtype))
    return jnp.exp(-projected.cov[..., 0, 0] / 2) * jnp.exp(1j * projected.mean[..., 0])


@jax.jit
def _quadratic(gaussian: Gaussian, weight: Array) -> Array:
    mean = gaussian.mean[..., None]
    return jnp.sum(variances(product(weight, gaussian.cov + mean * mean.mT)), axis=-1)
