"""Dynamic programming: finite problems, grids, noisy readings, and one-step decisions."""

from jaxkf.control.dp.finite import (
    average_cost,
    backward_induction,
    policy_evaluation,
    policy_iteration,
    value_iteration,
)
from jaxkf.control.dp.solutions import AverageSolution, Solution, TablePolicy
from jaxkf.control.dp.tables import Successors

__all__ = [
    "AverageSolution",
    "Solution",
    "Successors",
    "TablePolicy",
    "average_cost",
    "backward_induction",
    "policy_evaluation",
    "policy_iteration",
    "value_iteration",
]
