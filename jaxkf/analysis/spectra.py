"""A model in the frequency domain."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxkf.analysis.system import (
    Source,
    check_source,
    full,
    identities,
    is_continuous,
    loadings,
    noise_cov,
    precision,
)
from jaxkf.models.dense import check_constant, check_intensity
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import product
from jaxkf.support.inputs import as_array, check_finite, on_device


def frequency_response(
    model: StateSpace, frequencies: Any, *, source: Source = "input"
) -> Complex[Array, "*batch F m k"]:
    """`C (z I - A)^-1 B + D` at `z = exp(i f)`, or at `z = i f` in continuous time.

    The `frequencies` `f` are in radians per step, or per unit of time. With `source="noise"` it is
    the response to the process and measurement noise `(w, v)` in place of `u`.
    """
    check_constant(model, "frequency_response", "ABCD")
    check_source(model, source)
    return _frequency_response(model, _frequencies(model, frequencies), source)


def spectral_density(model: StateSpace, frequencies: Any) -> Complex[Array, "*batch F m m"]:
    """The two-sided power spectral density of the readings, with no input, as Hermitian matrices.

        sum over lag of Cov(y[t + lag], y[t]) exp(-i f lag)  =  H [[Q, S], [S', R]] H*
        H = [C (z I - A)^-1, I]        with f and z as in `frequency_response`

    White noise has the density `R`, and the variance is the integral of the density divided by
    `2 pi`. For a model that is not stable the same formula gives the pseudo-spectrum, which is not
    finite at a pole.
    """
    check_constant(model, "spectral_density", "ACQRS")
    check_intensity(model, "spectral_density")
    return _spectral_density(model, _frequencies(model, frequencies))


def _frequencies(model: StateSpace, frequencies: Any) -> Array:
    array = as_array("frequencies", frequencies)
    check_finite("frequencies", array)
    if array.ndim > 1:
        raise ValueError(f"frequencies must be a number or a list, but has shape {array.shape}.")
    return on_device(array, precision(model))


@jax.jit(static_argnums=2)
def _frequency_response(model: StateSpace, frequencies: Array, source: Source) -> Array:
    system = full(model)
    B, D = loadings(system, source)
    A, B, C, D = (a[..., None, :, :] for a in (system.A, B, system.C, D))
    z = 1j * frequencies.reshape(*(1,) * len(model.batch_shape), -1, 1, 1)
    pencil = (z if is_continuous(model) else jnp.exp(z)) * identities(A) - A
    rows = jnp.broadcast_to(C.mT, pencil.shape[:-1] + C.shape[-2:-1]).astype(pencil.dtype)
    response = product(jnp.linalg.solve(pencil.mT, rows).mT, B) + D
    return response if frequencies.ndim else response[..., 0, :, :]


@jax.jit
def _spectral_density(model: StateSpace, frequencies: Array) -> Array:
    response = _frequency_response(model, frequencies, "noise")
    noise = noise_cov(full(model))
    noise = noise[..., None, :, :] if frequencies.ndim else noise
    density = product(response, noise, response.conj().mT)
    return (density + density.conj().mT) / 2
