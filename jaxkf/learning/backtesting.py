"""Forecasts from a rolling origin, scored against the readings that followed."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.estimation.failures import report_notes, report_run
from jaxkf.estimation.job import Job
from jaxkf.estimation.posing import choose, pose
from jaxkf.estimation.runner import solve
from jaxkf.filters.base import Pass
from jaxkf.learning.fitting import fit
from jaxkf.learning.summary import Summary, table
from jaxkf.linalg.matrices import safe_sqrt
from jaxkf.models.base import check_kind
from jaxkf.models.components import Structured
from jaxkf.models.sensors import side_by_side
from jaxkf.models.systems.setting import Clock, as_series
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import check_count, normal_reach
from jaxkf.support.reporting import Result

_MOST_ORIGINS = 100
ByHorizon = Float[np.ndarray, "*batch steps m"]
ByOrigin = Float[np.ndarray, "*batch origins steps m"]


class Backtest(Result):
    """The result of `backtest`: forecasts from many origins, and their scores for each horizon.

    Entry `[k, h]` of `forecasts`, `deviations` and `errors` refers to the forecast of
    `y[origins[k] + h]` from the measurements before `origins[k]`.

    `rmse`, `mae`, `bias` and `coverage` are averages over the origins. They leave out missing
    measurements, and forecasts that failed or have infinite variance. `count` says how many remain.
    """

    origins: Int[np.ndarray, " origins"]
    forecasts: ByOrigin
    deviations: ByOrigin
    """The standard deviations of the forecasts."""
    errors: ByOrigin
    """The measurement minus its forecast."""
    rmse: ByHorizon
    mae: ByHorizon
    bias: ByHorizon
    coverage: ByHorizon
    """The fraction of measurements inside the prediction interval of probability `level`."""
    count: Int[np.ndarray, "*batch steps m"]
    level: float = eqx.field(static=True)

    def summary(self) -> Summary:
        """A row for each horizon, with the scores averaged over all series and columns."""
        scores = [self.rmse, self.mae, self.bias, self.coverage]
        rows = [
            ["steps ahead", "count", "RMSE", "MAE", "bias", f"in {100 * self.level:g}% band", ""]
        ]
        for h in range(self.count.shape[-2]):
            means = [_mean(score[..., h, :].ravel(), 0) for score in scores]
            cells = [*(f"{mean:.4g}" for mean in means[:3]), f"{means[3]:.1%}"]
            rows.append([str(h + 1), str(self.count[..., h, :].sum()), *cells, ""])
        return Summary("\n".join(table(rows)))


def backtest(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    steps: int,
    start: int | None = None,
    every: int | None = None,
    refit: bool = False,
    level: float = 0.95,
    approximation: Any = None,
    outliers: Any = None,
    times: Any = None,
    dt: Any = None,
    **options: Any,
) -> Backtest:
    """Evaluate forecasts from a rolling origin: at each, forecast `steps` ahead from earlier data.

    The first origin comes after `start` steps, by default half of the series. Origins are `every`
    steps apart, by default the smallest spacing that gives at most 100. `level` is the probability
    of the prediction intervals. Future inputs are assumed known. A continuous-time model needs
    `times` or `dt`, as in `filter`, and its horizons count measurements too.

    A model from `kf.models` that has parameters without values is fitted to each series, on the
    data before the first origin. Any other model is used as it is, so do not fit it to all of `y`
    first. `refit=True` fits again at every origin, all in one batch. `approximation` and
    `outliers` apply to both the fits and the forecasts. Other `options` are passed to `fit`.
    """
    check_kind(model)
    reach = normal_reach(level)
    steps = check_count("steps", steps)
    if not model._obs_space._is_flat:
        raise ValueError(
            "backtest scores each column of y, so it takes no attitudes or poses in y."
        )
    y = np.asarray(as_series("y", side_by_side(model, y), model.obs_size))
    origins = _origins(y.shape[-2], steps, start, every)
    inputs = () if u is None else np.shape(u)[:-2]
    clock = {name: each for name, each in dict(times=times, dt=dt).items() if each is not None}
    clocks = np.shape(times)[:-1], np.shape(dt)
    rank = len(np.broadcast_shapes(y.shape[:-2], model.batch_shape, inputs, *clocks))
    ends = origins.reshape(-1, *[1] * rank)
    if refit or (isinstance(model, Structured) and model._structure.unset):
        is_past = np.arange(y.shape[-2])[:, None] < (ends[..., None, None] if refit else origins[0])
        options |= dict(approximation=approximation, outliers=outliers) | clock
        model = fit(model, np.where(is_past, y, np.nan), u, pool=False, **options).model
    elif options:
        raise TypeError(f"{min(options)}= is for a fit, but nothing is fitted. Give refit=True.")

    problem = pose(model, y[None], u, approximation, Clock(times, dt))
    problem = problem.replace(extra=Stack(jnp.asarray(ends, jnp.int32), 0))
    chosen = choose(model, problem, "auto", outliers=outliers)
    _, ok, (found, flags) = solve(FromOrigin(steps), problem, chosen)
    report_run("backtest", ok, model, problem, chosen)
    report_notes(flags, chosen.outliers)
    shape = (len(origins), *(batch_shape(problem)[-rank:] if rank else ()), steps, -1)
    forecasts, deviations = (np.moveaxis(np.reshape(each, shape), 0, -3) for each in found)

    later = np.pad(y, [(0, 0)] * (y.ndim - 2) + [(0, steps), (0, 0)], constant_values=np.nan)
    errors = later[..., origins[:, None] + np.arange(steps), :] - forecasts
    errors = np.where(np.isfinite(deviations), errors, np.nan)
    inside = np.where(np.isnan(errors), np.nan, np.abs(errors) <= reach * deviations)
    square, mae, bias, coverage = (
        _mean(each, -3) for each in (errors**2, np.abs(errors), errors, inside)
    )
    rmse = np.sqrt(square)
    count = np.sum(~np.isnan(errors), axis=-3)
    return Backtest(origins, forecasts, deviations, errors, rmse, mae, bias, coverage, count, level)


@dataclasses.dataclass(frozen=True)
class FromOrigin:
    """The task that hides the readings from `origin` on, and predicts `steps` of them."""

    steps: int

    def __call__(self, job: Job) -> tuple[Pass, PyTree]:
        origin = job.extra
        y = job.system.y.rows
        is_past = lax.iota(jnp.int32, len(y))[:, None] < origin
        system = job.system.replace(
            y=Timed(jnp.where(is_past, y, jnp.nan)),
            observed=Timed(job.system.observed.rows & is_past),
        )
        run = dataclasses.replace(job, system=system).forward(predicts_only=True)
        variances = jnp.diagonal(run.kept.innovation_covs, axis1=1, axis2=2)

        def ahead(rows: Array) -> Array:
            padded = jnp.pad(rows, [(0, self.steps), (0, 0)], constant_values=jnp.nan)
            return lax.dynamic_slice_in_dim(padded, origin, self.steps)

        return run, ((ahead(run.kept.obs_means), safe_sqrt(ahead(variances))), run.flags)


def _origins(length: int, steps: int, start: Any, every: Any) -> np.ndarray:
    start = max(length // 2, 1) if start is None else check_count("start", start)
    if start + steps > length:
        raise ValueError(
            f"y has {length} steps, too few to forecast steps={steps} after the first {start}. "
            "Lower steps or start."
        )
    spacing = math.ceil((length - start) / _MOST_ORIGINS) if every is None else every
    return np.arange(start, length, check_count("every", spacing))


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Of those that are not NaN, and NaN without a warning if all are."""
    count = np.sum(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)
