"""What a system is: model types, validation, builders and discretization.

The public names are the builders. Their models add up, and `fit` learns each parameter that was
not given a value.
"""

from jaxkf.models.components import Structured
from jaxkf.models.cycles import damped_oscillator, seasonal
from jaxkf.models.regressions import armax, regression, white_noise
from jaxkf.models.trends import (
    constant_acceleration,
    constant_velocity,
    local_level,
    local_linear_trend,
)

__all__ = [
    "Structured",
    "armax",
    "constant_acceleration",
    "constant_velocity",
    "damped_oscillator",
    "local_level",
    "local_linear_trend",
    "regression",
    "seasonal",
    "white_noise",
]
