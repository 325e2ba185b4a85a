"""Pictures that say whether to trust a result: innovations, consistency and convergence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.app import labels
from jaxkf.app.plot import canvas
from jaxkf.app.plot.canvas import Member
from jaxkf.learning.diagnostics import Diagnostics, diagnose
from jaxkf.support.inputs import normal_reach

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_HISTORIES = 50
_SOURCE = "filter or diagnose"


def innovations(
    result: Any,
    y: Any = None,
    *,
    reading: int | str = 0,
    times: Any = None,
    level: float = 0.95,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The standardized innovations of `filter` or `diagnose`, and the band they should keep to."""
    values, _ = _column(_diagnosed(result), "standardized", y, reading, member)
    (t, xlabel), half = canvas.time_axis(y, times, len(values)), normal_reach(level)
    outside = np.abs(values) > half
    share = outside.sum() / max(np.isfinite(values).sum(), 1)
    ax = canvas.axes(ax)
    _acceptable(ax, half, level)
    canvas.dots(ax, t, np.where(outside, np.nan, values), None, "C0")
    canvas.dots(ax, t, np.where(outside, values, np.nan), f"{share:.1%} outside", "C3")
    return canvas.finish(ax, xlabel, "standardized innovation")


def autocorrelation(
    result: Any,
    y: Any = None,
    *,
    reading: int | str = 0,
    level: float = 0.95,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The innovations' autocorrelation, in the band of white noise. `diagnose` sets the lags."""
    found = _diagnosed(result)
    values, k = _column(found, "autocorrelation", y, reading, member)
    count, p = (canvas.field(found, f, 1, member, _SOURCE)[k] for f in ("count", "ljung_box_p"))
    ax = canvas.axes(ax)
    _acceptable(ax, normal_reach(level) / np.sqrt(max(count, 1)), level)
    ax.bar(np.arange(1, len(values)), values[1:], width=0.4, label=f"Ljung-Box p = {p:.2g}")
    ax.locator_params(axis="x", integer=True)
    return canvas.finish(ax, "lag", "autocorrelation")


def qq(
    result: Any,
    y: Any = None,
    *,
    reading: int | str = 0,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The sorted standardized innovations against normal quantiles. They should follow the line."""
    from scipy.special import ndtri

    found = _diagnosed(result)
    values, k = _column(found, "standardized", y, reading, member)
    values = np.sort(values[np.isfinite(values)])
    p = canvas.field(found, "jarque_bera_p", 1, member, _SOURCE)[k]
    ax = canvas.axes(ax, (4.5, 4.5))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=1)
    expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
    canvas.dots(ax, expected, values, f"Jarque-Bera p = {p:.2g}", "C0")
    return canvas.finish(ax, "normal quantile", "standardized innovation")


def nees(study: Any, *, member: Member = None, ax: "Axes | None" = None) -> "Axes":
    """The mean normalized estimation error squared of `monte_carlo`, between its bounds."""
    return _consistency(study, "nees", member, ax)


def nis(study: Any, *, member: Member = None, ax: "Axes | None" = None) -> "Axes":
    """The mean normalized innovation squared of `monte_carlo`, between its bounds."""
    return _consistency(study, "nis", member, ax)


def rmse(
    study: Any,
    *,
    state: int | str | Sequence[int | str] = 0,
    label: str | None = None,
    bound: bool = True,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The RMSE of `monte_carlo` at each step, above the posterior Cramer-Rao bound.

    `state` is a name, or counts the scored states. Several, or the name of a part, give the length
    of their error. To compare filters, draw each study on the same `ax` with a `label`.
    """
    errors = canvas.field(study, "rmse", 2, member, "monte_carlo")
    chosen = list(study._chosen(state))
    ax = canvas.axes(ax)
    ax.plot(
        np.linalg.norm(errors[:, chosen], axis=1), label=label or f"RMSE of {study.runs:,} runs"
    )
    if diverged := canvas.picked(study.diverged, 0, member):
        every = np.linalg.norm(canvas.picked(study.rmse_all, 2, member)[:, chosen], axis=1)
        ax.plot(every, ":", color=ax.lines[-1].get_color(), label=f"with the {diverged:,} diverged")
    if bound and study.rmse_bound is not None:
        least = canvas.field(study, "rmse_bound", 2, member, "monte_carlo")[:, chosen]
        ax.plot(np.linalg.norm(least, axis=1), "k--", linewidth=1, label="Cramer-Rao bound")
    ax.update_datalim([(0, 0)])
    return canvas.finish(ax, "step", "RMSE")


def history(fit: Any, *, member: Member = None, ax: "Axes | None" = None) -> "Axes":
    """The log-likelihood at each iteration of a fit. Without `member`, of the first 50 fits."""
    if member is None and np.ndim(getattr(fit, "history", 0)) > 1:
        curves = np.asarray(fit.history).reshape(-1, fit.history.shape[-1])
    else:
        curves = canvas.field(fit, "history", 1, member, "fit")[None]
    ax, shown = canvas.axes(ax), curves[:_MOST_HISTORIES]
    style: dict[str, Any] = {"marker": "."} if len(shown) == 1 else {"color": "C0", "alpha": 0.6}
    lines = ax.plot(np.arange(1, shown.shape[1] + 1), shown.T, **style)
    single = len(curves) == 1
    lines[0].set_label(
        f"last: {shown[0, -1]:.6f}" if single else f"{len(shown)} of {len(curves)} fits"
    )
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    return canvas.finish(ax, "iteration", "log-likelihood")


def _diagnosed(result: Any) -> Diagnostics:
    return result if isinstance(result, Diagnostics) else diagnose(result)


def _column(
    found: Diagnostics, name: str, y: Any, reading: int | str, member: Member
) -> tuple[np.ndarray, int]:
    array = canvas.field(found, name, 2, member, _SOURCE)
    k = canvas.position("reading", reading, labels.reading_names(y, array.shape[1]))
    return array[:, k], k


def _acceptable(ax: "Axes", half: float, level: float) -> None:
    ax.axhspan(-half, half, color="0.9", zorder=0, label=f"{canvas.percent(level)} band")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.use_sticky_edges = False


def _consistency(study: Any, name: str, member: Member, ax: "Axes | None") -> "Axes":
    mean, dof = (canvas.field(study, f, 1, member, "monte_carlo") for f in (name, f"{name}_dof"))
    bounds = canvas.field(study, f"{name}_bounds", 2, member, "monte_carlo")
    # A step that is still diffuse has nothing to test.
    mean, dof, low, high = (np.where(dof > 0, a, np.nan) for a in (mean, dof, *bounds.T))
    ax, t = canvas.axes(ax), np.arange(len(mean))
    ax.fill_between(t, low, high, color="0.88", linewidth=0, label="bounds")
    ax.plot(t, dof, color="0.4", linestyle="--", linewidth=1, label="expected")
    ax.plot(t, mean, linewidth=1.4, label=f"mean of {study.runs:,} runs")
    if (outside := (mean < low) | (mean > high)).any():
        ax.plot(t[outside], mean[outside], ".", color="C3", label="outside")
    return canvas.finish(ax, "step", name.upper())
