"""Divide a model's prior and noises among the sources of an error budget."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxkf.engine.stacks import Stack
from jaxkf.models import parts
from jaxkf.models.base import Model
from jaxkf.models.fields import values_of
from jaxkf.models.sensors import space_of
from jaxkf.simulation.pairs import Pairs
from jaxkf.support.inputs import AnyArray
from jaxkf.support.tracing import is_concrete

# The kind of a source, and what it is of.
Source = tuple[str, str]
# The covariances, each with the fields that its rows and its columns belong to.
_COVARIANCES = {"P0": ("P0", "P0"), "Q": ("Q", "Q"), "R": ("R", "R"), "S": ("Q", "R")}


def split(model: Model, pairs: Pairs, rank: int) -> tuple[tuple[str, ...], dict[str, Stack]]:
    """The names of the sources, and each one's covariances along an axis before `rank` batch axes.

    Sources that are correlated are one. If that cannot be seen, since the model is being traced,
    all keep their names, and the first of them gets the whole share.
    """
    stacks = {name: stack for name, stack in model._stacks().items() if name in _COVARIANCES}
    entries = _sources_of_entries(model, pairs, stacks)
    sources = list(dict.fromkeys(itertools.chain(*entries.values())))
    owners = {
        name: np.array([sources.index(each) for each in own]) for name, own in entries.items()
    }
    linked, is_used = _links(model, owners, len(sources))
    leaders = linked.argmax(axis=1)
    kept = np.arange(len(sources))
    members = kept[:, None].tolist()
    if isinstance(linked, np.ndarray):
        kept = np.unique(leaders[is_used]) if is_used.any() else kept[:1]
        members = [np.flatnonzero(linked[k]).tolist() for k in kept]

    def share(name: str, stack: Stack) -> Stack:
        rows, columns = (leaders[owners[k]][None] == kept[:, None] for k in _COVARIANCES[name])
        # Halves give the covariances between sources, which are zero, their derivatives.
        weights = 0.5 * rows[:, :, None] + 0.5 * columns[:, None]
        axes = 1 + rank + stack.core
        weights = jnp.expand_dims(jnp.asarray(weights, stack.value.dtype), range(1, axes - 2))
        value = jnp.expand_dims(stack.value, range(axes - stack.value.ndim))
        return Stack(weights * value, stack.core)

    names = tuple(_name([sources[k] for k in own]) for own in members)
    return names, {name: share(name, stack) for name, stack in stacks.items()}


def _sources_of_entries(
    model: Model, pairs: Pairs, stacks: dict[str, Stack]
) -> dict[str, list[Source]]:
    """For each row of `P0`, `Q` and `R`."""
    names = parts.error_names(model) or parts.numbered(model._errors)
    states = _by_entry(parts.parts_of(getattr(model, "manifold", None)) or parts.grouped(names))
    is_paired = np.isin(np.arange(model.state_size), [true for true, _ in pairs])
    marks = list(zip(model._space._observed(is_paired), states, strict=True))
    found = {
        name: [(kind if is_modelled else "unmodelled", of) for is_modelled, of in marks]
        for name, kind in (("P0", "prior"), ("Q", "process noise"))
    }
    noises, readings = (stacks[name].core_shape[-1] for name in "QR")
    if "f" in getattr(model, "nonadditive", ""):
        named = getattr(getattr(model, "_design", None), "noises", None)
        found["Q"] = [("process noise", of) for of in named or (f"w{k}" for k in range(noises))]
    sensors = getattr(model, "sensors", None)
    own = _by_entry(parts.parts_of(space_of(sensors))) if sensors else None
    found["R"] = [("sensor", of) for of in own or (f"y{k}" for k in range(readings))]
    return found


def _by_entry(groups: parts.Parts) -> list[str]:
    return [name for _, name in sorted((k, name) for name, own in groups for k in own)]


def _links(model: Model, owners: dict[str, np.ndarray], count: int) -> tuple[AnyArray, AnyArray]:
    """Which sources are correlated, directly or through others, and which are not zero."""
    blocks = [(name, getattr(model, name, None), 0) for name in _COVARIANCES]
    if sensors := getattr(model, "sensors", None):
        starts = (own[0] for _, own in parts.parts_of(space_of(sensors)))
        blocks += [("R", each.R, k) for each, k in zip(sensors.values(), starts, strict=True)]
    xp: Any = np if is_concrete([field for _, field, _ in blocks]) else jnp
    found = xp.zeros((count, count))
    for name, field, start in blocks:
        if field is not None:
            cov = xp.asarray(values_of(field))
            marks = (cov != 0).reshape(-1, *cov.shape[-2:]).any(axis=0)
            rows, columns = (
                np.eye(count)[owners[k][start : start + size]]
                for k, size in zip(_COVARIANCES[name], marks.shape, strict=True)
            )
            found = found + xp.matmul(rows.T, marks * 1.0) @ columns
    linked = found + found.T + np.eye(count) > 0
    for _ in range(count.bit_length()):
        linked = (linked * 1.0) @ (linked * 1.0) > 0
    return linked, xp.diagonal(found) > 0


def _name(sources: list[Source]) -> str:
    kinds = itertools.groupby(sources, lambda source: source[0])
    return "; ".join(f"{kind}: {' + '.join(of for _, of in own)}" for kind, own in kinds)
