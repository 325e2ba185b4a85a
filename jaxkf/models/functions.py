"""Call the functions that define a control problem or an SDE, and check what they return."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.support.inputs import as_array


def traced(given: Any) -> Any:
    """A constant as an array, so that a new value of it compiles nothing."""
    return given if given is None or callable(given) else as_array("A constant", given)


def call_scalar(name: str, function: Any, x: Array, *args: Any) -> Float[Array, ""]:
    """`function(x, *args)` as one number. None stands for zero."""
    result = _call(function, x, *args)
    if result.size != 1:
        raise ValueError(
            f"{name} must return one number for one state, but returned shape {result.shape}. "
            "Sum over the entries."
        )
    return result.reshape(())


def call_vector(name: str, function: Any, x: Array, *args: Any) -> Float[Array, " n"]:
    """`function(x, *args)`, with the shape of the state. None stands for zero."""
    result = jnp.zeros_like(x) if function is None else jnp.atleast_1d(_call(function, x, *args))
    if result.shape != x.shape:
        raise ValueError(
            f"{name} must return shape {x.shape}, one entry for each state, but returned shape "
            f"{result.shape}."
        )
    return result


def call_diffusion(diffusion: Any, x: Array, *args: Any) -> Float[Array, "n w"]:
    """The matrix `g` of `g dw`. A scalar is a multiple of the identity, a vector the diagonal."""
    g = _call(diffusion, x, *args)
    if g.shape in ((), x.shape):
        return jnp.diag(jnp.broadcast_to(g, x.shape))
    if g.ndim != 2 or len(g) != len(x):
        raise ValueError(
            f"diffusion must give a scalar, a diagonal of shape {x.shape} or a matrix of shape "
            f"({len(x)}, noises), but gave shape {g.shape}."
        )
    return g


def _call(function: Any, x: Array, *args: Any) -> Array:
    """A constant may stand in for a function."""
    with jax.default_matmul_precision("highest"):
        value = function(x, *args) if callable(function) else 0 if function is None else function
    if isinstance(value, eqx.Module):
        raise TypeError(f"Expected a function or numbers, but got a {type(value).__name__}.")
    return jnp.asarray(value, x.dtype)
