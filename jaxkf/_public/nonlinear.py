"""Public names: nonlinear."""

# Importing these two registers the nonlinear models with `fit`, `simulate` and `monte_carlo`.
import jaxkf.learning.nonlinear
import jaxkf.simulation.nonlinear  # noqa: F401
from jaxkf.estimation.api import filter, forecast, log_likelihood, sample_posterior, smooth
from jaxkf.estimation.nonlinear.approximations import Extended, Unscented
from jaxkf.models.nonlinear import ContinuousNonlinearGaussian, NonlinearGaussian

__all__ = [
    "ContinuousNonlinearGaussian",
    "Extended",
    "NonlinearGaussian",
    "Unscented",
    "filter",
    "forecast",
    "log_likelihood",
    "sample_posterior",
    "smooth",
]
