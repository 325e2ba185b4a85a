"""Nonlinear models whose noises and constants have names."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.manifolds import Product
from jaxkf.models.fields import broadcast_batches, store
from jaxkf.models.hints import with_hints_of
from jaxkf.models.nonlinear import NonlinearGaussian
from jaxkf.models.terms import Parameter
from jaxkf.support.inputs import AnyArray, as_array, common_precision, stated_precision
from jaxkf.support.reporting import brief
from jaxkf.support.tracing import is_concrete


class Design(abc.ABC):
    """All of such a model but its numbers. Hashable, since it decides what is compiled."""

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Those of the kind "deviation" may have batch axes. Functions read the others."""

    @property
    @abc.abstractmethod
    def free(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def noises(self) -> tuple[str, ...]:
        """The parameter behind each row of `Q`."""

    @property
    @abc.abstractmethod
    def inputs(self) -> int:
        """The size of `u`."""

    @abc.abstractmethod
    def fields(self, values: dict[str, Array]) -> dict[str, Any]:
        """The arguments of the plain model, but for its prior."""


class Parameterized(NonlinearGaussian):
    """A nonlinear model from `kf.models`, with named parameters that `fit` can learn."""

    parameters: dict[str, Array] = eqx.field(kw_only=True)
    """The values of the parameters, by name."""
    _design: Design = eqx.field(static=True, repr=False, kw_only=True)

    def __init__(self, design: Design, values: Mapping[str, Any], m0: Any, P0: Any) -> None:
        dtype = common_precision(*values.values())
        is_weak = not any(map(stated_precision, values.values()))
        self.parameters = {}
        for name, spec in design.parameters.items():
            array = spec.checked(name, values[name])
            if spec.kind != "deviation" and array.shape != spec.shape:
                raise ValueError(
                    f"{name} must have shape {spec.shape}, but has shape {array.shape}. Only the "
                    "noises may have batch axes; for others use jax.vmap."
                )
            self.parameters[name] = store(array, dtype, is_weak)
        self._design = design
        NonlinearGaussian.__init__(self, **design.fields(self.parameters), m0=m0, P0=P0)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that `fit` learns, unless `learn` lists others."""
        return self._design.free

    def with_parameters(self, **values: Any) -> "Parameterized":
        """A copy with new values for some parameters. Leading axes of noises are batch axes."""
        if unknown := values.keys() - self.parameters.keys():
            known = ", ".join(self._design.parameters)
            raise TypeError(f"The model has no parameter {min(unknown)!r}; it has {known}.")
        new = Parameterized(self._design, self.parameters | values, self.m0, self.P0)
        return with_hints_of(self, new)

    def __repr__(self) -> str:
        values = (f"{name}={brief(self.parameters[name])}" for name in self._design.parameters)
        return f"Parameterized({', '.join(values)}, manifold={self.manifold!r})"

    def replace(self, **fields: Any) -> Any:
        """A copy with some fields changed. Unless they are `m0` and `P0`, it loses its names."""
        if fields and fields.keys() <= {"m0", "P0"}:
            prior = {"m0": self.m0, "P0": self.P0} | fields
            return with_hints_of(self, Parameterized(self._design, self.parameters, **prior))
        return with_hints_of(self, NonlinearGaussian(**self.arguments())).replace(**fields)


@jax.jit
def diagonal_of(*deviations: Array) -> Array:
    """The covariance with these deviations `(..., k)` side by side."""
    batch = broadcast_batches({f"noise {k}": a.shape[:-1] for k, a in enumerate(deviations)})
    variances = jnp.concatenate(
        [jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in deviations], -1
    )
    is_own = jnp.expand_dims(np.eye(variances.shape[-1], dtype=bool), range(len(batch)))
    return variances[..., None] ** 2 * is_own


def by_parts(name: str, given: Any, manifold: Product, defaults: dict[str, Any]) -> Any:
    """`m0` or `P0`, which may be a dict with the values or the variances of some parts."""
    if given is not None and not isinstance(given, Mapping):
        return given
    if unknown := (given or {}).keys() - defaults.keys():
        raise ValueError(f"{name} names {min(unknown)!r}, but the parts are {', '.join(defaults)}.")
    parts = defaults | dict(given or {})
    xp = np if is_concrete(parts) else jnp
    arrays: list[AnyArray] = []
    for key, part in manifold.parts.items():
        size = part.size if name == "m0" else part.dim
        array = as_array(f"{name}[{key!r}]", parts[key])
        if array.shape[-1:] != (size,) and (array.ndim or size != part.dim):
            raise ValueError(
                f"{name}[{key!r}] must have shape (..., {size}), but has shape {array.shape}."
            )
        arrays.append(array if array.ndim else xp.full(size, array))
    batch = broadcast_batches(
        {f"{name}[{k!r}]": a.shape[:-1] for k, a in zip(parts, arrays, strict=True)}
    )
    joined = xp.concatenate([xp.broadcast_to(a, (*batch, a.shape[-1])) for a in arrays], axis=-1)
    if name == "P0":
        joined = joined[..., None] * np.eye(manifold.dim).reshape(
            *[1] * len(batch), -1, manifold.dim
        )
    is_weak = not any(map(stated_precision, parts.values()))
    return store(joined, common_precision(*parts.values()), is_weak)
