# What `__init__.py` loads on first use, for editors and type checkers.

from jaxkf import analysis, manifolds, models
from jaxkf.analysis.stationary import StationaryPrior, stationary_prior
from jaxkf.analysis.steady import SteadyState, error_covariance, steady_state
from jaxkf.app import plot
from jaxkf.app.array_files import load_arrays, save_arrays
from jaxkf.app.export.folder import export_c
from jaxkf.app.frames import to_frame
from jaxkf.app.model_files import load, load_cost, save
from jaxkf.control import dp, hjb
from jaxkf.control.controller import Controller
from jaxkf.control.cost import QuadraticCost
from jaxkf.control.design import lqg, lqr
from jaxkf.control.evaluation import expected_cost
from jaxkf.control.linear import LinearController
from jaxkf.control.loop import closed_loop
from jaxkf.engine.backends import backend
from jaxkf.equations import (
    LyapunovSolution,
    RiccatiHistory,
    RiccatiSolution,
    care,
    dare,
    dlyap,
    lyap,
    riccati_ode,
    riccati_recursion,
)
from jaxkf.estimation.components import Components, components
from jaxkf.estimation.fixed_gain import FixedGainEstimates, fixed_gain_filter
from jaxkf.estimation.kalman_bucy import ContinuousEstimates, kalman_bucy
from jaxkf.estimation.live import predict, update
from jaxkf.estimation.live_filter import LiveFilter
from jaxkf.estimation.results import Filtered, Forecast, Smoothed
from jaxkf.estimation.verbs import filter, forecast, log_likelihood, sample_posterior, smooth
from jaxkf.filters.approximations import Extended, Unscented
from jaxkf.filters.base import Filter
from jaxkf.filters.ensemble import Ensemble
from jaxkf.filters.outliers import Gate, StudentT
from jaxkf.filters.particles import Particles
from jaxkf.filters.schmidt import Schmidt
from jaxkf.learning import realization
from jaxkf.learning.backtesting import Backtest, backtest
from jaxkf.learning.diagnostics import Diagnostics, diagnose
from jaxkf.learning.fitting import fit, fit_parameters
from jaxkf.learning.realization.records import Realization, realize
from jaxkf.learning.result import Fit
from jaxkf.learning.selection import Comparison, compare
from jaxkf.learning.truth import withhold
from jaxkf.learning.tuning import Tuning, tune
from jaxkf.learning.varying import Varying
from jaxkf.models.beliefs import Belief
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.diagonal import Diagonal
from jaxkf.models.discretization import discretize
from jaxkf.models.fields import PerStep
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import LinearGaussian
from jaxkf.models.nonlinear import ContinuousNonlinearGaussian, NonlinearGaussian
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.sensors import Sensor
from jaxkf.models.streams import merge_streams
from jaxkf.models.switching import Switching
from jaxkf.simulation import sde
from jaxkf.simulation.assessment import assess
from jaxkf.simulation.budget import CovarianceAnalysis, covariance_analysis
from jaxkf.simulation.paths import Simulation, simulate
from jaxkf.simulation.study import monte_carlo
from jaxkf.simulation.truths import Dispersed, Scenario
from jaxkf.simulation.verdict import Study
from jaxkf.support.reporting import JaxkfWarning

__version__: str

__all__ = [
    "Backtest",
    "Belief",
    "Comparison",
    "Components",
    "ContinuousEstimates",
    "ContinuousLinearGaussian",
    "ContinuousNonlinearGaussian",
    "Controller",
    "CovarianceAnalysis",
    "Diagnostics",
    "Diagonal",
    "Dispersed",
    "Ensemble",
    "Extended",
    "Filter",
    "Filtered",
    "Fit",
    "FixedGainEstimates",
    "Forecast",
    "Gate",
    "Gaussian",
    "JaxkfWarning",
    "LinearController",
    "LinearGaussian",
    "LiveFilter",
    "LyapunovSolution",
    "NonGaussian",
    "NonlinearGaussian",
    "Particles",
    "PerStep",
    "QuadraticCost",
    "Realization",
    "RiccatiHistory",
    "RiccatiSolution",
    "Scenario",
    "Schmidt",
    "Sensor",
    "Simulation",
    "Smoothed",
    "StationaryPrior",
    "SteadyState",
    "StudentT",
    "Study",
    "Switching",
    "Tuning",
    "Unscented",
    "Varying",
    "analysis",
    "assess",
    "backend",
    "backtest",
    "care",
    "closed_loop",
    "compare",
    "components",
    "covariance_analysis",
    "dare",
    "diagnose",
    "discretize",
    "dlyap",
    "dp",
    "error_covariance",
    "expected_cost",
    "export_c",
    "filter",
    "fit",
    "fit_parameters",
    "fixed_gain_filter",
    "forecast",
    "hjb",
    "kalman_bucy",
    "load",
    "load_arrays",
    "load_cost",
    "log_likelihood",
    "lqg",
    "lqr",
    "lyap",
    "manifolds",
    "merge_streams",
    "models",
    "monte_carlo",
    "plot",
    "predict",
    "realization",
    "realize",
    "riccati_ode",
    "riccati_recursion",
    "sample_posterior",
    "save",
    "save_arrays",
    "sde",
    "simulate",
    "smooth",
    "stationary_prior",
    "steady_state",
    "to_frame",
    "tune",
    "update",
    "withhold",
]
