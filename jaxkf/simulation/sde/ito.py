"""Ito's integral and Ito's lemma."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.linalg.products import matmul
from jaxkf.models.functions import call_diffusion, call_vector
from jaxkf.models.members import aligned
from jaxkf.support.inputs import (
    as_array,
    check_covariance,
    check_finite,
    common_precision,
    on_device,
)


def ito_integral(integrand: Any, path: Any) -> Float[Array, "*batch T k"]:
    """The running Ito integral `I[t] = sum over s < t of integrand[s] (path[s + 1] - path[s])`.

    Both arrays are `(..., T, k)` and broadcast, and each of the `k` columns is integrated
    separately. A 1-D array is one scalar series. The integrand is taken at the start of each step,
    as Ito's definition requires.
    """
    dtype = common_precision(integrand, path)
    given = as_array("integrand", integrand), as_array("path", path)
    h, w = (on_device(array[:, None] if array.ndim == 1 else array, dtype) for array in given)
    try:
        if w.ndim == 0 or np.broadcast_shapes(h.shape, w.shape)[-2] != w.shape[-2]:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"integrand and path must be (..., T, k) and broadcast, but have the shapes "
            f"{given[0].shape} and {given[1].shape}. Sample both at the same times."
        ) from None
    integral = _running_sum(h, w)
    return integral[:, 0] if max(array.ndim for array in given) == 1 else integral


@jax.jit
def _running_sum(h: Array, w: Array) -> Array:
    h, w = jnp.broadcast_arrays(*aligned(h, w))
    sums = jnp.cumsum(h[..., :-1, :] * jnp.diff(w, axis=-2), axis=-2)
    return jnp.concatenate([jnp.zeros_like(w[..., :1, :]), sums], axis=-2)


class Transformed(eqx.Module):
    """What `ito_lemma` returns: the coefficients of `dy = drift dt + diffusion dw`.

    They are functions of the original state `x`, not of `y = function(x, t)`.
    """

    _function: Callable[..., Any]
    _drift: Any
    _diffusion: Any
    _Q: Array | None

    def drift(self, x: Any, u: Any = None, t: Any = 0) -> Float[Array, "*y"]:
        """`dy/dt + (dy/dx) f + tr(g Q g' d2y/dx2) / 2` at one state."""
        return _coefficients(self, *_point(x, u, t))[0]

    def diffusion(self, x: Any, u: Any = None, t: Any = 0) -> Float[Array, "*y w"]:
        """`(dy/dx) g` at one state."""
        return _coefficients(self, *_point(x, u, t))[1]


def ito_lemma(
    function: Callable[..., Any], drift: Any, diffusion: Any, *, Q: Any = None
) -> Transformed:
    """The drift and diffusion of `y = function(x, t)` when `dx = f dt + g dw`, by autodiff.

        dy = (dy/dt + (dy/dx) f + tr(g Q g' d2y/dx2) / 2) dt + (dy/dx) g dw

    `drift` is `f` and `diffusion` is `g`. They and `Q` are as in `sde.simulate`. `y` may have any
    shape.
    """
    intensity = None if Q is None else read_intensity(Q, common_precision(Q))
    if intensity is not None and intensity.ndim > 2:
        raise ValueError("Q must be one matrix. For a batch, use jax.vmap.")
    return Transformed(function, drift, diffusion, intensity)


def read_intensity(Q: Any, dtype: np.dtype) -> Array:
    """A checked scalar or batch of matrices."""
    Q = as_array("Q", Q)
    if Q.ndim == 1 or (Q.ndim and Q.shape[-1] != Q.shape[-2]):
        raise ValueError(
            f"Q must be a scalar or (..., w, w), but has shape {Q.shape}. Use np.diag(Q) for "
            "independent noises."
        )
    check_finite("Q", Q)
    check_covariance("Q", Q if Q.ndim else Q[None, None])
    return on_device(Q, dtype)


def full_intensity(Q: Array | None, g: Float[Array, "n w"]) -> Float[Array, "w w"]:
    noises = g.shape[1]
    if Q is None or Q.ndim == 0:
        return jnp.eye(noises, dtype=g.dtype) * (1 if Q is None else Q.astype(g.dtype))
    if len(Q) != noises:
        raise ValueError(f"Q has shape {Q.shape}, but diffusion has {noises} columns.")
    return Q.astype(g.dtype)


def _point(x: Any, u: Any, t: Any) -> tuple[Array, Array | None, Array]:
    dtype = common_precision(x)
    x = jnp.atleast_1d(jnp.asarray(x, dtype))
    if x.ndim > 1:
        raise ValueError(f"x must be one state, but has shape {x.shape}. For many, use jax.vmap.")
    return x, None if u is None else jnp.atleast_1d(jnp.asarray(u, dtype)), jnp.asarray(t, dtype)


@eqx.filter_jit
def _coefficients(process: Transformed, x: Array, u: Any, t: Array) -> tuple[Array, Array]:
    f = call_vector("drift", process._drift, x, u, t)
    g = call_diffusion(process._diffusion, x, u, t)

    def y(x: Array, t: Array) -> Array:
        return jnp.asarray(process._function(x, t), x.dtype)

    def along(a: Array, b: Array) -> tuple[Array, Array]:
        """The slope along `a`, and its change along `b`. No Hessian is ever formed."""
        return jax.jvp(lambda x: jax.jvp(lambda x: y(x, t), (x,), (a,))[1], (x,), (b,))

    slopes, curvatures = jax.vmap(along, 1, -1)(g, matmul(g, full_intensity(process._Q, g)))
    return jax.jvp(y, (x, t), (f, jnp.ones_like(t)))[1] + jnp.sum(curvatures, axis=-1) / 2, slopes
