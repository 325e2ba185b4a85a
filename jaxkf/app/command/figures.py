"""The pictures that `--plot` draws. They are made without pyplot, so no display is needed."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxkf.app import plot
from jaxkf.app.command.estimates import Estimates, summarize
from jaxkf.app.command.job import Job
from jaxkf.app.plot import canvas
from jaxkf.estimation.verbs import filter, smooth
from jaxkf.learning.diagnostics import diagnose

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_BOOKKEEPING = (
    "season_lag",
    "season_sin",
    "arma_ahead",
    "arima_ahead",
    "cycle_sin",
    "var_lag",
    "unused",
)


def of_fit(job: Job, fit: Any) -> "Figure":
    """The smoothed readings, and below them the checks of the first column."""
    model, record = job.discrete, job.record
    member = int(np.argmax(np.isfinite(fit.log_likelihood)))
    heights = [_panel_count(job, False), 2.1]
    figure = _figure(2.3 * sum(heights))
    upper, lower = np.ravel(figure.subfigures(2, 1, False, height_ratios=heights))
    _draw_estimates(upper, job, smooth(model, *job.data), "smoothed", states=False)
    chosen = None if record.layout.by is None else member
    found, axes = diagnose(filter(model, *job.data)), lower.subplots(2, 2)
    plot.innovations(found, times=_times(job, member), member=chosen, ax=axes[0, 0])
    plot.autocorrelation(found, member=chosen, ax=axes[0, 1])
    plot.qq(found, member=chosen, ax=axes[1, 0])
    plot.history(fit, ax=axes[1, 1])
    lower.suptitle(canvas.literal(f"Checks on {_name(job, member, 0)}"), fontsize="medium")
    return figure


def of_estimates(job: Job, result: Any, label: str) -> "Figure":
    figure = _figure(1 + 2.1 * _panel_count(job, True))
    _draw_estimates(figure, job, result, label, states=True)
    return figure


def of_forecast(job: Job, found: Estimates, rows: np.ndarray) -> "Figure":
    panels = _reading_panels(job)
    figure = _figure(1 + 2.3 * len(panels))
    for ax, (member, k) in zip(_column(figure, len(panels)), panels, strict=True):
        # A long past would squeeze the forecast into the margin.
        ahead = np.flatnonzero(rows[member])
        past = slice(max(ahead[0] - max(10 * len(ahead), 100), 0), ahead[0])
        t, xlabel = canvas.time_axis(None, _times(job, member), rows.shape[1])
        canvas.dots(ax, t[past], job.record.y[member, past, k], "readings")
        mean, deviation = found.readings[member, :, k], found.reading_deviations[member, :, k]
        canvas.band(ax, t[ahead], mean[ahead], deviation[ahead], 0.95, "forecast")
        canvas.finish(ax, xlabel, _name(job, member, k))
    _say_what_is_shown(figure, job, panels)
    return figure


def of_study(study: Any) -> "Figure":
    members = list(np.ndindex(study.ok.shape))
    shown = members[:_MOST_PANELS]
    figure = _figure(1 + 2.3 * len(shown))
    for member, row in zip(shown, figure.subplots(len(shown), 2, squeeze=False), strict=True):
        for draw, ax in zip((plot.nees, plot.nis), row, strict=True):
            draw(study, member=member or None, ax=ax)
            ax.set_ylabel(ax.get_ylabel() + f" of model {list(member)}" * bool(member))
    if len(shown) < len(members):
        figure.suptitle(f"The first {len(shown)} of {len(members)} models", fontsize="medium")
    return figure


def _figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(11, height), layout="constrained")


def _column(figure: Any, count: int) -> list["Axes"]:
    return list(figure.subplots(count, squeeze=False)[:, 0])


def _reading_panels(job: Job) -> list[tuple[int, int]]:
    count, _, width = job.record.y.shape
    return [divmod(k, width) for k in range(min(count * width, _MOST_PANELS))]


def _state_panels(job: Job) -> list[int]:
    """For a single series, the states that the panels of the readings do not show already."""
    if len(job.record.y) > 1:
        return []
    C = np.asarray(job.model._stored()["C"].value).reshape(-1, job.model.state_size)
    shown = ((C == 1) & (np.count_nonzero(C, axis=1) == 1)[:, None]).any(axis=0)
    shown &= job.model.D is None and job.model.obs_offset is None
    names = job.state_names
    hidden = [k for k in np.flatnonzero(~shown).tolist() if not names[k].startswith(_BOOKKEEPING)]
    return hidden[: _MOST_PANELS - len(_reading_panels(job))]


def _panel_count(job: Job, states: bool) -> float:
    count = len(_reading_panels(job)) + (len(_state_panels(job)) if states else 0)
    return max(count, 1.3)


def _draw_estimates(figure: Any, job: Job, result: Any, label: str, states: bool) -> None:
    found, panels = summarize(job, result), _reading_panels(job)
    hidden = _state_panels(job) if states else []
    _say_what_is_shown(figure, job, panels)
    if _is_track(job):
        figure, beside = figure.subfigures(1, 2, width_ratios=[1.1, 1])
        named = job.model.replace(state_names=job.state_names)
        plot.track(result, job.record.y[0], model=named, ax=beside.subplots())
    axes = _column(figure, len(panels) + len(hidden))
    for ax, (member, k) in zip(axes, panels, strict=False):
        mean, deviation = found.readings[member, :, k], found.reading_deviations[member, :, k]
        _panel(ax, job, member, (mean, deviation), label, _name(job, member, k), k)
    for ax, k in zip(axes[len(panels) :], hidden, strict=True):
        estimate = found.states[0, :, k], found.state_deviations[0, :, k]
        _panel(ax, job, 0, estimate, label, job.state_names[k], None)


def _panel(
    ax: "Axes", job: Job, member: int, estimate: tuple, label: str, name: str, column: int | None
) -> None:
    own = slice(job.record.lengths[member])
    t, xlabel = canvas.time_axis(None, _times(job, member), job.record.y.shape[1])
    if column is not None:
        canvas.dots(ax, t[own], job.record.y[member, own, column], "readings")
    canvas.band(ax, t[own], estimate[0][own], estimate[1][own], 0.95, label)
    canvas.finish(ax, xlabel, name)


def _is_track(job: Job) -> bool:
    names = job.state_names[:2]
    positions = len(names) == 2 and all(name.startswith("position") for name in names)
    return positions and job.record.layout.by is None


def _times(job: Job, member: int) -> pd.Index:
    name = (job.record.layout.time or "time") + " (UTC)" * job.record.utc
    return pd.Index(job.record.stamps[member], name=name)


def _name(job: Job, member: int, column: int) -> str:
    layout = job.record.layout
    name = (layout.columns or ())[column]
    return name if layout.series is None else f"{name} of {layout.series[member]}"


def _say_what_is_shown(figure: Any, job: Job, panels: list[tuple[int, int]]) -> None:
    if len(panels) < (total := job.record.y[:, 0].size):
        figure.suptitle(f"The first {len(panels)} of {total:,} curves", fontsize="medium")
