"""Noise that depends on features, by a formula or a network whose numbers are learned."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkf.learning.free_fields import FreeFields, field_of, free_fields, sensors_of
from jaxkf.learning.kinds import Data
from jaxkf.learning.parameterizations import Leaves, Space
from jaxkf.models.fields import PerStep, broadcast_batches, values_of
from jaxkf.models.readings import Readings
from jaxkf.models.sensors import space_of
from jaxkf.support.inputs import as_array, locate
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_readable


def _log_linear(params: dict[str, Array], features: Float[Array, " k"]) -> Float[Array, ""]:
    return params["offset"] + jnp.sum(params["slopes"] * features)


class Varying(Result):
    """In `learn=`: the noise of `Q`, `R` or a sensor changes with `features` `(..., T, k)`.

        standard deviations at step t = the model's times exp(function(params, features[t]))

    `function` returns one number, or one for each row of the covariance. Without it, the formula is
    `offset + slopes @ features[t]`. An equinox network is passed as `function` alone, and gets
    only the features. A 1-D array is one feature. Scale the features to about one.

    The estimates are in the result's `params`, under the field's name. For other data, pass them
    as `params` with the new features, and call `times`.
    """

    features: Float[Array, "*batch time k"]
    function: Callable[..., Any] | None
    params: PyTree

    def __init__(self, features: Any, function: Any = None, params: PyTree = None) -> None:
        array = as_array("features", features)
        if not array.ndim:
            raise ValueError("features must have shape (..., T, k), but is a scalar.")
        self.features = jnp.asarray(array[:, None] if array.ndim == 1 else array) * 1.0
        if not (function is None or callable(function)):
            raise TypeError("function must be a function(params, features), or a network.")
        if function is None and params is None:
            params = {"offset": 0.0, "slopes": np.zeros(self.features.shape[-1])}
        is_network = isinstance(function, eqx.Module) and (
            params is None or type(params) is type(function)
        )
        if is_network:
            params = function if params is None else eqx.combine(params, function)
        self.function = None if is_network else function or _log_linear
        self.params = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | np.ndarray) else leaf, params
        )
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(self.params))):
            raise ValueError("params holds no floating-point number to learn. Write 1.0 for 1.")

    def times(self, cov: Any) -> PerStep:
        """The covariance `cov` of a model, as it is at each step. It is NaN where a feature is."""
        rows = values_of(cov) if isinstance(cov, PerStep) else jnp.asarray(cov)[..., None, :, :]
        size = rows.shape[-1]
        function = self.params if self.function is None else partial(self.function, self.params)

        def factors(features: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                found = function(features)
            if jnp.shape(found) not in ((), (1,), (size,)):
                raise ValueError(
                    f"The function of a Varying must return one number, or {size}, but returned "
                    f"the shape {jnp.shape(found)}."
                )
            return jnp.broadcast_to(jnp.exp(found), (size,))

        # A `PerStep` Q may lack the last row.
        features = self.features[..., : rows.shape[-3] if isinstance(cov, PerStep) else None, :]
        scales = jnp.vectorize(factors, signature="(k)->(n)")(features)
        rows, squares = jnp.broadcast_arrays(rows, scales[..., None] * scales[..., None, :])
        return PerStep(rows * squares)


class FreeVarying(eqx.Module):
    """A model with some noises that vary, and perhaps other fields that are free."""

    model: Any
    fields: FreeFields | None
    varying: dict[str, Varying]

    def __call__(self, values: dict[str, PyTree]) -> Any:
        others = {name: value for name, value in values.items() if name not in self.varying}
        model = self.model if self.fields is None else self.fields(others)

        def noise(name: str, own: Varying) -> PerStep:
            # Features are unknown only where the noise is not used.
            features = jnp.where(jnp.isfinite(own.features), own.features, 0)
            params = eqx.combine(values[name], own.params)
            own = eqx.tree_at(lambda a: (a.features, a.params), own, (features, params))
            return own.times(field_of(model, name))

        noises = [noise(*pair) for pair in self.varying.items()]
        return eqx.tree_at(lambda m: [field_of(m, name) for name in self.varying], model, noises)

    def batched(self) -> list[str]:
        return [] if self.fields is None else self.fields.batched()

    def with_features(self, features: Callable[[str, Array], Array]) -> Self:
        varying = {
            name: eqx.tree_at(lambda a: a.features, own, features(name, own.features))
            for name, own in self.varying.items()
        }
        return dataclasses.replace(self, varying=varying)

    def check(self, data: Data, batch: tuple[int, ...]) -> None:
        if batch:
            raise ValueError("A Varying is learned in one pooled fit. Pass pool=True.")
        steps = data.y.shape[-2]
        for name, own in self.varying.items():
            if own.features.shape[-2] != steps:
                raise ValueError(
                    f"The features of {name} need a row for each of the {steps} steps of y, but "
                    f"have shape {own.features.shape}."
                )
            broadcast_batches({"y": data.y.shape[:-2], "features": own.features.shape[:-2]})
            if is_readable(own.features) and is_readable(data.y):
                is_unknown = ~np.isfinite(np.asarray(own.features)).all(axis=-1)
                if (bad := is_unknown & self._is_used(name, np.asarray(data.y))).any():
                    raise ValueError(
                        f"The features of {name} are not finite{locate(bad)}, where the filter "
                        "needs that noise. Fill the gap, as with the last known value."
                    )

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        arrays = {
            k: eqx.filter(own.params, eqx.is_inexact_array) for k, own in self.varying.items()
        }
        others = None if self.fields is None else self.fields.parameterize(readings, data, batch)

        def member(others: tuple[Space, list] | None, _: Array) -> tuple[Space, list]:
            own = {name: Leaves(tree, relative=True) for name, tree in arrays.items()}
            start = Space(dict(own)).start(arrays)
            if others is None:
                return Space(dict(own)), [start]
            space, starts = others
            whole = dict(zip(space.names, space.parameterizations, strict=True)) | own
            return Space(whole), [jnp.concatenate([each, start]) for each in starts]

        return jax.vmap(member)(others, readings.y)

    def _is_used(self, name: str, y: np.ndarray) -> np.ndarray:
        """At which steps a noise matters."""
        if name not in ("Q", "R"):
            y = np.asarray(space_of(self.model.sensors).split(y)[name])
        is_read = ~np.isnan(y).all(axis=-1)
        later = np.cumsum(is_read[..., ::-1], axis=-1)[..., ::-1] - is_read
        return later > 0 if name == "Q" else is_read


def free_varying(model: Any, learn: Mapping[str, Any]) -> FreeVarying:
    varying = {name: own for name, own in learn.items() if isinstance(own, Varying)}
    known = ["Q", *(sensors_of(model) or ["R"])]
    if unknown := [name for name in varying if name not in known]:
        raise ValueError(f"A Varying is for {' or '.join(known)}, but is given for {unknown[0]!r}.")
    if getattr(model, "S", None) is not None:
        raise ValueError("A Varying needs a model without S, which would have to vary with it.")
    others = {name: own for name, own in learn.items() if name not in varying}
    fields = free_fields(model, others) if others else None
    return FreeVarying(model if fields is None else fields.model, fields, varying)
