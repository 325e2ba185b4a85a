"""Stochastic realization: a model from covariances, or from a bare record."""

from jaxkf.learning.realization.covariances import (
    CovarianceRealization,
    block_hankel,
    realize_covariance,
    sample_autocovariance,
)
from jaxkf.learning.realization.storage import (
    Dissipativity,
    dissipativity,
    kalman_realization,
    stochastic_realization,
)

__all__ = [
    "CovarianceRealization",
    "Dissipativity",
    "block_hankel",
    "dissipativity",
    "kalman_realization",
    "realize_covariance",
    "sample_autocovariance",
    "stochastic_realization",
]
