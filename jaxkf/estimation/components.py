"""What each term of a sum of components adds to the readings."""

import collections
import itertools
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.posing import pose
from jaxkf.estimation.verbs import smooth
from jaxkf.linalg.matrices import Matrix, Vector, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.models.components import Structured
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.setting import Clock
from jaxkf.models.terms import Structure
from jaxkf.support.inputs import normal_reach
from jaxkf.support.reporting import Result

Curves = dict[str, Float[Array, "*batch time m"]]


class Components(Result):
    """The smoothed contribution of each term of a model to the measurements.

    `means` and `deviations` are dictionaries whose keys are the `names`. The `means` and the
    `irregular` add up to `y`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    means: Curves
    deviations: Curves
    """Standard deviations. They ignore parameter uncertainty, so a fixed regression has zero."""
    irregular: Float[Array, "*batch time m"]
    """The residual: `y` minus all the components, and NaN where `y` is missing."""
    ok: Bool[Array, "*batch"]

    def band(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper limits of a component's interval of probability `level`."""
        if name not in self.names:
            raise ValueError(f"name must be one of {', '.join(self.names)}, but is {name!r}.")
        half = normal_reach(level) * self.deviations[name]
        return self.means[name] - half, self.means[name] + half


def components(
    model: Structured,
    y: Any,
    u: Any = None,
    *,
    times: Any = None,
    dt: Any = None,
    outliers: Any = None,
) -> Components:
    """Decompose `y` into the smoothed contributions of the terms of a model from `kf.models`.

    Each component is named after its term: "level", "season", "cycle", "regression", "arima" and so
    on. Its mean is `C x` over that term's states, plus any constant. The arguments are as in
    `smooth`.
    """
    if not isinstance(model, Structured):
        remedy = "Pass its .model." if hasattr(model, "model") else "For its states use smooth."
        raise TypeError(
            f"components needs a model from kf.models, which knows its terms, but got a "
            f"{type(model).__name__}. {remedy}"
        )
    smoothed = smooth(model, y, u, times=times, dt=dt, outliers=outliers)
    system = pose(model, y, u, None, Clock(times, dt)).system
    structure = model._structure
    specs = structure.parameters
    values = {k: Stack(value, len(specs[k].shape)) for k, value in model.parameters.items()}
    assert smoothed.covs is not None
    states = Stack(smoothed.means, 2), Stack(smoothed.covs, 3)
    parts, irregular = _split(structure._replace(free=()), system, values, states)
    means, deviations = ({name: part[k] for name, part in parts.items()} for k in (0, 1))
    return Components(tuple(parts), means, deviations, irregular, smoothed.ok)


@jax.jit(static_argnums=0)
def _split(
    structure: Structure,
    system: LinearSystem,
    values: dict[str, Stack],
    states: tuple[Stack, Stack],
) -> tuple[dict[str, tuple[Array, Array]], Array]:
    def member(system: LinearSystem, values: dict[str, Array], states: tuple) -> tuple:
        def at(now: LinearSystem, x: Vector, P: Matrix) -> tuple:
            parts = collections.OrderedDict[str, tuple[Array, Array]]()
            zero = 0 * now.C[:, 0]
            for term, own in zip(structure.terms, structure.places, strict=True):
                if own.stop > own.start:
                    fields = term.component.fields(term.own(values), structure.continuous)
                    C = now.C[:, own]
                    mean = matmul(C, x[own]) + jnp.asarray(fields.get("obs_offset", 0), x.dtype)
                    parts[_unused(term.component.label, parts)] = mean, _deviations(C, P[own, own])
            if now.D is not None and now.u is not None:
                mean, deviation = parts.get("regression", (zero, zero))
                parts["regression"] = mean + matmul(now.D, now.u), deviation
            return parts, now.y - now.reading(x)

        return timed.at_once(at, system.prepared(len(states[0])), *states)

    return over_each(member, system, values, states)


def _deviations(C: Matrix, P: Matrix) -> Vector:
    """Of `C x`. They are infinite where that has a state in it that is never resolved."""
    is_unknown = jnp.any((C != 0) & jnp.isinf(jnp.diagonal(P))[None], axis=1)
    variances = jnp.sum(matmul(C, jnp.where(jnp.isinf(P), 0, P)) * C, axis=1)
    return jnp.where(is_unknown, jnp.inf, safe_sqrt(variances))


def _unused(label: str, taken: Collection[str]) -> str:
    names = itertools.chain([label], (f"{label}_{k}" for k in itertools.count(2)))
    return next(name for name in names if name not in taken)
