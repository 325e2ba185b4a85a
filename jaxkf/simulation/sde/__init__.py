"""Stochastic differential equations: sample paths, Ito calculus and exact moments."""

from jaxkf.simulation.sde.ito import Transformed, ito_integral, ito_lemma
from jaxkf.simulation.sde.moments import Moments, linear_moments
from jaxkf.simulation.sde.paths import Paths, simulate

__all__ = [
    "Moments",
    "Paths",
    "Transformed",
    "ito_integral",
    "ito_lemma",
    "linear_moments",
    "simulate",
]
