"""Differentiable Kalman filtering and stochastic control on JAX."""

from jaxkf import analysis, models
from jaxkf._public.control import *  # noqa: F403
from jaxkf._public.equations import *  # noqa: F403
from jaxkf._public.files import *  # noqa: F403
from jaxkf._public.learning import *  # noqa: F403
from jaxkf._public.nonlinear import *  # noqa: F403
from jaxkf._public.realization import *  # noqa: F403
from jaxkf._public.studies import *  # noqa: F403
from jaxkf.control import dp, hjb
from jaxkf.estimation.api import filter, forecast, log_likelihood, sample_posterior, smooth
from jaxkf.estimation.filtering import Filtered, Forecast
from jaxkf.estimation.live import predict, update
from jaxkf.estimation.smoothing import Smoothed
from jaxkf.kernels.reporting import JaxkfWarning
from jaxkf.models.fields import PerStep
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import LinearGaussian
from jaxkf.simulation import sde
from jaxkf.simulation.paths import Simulation, simulate

__version__ = "0.1.0"

__all__ = [
    "Filtered",
    "Forecast",
    "Gaussian",
    "JaxkfWarning",
    "LinearGaussian",
    "PerStep",
    "Simulation",
    "Smoothed",
    "analysis",
    "dp",
    "filter",
    "forecast",
    "hjb",
    "log_likelihood",
    "models",
    "predict",
    "sample_posterior",
    "sde",
    "simulate",
    "smooth",
    "update",
]
