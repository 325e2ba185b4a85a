"""The truth and the filter's model: which data each gets, and which of their states are scored."""

from typing import Any

import numpy as np

from jaxkf.models.base import Model
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.models.fields import values_of
from jaxkf.models.linear import StateSpace
from jaxkf.models.parts import error_names
from jaxkf.models.switching import has_clock
from jaxkf.models.systems.setting import Clock, Setting
from jaxkf.support.tracing import is_readable

Pairs = tuple[tuple[int, int], ...]


def shared_states(model: Model, assumed: Model, shared: Any) -> Pairs:
    """The number of each scored state in the truth and in the filter."""
    if model.obs_size != assumed.obs_size:
        raise ValueError(
            f"assumed has {assumed.obs_size} readings, but model has {model.obs_size}. A filter "
            "must expect what the truth gives."
        )
    sizes = model.state_size, assumed.state_size
    if shared is not None:
        return checked_pairs(shared, sizes)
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


def checked_pairs(shared: Any, sizes: tuple[int, int]) -> Pairs:
    pairs = np.asarray(shared)
    is_valid = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
    if not (
        is_valid
        and all(len(set(k) & set(range(n))) == len(k) for k, n in zip(pairs.T, sizes, strict=True))
    ):
        raise ValueError(
            f"shared must list pairs of state numbers, below {sizes[0]} in model and below "
            f"{sizes[1]} in assumed and none twice, as in [(0, 0), (3, 2)], but is {shared!r}."
        )
    return tuple((int(i), int(j)) for i, j in pairs)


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


def scored_names(model: Model, assumed: Model, pairs: Pairs) -> tuple[str, ...] | None:
    """The truth's names for the scored states, or else the filter's."""
    if not assumed._space._is_flat and (names := error_names(assumed)):
        return tuple(names[own] for _, own in pairs)
    for side, each in enumerate((model, assumed)):
        if each.state_names:
            return tuple(each.state_names[pair[side]] for pair in pairs)
    return None


def check_assumed(assumed: Any) -> None:
    if not isinstance(assumed, Model):
        raise TypeError(f"assumed must be a model, but is a {type(assumed).__name__}.")


def setting_for(own: Model, other: Model, both: Setting) -> Setting:
    """What suits only the other model is left to that."""
    takes, other_takes = (getattr(each, "input_size", True) for each in (own, other))
    return both.replace(
        u=both.u if takes or not other_takes else None,
        clock=both.clock if has_clock(own) or not has_clock(other) else Clock(),
    )


def discretized(model: Model, assumed: Model, clock: Clock) -> tuple[Model, Model, Clock]:
    """The truth, the filter's model, and the clock if one of them still needs it."""
    if not isinstance(model, ContinuousLinearGaussian):
        return model, assumed, clock
    # A controller is checked against the steps that the truth takes.
    sampled = discretize(model, dt=clock.dt, times=clock.times)
    if isinstance(assumed, ContinuousLinearGaussian):
        assumed = (
            sampled if assumed is model else discretize(assumed, dt=clock.dt, times=clock.times)
        )
    return sampled, assumed, clock if has_clock(assumed) else Clock()
