"""Which states of the truth and of the filter's model are the same, and are scored."""

from typing import Any

import numpy as np

from jaxkf.models.base import Model
from jaxkf.models.fields import values_of
from jaxkf.models.linear import StateSpace
from jaxkf.simulation.closed_loop import Pairs
from jaxkf.support.tracing import is_readable


def shared_states(model: Model, assumed: Model, shared: Any) -> Pairs:
    """The number of each scored state in the truth and in the filter."""
    if model.obs_size != assumed.obs_size:
        raise ValueError(
            f"assumed has {assumed.obs_size} readings, but model has {model.obs_size}. A filter "
            "must expect what the truth gives."
        )
    sizes = model.state_size, assumed.state_size
    if shared is not None:
        pairs = np.asarray(shared)
        is_valid = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
        if not (
            is_valid
            and all(
                len(set(k) & set(range(n))) == len(k) for k, n in zip(pairs.T, sizes, strict=True)
            )
        ):
            raise ValueError(
                f"shared must list pairs of state numbers, below {sizes[0]} in model and below "
                f"{sizes[1]} in assumed and none twice, as in [(0, 0), (3, 2)], but is {shared!r}."
            )
        return tuple((int(i), int(j)) for i, j in pairs)
    true = model.state_names or ()
    own = assumed.state_names or ()
    named = tuple((true.index(name), k) for k, name in enumerate(own) if name in true)
    first = tuple((k, k) for k in range(min(sizes)))
    if sizes[0] == sizes[1]:
        return first if set(named) <= set(first) else named
    if named or not ((true and own) or _read_otherwise(model, assumed, min(sizes))):
        return named or first
    raise ValueError(
        f"model has {sizes[0]} states and assumed has {sizes[1]}, and their names or their C say "
        "that the first of each are not the same. Pair them up with shared=[(state of model, state "
        "of assumed), ...], or give both state_names."
    )


def shared_errors(model: Model, assumed: Model, pairs: Pairs) -> Pairs:
    """The same for the entries of errors, which on a manifold are fewer than those of states."""
    space = assumed._space
    if space._is_flat:
        return pairs
    is_shared = np.isin(np.arange(space.size), [own for _, own in pairs])
    is_scored = space._observed(is_shared)
    starts = [set(each._space._attitudes().values()) for each in (model, assumed)]
    is_crossed = all(starts) and any((i in starts[0]) != (j in starts[1]) for i, j in pairs)
    if is_crossed or not np.array_equal(space._entries(is_scored), is_shared):
        raise ValueError(
            "Each attitude or pose of assumed must be paired as a whole with one of model, or not "
            "at all. Name the parts of both manifolds alike, or pass shared=."
        )
    return tuple((k, k) for k in np.flatnonzero(is_scored).tolist())


def _read_otherwise(model: Model, assumed: Model, count: int) -> bool:
    """Whether two linear models read different ones of their first states."""
    if not (isinstance(model, StateSpace) and isinstance(assumed, StateSpace)):
        return False
    matrices = [values_of(each.C) for each in (model, assumed)]
    if not all(map(is_readable, matrices)):
        return False
    true, own = (np.asarray(C).reshape(-1, C.shape[-1]).any(axis=0)[:count] for C in matrices)
    return not np.array_equal(true, own)


def scored_names(model: Model, assumed: Model | None, pairs: Pairs) -> tuple[str, ...] | None:
    """The truth's names for the scored states, or else the filter's."""
    filtered = model if assumed is None else assumed
    if not filtered._space._is_flat:
        names = filtered._space._error_names(filtered.state_names or filtered._space._names())
        return tuple(names[own] for _, own in pairs)
    for side, each in enumerate((model, assumed)):
        if each is not None and each.state_names:
            return tuple(each.state_names[pair[side]] for pair in pairs)
    return None
