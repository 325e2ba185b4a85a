"""Public names: realization."""

from jaxkf.learning import realization
from jaxkf.learning.realization.records import Realization, realize

__all__ = ["Realization", "realization", "realize"]
