"""Estimates and forecasts in their bands, and tracks with their error ellipses."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.app import labels
from jaxkf.app.coordinates import Shown, shown
from jaxkf.app.plot import canvas
from jaxkf.app.plot.canvas import Member
from jaxkf.models.linear import StateSpace
from jaxkf.support.inputs import normal_reach

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCE = "filter or smooth"


def estimates(
    result: Any,
    y: Any = None,
    *,
    state: int | str = 0,
    model: Any = None,
    times: Any = None,
    level: float = 0.95,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One state of a `filter` or `smooth` result over time, in its band.

    `y` gives the times, and dots where a column reads this state. With `model` that is judged from
    `C`, and states have their names; without it, the first `m` states are taken to be read. An
    attitude also has a `roll`, a `pitch` and a `yaw`, in radians, which go on past a whole turn.
    """
    names, means, covs = _states(result, model, member)
    k = canvas.position("state", state, names)
    deviation = None if covs is None else labels.deviations(covs)[:, k]
    space = getattr(result, "_space", None)
    if names[k].endswith(("roll", "yaw")) and space is not None and not space._is_flat:
        means = np.unwrap(means, axis=0)
    t, xlabel = canvas.time_axis(y, times, len(means))
    seen = _readings_of(k, names[k], y, model, member, len(means))
    ax = canvas.axes(ax)
    for name, column in seen.items():
        canvas.dots(ax, t, column, name)
    canvas.band(ax, t, means[:, k], deviation, level, type(result).__name__.lower())
    return canvas.finish(ax, xlabel, names[k])


def forecast(
    result: Any,
    y: Any = None,
    *,
    reading: int | str = 0,
    times: Any = None,
    level: float = 0.95,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The forecast of one reading in its band, after the past readings `y`.

    `times` are those of the forecast. By default they continue the index of `y`.
    """
    means = canvas.field(result, "obs_means", 2, member, "forecast")
    covs = canvas.field(result, "obs_covs", 3, member, "forecast")
    names = labels.reading_names(y, means.shape[1])
    space = getattr(result, "_obs_space", None)
    deviations = labels.deviations(shown(space, names, means, covs).covs)
    k, steps = canvas.position("reading", reading, names), len(means)
    past = None if y is None else canvas.member_readings(y, member)[:, k]
    if times is None and (index := labels.index_of(y)) is not None:
        times = labels.continued(index, steps)
    t, xlabel = canvas.time_axis(None, times, steps)
    if times is None:
        t, xlabel = (t + 1, "steps ahead") if past is None else (t + len(past), xlabel)
    ax = canvas.axes(ax)
    if past is not None:
        canvas.dots(ax, canvas.time_axis(y, None, len(past))[0], past, "readings")
    canvas.band(ax, t, means[:, k], deviations[:, k], level, "forecast", "a reading")
    return canvas.finish(ax, xlabel, names[k])


def track(
    result: Any,
    y: Any = None,
    *,
    states: tuple[int | str, int | str] = (0, 1),
    model: Any = None,
    ellipses: int = 12,
    magnify: float | None = None,
    level: float = 0.95,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The path of two states, with `ellipses` regions that each hold the probability `level`.

        e' P^-1 e <= -2 log(1 - level)

    Ellipses too small to see are magnified by a power of ten, which the legend states; `magnify=1`
    keeps them true to scale. `y` and `model` are used as in `estimates`.
    """
    names, means, covs = _states(result, model, member)
    pair = [canvas.position("states", state, names) for state in states]
    if len(set(pair)) != 2:
        raise ValueError(f"states must be two different states, but is {states!r}.")
    path = means[:, pair]
    if covs is not None:
        covs = covs[:, pair][:, :, pair]
        known = np.isfinite(covs).all(axis=(1, 2))
        path, covs = path[known], covs[known]
    seen = [list(_readings_of(k, names[k], y, model, member, len(means)).values()) for k in pair]
    ax = canvas.axes(ax, (6.5, 5.5))
    if all(seen):
        canvas.dots(ax, seen[0][0], seen[1][0], "readings")
    (line,) = ax.plot(*path.T, linewidth=1.4, label=type(result).__name__.lower(), zorder=3)
    ax.plot(*path[:1].T, "o", color=line.get_color(), label="start")
    if covs is not None and ellipses and len(path):
        _ellipses(ax, path, covs, ellipses, level, magnify)
    ax.set_aspect("equal", adjustable="datalim")
    return canvas.finish(ax, names[pair[0]], names[pair[1]])


def _states(result: Any, model: Any, member: Member) -> Shown:
    means = canvas.field(result, "means", 2, member, _SOURCE)
    covs = None if result.covs is None else canvas.field(result, "covs", 3, member, _SOURCE)
    return labels.states_of(result, model, means, covs)


def _ellipses(
    ax: "Axes", path: np.ndarray, covs: np.ndarray, count: int, level: float, magnify: float | None
) -> None:
    from matplotlib.patches import Ellipse

    normal_reach(level)
    chosen = np.unique(np.linspace(0, len(path) - 1, count).round().astype(int))
    variances, directions = np.linalg.eigh(covs[chosen])
    sizes = 2 * np.sqrt(-2 * np.log1p(-level) * np.maximum(variances, 0))
    if magnify is None:
        typical, room = np.median(sizes[:, 1]), np.ptp(path, axis=0).max() / 10
        magnify = 10 ** np.floor(np.log10(room / typical)) if 0 < typical < room else 1
    label = f"{canvas.percent(level)} ellipses" + f" \u00d7{magnify:,g}" * int(magnify != 1)
    for k, (minor, major) in enumerate(magnify * sizes):
        angle = np.degrees(np.arctan2(directions[k, 1, 1], directions[k, 0, 1]))
        shape = Ellipse(path[chosen[k]], major, minor, angle=angle, fill=False, zorder=4)
        shape.set(edgecolor="C3", label=None if k else label)
        ax.add_patch(shape)


def _readings_of(
    state: int, name: str, y: Any, model: Any, member: Member, steps: int
) -> dict[str, Any]:
    """The columns of `y` that are this state plus noise."""
    if y is None or labels.is_index(y):
        return {}
    if isinstance(y, Mapping):  # a sensor that is named after a part of the state reads it
        sensor, _, entry = name.rpartition("_") if name not in y else (name, "", "0")
        if sensor not in y or not entry.isdigit():
            return {}
        readings = canvas.member_readings(y[sensor], member)
        labels.check_length("y", readings, steps)
        return {sensor: readings[:, int(entry)]} if int(entry) < readings.shape[1] else {}
    readings = canvas.member_readings(y, member)
    labels.check_length("y", readings, steps)
    names = labels.reading_names(y, readings.shape[1])
    direct = (np.arange(len(names)) == state) & (model is None)
    if isinstance(model, StateSpace):
        C = np.asarray(model._stored()["C"].value).reshape(-1, len(names), model.state_size)
        direct = (C[..., state] == 1).all(axis=0)
    return {names[j]: readings[:, j] for j in np.flatnonzero(direct)}
