"""How the state carries over time: transition matrices and impulse responses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxkf.analysis.system import (
    Source,
    check_source,
    full,
    identities,
    is_continuous,
    loadings,
    precision,
)
from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Matrix, identity
from jaxkf.linalg.products import matmul
from jaxkf.models.dense import check_constant
from jaxkf.models.fields import PerStep, values_of
from jaxkf.models.flow import flow
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, product
from jaxkf.support.inputs import AnyArray, as_array, check_count, check_finite, on_device
from jaxkf.support.tracing import is_concrete


class Lags(eqx.Module):
    """Checked spans of time: whole steps with at most `bits` binary digits, or real times."""

    values: Array
    bits: int | None = eqx.field(static=True)

    def transitions(self, A: Matrices, spans: Array) -> Float[Array, "*batch L n n"]:
        """`A^span`, or `exp(A span)` in continuous time."""
        if self.bits is not None:
            return powers(A, spans, self.bits)
        A = A[..., None, :, :]
        return flow(A, jnp.zeros_like(A), spans).transition


def transition_matrix(model: StateSpace, stop: Any, *, start: Any = 0) -> Array:
    """The matrix that maps `x[start]` to `x[stop]`, without inputs or noise.

        A[stop - 1] ... A[start + 1] A[start]        or in continuous time  exp(A (stop - start))

    A list of `L` stops gives `(..., L, n, n)`.
    """
    check_constant(model, "transition_matrix", ())
    if is_continuous(model):
        check_constant(model, "transition_matrix in continuous time")
    else:
        start = check_count("start", start, 0)
    stops = as_array("stop", stop)
    spans = stops.reshape(-1) if stops.ndim == 0 else stops
    lags = check_lags(model, "stop - start", spans - start, signed=is_continuous(model))
    A = values_of(model.A)
    if isinstance(model.A, PerStep):
        last = int(np.max(stops))
        if last > A.shape[-3]:
            raise ValueError(f"stop is {last}, but A has only {A.shape[-3]} steps.")
        A = A[..., start:last, :, :]
    return _transition_matrix(A, lags, model.batch_shape, isinstance(model.A, PerStep), stops.ndim)


def impulse_response(
    model: StateSpace, steps: Any, *, source: Source = "input"
) -> Float[Array, "*batch L m k"]:
    """The readings after a unit pulse in each input: `D` at step 0, then `C A^(t-1) B`.

    `steps` is a count or a list of steps. In continuous time it is a list of times, and the result
    is `C exp(A t) B`, without the Dirac impulse through `D`. With `source="noise"` it is the
    response to the process and measurement noise `(w, v)` in place of `u`.
    """
    check_constant(model, "impulse_response")
    check_source(model, source)
    if np.ndim(steps) == 0 and not is_continuous(model):
        steps = np.arange(check_count("steps", steps, 1))
    return _impulse_response(model, check_lags(model, "steps", steps, signed=False), source)


def check_lags(model: StateSpace, name: str, lags: Any, *, signed: bool) -> Lags:
    array: AnyArray = as_array(name, lags)
    if array.ndim != 1 or array.size == 0:
        unit = "times" if is_continuous(model) else "steps"
        raise ValueError(f"{name} must be a list of {unit}, but has shape {array.shape}.")
    check_finite(name, array)
    if not signed and is_concrete(array) and np.any(np.asarray(array) < 0):
        raise ValueError(f"{name} must not be negative, but reaches {np.min(array)}.")
    if is_continuous(model):
        return Lags(on_device(array, precision(model)), None)
    if not is_concrete(array) or np.any(np.asarray(array) % 1):
        raise ValueError(f"{name} must be whole numbers, given as Python or NumPy integers.")
    steps = np.asarray(array).astype(int)
    return Lags(jax.device_put(steps), int(np.abs(steps).max()).bit_length())


def markov_parameters(A: Matrices, B: Matrices, C: Matrices, D: Matrices, lags: Lags) -> Array:
    """`D` at lag 0 and `C A^(|lag|-1) B` elsewhere; in continuous time, `C exp(A |lag|) B`."""
    spans = jnp.abs(lags.values) if lags.bits is None else jnp.maximum(jnp.abs(lags.values) - 1, 0)
    response = product(C[..., None, :, :], lags.transitions(A, spans), B[..., None, :, :])
    return jnp.where((lags.values == 0)[:, None, None], D[..., None, :, :], response)


def powers(A: Matrices, exponents: Int[Array, " L"], bits: int) -> Float[Array, "*batch L n n"]:
    """`A^exponent` by repeated squaring, for all exponents at once."""

    def member(A: Matrix, exponent: Array) -> Matrix:
        def step(carry: tuple[Matrix, Matrix], bit: Array) -> tuple[tuple[Matrix, Matrix], None]:
            result, square = carry
            rest = exponent >> bit
            result = jnp.where(rest % 2 == 1, matmul(result, square), result)
            # A square that is not needed could overflow, and spoil the derivative.
            return (result, jnp.where(rest > 1, matmul(square, square), 0)), None

        digits = jnp.arange(bits, dtype=exponent.dtype)
        return lax.scan(step, (identity(len(A), A), A), digits)[0][0]

    return over_each(member, Stack(A[..., None, :, :], 2), Stack(exponents, 0))


@jax.jit(static_argnums=(2, 3, 4))
def _transition_matrix(A: Array, lags: Lags, batch: tuple, timed: bool, listed: int) -> Array:
    A = jnp.asarray(A, A.dtype)
    if timed:
        eye = identities(jnp.zeros((*A.shape[:-3], *A.shape[-2:]), A.dtype))
        _, later = lax.scan(lambda F, a: (product(a, F),) * 2, eye, jnp.moveaxis(A, -3, 0))
        result = jnp.moveaxis(jnp.concatenate([eye[None], later])[lags.values], 0, -3)
    else:
        result = lags.transitions(A, lags.values)
    result = jnp.broadcast_to(result, (*batch, *result.shape[-3:]))
    return result if listed else result[..., 0, :, :]


@jax.jit(static_argnums=2)
def _impulse_response(model: StateSpace, lags: Lags, source: Source) -> Array:
    system = full(model)
    B, D = loadings(system, source)
    first = product(system.C, B) if is_continuous(model) else D
    return markov_parameters(system.A, B, system.C, first, lags)
