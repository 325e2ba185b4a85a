"""What follows from a model alone: structure, moments and other representations."""

from jaxkf.analysis.connections import parallel, series, with_shaping_filters
from jaxkf.analysis.conversion import from_control, from_scipy, to_control, to_scipy
from jaxkf.analysis.decomposition import (
    KalmanDecomposition,
    change_basis,
    kalman_decomposition,
    minimal_realization,
)
from jaxkf.analysis.distributions import (
    LinearEstimator,
    affine,
    best_linear_estimator,
    characteristic_function,
    condition,
    density,
    expected_quadratic,
    is_conditionally_independent,
    log_density,
    marginal,
    sample,
)
from jaxkf.analysis.gramians import controllability_gramian, observability_gramian
from jaxkf.analysis.propagation import Moments, autocovariance, invariant_distribution, moments
from jaxkf.analysis.representations import (
    InnovationForm,
    StochasticStructure,
    backward,
    innovation_form,
    is_time_reversible,
    stochastic_structure,
)
from jaxkf.analysis.spectra import frequency_response, spectral_density
from jaxkf.analysis.structure import (
    Controllability,
    Observability,
    controllability,
    controllability_matrix,
    observability,
    observability_matrix,
)
from jaxkf.analysis.transitions import impulse_response, transition_matrix

__all__ = [
    "Controllability",
    "InnovationForm",
    "KalmanDecomposition",
    "LinearEstimator",
    "Moments",
    "Observability",
    "StochasticStructure",
    "affine",
    "autocovariance",
    "backward",
    "best_linear_estimator",
    "change_basis",
    "characteristic_function",
    "condition",
    "controllability",
    "controllability_gramian",
    "controllability_matrix",
    "density",
    "expected_quadratic",
    "frequency_response",
    "from_control",
    "from_scipy",
    "impulse_response",
    "innovation_form",
    "invariant_distribution",
    "is_conditionally_independent",
    "is_time_reversible",
    "kalman_decomposition",
    "log_density",
    "marginal",
    "minimal_realization",
    "moments",
    "observability",
    "observability_gramian",
    "observability_matrix",
    "parallel",
    "sample",
    "series",
    "spectral_density",
    "stochastic_structure",
    "to_control",
    "to_scipy",
    "transition_matrix",
    "with_shaping_filters",
]
