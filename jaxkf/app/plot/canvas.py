"""What all plots share: their axes, the choice of what to draw, and a line in its band."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.app import labels
from jaxkf.support.inputs import as_array, normal_reach

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Member = int | tuple[int, ...] | None
# Beyond this many points a vector file would grow large and slow.
_MOST_VECTOR_POINTS = 20_000


def axes(ax: "Axes | None", size: tuple[float, float] = (8, 3.6)) -> "Axes":
    if ax is not None:
        return ax
    pyplot = labels.require("matplotlib.pyplot", "kf.plot")
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Text that matplotlib neither sets as mathematics nor hides from the legend."""
    return str(text).replace("$", r"\$").lstrip("_")


def finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    """Label the axes, with the legend above them, where it hides nothing."""
    from matplotlib import dates

    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.grid(alpha=0.25)
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if ax.get_legend_handles_labels()[0]:
        style: dict[str, Any] = dict(frameon=False, fontsize="small", borderaxespad=0.1)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, columnspacing=1.2, **style)
    return ax


def field(result: Any, name: str, core: int, member: Member, source: str) -> np.ndarray:
    """One member's array from a result of the call `source`."""
    if not hasattr(result, name):
        raise TypeError(f"This plot needs the result of {source}, not a {type(result).__name__}.")
    if (array := getattr(result, name)) is None:
        raise ValueError(f"The result has no {name}. Compute it with covariances=True.")
    return picked(array, core, member)


def picked(array: Any, core: int, member: Member) -> np.ndarray:
    batch = array.shape[: array.ndim - core]
    if member is None and np.prod(batch) == 1:
        return np.asarray(array).reshape(array.shape[len(batch) :])
    index = () if member is None else tuple(np.atleast_1d(member).tolist())
    if len(index) != len(batch) or not all(-n <= k < n for k, n in zip(index, batch, strict=True)):
        raise ValueError(f"member must pick one result of the batch {batch}, but is {member!r}.")
    return np.asarray(array)[index]


def member_readings(y: Any, member: Member) -> np.ndarray:
    """`(T, m)` from readings whose batch axes broadcast against the result's."""
    if isinstance(y, Mapping):
        raise TypeError("This plot needs y as one array, with the sensors' columns in their order.")
    array = np.asarray(as_array("y", y), float)
    index = [0] * array.ndim + ([] if member is None else np.atleast_1d(member).tolist())
    while array.ndim > 2:
        array = array[0 if len(array) == 1 else index[2 - array.ndim]]
    return array[:, None] if array.ndim == 1 else array


def position(what: str, choice: int | str, names: Sequence[str]) -> int:
    if isinstance(choice, str) and choice in names:
        return names.index(choice)
    if isinstance(choice, int | np.integer) and -len(names) <= choice < len(names):
        return int(choice) % len(names)
    raise ValueError(
        f"{what} must be a number below {len(names)} or one of {', '.join(names)}, but is "
        f"{choice!r}. Names come from model= and y."
    )


def time_axis(y: Any, times: Any, steps: int) -> tuple[Any, str]:
    """The abscissa and its label: `times`, or else the index of `y`, or else the step."""
    index = labels.index_of(y) if times is None else times
    if index is None:
        return np.arange(steps), "step"
    labels.check_length("y" if times is None else "times", index, steps)
    name = getattr(index, "name", None) or "time"
    if labels.is_index(index) and hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index, name = index.tz_localize(None), f"{name} ({index.tz})"
    values = np.asarray(index)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), f"{name} (seconds)"
    return (values, name) if values.dtype.kind in "iufM" else _from_objects(values, name)


def _from_objects(values: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """Dates, if the labels are; a tick for each piece of text would be illegible."""
    try:
        return values.astype("M8[us]"), name
    except (TypeError, ValueError):
        return np.arange(len(values)), "step"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def band(
    ax: "Axes",
    t: Any,
    mean: np.ndarray,
    deviation: np.ndarray | None,
    level: float,
    label: str,
    of: str = "the state",
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """A line in its band, both mapped by `scale`. Steps at which it is unknown stay blank."""
    mean = mean if deviation is None else np.where(np.isfinite(deviation), mean, np.nan)
    (line,) = ax.plot(t, scale(mean), linewidth=1.4, label=literal(label), zorder=3)
    if deviation is None:
        return
    half = normal_reach(level) * deviation
    low, middle, high = scale(mean - half), scale(mean), scale(mean + half)
    style: dict[str, Any] = dict(color=line.get_color(), label=f"{percent(level)} band for {of}")
    if len(mean) == 1:
        ax.errorbar(t, middle, [middle - low, high - middle], fmt="o", capsize=4, **style)
        return
    style |= dict(alpha=0.25, linewidth=0, rasterized=len(mean) > _MOST_VECTOR_POINTS)
    ax.fill_between(t, low, high, **style)


def dots(ax: "Axes", x: Any, y: np.ndarray, label: str | None, color: str = "0.4") -> None:
    size, many = 4 if len(y) < 400 else 2, len(y) > _MOST_VECTOR_POINTS
    label = None if label is None else literal(label)
    ax.plot(x, y, ".", markersize=size, color=color, label=label, rasterized=many)
