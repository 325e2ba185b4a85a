"""The function that a fit minimizes, for all members of a batch at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.learning.kinds import Data, log_likelihood_of
from jaxkf.learning.losses import Figures, Loss, Sums
from jaxkf.learning.parameterizations import Space

Points = Float[Array, "members coordinates"]


class Pull(NamedTuple):
    """A penalty on the squared distance from a point."""

    centre: Points
    strength: Float[Array, ""]


class Objective(eqx.Module):
    """Minus the log-likelihood or another `loss`, plus penalties, with `batch` as flat members."""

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
    loss: Loss | None = None
    pull: Pull | None = None

    def only(self, wanted: Bool[Array, " members"]) -> "Objective":
        return self if len(wanted) == 1 else dataclasses.replace(self, wanted=wanted)

    def __call__(self, points: Points, rows: Array | None = None) -> Float[Array, " members"]:
        """With `rows`, an estimate from only those series."""
        return self.penalties(points) + self.at(
            over_first_axis(Space.values, self.space, points), rows
        )

    def at(self, values: dict[str, PyTree], rows: Array | None = None) -> Float[Array, " members"]:
        """Without the penalties, from values with one row for each member."""
        if self.loss is not None:
            return self.loss.objective(self._sums(values, rows))
        weight = 1.0 if rows is None else len(self.data.y) / len(rows)
        model, data, rows = self._posed(values, rows)
        marks = {} if self.wanted is None else {"wanted": self.unflatten(self.wanted)}
        marks |= {} if rows is None else {"rows": rows}
        terms = log_likelihood_of(model, data.y, data.u, **data.options, **marks)
        return -weight * self._pooled(terms)

    def figures(self, points: Points) -> Figures:
        assert self.loss is not None
        return self.loss.figures(
            self._sums(over_first_axis(Space.values, self.space, points), None)
        )

    def with_gradient(self, points: Points, rows: Array | None = None) -> tuple[Array, Points]:
        losses, pull = jax.vjp(lambda points: self(points, rows), points)
        return losses, pull(jnp.ones_like(losses))[0]

    def values(self, points: Points) -> dict[str, PyTree]:
        return jax.tree.map(self.unflatten, over_first_axis(Space.values, self.space, points))

    def penalties(self, points: Points) -> Float[Array, " members"]:
        total = jnp.zeros(len(points), points.dtype)
        if self.pull is not None:
            change = points - self.pull.centre
            if self.loss is not None and self.loss.calibrates and any(self.space.roots):
                # The NEES sets what all the noises have in common, so only their ratios are held.
                roots = np.array([self.space.roots], points.dtype)
                change -= roots * jnp.sum(roots * change, axis=1, keepdims=True) / roots.sum()
            total += self.pull.strength * jnp.sum(change**2, axis=1)
        if self.penalty is None:
            return total
        values = over_first_axis(Space.values, self.space, points)
        return total + jax.vmap(self.penalty)(values).astype(points.dtype)

    def unflatten(self, array: Any) -> Any:
        return array.reshape(self.batch + array.shape[1:])

    def _sums(self, values: dict[str, PyTree], rows: Array | None) -> Sums:
        assert self.loss is not None
        return jax.tree.map(self._pooled, self.loss.sums(*self._posed(values, rows)))

    def _pooled(self, terms: Array) -> Float[Array, " members"]:
        return jnp.sum(by_member(terms, self.batch, 0), axis=1)

    def _posed(self, values: dict[str, PyTree], rows: Array | None) -> tuple[Any, Data, Any]:
        """The model and the data, and the `rows` if those have still to be picked from both."""
        build: Any = self.build
        values = jax.tree.map(self.unflatten, values)
        if rows is None:
            return build(values), self.data, None

        def picked(stack: Stack) -> Array:
            has_series = len(stack.batch_shape) == self.data.y.ndim - 2 and len(stack.value) > 1
            return stack.value[rows] if has_series else stack.value

        if hasattr(build, "with_features") and not build.model.batch_shape:
            model = build.with_features(lambda _, array: picked(Stack(array, 2)))(values)
        elif getattr(model := build(values), "batch_shape", None):
            return model, self.data, rows  # each series has its own model
        return model, self.data.with_series(map_stacks(picked, self.data.series())), None


def by_member(array: Array, batch: tuple[int, ...], core: int) -> Array:
    """Reshape `(..., *core)` to `(members, series, *core)`: the series that each fit pools."""
    own, rest = array.shape[: array.ndim - core], array.shape[array.ndim - core :]
    whole = jnp.broadcast_shapes(own, batch)
    padded = (1,) * (len(whole) - len(batch)) + batch
    axes = [axis for axis, size in enumerate(padded) if size > 1]
    array = jnp.moveaxis(jnp.broadcast_to(array, whole + rest), axes, range(len(axes)))
    return array.reshape(math.prod(batch), math.prod(whole) // math.prod(batch), *rest)
