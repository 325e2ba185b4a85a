"""Public names: learning."""

from jaxkf.learning.diagnostics import Diagnostics, diagnose
from jaxkf.learning.fitting import fit, fit_parameters
from jaxkf.learning.result import Fit

__all__ = ["Diagnostics", "Fit", "diagnose", "fit", "fit_parameters"]
