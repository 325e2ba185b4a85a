"""From a record to its autocovariances, and from those to a linear system that generates them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.analysis.system import variances
from jaxkf.linalg.matrices import divide, epsilon, safe_sqrt
from jaxkf.models.members import nan_unless, product
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_count,
    check_covariance,
    check_finite,
    common_precision,
    locate,
    on_device,
)
from jaxkf.support.reporting import Result, warn_if_failed
from jaxkf.support.tracing import is_concrete, is_eager


class CovarianceRealization(Result):
    """An autocovariance, written as `variance` at lag 0 and `C A^(lag-1) G` at later lags."""

    A: Float[Array, "*batch n n"]
    C: Float[Array, "*batch m n"]
    G: Float[Array, "*batch n m"]
    variance: Float[Array, "*batch m m"]
    singular_values: Float[Array, "*batch values"] | None = None
    """Those of the Hankel matrix of autocorrelations, if this came from `realize_covariance`."""


def sample_autocovariance(y: Any, lags: int, *, demean: bool = True) -> Float[Array, "... L m m"]:
    """The sum over `t` of `y[t + lag] y[t]' / T`, for the lags 0 to `lags`.

    The sample mean is subtracted first, unless `demean=False`. Dividing by the length `T` at every
    lag keeps the sequence positive semidefinite. With missing readings the divisor is the number of
    observed pairs plus the lag, which does not guarantee that, and an entry without any pair is
    NaN.
    """
    record = as_record("y", y)
    if check_count("lags", lags, 0) >= record.shape[-2]:
        raise ValueError(f"lags must be less than the {record.shape[-2]} steps of y, not {lags}.")
    return _sample_autocovariance(on_device(record, common_precision(y)), int(lags), demean)


def block_hankel(blocks: Any, rows: int | None = None) -> Float[Array, "*batch height width"]:
    """The matrix whose block `(i, j)` is `blocks[i + j]`, for `blocks` of shape `(..., L, m, k)`.

    It has `rows` block rows, by default `L / 2` rounded up, and `L - rows + 1` block columns. For
    the covariance between future and past readings, pass the autocovariances from lag 1 on.
    """
    array = _as_blocks("blocks", blocks)
    count = array.shape[-3]
    rows = (count + 1) // 2 if rows is None else check_count("rows", rows, 1)
    if rows > count:
        raise ValueError(f"rows must be at most the number of blocks, {count}, but is {rows}.")
    return _hankel(on_device(array, common_precision(blocks)), rows)


def realize_covariance(autocovariances: Any, *, order: int | None = None) -> CovarianceRealization:
    """Find `A`, `C` and `G` from `autocovariances`, `(..., L, m, m)` for the lags 0 to `L - 1`.

    This is the Ho-Kalman algorithm, with the SVD cut to `order` singular values:

        hankel = U s V'
        C = first block row of U s^(1/2)        G = first block column of s^(1/2) V'
        A = s^(-1/2) U' (hankel shifted by one lag) V s^(-1/2)

    `order` defaults to the numerical rank or, if the rank is full, to the position of the largest
    ratio between successive singular values. Under `jit`, `vmap` and `grad`, `order` must be given.
    """
    array = _as_blocks("autocovariances", autocovariances)
    count, size = array.shape[-3:-1]
    if array.shape[-1] != size or count < 3:
        raise ValueError(
            f"autocovariances must have shape (..., L, m, m) with L >= 3, but has {array.shape}."
        )
    check_finite("autocovariances", array)
    check_covariance("The autocovariance at lag 0", array[..., 0, :, :], "Start from lag 0.")
    covs, most = on_device(array, common_precision(autocovariances)), (count - 1) // 2 * size
    if order is None:
        if not is_eager(covs):
            raise ValueError("The order decides the shapes: give order= under jit, vmap or grad.")
        order = _evident_order(_realize(covs, 1)[0].singular_values)
    if check_count("order", order, 1) > most:
        raise ValueError(
            f"order is {order}, but {count} lags of {size} readings determine at most {most} "
            "states. Lower it, or give more lags."
        )
    result, ok = _realize(covs, int(order))
    warn_if_failed(ok, "realize_covariance", f"the Hankel matrix has a rank below order={order}.")
    return result


def as_record(name: str, series: Any) -> AnyArray:
    """A record `(..., T, size)`, in which NaN marks what is missing."""
    array = as_array(name, series)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must have shape (..., T, size), but has shape {array.shape}.")
    if is_concrete(array) and (bad := np.isinf(np.asarray(array))).any():
        raise ValueError(f"{name} is infinite{locate(bad)}. Mark a missing reading with NaN.")
    return array[:, None] if array.ndim == 1 else array


def _as_blocks(name: str, blocks: Any) -> AnyArray:
    array = as_array(name, blocks)
    array = array[:, None, None] if array.ndim == 1 else array
    if array.ndim < 3 or array.size == 0:
        raise ValueError(
            f"{name} must be a list of numbers or have shape (..., L, rows, columns), but has "
            f"shape {array.shape}."
        )
    return array


def _evident_order(singular_values: Any) -> int:
    """The largest order that a member needs."""
    values = np.asarray(singular_values).reshape(-1, singular_values.shape[-1])
    ranks = np.sum(values > epsilon(singular_values) ** 0.6 * values[:, :1], axis=-1)
    orders = [
        rank if rank < len(row) or rank == 1 else np.argmax(row[:-1] / row[1:]) + 1
        for row, rank in zip(values, ranks, strict=True)
    ]
    return int(max(1, *orders))


@jax.jit(static_argnums=(1, 2))
def _sample_autocovariance(y: Array, lags: int, demean: bool) -> Array:
    steps, seen = y.shape[-2], ~jnp.isnan(y)
    y, weights = jnp.where(seen, y, 0), seen.astype(y.dtype)
    if demean:
        y = y - weights * divide(y.sum(-2, keepdims=True), weights.sum(-2, keepdims=True))
    both = jnp.stack([y, weights])
    padded = jnp.pad(both, [(0, 0)] * (both.ndim - 2) + [(0, lags), (0, 0)])

    @jax.checkpoint
    def at_lag(lag: Array) -> Array:
        later = lax.dynamic_slice_in_dim(padded, lag, steps, axis=-2)
        total, pairs = jnp.matmul(later.mT, both, precision=lax.Precision.HIGHEST)
        return jnp.where(pairs > 0, divide(total, pairs + lag), jnp.nan)

    return jnp.moveaxis(lax.map(at_lag, jnp.arange(lags + 1)), 0, -3)


@jax.jit(static_argnums=1)
def _hankel(blocks: Array, rows: int) -> Array:
    *batch, count, height, _ = blocks.shape
    tiled = blocks[..., np.add.outer(np.arange(rows), np.arange(count - rows + 1)), :, :]
    return jnp.swapaxes(tiled, -3, -2).reshape(*batch, rows * height, -1)


@jax.jit(static_argnums=1)
def _realize(covs: Array, order: int) -> tuple[CovarianceRealization, Array]:
    variance, size, rows = covs[..., 0, :, :], covs.shape[-1], covs.shape[-3] // 2
    # In correlations, so that the units of the readings do not decide what is kept.
    deviations = safe_sqrt(variances(variance))[..., None]
    scale = jnp.where(deviations > 0, deviations, 1)
    correlations = covs / (scale * scale.mT)[..., None, :, :]
    left, values, right = jnp.linalg.svd(_hankel(correlations[..., 1:-1, :, :], rows), False)
    left, right, roots = (
        left[..., :order],
        right[..., :order, :],
        jnp.sqrt(values[..., :order, None]),
    )
    A = product(left.mT, _hankel(correlations[..., 2:, :, :], rows), right.mT) / roots / roots.mT
    C, G = scale * left[..., :size, :] * roots.mT, roots * right[..., :size] * scale.mT
    # White noise has no states. It gets one that does nothing.
    white = (values[..., 0] == 0) & (order == 1)
    ok = white | (values[..., order - 1] > values.shape[-1] * epsilon(values) * values[..., 0])
    A, C, G = nan_unless(ok, (jnp.where(white[..., None, None], 0, A), C, G))
    return CovarianceRealization(A, C, G, variance, values), ok
