"""The components of a series, one above the other."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.app import labels
from jaxkf.app.plot import canvas
from jaxkf.app.plot.canvas import Member
from jaxkf.estimation.components import Components

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def components(
    result: Components,
    y: Any = None,
    *,
    reading: int | str = 0,
    times: Any = None,
    level: float = 0.95,
    member: Member = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """One figure, with a panel for each component in its band, and one for the irregular if any.

    With `y`, the top panel has the readings and the sum of the components.
    """
    irregular = canvas.field(result, "irregular", 2, member, "components")
    names = labels.reading_names(y, irregular.shape[1])
    k = canvas.position("reading", reading, names)
    t, xlabel = canvas.time_axis(y, times, len(irregular))
    curves = {
        name: [
            canvas.picked(each[name], 2, member)[:, k] for each in (result.means, result.deviations)
        ]
        for name in result.names
    }
    total = np.sum([mean for mean, _ in curves.values()] or np.zeros((1, len(t))), axis=0)
    # A model without reading noise leaves only round-off.
    is_noisy = np.any(
        np.abs(irregular[:, k]) > 1e3 * np.finfo(total.dtype).eps * np.abs(total).max()
    )
    has_readings = y is not None and not labels.is_index(y)
    count = has_readings + len(curves) + int(is_noisy)
    if figure is None:
        pyplot = labels.require("matplotlib.pyplot", "kf.plot")
        figure = pyplot.figure(figsize=(9, 0.5 + 1.9 * count), layout="constrained")
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    axes = iter(panels)
    if has_readings:
        canvas.dots(ax := next(axes), t, canvas.member_readings(y, member)[:, k], "readings")
        canvas.band(ax, t, total, None, level, "sum of the components")
        canvas.finish(ax, "", names[k])
    for name, (mean, deviation) in curves.items():
        spread = deviation if deviation.any() else None
        canvas.band(ax := next(axes), t, mean, spread, level, "smoothed", "the component")
        canvas.finish(ax, "", name)
    if is_noisy:
        canvas.dots(ax := next(axes), t, irregular[:, k], None)
        canvas.finish(ax, "", "irregular")
    panels[-1].set_xlabel(canvas.literal(xlabel))
    return figure
