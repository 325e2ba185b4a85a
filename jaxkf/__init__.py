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
from jaxkf.kernels.reporting import JaxkfWarning
from jaxkf.models.fields import PerStep
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import LinearGaussian
from jaxkf.simulation import sde

__version__ = "0.1.0"

__all__ = [
    "Gaussian",
    "JaxkfWarning",
    "LinearGaussian",
    "PerStep",
    "analysis",
    "dp",
    "hjb",
    "models",
    "sde",
]
