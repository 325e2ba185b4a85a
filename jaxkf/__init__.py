"""Differentiable Kalman filtering and stochastic control on JAX."""

import importlib
import sys
from typing import Any

__version__ = "0.3.0"

# A name is imported when it is first used, so that a script waits only for what it needs.
_NAMES = {
    ".": "analysis manifolds models",
    ".analysis.stationary": "StationaryPrior stationary_prior",
    ".analysis.steady": "SteadyState error_covariance steady_state",
    ".app": "plot",
    ".app.frames": "to_frame",
    ".app.array_files": "load_arrays save_arrays",
    ".app.export.folder": "export_c",
    ".app.model_files": "load load_cost save",
    ".control": "dp hjb",
    ".control.controller": "Controller",
    ".control.cost": "QuadraticCost",
    ".control.design": "lqg lqr",
    ".control.evaluation": "expected_cost",
    ".control.linear": "LinearController",
    ".control.loop": "closed_loop",
    ".engine.backends": "backend",
    ".equations": "LyapunovSolution RiccatiHistory RiccatiSolution care dare dlyap lyap "
    "riccati_ode riccati_recursion",
    ".estimation.components": "Components components",
    ".estimation.fixed_gain": "FixedGainEstimates fixed_gain_filter",
    ".estimation.kalman_bucy": "ContinuousEstimates kalman_bucy",
    ".estimation.live": "predict update",
    ".estimation.live_filter": "LiveFilter",
    ".estimation.results": "Filtered Forecast Smoothed",
    ".estimation.verbs": "filter forecast log_likelihood sample_posterior smooth",
    ".filters.approximations": "Extended Unscented",
    ".filters.base": "Filter",
    ".filters.ensemble": "Ensemble",
    ".filters.outliers": "Gate StudentT",
    ".filters.particles": "Particles",
    ".filters.schmidt": "Schmidt",
    ".learning": "realization",
    ".learning.backtesting": "Backtest backtest",
    ".learning.diagnostics": "Diagnostics diagnose",
    ".learning.fitting": "fit fit_parameters",
    ".learning.realization.records": "Realization realize",
    ".learning.result": "Fit",
    ".learning.selection": "Comparison compare",
    ".learning.truth": "withhold",
    ".learning.tuning": "Tuning tune",
    ".learning.varying": "Varying",
    ".models.beliefs": "Belief",
    ".models.continuous": "ContinuousLinearGaussian",
    ".models.diagonal": "Diagonal",
    ".models.discretization": "discretize",
    ".models.fields": "PerStep",
    ".models.gaussian": "Gaussian",
    ".models.linear": "LinearGaussian",
    ".models.nonlinear": "ContinuousNonlinearGaussian NonlinearGaussian",
    ".models.sampled": "NonGaussian",
    ".models.sensors": "Sensor",
    ".models.streams": "merge_streams",
    ".models.switching": "Switching",
    ".simulation": "sde",
    ".simulation.assessment": "assess",
    ".simulation.budget": "CovarianceAnalysis covariance_analysis",
    ".simulation.paths": "Simulation simulate",
    ".simulation.study": "monte_carlo",
    ".simulation.truths": "Dispersed Scenario",
    ".simulation.verdict": "Study",
    ".support.reporting": "JaxkfWarning",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)

# Each new setting of JAX's makes it trace every function anew, so ours and those that equinox
# brings are made now, and not within a user's `jit`.
if "jax" in sys.modules:
    importlib.import_module("equinox")
    importlib.import_module(".engine.setting", __name__).make()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxkf' has no attribute {name!r}")
    home = importlib.import_module(_HOMES[name], __name__)
    globals()[name] = vars(home).get(name) or importlib.import_module(f".{name}", home.__name__)
    return globals()[name]


def __dir__() -> list[str]:
    """The public names, without the folders that hold their code."""
    return __all__
