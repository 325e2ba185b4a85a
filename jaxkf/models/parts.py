"""The names of the entries of a model's error, and of the groups that they form."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkf.manifolds import Manifold, Product
from jaxkf.models.base import Model

# Each name, with the entries of the error that it stands for.
Parts = tuple[tuple[str, tuple[int, ...]], ...]
_AXIS = re.compile(r"(.+?)(?:_error)?_(?:\d+|[xyz])")


def error_names(model: Model) -> tuple[str, ...] | None:
    """Off a curved manifold they are the `state_names`."""
    space = model._space
    if space._is_flat:
        return model.state_names
    return space._error_names(model.state_names or space._names())


def parts_of(manifold: Manifold | None, of_points: bool = False) -> Parts:
    """Only a `Product` has parts. With `of_points` their entries are those of a state."""
    if not isinstance(manifold, Product):
        return ()
    places = (entries if of_points else errors for _, entries, errors in manifold._places())
    pairs = zip(manifold.parts, places, strict=True)
    return tuple((name, tuple(range(own.start, own.stop))) for name, own in pairs)


def among(parts: Parts, entries: Sequence[int]) -> Parts:
    """The parts within a choice of entries, numbered as in that choice."""
    found = ((name, tuple(entries.index(k) for k in own if k in entries)) for name, own in parts)
    return tuple((name, own) for name, own in found if own)


def grouped(names: Sequence[str]) -> Parts:
    """Names that differ only in their axis, as `position_0` and `position_1` do, are one group."""
    groups = dict[str, tuple[int, ...]]()
    for k, name in enumerate(names):
        stem = match[1] if (match := _AXIS.fullmatch(name)) and match[1] not in names else name
        groups[stem] = (*groups.get(stem, ()), k)
    return tuple(groups.items())


def numbered(size: int) -> tuple[str, ...]:
    return tuple(f"x{k}" for k in range(size))


def chosen(what: str, choice: Any, names: Sequence[str], parts: Parts = ()) -> tuple[int, ...]:
    """The entries that a number, a name, the name of a group or a list of those stands for."""
    known = dict(parts or grouped(names)) | {name: (k,) for k, name in enumerate(names)}
    found: list[int] = []
    for each in np.atleast_1d(np.array(choice, object)).tolist() or [None]:
        if isinstance(each, str) and each in known:
            found += known[each]
        elif np.dtype(type(each)).kind in "iu" and -len(names) <= each < len(names):
            found.append(int(each) % len(names))
        else:
            raise ValueError(
                f"{what} must be a number below {len(names)} or one of {', '.join(known)}, or a "
                f"list of those, but is {choice!r}."
            )
    return tuple(dict.fromkeys(found))
