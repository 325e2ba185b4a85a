"""Rank models by an information criterion, among those whose likelihoods can be compared.

A diffuse likelihood is the density of what is left of `y` once the part `X d`, which the diffuse
states could explain, has been taken out. Two such are densities of the same data only if their `X`
span the same space. Even then they differ by a constant, `log det X'X / 2`, for the units of `d`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxkf.estimation.posing import pose
from jaxkf.learning.fitting import fit
from jaxkf.learning.result import Fit
from jaxkf.learning.summary import Summary, table
from jaxkf.models.fields import PerStep
from jaxkf.models.linear import StateSpace
from jaxkf.models.switching import has_clock
from jaxkf.models.systems.setting import Clock
from jaxkf.support.reporting import Result, warn

Design = Float[np.ndarray, "*batch readings diffuse"]


class Comparison(Result):
    """The result of `compare`. The last axis runs over the candidates, in the order of `names`."""

    criterion: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    """The sets of names whose scores can be compared with each other."""
    scores: Float[np.ndarray, "*batch candidates"]
    """The AIC or BIC of each candidate. Lower is better."""
    ranks: Int[np.ndarray, "*batch candidates"]
    """The rank of each candidate within its group, starting from 1."""
    best: Int[np.ndarray, "*batch"]
    """The index of the best candidate of the first group, or -1 if none of them could be fitted."""
    fits: dict[str, Fit] = eqx.field(repr=False)
    """The `Fit` of each candidate, by name."""

    def summary(self) -> Summary:
        """A table for each group. For a batch it has the median score, and how often each wins."""
        scores, ranks = (a.reshape(-1, len(self.names)) for a in (self.scores, self.ranks))
        tables = []
        for group in self.groups:
            rows = [["", "median " * (len(scores) > 1) + self.criterion.upper(), "best for", ""]]
            for k in sorted(map(self.names.index, group), key=lambda k: ranks[:, k].mean()):
                fitted = np.isfinite(scores[:, k])
                unsure = np.sum(~np.asarray(self.fits[self.names[k]].converged))
                score = f"{np.median(scores[fitted, k]):.3f}" if fitted.any() else "-"
                wins = f"{np.sum(fitted & (ranks[:, k] == 1))} of {len(scores)}"
                rows.append([self.names[k], score, wins, f"{unsure} not converged" * bool(unsure)])
            tables.append("\n".join(table(rows)))
        return Summary("\n\nNot comparable with those above:\n".join(tables))


def compare(
    candidates: Mapping[str, Any] | Sequence[Any],
    y: Any,
    u: Any = None,
    *,
    criterion: str = "aic",
    **options: Any,
) -> Comparison:
    """Fit each of the `candidates` to each series of `y`, and rank them by "aic" or "bic".

    `candidates` is a dictionary or a list of linear models. `u` is passed to those that take
    inputs, and `times` or `dt` to those in continuous time. Other `options` are passed to `fit`.

    A diffuse likelihood ignores the part of `y` that the unknown initial states could explain. So
    scores are comparable only between models that ignore the same part, such as ARIMA models with
    the same differencing. Other models are ranked in separate groups, with a warning; `backtest`
    can compare any. A score is the `aic` or `bic` of the `Fit`, plus a constant if the model's
    diffuse states are scaled differently from those of the group's first model.
    """
    if criterion not in ("aic", "bic"):
        raise ValueError(f'criterion must be "aic" or "bic", but is {criterion!r}.')
    named = _named(candidates)
    inputs = {name: u if model.input_size else None for name, model in named.items()}
    clock = {name: options.pop(name) for name in ("times", "dt") if name in options}
    # If it suits no candidate, each refuses it.
    is_wanted = any(map(has_clock, named.values()))
    clocks = {
        name: clock if has_clock(model) or not is_wanted else {} for name, model in named.items()
    }
    fits = {}
    designs = {}
    for name, model in named.items():
        try:
            fits[name] = fit(model, y, inputs[name], pool=False, **options, **clocks[name])
        except ValueError as error:
            raise ValueError(f"For the candidate {name!r}: {error}") from None
    reach = 2 * max(model.state_size for model in named.values())
    is_steady = not any(map(_changes, named.values())) and clock.get("times") is None
    for name, found in fits.items():
        designs[name] = _design(
            found.model, y, inputs[name], Clock(**clocks[name]), reach if is_steady else None
        )

    groups = list[list[str]]()
    scores = {}
    for name, design in designs.items():
        for group in groups:
            if (shift := _shift(designs[group[0]], design)) is not None:
                group.append(name)
                break
        else:
            shift = np.zeros(())
            groups.append([name])
        scores[name] = np.asarray(getattr(fits[name], criterion)) - shift
    if len(groups) > 1:
        warn(
            "These models leave different parts of y to their diffuse states, so they are ranked "
            f"apart: {' | '.join(', '.join(group) for group in groups)}. best is of the first "
            "group. To compare them all use backtest."
        )
    return _ranked(criterion, scores, groups, fits)


def _named(candidates: Any) -> dict[str, StateSpace]:
    if not isinstance(candidates, Mapping | Sequence) or not candidates:
        raise ValueError("candidates must be a dict from names to models, or a list of models.")
    pairs = candidates.items() if isinstance(candidates, Mapping) else enumerate(candidates)
    named = {str(name): model for name, model in pairs}
    for name, model in named.items():
        if not isinstance(model, StateSpace):
            raise TypeError(
                f"compare takes linear models, but the candidate {name!r} is a "
                f"{type(model).__name__}. Use the aic of its fit."
            )
    return named


def _changes(model: StateSpace) -> bool:
    return bool(model.drifting) or any(isinstance(field, PerStep) for field in (model.A, model.C))


def _design(model: StateSpace, y: Any, u: Any, clock: Clock, steps: int | None) -> Design:
    """`X`, over so many steps. It is NaN for a member that could not be fitted."""
    stacks = pose(model, y, u, None, clock).system.stacks

    def at(name: str, t: int) -> np.ndarray:
        array = np.asarray(stacks[name].value, float)
        return array[..., min(t, array.shape[-3] - 1), :, :] if stacks[name].core == 3 else array

    X = np.eye(model.state_size)[:, np.array(model.diffuse)]
    rows = []
    for t in range(steps or stacks["y"].core_shape[0]):
        rows.append(at("C", t) @ X)
        X = at("A", t) @ X
    return np.concatenate(np.broadcast_arrays(*rows), axis=-2)


def _shift(first: Design, other: Design) -> np.ndarray | None:
    """`log det M'M`, if `other = first M` for a square `M`. It adds to the other's score."""
    if first.shape[-1] != other.shape[-1]:
        return None
    first, other = np.broadcast_arrays(first, other)
    fitted = np.isfinite(first + other).all(axis=(-2, -1), keepdims=True)
    first = np.where(fitted, first, 0)
    other = np.where(fitted, other, 0)
    if np.array_equal(first, other):
        return np.zeros(())
    M = np.linalg.pinv(first) @ other
    missed, size = (np.linalg.norm(each, axis=-2) for each in (first @ M - other, other))
    signs, logs = np.linalg.slogdet(np.where(fitted, M, np.eye(M.shape[-1])))
    return 2 * logs if np.all(missed <= 1e-5 * size) and np.all(signs != 0) else None


def _ranked(
    criterion: str, scores: dict[str, np.ndarray], groups: list[list[str]], fits: dict[str, Fit]
) -> Comparison:
    names = tuple(scores)
    stacked = np.stack(np.broadcast_arrays(*scores.values()), axis=-1)
    ranks = np.zeros(stacked.shape, int)
    best = []
    for group in groups:
        own = np.array([names.index(name) for name in group])
        order = np.argsort(stacked[..., own], axis=-1, kind="stable")  # NaN comes last
        ranks[..., own] = 1 + np.argsort(order, axis=-1)
        best.append(np.where(np.isnan(stacked[..., own]).all(axis=-1), -1, own[order[..., 0]]))
    return Comparison(criterion, names, tuple(map(tuple, groups)), stacked, ranks, best[0], fits)
