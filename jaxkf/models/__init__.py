"""What a system is: model types, validation, builders and discretization.

The public names are the builders. The linear time-series models add up, and `fit` learns each
parameter that was not given a value.
"""

from jaxkf.models.arma import armax, sarimax
from jaxkf.models.components import Structured
from jaxkf.models.cycles import cycle, damped_oscillator, seasonal
from jaxkf.models.multivariate import dynamic_factor, var
from jaxkf.models.named import Parameterized
from jaxkf.models.navigation import align, attitude, inertial
from jaxkf.models.regressions import regression, white_noise
from jaxkf.models.sensor_errors import sensor_error
from jaxkf.models.tracking import coordinated_turn, range_bearing
from jaxkf.models.trends import (
    constant_acceleration,
    constant_velocity,
    damped_trend,
    local_level,
    local_linear_trend,
)

__all__ = [
    "Parameterized",
    "Structured",
    "align",
    "armax",
    "attitude",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "cycle",
    "damped_oscillator",
    "damped_trend",
    "dynamic_factor",
    "inertial",
    "local_level",
    "local_linear_trend",
    "range_bearing",
    "regression",
    "sarimax",
    "seasonal",
    "sensor_error",
    "var",
    "white_noise",
]
