"""Differentiable Kalman filtering and stochastic control on JAX."""

from jaxkf.kernels.reporting import JaxkfWarning
from jaxkf.models.fields import PerStep
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import LinearGaussian

__version__ = "0.1.0"

__all__ = [
    "Gaussian",
    "JaxkfWarning",
    "LinearGaussian",
    "PerStep",
]
