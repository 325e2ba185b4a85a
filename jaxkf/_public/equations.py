"""Public names: equations."""

from jaxkf.equations import (
    LyapunovSolution,
    RiccatiHistory,
    RiccatiSolution,
    care,
    dare,
    dlyap,
    lyap,
    riccati_ode,
    riccati_recursion,
)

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
