"""The smoother of a linearized filter: the linear one, on the model of its prediction errors.

An update reads the error `e` of the prediction as `y = C e + v`. It then moves the mean, from which
the error is `reset e + offset`. In those coordinates nothing wraps or curves until the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxkf.filters import passes, smoother
from jaxkf.filters.base import Filter, Pass, Row, Smoothed
from jaxkf.filters.kalman import KALMAN
from jaxkf.linalg.matrices import Matrix, Vector, block_diagonal, identity, sandwich
from jaxkf.linalg.products import matmul
from jaxkf.manifolds import Manifold
from jaxkf.models.systems import timed
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.timed import Timed


class Correction(NamedTuple):
    C: Matrix
    R: Matrix
    y: Vector
    """NaN where it is missing."""
    offset: Vector
    reset: Matrix | None
    """None is the identity, as on any flat manifold."""

    @classmethod
    def idle(cls, system: GaussianSystem) -> "Correction":
        zero = jnp.zeros((len(system.observed), len(system.P0)), system.P0.dtype)
        return cls(
            C=zero,
            R=identity(len(zero), zero),
            y=zero[:, 0] + jnp.nan,
            offset=zero[0],
            reset=None if system.manifold._is_flat else identity(len(system.P0), zero),
        )


def correction_of(innovation: Innovation) -> Correction:
    if isinstance(reading := innovation.details, Correction):
        return reading
    return Correction(
        C=reading.line.C,
        R=reading.line.R,
        y=innovation.with_gaps,
        offset=-_after(reading.reset, reading.shift),
        reset=reading.reset,
    )


def in_sequence(corrections: list[Correction]) -> Correction:
    """Several as one, all in terms of the error before the first."""
    total, *others = corrections
    for each in others:
        C = each.C if total.reset is None else matmul(each.C, total.reset)
        total = Correction(
            C=jnp.vstack([total.C, C]),
            R=block_diagonal(total.R, each.R),
            y=jnp.concatenate([total.y, each.y - matmul(each.C, total.offset)]),
            offset=_after(each.reset, total.offset) + each.offset,
            reset=None if total.reset is None else _after(each.reset, total.reset),
        )
    return total


def smooth(whole: Filter, system: GaussianSystem, lag: int | None) -> tuple[Pass, Smoothed]:
    def keep(filter: Filter, row: Row) -> tuple[tuple, dict[str, Matrix]]:
        C, R, y, offset, reset = correction_of(row.innovation)
        # The step after the last reading is not used, and need not even be finite.
        _, A, Q = jax.tree.map(lambda a: jnp.where(row.system.is_last, 0, a), row.memory)
        slope = A if reset is None else matmul(A, reset)
        fields = {"A": slope, "Q": Q, "C": C, "R": R, "y": y, "state_offset": matmul(A, offset)}
        return (filter.moments(row.posterior)[0], offset, reset), fields

    run = passes.forward(whole, system.planned(links=True), keep)
    (filtered, offsets, resets), rows = run.kept
    errors = LinearSystem(
        m0=jnp.zeros_like(system.P0[0]),
        P0=system.P0,
        plan=system.plan,
        **{name: Timed(each) for name, each in rows.items()},  # type: ignore[arg-type]
    )
    second, smoothed = smoother.smooth(KALMAN, errors.prepared(timed.count_steps(system)), lag)
    run = run._replace(ok=run.ok & second.ok, accurate=run.accurate & second.accurate)
    if resets is None:
        return run, smoothed._replace(
            means=system.manifold.retract(filtered, smoothed.means + offsets)
        )
    return run, _on_manifold(system.manifold, Timed((filtered, offsets, resets, smoothed)))


def _on_manifold(manifold: Manifold, rows: Timed) -> Smoothed:
    """Each covariance is moved to the tangent space at its own mean."""

    def step(later: Matrix, now: tuple) -> tuple[Matrix, Smoothed]:
        filtered, offset, reset, (error, cov, lag_one_cov) = now
        mean, onward = manifold._reset(filtered, matmul(reset, error) + offset)
        G = matmul(onward, reset)
        return G, Smoothed(mean, sandwich(G, cov), matmul(later, lag_one_cov, G.T))

    return timed.scan(step, jnp.zeros_like(rows.rows[2][0]), rows, reverse=True)[1]


def _after(reset: Matrix | None, error: Matrix | Vector) -> Matrix | Vector:
    return error if reset is None else matmul(reset, error)
