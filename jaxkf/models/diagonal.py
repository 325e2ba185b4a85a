"""A covariance that is held as its diagonal."""

import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.support.inputs import as_array, check_finite, locate
from jaxkf.support.tracing import is_concrete


class Diagonal(eqx.Module):
    """A diagonal `Q`, `R` or `P0` of a nonlinear model, stored as its `variances` `(..., size)`.

    `Ensemble` and `simulate` then never form the full matrix. A scalar covariance is stored this
    way automatically if its size is 1,000 or more. In arithmetic, and in NumPy and JAX functions, a
    `Diagonal` behaves as the full matrix.
    """

    variances: Float[Array, "*batch size"]

    def __jax_array__(self) -> Float[Array, "*batch size size"]:
        variances = jnp.asarray(self.variances)[..., None]
        return jnp.where(
            jnp.broadcast_to(jnp.eye(self.shape[-1], dtype=bool), self.shape), variances, 0
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.__jax_array__(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "variances" or not hasattr(jnp.empty(0), name):
            raise AttributeError(f"A Diagonal has no attribute {name!r}.")
        return getattr(self.__jax_array__(), name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full matrix."""
        return (*np.shape(self.variances), np.shape(self.variances)[-1])


def _as_the_matrix(name: str, is_reflected: bool) -> Any:
    def method(self: Diagonal, *others: Any) -> Array:
        operands = self.__jax_array__(), *others
        return getattr(operator, name)(*operands[:: -1 if is_reflected else 1])

    return method


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow", "neg", "getitem"):
    setattr(Diagonal, f"__{_name}__", _as_the_matrix(_name, False))
    setattr(Diagonal, f"__r{_name}__", _as_the_matrix(_name, True))


def checked_variances(name: str, variances: Any, size: int | None) -> Any:
    array = as_array(name, variances)
    if not array.ndim or size not in (None, array.shape[-1]):
        raise ValueError(
            f"{name}=Diagonal(...) must hold {size or 'the'} variances in its last axis, but has "
            f"shape {array.shape}."
        )
    check_finite(name, array)
    if is_concrete(array) and (negative := np.asarray(array) < 0).any():
        raise ValueError(f"{name} has a negative variance{locate(negative)}. Use zero or more.")
    return array
