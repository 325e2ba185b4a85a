"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

`member` picks one result out of a batch, and `level` is the probability that a band covers.
`components` has several panels, so it takes and returns a figure.
"""

from jaxkf.app.plot.checks import autocorrelation, history, innovations, nees, nis, qq, rmse
from jaxkf.app.plot.missions import budget, errors, sensitivity
from jaxkf.app.plot.parts import components
from jaxkf.app.plot.stability import allan
from jaxkf.app.plot.states import estimates, forecast, track

__all__ = [
    "allan",
    "autocorrelation",
    "budget",
    "components",
    "errors",
    "estimates",
    "forecast",
    "history",
    "innovations",
    "nees",
    "nis",
    "qq",
    "rmse",
    "sensitivity",
    "track",
]
