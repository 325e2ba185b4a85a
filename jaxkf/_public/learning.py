"""Public names: learning."""

from jaxkf.learning.fitting import fit, fit_parameters
from jaxkf.learning.result import Fit

__all__ = ["Fit", "fit", "fit_parameters"]
