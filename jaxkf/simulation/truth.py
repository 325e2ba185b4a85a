"""The true system of a simulation or a study, for a model of any kind."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxkf.estimation.nonlinear import is_continuous
from jaxkf.estimation.systems import Model, System
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.noise import Chance
from jaxkf.filters.plant import SUBSTEPS, GaussianPlant, Plant, SampledPlant
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.switching import Interacting
from jaxkf.linalg.matrices import Vector, row
from jaxkf.support.inputs import check_count


def plant_of(model: Model, system: System, substeps: Any, moving: bool, in_order: bool) -> Plant:
    """`moving` says that derivatives may be taken, and `in_order` that a user draws the noise."""
    if substeps is not None and not is_continuous(model):
        raise ValueError("substeps= needs a ContinuousNonlinearGaussian. This model counts steps.")
    parts = check_count("substeps", SUBSTEPS if substeps is None else substeps)
    if isinstance(system, Linearized):
        return GaussianPlant(system, parts, moving, in_order)
    if isinstance(system, Interacting):
        modes = tuple(GaussianPlant(mode, parts, moving, in_order) for mode in system.modes)
        return SwitchingPlant(system, modes)
    assert isinstance(system, SampledPlant)
    if not system.has("observation"):
        raise ValueError("To simulate a NonGaussian, give it observation(key, x, u, t).")
    if in_order:
        raise ValueError("A NonGaussian draws its own noise. Leave noise= out.")
    return system


@dataclasses.dataclass(frozen=True)
class SwitchingPlant:
    """The number of the mode travels as a last entry of the state."""

    method: Interacting
    modes: tuple[GaussianPlant, ...]

    def pose(self, arrays: dict[str, Array]) -> Problem:
        problem = self.method.pose(arrays)
        pairs = zip(self.modes, problem.parts, strict=True)
        return problem.with_parts([mode.with_loadings(part) for mode, part in pairs])

    def start(self, problem: Problem, chance: Chance) -> Vector:
        mode = _drawn(problem.fixed["parameters"]["initial"], chance, 0)
        states = [m.start(part, chance) for m, part in zip(self.modes, problem.parts, strict=True)]
        return jnp.append(of_mode(states, mode), mode.astype(problem.m0.dtype))

    def read(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        pairs = zip(self.modes, given.modes, strict=True)
        return of_mode([m.read(x[:-1], own, chance, step) for m, own in pairs], mode_in(x))

    def move(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        mode = _drawn(row(given.parameters["transitions"], mode_in(x)), chance, step + 1)
        pairs = zip(self.modes, given.modes, strict=True)
        states = [m.move(x[:-1], own, chance, step) for m, own in pairs]
        return jnp.append(of_mode(states, mode), mode.astype(x.dtype))


def mode_in(x: Array) -> Int[Array, "..."]:
    return x[..., -1].astype(jnp.int32)


def of_mode(trees: list, mode: Int[Array, ""]) -> Any:
    return jax.tree.map(lambda *arrays: row(jnp.stack(arrays), mode), *trees)


def _drawn(probabilities: Vector, chance: Chance, step: Array | int) -> Int[Array, ""]:
    edges = jnp.cumsum(probabilities)
    return jnp.sum(chance.choices(step, 1) * edges[-1] >= edges[:-1], dtype=jnp.int32)
