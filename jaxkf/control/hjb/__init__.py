"""The Hamilton-Jacobi-Bellman equation, on a grid or by path integrals."""

from jaxkf.control.dp.grids import Grid, GridSolution
from jaxkf.control.hjb.equation import solve
from jaxkf.control.hjb.paths import PathEstimate, PathIntegral, path_integral

__all__ = ["Grid", "GridSolution", "PathEstimate", "PathIntegral", "path_integral", "solve"]
