"""Dynamic programming: finite problems, grids, noisy readings, and one-step decisions."""

from jaxkf.control.dp.continuous import solve_grid
from jaxkf.control.dp.finite import (
    average_cost,
    backward_induction,
    policy_evaluation,
    policy_iteration,
    value_iteration,
)
from jaxkf.control.dp.grids import Grid, GridFunction, GridSolution
from jaxkf.control.dp.outcomes import Outcomes
from jaxkf.control.dp.separated import SeparatedSolution, solve_separated
from jaxkf.control.dp.solutions import AverageSolution, Solution, TablePolicy
from jaxkf.control.dp.tables import Successors
from jaxkf.control.dp.utility import Allocation, allocate, certainty_equivalent, risk_aversion

__all__ = [
    "Allocation",
    "AverageSolution",
    "Grid",
    "GridFunction",
    "GridSolution",
    "Outcomes",
    "SeparatedSolution",
    "Solution",
    "Successors",
    "TablePolicy",
    "allocate",
    "average_cost",
    "backward_induction",
    "certainty_equivalent",
    "policy_evaluation",
    "policy_iteration",
    "risk_aversion",
    "solve_grid",
    "solve_separated",
    "value_iteration",
]
