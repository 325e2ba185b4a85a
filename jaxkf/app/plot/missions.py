"""Pictures of a mission's errors: the runs, the sources, and the effect of a parameter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.app import labels
from jaxkf.app.plot import canvas
from jaxkf.app.plot.canvas import Member
from jaxkf.models import parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

States = int | str | Sequence[int | str]
_MOST_RUNS = 200
_MOST_SOURCES = 9


def errors(
    study: Any,
    *,
    state: int | str = 0,
    times: Any = None,
    sigmas: float = 3,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The error of one state in each run, inside so many of the filter's standard deviations.

    The study needs `paths=`, of which the first 200 are drawn. The filter's variance is its mean
    over the runs. `state` is a name, or counts the scored states.
    """
    covs = canvas.field(study, "filter_covs", 3, member, "monte_carlo or assess")
    if getattr(study, "paths", None) is None:
        raise ValueError("The study has kept no runs to draw. Make it with paths=50.")
    own, name = _chosen(study, state, covs.shape[-1])
    if len(own) > 1:
        names = ", ".join(study._names[k] for k in own)
        raise ValueError(f"state must be a single one, but {state!r} stands for {names}.")
    runs = _of_member(study.paths.errors[:_MOST_RUNS, ..., own[0]], 1, member)
    reach, rmse = labels.deviations(covs), canvas.picked(study.rmse, 2, member)
    reach, rmse = (sigmas * np.where(np.isfinite(a), a, np.nan)[:, own[0]] for a in (reach, rmse))
    t, xlabel = canvas.time_axis(None, times, len(covs))
    ax = canvas.axes(ax)
    alpha = float(np.clip(8 / len(runs), 0.15, 1))
    lines = ax.plot(t, runs.T, color="C0", alpha=alpha, linewidth=0.7, rasterized=True)
    outside = np.sum(np.abs(runs) > reach[None]) / max(1, np.sum(~np.isnan(runs + reach[None])))
    lines[0].set_label(f"{len(runs)} run{'s' * (len(runs) > 1)}, {outside:.1%} outside")
    ax.plot(t, np.c_[reach, -reach], color="k", linewidth=1.2)[0].set_label(
        f"filter's {sigmas:g} sigma"
    )
    if study.runs >= 10:
        style: dict[str, Any] = dict(color="C3", linestyle="--", linewidth=1)
        ax.plot(t, np.c_[rmse, -rmse], **style)[0].set_label(f"{sigmas:g} RMSE")
    return canvas.finish(ax, xlabel, f"error of {name}")


