"""Distributions on finitely many points, over which expectations are sums."""

import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.control.dp.tables import row_tolerance
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.products import matmul
from jaxkf.support.inputs import (
    as_array,
    check_count,
    check_covariance,
    check_finite,
    common_precision,
    locate,
    on_device,
)
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

_DEFAULT_ORDER = {1: 11, 2: 5}


class Outcomes(Result):
    """A discrete distribution: each row of `values` has its probability, by default all equal."""

    values: Float[Array, "outcomes w"]
    probabilities: Float[Array, " outcomes"]

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        dtype = common_precision(values, probabilities)
        values = as_array("values", values)
        if values.ndim not in (1, 2) or values.size == 0:
            raise ValueError(
                f"values must have shape (outcomes,) or (outcomes, w), but has {values.shape}."
            )
        check_finite("values", values)
        self.values = on_device(values.reshape(len(values), -1), dtype)
        self.probabilities = read_probabilities(probabilities, len(values), dtype)
        if self.probabilities.ndim > 1:
            raise ValueError("Outcomes holds one distribution. For a batch, use jax.vmap.")

    @classmethod
    def normal(cls, cov: Any, *, order: int | None = None) -> Self:
        """Gauss-Hermite quadrature for `N(0, cov)`, exact for polynomials of degree < `2 * order`.

        `order` is the number of nodes along each axis: by default 11 in one dimension, 5 in two and
        3 in more.
        """
        dtype, cov = common_precision(cov), as_array("The noise covariance", cov)
        cov = cov.reshape(1, 1) if cov.size == 1 else cov
        if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
            raise ValueError(
                f"The noise covariance must be a scalar or a square matrix, but has shape "
                f"{cov.shape}. Use np.diag for independent noises, and jax.vmap for a batch."
            )
        check_finite("The noise covariance", cov)
        check_covariance("The noise covariance", cov)
        nodes, weights = _hermite(len(cov), order)
        return cls(_scaled(on_device(cov, dtype), on_device(nodes, dtype)), weights.astype(dtype))


def expect(function: Callable[[Array], Array], outcomes: Outcomes) -> Float[Array, ""]:
    """The mean of a function. What has probability zero does not count, even if infinite."""
    return weigh(outcomes.probabilities, jax.vmap(function)(outcomes.values))


def weigh(probabilities: Array, terms: Array) -> Float[Array, ""]:
    finite = jnp.isfinite(terms)
    rest = jnp.where(probabilities > 0, jax.lax.stop_gradient(terms), 0)
    return jnp.sum(jnp.where(finite, probabilities * jnp.where(finite, terms, 0), rest))


def read_probabilities(given: Any, count: int, dtype: np.dtype) -> Float[Array, "*batch outcomes"]:
    array = np.full(count, 1 / count) if given is None else as_array("probabilities", given)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"probabilities must have one entry for each of the {count} outcomes, but has shape "
            f"{array.shape}."
        )
    if is_concrete(array):
        seen = np.asarray(array, dtype)
        bad = ~(seen.min(axis=-1) >= 0) | ~(abs(seen.sum(axis=-1) - 1) <= row_tolerance(seen))
        if bad.any():
            raise ValueError(
                f"probabilities must be zero or more and sum to one, but are {seen[bad][0]}"
                f"{locate(bad)}."
            )
    return on_device(array, dtype)


def _hermite(size: int, order: int | None) -> tuple[np.ndarray, np.ndarray]:
    order = _DEFAULT_ORDER.get(size, 3) if order is None else check_count("order", order)
    require_memory(64 * size * order**size, "The quadrature", "Lower its order, or use samples.")
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=size)))
    return nodes[index], np.prod((weights / weights.sum())[index], axis=1)


@jax.jit
def _scaled(cov: Array, nodes: Array) -> Array:
    return matmul(nodes, ldl(cov).root.T)
