"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

`member` picks one result out of a batch, and `level` is the probability that a band covers.
"""

from jaxkf.app.plot.checks import autocorrelation, history, innovations, nees, nis, qq
from jaxkf.app.plot.states import estimates, forecast, track

__all__ = [
    "autocorrelation",
    "estimates",
    "forecast",
    "history",
    "innovations",
    "nees",
    "nis",
    "qq",
    "track",
]