def budget(
    analysis: Any,
    *,
    state: States = 0,
    times: Any = None,
    shares: bool = False,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The variance of an error from `covariance_analysis`, as a stacked area for each source.

    Several states, or the name of a part, give the sum of their variances. With `shares` the areas
    fill 100%, which suits a variance that changes by orders of magnitude.
    """
    total = canvas.field(analysis, "error_covs", 3, member, "covariance_analysis")
    if not hasattr(analysis, "budget"):
        raise TypeError("This plot needs the result of covariance_analysis, not of a study.")
    own, name = _chosen(analysis, state, total.shape[-1])

    def variance(covs: Any) -> np.ndarray:
        return np.sum(labels.deviations(canvas.picked(covs, 3, member))[:, own] ** 2, axis=1)

    areas = {source: variance(covs) for source, covs in analysis.budget.items()}
    areas["bias squared"] = np.sum(canvas.picked(analysis.bias, 2, member)[:, own] ** 2, axis=1)
    whole = np.sum(list(areas.values()), axis=0)
    unit = np.where(whole > 0, whole, np.nan) / 100 if shares else np.ones_like(whole)
    areas = _largest({source: area / unit for source, area in areas.items()})
    t, xlabel = canvas.time_axis(None, times, len(whole))
    ax = canvas.axes(ax)
    colors = [f"C{k + (k >= 7)}" if of != "others" else "0.7" for k, of in enumerate(areas)]
    names = list(map(canvas.literal, areas))
    ax.stackplot(t, *areas.values(), labels=names, colors=colors, alpha=0.85, rasterized=True)
    if not shares:
        claimed = variance(analysis.filter_covs)
        ax.plot(t, np.where(np.isfinite(claimed), claimed, np.nan), "k--", label="filter's claim")
    ax.margins(x=0, y=0.05 * (not shares))
    canvas.finish(ax, xlabel, f"{'% of the variance' if shares else 'variance'} of {name}")
    style: dict[str, Any] = dict(frameon=False, fontsize="small", reverse=True)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **style)
    return ax


def sensitivity(
    study: Any,
    parameter: str,
    *,
    entry: int | tuple[int, ...] | None = None,
    state: States = 0,
    last: bool = False,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each run's RMSE against a parameter that it drew, from a study with `scores=True`.

    `entry` picks one number of a parameter that is an array. With `last`, the error is that of the
    last step, with its sign. Several states give the length of their error.
    """
    size = canvas.field(study, "rmse", 2, member, "monte_carlo").shape[-1]
    if getattr(study, "scores", None) is None:
        raise ValueError("The study has kept no single runs. Make it with scores=True.")
    drawn = study.scores.parameters or {}
    if parameter not in drawn:
        known = f"one of {', '.join(drawn)}" if drawn else "in a dict that draw(key) returns"
        raise ValueError(f"parameter must be {known}, but is {parameter!r}.")
    values = _of_member(drawn[parameter], drawn[parameter].ndim - 1 - study.ok.ndim, member)
    shape = values.shape[1:]
    index = () if entry is None else tuple(np.atleast_1d(entry).tolist())
    is_inside = all(-n <= k < n for k, n in zip(index, shape, strict=False))
    if len(index) > len(shape) or not is_inside or np.prod(shape[len(index) :]) != 1:
        raise ValueError(f"{parameter} has shape {shape}, so entry must pick one of its numbers.")
    x = values[:, *index].ravel()
    own, name = _chosen(study, state, size)
    y = _of_member(study.scores.last_errors if last else study.scores.rmse, 1, member)[:, own]
    y = y[:, 0] if len(own) == 1 else np.linalg.norm(y, axis=1)
    diverged = _of_member(study.scores.diverged, 0, member)
    ax = canvas.axes(ax)
    canvas.dots(ax, x[~diverged], y[~diverged], f"{np.sum(~diverged):,} runs", "C0")
    if diverged.any():
        canvas.dots(ax, x[diverged], y[diverged], f"{diverged.sum():,} diverged", "C3")
    xlabel = parameter + (str(list(index)) if index else "")
    return canvas.finish(ax, xlabel, f"{'last error' if last else 'RMSE'} of {name}")


def _chosen(result: Any, state: States, size: int) -> tuple[list[int], str]:
    """The entries, and words for them."""
    names = result.state_names or parts.numbered(size)
    own = list(parts.chosen("state", state, names, result._parts))
    return own, state if isinstance(state, str) else ", ".join(names[k] for k in own)


def _of_member(array: Any, core: int, member: Member) -> np.ndarray:
    """From an array whose first axis counts the runs, and whose last `core` are no batch axes."""
    array = np.asarray(array)
    return canvas.picked(np.moveaxis(array, 0, array.ndim - core - 1), core + 1, member)


def _largest(areas: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those that are too small to see, or too many to tell apart, are drawn as one."""
    scale = np.nanmax(np.sum(list(areas.values()), axis=0), initial=0)
    ranked = sorted(areas, key=lambda source: -np.nansum(areas[source]))
    seen = [k for k in ranked if np.nanmax(areas[k], initial=0) >= 0.01 * scale][:_MOST_SOURCES]
    others = np.sum([0 * areas[ranked[0]], *(areas[k] for k in ranked if k not in seen)], axis=0)
    is_seen = np.nanmax(others, initial=0) > 1e-3 * scale
    return {source: areas[source] for source in seen} | ({"others": others} if is_seen else {})
