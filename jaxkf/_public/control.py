"""Public names: control."""

from jaxkf.control.cost import QuadraticCost
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize

__all__ = ["ContinuousLinearGaussian", "QuadraticCost", "discretize"]
