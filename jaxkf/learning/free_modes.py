"""What a fit of a `Switching` model learns: its transitions, and what each mode sets free."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.free_fields import FreeFields, free_fields
from jaxkf.learning.free_parameters import FreeParameters, free_parameters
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
# How far from each other the coordinates of modes start that have no values of their own.
_APART = 0.5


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
        shares = iter(jnp.sin(_UNIT * point) ** 2)
        rows = []
        for *others, last in map(np.flatnonzero, self.mask):
            entries = [jnp.zeros((), point.dtype)] * len(self.mask)
            left = jnp.ones((), point.dtype)
            for k, share in zip(others, shares, strict=False):
                entries[k] = left * share
                left = left * (1 - share)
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
    modes: dict[int, FreeFields | FreeParameters]
    """By number, those that have anything to learn."""
    mask: Mask | None = eqx.field(static=True)
    """The free transitions, if any."""
    frees_zeros: bool = eqx.field(static=True)

    def __call__(self, values: dict[str, PyTree]) -> Switching:
        models = list(self.model.models)
        for j, mode in self.modes.items():
            mark = f"[{j}]"
            models[j] = mode(
                {k.removesuffix(mark): v for k, v in values.items() if k.endswith(mark)}
            )
        transitions = values.get(_NAME, self.model.transitions)
        return unchecked(Switching, self.model, models=tuple(models), transitions=transitions)

    def batched(self) -> list[str]:
        own = [_NAME] if self.mask and self.model.transitions.ndim > 2 else []
        return own + [name for mode in self.modes.values() for name in mode.batched()]

    def parameterize(
        self, readings: Readings, data: Data, batch: tuple[int, ...]
    ) -> tuple[Space, list]:
        """The model's values are the one start: a guess from the data would make modes alike."""
        found = {}
        for j, mode in self.modes.items():
            space, (start, *_) = mode.parameterize(readings, data, batch)
            if getattr(mode, "unset", ()):  # it has no values, and equal guesses would stay equal
                start += _APART * (j - (len(self.model.models) - 1) / 2)
            found[j] = space, start
        transitions = by_member(self.model.transitions, batch, 2)[:, 0].astype(data.y.dtype)
        return over_first_axis(self._member, transitions, found)

    def _member(
        self, transitions: Array, modes: dict[int, tuple[Space, Point]]
    ) -> tuple[Space, list]:
        allowed = ((transitions > 0) | self.frees_zeros).astype(transitions.dtype)
        parts: dict[str, Parameterization] = (
            {_NAME: Transitions(self.mask, allowed)} if self.mask else {}
        )
        points = [part.locate(transitions) for part in parts.values()]
        for j, (space, point) in modes.items():
            parts |= {
                f"{k}[{j}]": p for k, p in zip(space.names, space.parameterizations, strict=True)
            }
            points.append(point)
        return Space(parts), [jnp.concatenate(points)]


def free_modes(model: Switching, learn: Any) -> FreeModes:
    """By default the transitions, and the free parameters of the modes that lack values.

    Transitions that are zero stay so, unless a mask frees them.
    """
    if learn is None:
        lacking = ((j, m) for j, m in enumerate(model.models) if _named(m) and m._structure.unset)  # type: ignore[union-attr]
        learn = [_NAME, *(f"{name}[{j}]" for j, mode in lacking for name in mode.free)]  # type: ignore[union-attr]
    if isinstance(learn, str | list | tuple | set):
        learn = dict.fromkeys([learn] if isinstance(learn, str) else learn, "full")
    if not isinstance(learn, Mapping) or not learn:
        raise ValueError(
            f'learn must name "transitions", or fields or parameters of the modes, not {learn!r}.'
        )
    modes = {}
    models = list(model.models)
    for j, own in enumerate(_by_mode(model, learn)):
        names = own.keys() & _named(models[j])
        if names and own.keys() - names:
            raise ValueError(
                f"learn names both {min(names)!r}, a parameter of mode {j}, and "
                f"{min(own.keys() - names)!r}. Learn either its parameters or its fields."
            )
        if names:
            modes[j] = free_parameters(models[j], names)  # type: ignore[arg-type]
            models[j] = modes[j].model
        elif own:
            modes[j] = free_fields(models[j].replace() if _named(models[j]) else models[j], own)  # type: ignore[assignment]
    mask = _mask(model, learn[_NAME]) if _NAME in learn else None
    runnable = unchecked(Switching, model, models=tuple(models))
    return FreeModes(runnable, modes, mask, not isinstance(learn.get(_NAME), str))  # type: ignore[arg-type]


def _by_mode(model: Switching, learn: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A field is for every mode, a parameter for those that have it, and "Q[1]" for one."""
    found: list[dict[str, Any]] = [{} for _ in model.models]
    for key, structure in learn.items():
        name, _, number = str(key).removesuffix("]").partition("[")
        if number and not (number.isdigit() and int(number) < len(found)):
            raise ValueError(f"learn names {key!r}, but the modes are 0 to {len(found) - 1}.")
        owners = [j for j, mode in enumerate(model.models) if name in _named(mode)]
        for j in [int(number)] if number else owners or range(len(found)):
            if key != _NAME:
                found[j][name] = structure
    return found


def _named(mode: object) -> set[str]:
    """Its parameters, if it comes from `kf.models`."""
    return set(mode.parameters) if isinstance(mode, Structured) else set()


def _mask(model: Switching, structure: Any) -> Mask:
    count = len(model.models)
    given = model.transitions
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
