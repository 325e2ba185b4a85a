"""The system of a model that jumps between modes.

A mode with fewer states than others, as when flight is straight or turns at an unknown rate, has
the first states of the largest. While it is in force the others act on nothing, and are drawn anew
at each step from their prior in the largest mode. So a turn begins at an unknown rate, not at a
rate of zero (Granstrom, Willett and Bar-Shalom, 2015).
"""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Flag, Matrix, Vector, row
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems.base import System, Verb
from jaxkf.models.systems.draws import Draws
from jaxkf.models.systems.gaussian import GaussianSystem


class SwitchingSystem(System):
    """In a drawn state, the number of the mode travels as a last entry."""

    modes: tuple[GaussianSystem, ...]
    """Without the data, which they have in common."""
    transitions: Matrix
    initial: Vector

    @property
    def parts(self) -> tuple[GaussianSystem, ...]:
        data = {name: getattr(self, name) for name in ("y", "observed", "u", "t", "plan")}
        return tuple(mode.replace(**data) for mode in self.modes)

    @property
    def stacks(self) -> dict[str, Stack]:
        each = enumerate(mode.stacks for mode in self.modes)
        own = {f"{name} of mode {j}": stack for j, found in each for name, stack in found.items()}
        return super().stacks | own

    def reading_uses_input(self) -> bool:
        return any(mode.reading_uses_input() for mode in self.modes)

    def for_one_step(self, verb: Verb, t: Int[Array, ""] | int) -> Self:
        # A prediction reads the priors too, for the states that a smaller mode lacks.
        modes = (mode.for_one_step(verb, t).replace(m0=mode.m0, P0=mode.P0) for mode in self.modes)
        return self.replace(modes=tuple(modes))

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        modes = [mode.prepared(steps) for mode in self.modes]
        largest = max(modes, key=lambda mode: len(mode.m0))
        modes = [
            mode if len(mode.m0) == len(largest.m0) else mode.widened(largest.m0, largest.P0)
            for mode in modes
        ]
        return (
            super()
            .prepared(steps, gaps)
            .replace(
                modes=tuple(modes),
                transitions=_normalized(self.transitions),
                initial=_normalized(self.initial),
            )
        )

    def is_valid(self) -> Flag:
        return functools.reduce(jnp.logical_and, (mode.is_valid() for mode in self.modes))

    def with_loadings(self, in_order: bool = False) -> Self:
        return self.replace(modes=tuple(mode.with_loadings(in_order) for mode in self.modes))

    def draw_first(self, draws: Draws) -> Sum:
        mode = _drawn(self.initial, draws.replace(step=0))
        return _with_mode(self._draw(mode, lambda part: part.draw_first(draws)), mode)

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        state = Sum(x.value[:-1], None)
        return Sum(self._draw(mode_in(x.value), lambda part: part.draw_reading(state, draws)), None)

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        state = Sum(x.value[:-1], None)
        mode = _drawn(row(self.transitions, mode_in(x.value)), draws.replace(step=draws.step + 1))
        return _with_mode(self._draw(mode, lambda part: part.draw_next(state, draws)), mode)

    def _draw(self, mode: Int[Array, ""], draw: Callable[[GaussianSystem], Sum]) -> Vector:
        return of_mode([draw(part).value for part in self.parts], mode)


def mode_in(x: Array) -> Int[Array, "..."]:
    return x[..., -1].astype(jnp.int32)


def of_mode(trees: list[PyTree], mode: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda *arrays: row(jnp.stack(arrays), mode), *trees)


def _with_mode(x: Vector, mode: Int[Array, ""]) -> Sum:
    return Sum(jnp.append(x, mode.astype(x.dtype)), None)


def _drawn(probabilities: Vector, draws: Draws) -> Int[Array, ""]:
    edges = jnp.cumsum(probabilities)
    return jnp.sum(draws.choices(1) * edges[-1] >= edges[:-1], dtype=jnp.int32)


def _normalized(rows: Array) -> Array:
    """Probabilities that were traced could not be checked. Wrong ones give NaN."""
    total = jnp.sum(rows, axis=-1, keepdims=True)
    return jnp.where((rows >= 0) & (jnp.abs(total - 1) < 1e-3), rows / total, jnp.nan)
