"""How far a filter's or a smoother's estimates are from a truth."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.engine.each import over_trees
from jaxkf.engine.stacks import Stack
from jaxkf.learning.kinds import Data, estimates_of
from jaxkf.linalg.matrices import Matrix, Vector, diagonal
from jaxkf.manifolds import Manifold
from jaxkf.models.systems.innovation import ChiSquare

Members = Float[Array, " members"]
NAMES = ("rmse", "nll")
# A NEES that is off by a twentieth then costs as much as an RMSE that is worse by a hundredth.
_CALIBRATION = 4


class Sums(NamedTuple):
    """Over the entries of the error that are scored, for each series or each fit."""

    squares: Array
    weights: Array
    nees: Array
    dof: Array
    surprise: Array
    """Minus the log-density of the truth."""
    own: Array
    """The user's loss, and the number of series that it is of."""
    series: Array


class Figures(NamedTuple):
    loss: Members
    rmse: Members
    nees: Members
    """For each degree of freedom."""


class Loss(eqx.Module):
    """What `tune` minimizes in place of minus the log-likelihood."""

    kind: str | Callable[..., Any]
    weights: Vector
    """Of the `scored` entries of the error."""
    unit: Members | None
    """The size of a loss of the user's."""
    scored: tuple[int, ...] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    calibrates: bool = eqx.field(static=True)

    def sums(self, model: Any, data: Data, rows: Array | None = None) -> Sums:
        """For each series."""
        result = estimates_of(model, data.y, data.u, self.smooth, rows=rows, **data.options)
        truth = data.truth
        assert truth is not None and result.covs is not None
        truth = truth if rows is None or len(truth) == 1 else truth[rows]
        own = np.array(self.scored)
        space = model._space

        def series(means: Matrix, covs: Array, truth: Matrix, weights: Vector) -> Sums:
            def step(now: tuple[Vector, Matrix, Vector]) -> Sums:
                return _of_step(space, self.scored, weights, *now)

            return jax.tree.map(jnp.sum, lax.map(step, (means, covs, truth)))

        covs = result.covs if len(own) == model._errors else result.covs[..., own[:, None], own]
        stacks = Stack(result.means, 2), Stack(covs, 3), Stack(truth, 2), Stack(self.weights, 1)
        sums = over_trees(series, *stacks)
        if isinstance(self.kind, str):
            return sums
        is_scored = sums.weights != 0
        found = _by_series(self.kind, result, truth, is_scored.shape)
        return sums._replace(
            own=jnp.where(is_scored, found, 0), series=is_scored.astype(found.dtype)
        )

    def figures(self, sums: Sums) -> Figures:
        """From the sums of each fit."""
        rmse = jnp.sqrt(sums.squares / sums.weights)
        loss = rmse if self.kind == "rmse" else sums.surprise / sums.dof
        loss = loss if isinstance(self.kind, str) else sums.own / sums.series
        return Figures(loss, rmse, sums.nees / sums.dof)

    def objective(self, sums: Sums) -> Members:
        figures = self.figures(sums)
        return self.judged(figures.loss, figures.nees)

    def judged(self, loss: Members, nees: Members) -> Members:
        """The loss without a unit, so that a change of 0.01 is about one percent."""
        value = jnp.log(loss) if self.kind == "rmse" else loss
        value = value if self.unit is None else value / self.unit
        return value + _CALIBRATION * jnp.log(nees) ** 2 if self.calibrates else value


def _of_step(
    space: Manifold,
    scored: tuple[int, ...],
    weights: Vector,
    mean: Vector,
    cov: Matrix,
    truth: Vector,
) -> Sums:
    """A state that is still diffuse has no estimate to score."""
    is_given = ~jnp.isnan(truth)
    error = space.local(mean, space.project(jnp.where(is_given, truth, lax.stop_gradient(mean))))
    error, is_known = (
        jnp.stack([a[k] for k in scored]) for a in (error, space._observed(is_given))
    )
    is_known &= ~jnp.isinf(diagonal(lax.stop_gradient(cov)))
    error = jnp.where(is_known, error, 0)
    found = ChiSquare.of(error, jnp.where(is_known[:, None] & is_known[None], cov, 0), is_known)
    zero = jnp.zeros((), error.dtype)
    return Sums(
        squares=jnp.sum(weights * error**2),
        weights=jnp.sum(jnp.where(is_known, weights, 0)),
        nees=found.nis,
        dof=found.dof.astype(error.dtype),
        surprise=-found.log_likelihood,
        own=zero,
        series=zero,
    )


def _by_series(function: Callable[..., Any], result: Any, truth: Array, batch: tuple) -> Array:
    def one(result: Any, truth: Matrix) -> Array:
        is_blank = jnp.isnan(truth).any(axis=-1)
        guarded = {name: _guarded(getattr(result, name), is_blank) for name in ("means", "covs")}
        value = jnp.asarray(function(dataclasses.replace(result, **guarded), truth), truth.dtype)
        if value.ndim:
            raise ValueError(
                f"loss(result, truth) must return one number for one series, but returned the "
                f"shape {value.shape}."
            )
        return value

    def flat(array: Array, rank: int) -> Array:
        core = array.shape[rank:]
        return jnp.broadcast_to(array, batch + core).reshape(-1, *core)

    result = jax.tree.map(lambda array: flat(array, result.ok.ndim), result)
    return jax.vmap(one)(result, flat(truth, truth.ndim - 2)).reshape(batch)


@jax.custom_vjp
def _guarded(rows: Array, is_blank: Bool[Array, " time"]) -> Array:
    """`jnp.nanmean` leaves a truth of NaN out of its value, but not out of its gradient."""
    return rows


def _without_nan(is_blank: Array, change: Array) -> tuple[Array, None]:
    is_blank = jnp.expand_dims(is_blank, range(1, change.ndim))
    return jnp.where(is_blank & jnp.isnan(change), 0, change), None


_guarded.defvjp(lambda rows, is_blank: (rows, is_blank), _without_nan)
