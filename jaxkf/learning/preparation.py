"""Prepare a fit: its members, coordinates and starts, and what the data cannot support."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.kinds import Data, typical_step
from jaxkf.learning.objective import Objective, Points, by_member
from jaxkf.learning.parameterizations import Leaves, Space
from jaxkf.models.readings import Readings
from jaxkf.models.terms import NOISE
from jaxkf.support.inputs import locate
from jaxkf.support.tracing import is_concrete

FINE, UNOBSERVED, TOO_FEW, CONSTANT = range(4)


class Family(Protocol):
    """The models among which a fit chooses."""

    def __call__(self, values: dict[str, PyTree]) -> Any: ...

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        """The space of each member, and one or more starting points in it."""


class FreeTree(eqx.Module):
    """The models that a function of the user's builds from a pytree."""

    build: Callable[[PyTree], Any]
    params: PyTree
    prior: Callable[[PyTree], Array] | None
    relative: bool = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    """The number of batch axes."""

    def __call__(self, values: dict[str, PyTree]) -> Any:
        def build(arrays: PyTree) -> Any:
            return self.build(self.whole(arrays))

        for _ in range(self.rank):
            build = eqx.filter_vmap(build)
        return build(values["params"])

    def whole(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self.params)

    def penalty(self, values: dict[str, PyTree]) -> Array:
        penalty = jnp.asarray(0 if self.prior is None else self.prior(self.whole(values["params"])))
        if penalty.ndim:
            raise ValueError(f"penalty must return a scalar, but its shape is {penalty.shape}.")
        return penalty

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        arrays = eqx.filter(self.params, eqx.is_inexact_array)
        arrays = jax.tree.map(lambda leaf: leaf.astype(data.y.dtype), arrays)

        def member(_: Array) -> tuple[Space, list]:
            space = Space({"params": Leaves(arrays, self.relative)})
            return space, [space.start({"params": arrays})]

        return jax.vmap(member)(readings.y)


class Prepared(NamedTuple):
    objective: Objective
    starts: list[Points]
    """NaN for a member with a fault."""
    faults: Int[Array, " members"]


def prepare_fit(family: Family, data: Data, batch: tuple[int, ...], diffuse: int) -> Prepared:
    """Raise if no member can be fitted; otherwise those that cannot are marked."""
    if is_concrete(data.y) and (infinite := np.isinf(np.asarray(data.y))).any():
        raise ValueError(f"y is infinite{locate(infinite)}. Mark a missing reading with NaN.")
    space, starts, counts, faults = _survey(family, data, batch, diffuse)
    penalty = None
    if isinstance(family, FreeTree) and family.prior is not None:
        penalty = family.penalty
    objective = Objective(space, family, data, counts, batch, penalty)
    if is_concrete(faults) and np.all(np.asarray(faults)):
        raise ValueError(f"Nothing can be fitted: {explain(objective, int(faults[0]), 0)}")
    return Prepared(objective, starts, faults)


def explain(objective: Objective, fault: int, member: int) -> str:
    if fault == UNOBSERVED:
        return "y has nothing observed: every reading is NaN."
    if fault == TOO_FEW:
        return (
            f"y has fewer readings ({np.asarray(objective.readings)[member]}) than there are "
            f"parameters ({sum(objective.space.sizes)}) and diffuse states to estimate. Learn "
            "less, or give more data."
        )
    return (
        "y is constant (in one column at least), so the likelihood grows without bound as its "
        "noise shrinks to zero. Drop that series or column, or hold its noise fixed."
    )


@eqx.filter_jit
def _survey(family: Family, data: Data, batch: tuple[int, ...], diffuse: int) -> tuple:
    y, u = data.y, data.u
    if u is not None:
        rows = [(0, 0)] * (u.ndim - 2) + [(0, y.shape[-2] - u.shape[-2]), (0, 0)]
        u = jnp.pad(u, rows, constant_values=jnp.nan)
        lead = jnp.broadcast_shapes(y.shape[:-2], u.shape[:-2])
        y, u = (jnp.broadcast_to(array, lead + array.shape[-2:]) for array in (y, u))
        u = by_member(u, batch, 2)
    y = by_member(y, batch, 2)
    dt = jnp.mean(by_member(typical_step(data.options), batch, 0), axis=1, dtype=y.dtype)
    space, starts = family.parameterize(Readings(y, u, dt), data, batch)

    has_noise = not {
        "R",
        NOISE,
        "innovation_variance",
        "innovation_cov",
        "params",
        "noise_density",
    }.isdisjoint(name.split("[")[0] for name in space.names)
    has_prior, size = isinstance(family, FreeTree) and family.prior is not None, sum(space.sizes)

    def member(y: Float[Array, "series time m"], starts: list[Array]) -> tuple:
        seen = jnp.sum(~jnp.isnan(y), axis=1)
        count = jnp.sum(seen, dtype=jnp.int32)
        spare = jnp.sum(jnp.maximum(jnp.sum(seen, axis=1) - diffuse, 0))
        varies = jnp.any(jnp.nanmax(y, axis=1) > jnp.nanmin(y, axis=1), axis=0)
        constant = jnp.any(jnp.any(seen > 1, axis=0) & ~varies) & has_noise
        constant &= not data.has_sensors
        fault = jnp.where(spare < size, TOO_FEW, jnp.where(constant, CONSTANT, FINE))
        fault = jnp.where(count == 0, UNOBSERVED, FINE if has_prior else fault)
        return [jnp.where(fault == FINE, start, jnp.nan) for start in starts], count, fault

    starts, counts, faults = over_first_axis(member, y, starts)
    return space, starts, counts, faults
