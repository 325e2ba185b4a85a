"""The pictures that `--plot` draws. They are made without pyplot, so no display is needed."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxkf.app import plot
from jaxkf.app.command.estimates import LEVEL, Estimates, summarize
from jaxkf.app.command.job import Job
from jaxkf.app.command.residuals import are_outliers
from jaxkf.app.plot import canvas
from jaxkf.estimation.components import components
from jaxkf.estimation.verbs import smooth
from jaxkf.learning.diagnostics import Diagnostics
from jaxkf.models.components import Structured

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


def of_fit(job: Job, fit: Any, checks: Diagnostics | None) -> "Figure":
    """The smoothed readings, and below them the components and the checks of the worst column."""
    job.check_memory()
    member = int(np.argmax(np.isfinite(fit.log_likelihood)))
    chosen = None if job.record.layout.by is None else member
    parts, name = _components(job, chosen), _name(job, member, 0)
    heights = [_panel_count(job, False), *[0.15 + 0.7 * len(parts)] * bool(parts)]
    heights += [2.1] * (checks is not None)
    figure = _figure(2.3 * sum(heights))
    upper, *lower = np.ravel(figure.subfigures(len(heights), 1, False, height_ratios=heights))
    _draw_estimates(upper, job, job.run(smooth), "smoothed", states=False)
    name = f"the logarithm of {name}" if job.record.layout.log else name
    if parts:
        t, xlabel = canvas.time_axis(None, _times(job, member), job.record.y.shape[1])
        own = slice(job.record.lengths[member])
        for ax, (part, curves) in zip(_column(lower[0], len(parts)), parts.items(), strict=True):
            mean, deviation = (curve[own] for curve in curves)
            spread = deviation if deviation.any() else None
            canvas.band(ax, t[own], mean, spread, LEVEL, "smoothed", "the component")
            canvas.finish(ax, "", part)
        ax.set_xlabel(canvas.literal(xlabel))
        lower[0].suptitle(canvas.literal(f"Components of {name}"), fontsize="medium")
    if checks is not None:
        *series, k = checks.worst
        member = int(series[0]) if series else 0
        options: dict[str, Any] = {"reading": k, "member": member if series else None}
        axes = lower[-1].subplots(2, 2)
        plot.innovations(checks, times=_times(job, member), ax=axes[0, 0], **options)
        plot.autocorrelation(checks, ax=axes[0, 1], **options)
        plot.qq(checks, ax=axes[1, 0], **options)
        plot.history(fit, ax=axes[1, 1])
        name = "the logarithm of " * bool(job.record.layout.log) + _name(job, member, k)
        name += ", the worst" * (checks.count.size > 1)
        lower[-1].suptitle(canvas.literal(f"Checks on {name}"), fontsize="medium")
    return figure


def _components(job: Job, member: int | None) -> dict[str, list[np.ndarray]]:
    """The mean and the deviation of each, if the model is a sum of several."""
    if not isinstance(job.model, Structured):
        return {}
    if len(job.model._structure.terms) + bool(job.model.input_size) < 2:
        return {}
    found = components(job.model, *job.data, outliers=job.outliers, **job.timing)
    return {
        name: [
            canvas.picked(each[name], 2, member)[:, 0] for each in (found.means, found.deviations)
        ]
        for name in found.names[: _MOST_PANELS * (len(found.names) > 1)]
    }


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
        canvas.dots(ax, t[past], _scale(job)(job.record.y[member, past, k]), "readings")
        mean, deviation = found.readings[member, :, k], found.reading_deviations[member, :, k]
        estimate = t[ahead], mean[ahead], deviation[ahead]
        canvas.band(ax, *estimate, LEVEL, "forecast", "a reading", _scale(job))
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


def _loadings(job: Job) -> np.ndarray:
    """The rows of `C`, of all members and steps."""
    return np.asarray(job.model._stored()["C"].value).reshape(-1, job.model.state_size)


def _state_panels(job: Job) -> list[int]:
    """For a single series, the states that the panels of the readings do not show already."""
    if len(job.record.y) > 1:
        return []
    C = _loadings(job)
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
        named, plane = job.model.replace(state_names=job.state_names), job.record.plane
        pair = (0, 1) if plane is None else _read_states(job, plane.east, plane.north)
        ax = plot.track(result, job.record.y[0], states=pair, model=named, ax=beside.subplots())
        if plane is not None:
            ax.set(xlabel="east (m)", ylabel="north (m)")
    axes = _column(figure, len(panels) + len(hidden))
    for ax, (member, k) in zip(axes, panels, strict=False):
        mean, deviation = found.readings[member, :, k], found.reading_deviations[member, :, k]
        _panel(
            ax,
            job,
            member,
            (mean, deviation),
            label,
            _name(job, member, k),
            k,
            found.weights,
            _is_track(job),
        )
    for ax, k in zip(axes[len(panels) :], hidden, strict=True):
        estimate = found.states[0, :, k], found.state_deviations[0, :, k]
        _panel(
            ax,
            job,
            0,
            estimate,
            label,
            "log " * bool(job.record.layout.log) + job.state_names[k],
            None,
        )


def _panel(
    ax: "Axes",
    job: Job,
    member: int,
    estimate: tuple,
    label: str,
    name: str,
    column: int | None,
    weights: Any = None,
    is_mapped: bool = False,
) -> None:
    """Readings that a map shows too may give way to their residuals."""
    own = slice(job.record.lengths[member])
    t, xlabel = canvas.time_axis(None, _times(job, member), job.record.y.shape[1])
    of, scale = "the state", np.asarray
    if column is not None:
        of, scale = "the reading without its noise", _scale(job)
        y = job.record.y[member, :, column]
        if is_mapped and _hides_residuals(y[own], estimate[0][own]):
            y, estimate = y - estimate[0], (0 * estimate[0], estimate[1])
            name = f"{name} less {label}"
        canvas.dots(ax, t[own], scale(y[own]), "readings")
        if weights is not None and (wild := np.flatnonzero(are_outliers(weights[member]))).size:
            ax.plot(
                t[wild],
                scale(y[wild]),
                "x",
                color="C3",
                label="outliers",
            )
    canvas.band(ax, t[own], estimate[0][own], estimate[1][own], LEVEL, label, of, scale)
    canvas.finish(ax, xlabel, name)


def _hides_residuals(y: np.ndarray, mean: np.ndarray) -> bool:
    """Whether they would be under a pixel or two beside the range of the readings."""
    is_known = np.isfinite(y - mean)
    return is_known.any() and 0 < np.std((y - mean)[is_known]) < 0.004 * np.ptp(y[is_known])


def _scale(job: Job) -> Any:
    return np.exp if job.record.layout.log else np.asarray


def _read_states(job: Job, *columns: int) -> Any:
    """For each column, the state that it reads most of."""
    C = _loadings(job)
    return tuple(int(np.argmax(np.abs(C[k]))) for k in columns)


def _is_track(job: Job) -> bool:
    if job.record.layout.by is not None or job.record.layout.log:
        return False
    if (plane := job.record.plane) is not None:
        C = _loadings(job)
        pair = _read_states(job, plane.east, plane.north)
        return (
            np.array_equal(C[[plane.east, plane.north]], np.eye(C.shape[1])[list(pair)])
            and pair[0] != pair[1]
        )
    names = job.state_names[:2]
    return len(names) == 2 and all(name.startswith("position") for name in names)


def _times(job: Job, member: int) -> pd.Index:
    return pd.Index(
        job.record.stamps[member], name=job.record.time_name + " (UTC)" * job.record.utc
    )


def _name(job: Job, member: int, column: int) -> str:
    layout, name = job.record.layout, job.record.reading_names[column]
    name += " (m)" * (name != (layout.columns or ())[column])
    return name if layout.series is None else f"{name} of {layout.series[member]}"


def _say_what_is_shown(figure: Any, job: Job, panels: list[tuple[int, int]]) -> None:
    if len(panels) < (total := job.record.y[:, 0].size):
        figure.suptitle(f"The first {len(panels)} of {total:,} curves", fontsize="medium")
