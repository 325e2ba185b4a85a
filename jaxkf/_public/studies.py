"""Public names: studies."""

from jaxkf.simulation.study import monte_carlo
from jaxkf.simulation.verdict import Study

__all__ = ["Study", "monte_carlo"]
