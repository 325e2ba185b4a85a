"""Riccati and Lyapunov solvers with their derivatives."""

from jaxkf.equations.differential import riccati_ode
from jaxkf.equations.lyapunov import LyapunovSolution, dlyap, lyap
from jaxkf.equations.recursion import RiccatiHistory, riccati_recursion
from jaxkf.equations.riccati import RiccatiSolution, care, dare

__all__ = [
    "LyapunovSolution",
    "RiccatiHistory",
    "RiccatiSolution",
    "care",
    "dare",
    "dlyap",
    "lyap",
    "riccati_ode",
    "riccati_recursion",
]
