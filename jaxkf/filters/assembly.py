"""Put a filter into the wrappers that its system and its options call for."""

from jaxkf.filters.base import Filter
from jaxkf.filters.diffuse import Diffuse
from jaxkf.filters.kalman import Kalman
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.outliers import BySensor, Outliers
from jaxkf.filters.robust import Robust
from jaxkf.filters.sequential import Sequential
from jaxkf.filters.steady import Steady
from jaxkf.models.systems.base import System
from jaxkf.models.systems.linear import LinearSystem


def assembled(filter: Filter, system: System, outliers: Outliers | None = None) -> Filter:
    if isinstance(filter, Linearized) and getattr(system, "sensors", None):
        return Sequential(filter, outliers)
    assert not isinstance(outliers, BySensor)
    is_constant = isinstance(system, LinearSystem) and not system.varies() and outliers is None
    if isinstance(filter, Kalman) and system.plan.skips and is_constant:
        filter = Steady(filter)
    if any(system.diffuse):
        filter = Diffuse(filter)  # type: ignore[arg-type]
    return filter if outliers is None else Robust(filter, outliers)
