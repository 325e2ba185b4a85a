"""The function that a fit minimizes, for all members of a batch at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.kinds import Data, log_likelihood_of
from jaxkf.learning.parameterizations import Space

Points = Float[Array, "members coordinates"]


class Objective(eqx.Module):
    """Minus the log-likelihood, plus a penalty. The fits of `batch` are flattened into members."""

    space: Space
    """Its arrays have one row for each member."""
    build: Callable[[dict[str, PyTree]], Any]
    """From values with the axes of `batch` to the model."""
    data: Data
    readings: Int[Array, " members"]
    batch: tuple[int, ...] = eqx.field(static=True)
    penalty: Callable[[dict[str, PyTree]], Array] | None = None
    wanted: Bool[Array, " members"] | None = None
    """The members whose losses will be read. The others' may be anything."""

    def only(self, wanted: Bool[Array, " members"]) -> "Objective":
        return self if len(wanted) == 1 else dataclasses.replace(self, wanted=wanted)

    def __call__(self, points: Points, rows: Array | None = None) -> Float[Array, " members"]:
        """With `rows`, an estimate from only those series."""
        return self.penalties(points) + self.at(
            over_first_axis(Space.values, self.space, points), rows
        )

    def at(self, values: dict[str, PyTree], rows: Array | None = None) -> Float[Array, " members"]:
        """Minus the log-likelihood, from values with one row for each member."""
        data = self.data
        weight = 1.0 if rows is None else len(data.y) / len(rows)
        model = self.build(jax.tree.map(self.unflatten, values))
        marks = {} if self.wanted is None else {"wanted": self.unflatten(self.wanted)}
        if rows is not None and getattr(model, "batch_shape", None):
            marks["rows"] = rows  # each series has its own model
        elif rows is not None:
            data = _select(data, rows)
        terms = log_likelihood_of(model, data.y, data.u, **data.options, **marks)
        return -weight * jnp.sum(by_member(terms, self.batch, 0), axis=1)

    def with_gradient(self, points: Points, rows: Array | None = None) -> tuple[Array, Points]:
        losses, pull = jax.vjp(lambda points: self(points, rows), points)
        return losses, pull(jnp.ones_like(losses))[0]

    def values(self, points: Points) -> dict[str, PyTree]:
        return jax.tree.map(self.unflatten, over_first_axis(Space.values, self.space, points))

    def penalties(self, points: Points) -> Float[Array, " members"]:
        if self.penalty is None:
            return jnp.zeros(len(points), points.dtype)
        values = over_first_axis(Space.values, self.space, points)
        return jax.vmap(self.penalty)(values).astype(points.dtype)

    def unflatten(self, array: Any) -> Any:
        return array.reshape(self.batch + array.shape[1:])


def by_member(array: Array, batch: tuple[int, ...], core: int) -> Array:
    """Reshape `(..., *core)` to `(members, series, *core)`: the series that each fit pools."""
    own, rest = array.shape[: array.ndim - core], array.shape[array.ndim - core :]
    whole = jnp.broadcast_shapes(own, batch)
    padded = (1,) * (len(whole) - len(batch)) + batch
    axes = [axis for axis, size in enumerate(padded) if size > 1]
    array = jnp.moveaxis(jnp.broadcast_to(array, whole + rest), axes, range(len(axes)))
    return array.reshape(math.prod(batch), math.prod(whole) // math.prod(batch), *rest)


def _select(data: Data, rows: Array) -> Data:
    def take(array: Any, core: int) -> Any:
        has_series = eqx.is_array(array) and array.ndim - core == data.y.ndim - 2
        return array[rows] if has_series and len(array) > 1 else array

    cores = {"times": 1, "dt": 0}
    options = {k: take(v, cores[k]) if k in cores else v for k, v in data.options.items()}
    return Data(data.y[rows], take(data.u, 2), options)
