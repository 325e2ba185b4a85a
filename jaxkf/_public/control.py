"""Public names: control."""

from jaxkf.analysis.stationary import stationary_prior
from jaxkf.analysis.steady import error_covariance, steady_state
from jaxkf.control.controller import Controller
from jaxkf.control.cost import QuadraticCost
from jaxkf.control.design import lqg, lqr
from jaxkf.control.evaluation import expected_cost
from jaxkf.control.linear import LinearController
from jaxkf.control.loop import closed_loop
from jaxkf.estimation.fixed_gain import fixed_gain_filter
from jaxkf.estimation.kalman_bucy import kalman_bucy
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize

__all__ = [
    "ContinuousLinearGaussian",
    "Controller",
    "LinearController",
    "QuadraticCost",
    "closed_loop",
    "discretize",
    "error_covariance",
    "expected_cost",
    "fixed_gain_filter",
    "kalman_bucy",
    "lqg",
    "lqr",
    "stationary_prior",
    "steady_state",
]
