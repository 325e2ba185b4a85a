"""What the passes backward have in common: the record of a step, and the diffuse part `d`.

Given all readings, `d = mean + root k`, where the entries of `k` are uncorrelated. A recursion on
means is linear, so running it on a column for each entry of `k` tells how its values depend on `k`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.filters.base import Filter, Pass, Row
from jaxkf.filters.form import Step
from jaxkf.filters.unknown import Loadings, unfold
from jaxkf.linalg.least_squares import Solution
from jaxkf.linalg.matrices import Flag, Matrix, Vector
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.linear import LinearSystem


class Record(NamedTuple):
    step: Step
    x: Vector
    e: Vector
    skipped: Flag
    loadings: Loadings | None = None
    solution: Solution | None = None
    """Given the readings up to this one."""
    active: Flag | None = None
    """Whether `x`, `e` and the step are given `d`."""
    folded: Flag | None = None
    """Whether this was the last such step, and the next `x` includes `d`."""
    held: Flag | None = None
    """Whether the step is in a `leading_gap`, and says nothing of the true one."""


class Unknown(NamedTuple):
    solution: Solution
    columns: Matrix
    """How the coordinates of the recursion depend on `k`."""

    @classmethod
    def last(cls, solution: Solution, size: int) -> "Unknown":
        return cls(solution, jnp.zeros((size, len(solution.mean)), solution.mean.dtype))


def record(filter: Filter, row: Row) -> Record:
    return row.innovation.details._replace(folded=row.memory)


def at_solution(
    system: LinearSystem, now: Record, solution: Solution
) -> tuple[tuple[Vector, Vector], tuple[Matrix, Matrix]]:
    """`e` and the predicted state at the mean of `d`, and their columns."""
    assert now.loadings is not None
    X = now.loadings.error
    E = now.loadings.innovations(now.step.gains, system)
    means = now.e - matmul(E, solution.mean), now.x + matmul(X, solution.mean)
    return means, (-matmul(E, solution.root), matmul(X, solution.root))


def next_loadings(system: LinearSystem, now: Record) -> Loadings:
    assert now.loadings is not None
    gains = now.step.gains
    return now.loadings.advanced(gains, system, now.loadings.innovations(gains, system))


def through_fold(
    system: LinearSystem, now: Record, unknown: Unknown, r: Vector, N: Matrix
) -> tuple[Unknown, Matrix, Flag]:
    """Take `d` out if it was folded in after this step. Also gives `N`, and the accuracy."""

    def cross() -> tuple[Unknown, Matrix, Flag]:
        solution, columns, *rest = unfold(unknown.solution, next_loadings(system, now).error, r, N)
        return Unknown(solution, columns), *rest  # type: ignore[return-value]

    return lax.cond(now.folded, cross, lambda: (unknown, N, jnp.ones((), bool)))


def last_of(run: Pass) -> Record:
    """Its solution comes from the end of the pass, so that no other step's has to be stored."""
    return jax.tree.map(lambda rows: rows[-1], run.kept)._replace(solution=run.solution)
