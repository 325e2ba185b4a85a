"""What a fit of a `Switching` model learns: its transitions, and fields of each mode."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.free_fields import FreeFields, free_fields
from jaxkf.learning.kinds import Data
from jaxkf.learning.objective import by_member
from jaxkf.learning.parameterizations import Mask, Parameterization, Point, Space, as_mask
from jaxkf.linalg.matrices import safe_sqrt
from jaxkf.models.components import Structured
from jaxkf.models.members import unchecked
from jaxkf.models.readings import Readings
from jaxkf.models.switching import Switching
from jaxkf.support.tracing import is_concrete

_NAME = "transitions"
# A coordinate is an angle in these units, which makes a step of one a modest change.
_UNIT = 0.125


class Transitions(Parameterization):
    """Rows of probabilities, which are zero outside the mask.

    Each free entry of a row but the last takes the share `sin(angle)^2` of what is left. So a
    probability of zero or one is an ordinary point, at which an optimizer can arrive.
    """

    mask: Mask = eqx.field(static=True)
    allowed: Array
    """Zero for further entries, which under `jit` the mask could not know to be impossible."""

    @property
    def size(self) -> int:
        return int(np.sum(self.mask)) - len(self.mask)

    def value(self, point: Point) -> Array:
        shares, rows = iter(jnp.sin(_UNIT * point) ** 2), []
        for *others, last in map(np.flatnonzero, self.mask):
            entries, left = [jnp.zeros((), point.dtype)] * len(self.mask), jnp.ones((), point.dtype)
            for k, share in zip(others, shares, strict=False):
                entries[k], left = left * share, left * (1 - share)
            entries[last] = left
            rows.append(jnp.stack(entries))
        matrix = jnp.stack(rows) * self.allowed
        return matrix / jnp.sum(matrix, axis=1, keepdims=True)

    def locate(self, value: Array) -> Point:
        angles = [
            jnp.arctan2(safe_sqrt(row[k]), safe_sqrt(jnp.sum(row[k + 1 :])))
            for row, free in zip(value, self.mask, strict=True)
            for k in np.flatnonzero(free)[:-1]
        ]
        return jnp.clip(jnp.stack(angles), 0.05, math.pi / 2 - 0.05) / _UNIT

    def free(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.array(self.mask)


class FreeModes(eqx.Module):
    """A switching model with some of it set free. `Q` of the first mode is named "Q[0]"."""

    model: Switching
    modes: tuple[FreeFields, ...]
    mask: Mask | None = eqx.field(static=True)
    """The free transitions, if any."""
    frees_zeros: bool = eqx.field(static=True)

    def __call__(self, values: dict[str, PyTree]) -> Switching:
        models = [
            mode({name: values[f"{name}[{j}]"] for name, _ in mode.learn})
            for j, mode in enumerate(self.modes)
        ]
        transitions = values.get(_NAME, self.model.transitions)
        return unchecked(
            Switching,
            self.model,
            models=tuple(models) or self.model.models,
            transitions=transitions,
        )

    def batched(self) -> list[str]:
        own = [_NAME] if self.mask and self.model.transitions.ndim > 2 else []
        return own + [name for mode in self.modes for name in mode.batched()]

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        """The model's values are the one start: a guess from the data would make modes alike."""
        found = [mode.parameterize(readings, data, batch) for mode in self.modes]
        transitions = by_member(self.model.transitions, batch, 2)[:, 0].astype(data.y.dtype)
        return over_first_axis(self._member, transitions, [(s, starts[0]) for s, starts in found])

    def _member(self, transitions: Array, modes: list[tuple[Space, Point]]) -> tuple[Space, list]:
        allowed = ((transitions > 0) | self.frees_zeros).astype(transitions.dtype)
        parts: dict[str, Parameterization] = (
            {_NAME: Transitions(self.mask, allowed)} if self.mask else {}
        )
        points = [part.locate(transitions) for part in parts.values()]
        for j, (space, point) in enumerate(modes):
            parts |= {
                f"{k}[{j}]": p for k, p in zip(space.names, space.parameterizations, strict=True)
            }
            points.append(point)
        return Space(parts), [jnp.concatenate(points)]


def free_modes(model: Switching, learn: Any) -> FreeModes:
    """By default the transitions. Those that are zero stay so, unless a mask frees them."""
    learn = _NAME if learn is None else learn
    if isinstance(learn, str | list | tuple | set):
        learn = dict.fromkeys([learn] if isinstance(learn, str) else learn, "full")
    if not isinstance(learn, Mapping) or not learn:
        raise ValueError(f'learn must name "transitions" or fields of the modes, but is {learn!r}.')
    fields = {name: structure for name, structure in learn.items() if name != _NAME}
    plain = [each.replace() if isinstance(each, Structured) else each for each in model.models]
    modes = tuple(free_fields(each, fields) for each in plain) if fields else ()
    mask = _mask(model, learn[_NAME]) if _NAME in learn else None
    return FreeModes(model, modes, mask, not isinstance(learn.get(_NAME), str))


def _mask(model: Switching, structure: Any) -> Mask:
    count, given = len(model.models), model.transitions
    mask = np.ones((count, count), bool)
    if not isinstance(structure, str):
        mask = np.asarray(structure).astype(bool)
    elif structure == "full" and is_concrete(given):
        mask = np.asarray(given).reshape(-1, count, count).any(axis=0)
    is_word = isinstance(structure, str) and structure != "full"
    if is_word or mask.shape != (count, count) or not mask.any(axis=1).all():
        raise ValueError(
            f'learn["transitions"] must be "full", or a mask of shape {(count, count)} that allows '
            f"a move out of each mode, but is {structure!r}."
        )
    if mask.sum() == count:
        raise ValueError(
            "Transitions that are zero stay zero, which leaves none to learn. Start from others, "
            "such as transitions=0.9."
        )
    return as_mask(mask)
