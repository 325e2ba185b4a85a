"""Results as pandas DataFrames."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.app import labels
from jaxkf.app.coordinates import shown
from jaxkf.estimation.components import Components
from jaxkf.estimation.results import Forecast
from jaxkf.learning.backtesting import Backtest
from jaxkf.learning.result import Fit
from jaxkf.simulation.paths import Simulation
from jaxkf.simulation.verdict import Study

if TYPE_CHECKING:
    import pandas as pd

Columns = list[tuple[str, np.ndarray]]


def to_frame(result: Any, y: Any = None, *, model: Any = None, times: Any = None) -> "pd.DataFrame":
    """A result as a table with one row for each step, or for each parameter of a fit.

    It takes the results of `filter`, `smooth`, `forecast`, `components`, `simulate`, `monte_carlo`
    and `fit`, and that of `backtest`, which has a row for each horizon.
    The rows get the index of `y`, which a forecast continues, or else `times`. States are named as
    in `model` and readings as in `y`. Each batch axis adds a level in front of the index. An
    attitude also gets its roll, pitch and yaw, in radians.
    """
    pd = labels.require("pandas", "to_frame")
    if isinstance(result, Fit):
        columns, index = _of_fit(result)
        index = pd.Index(index, name="parameter")
    elif isinstance(result, Backtest):
        columns = _of_backtest(result, y)
        index = pd.RangeIndex(1, result.count.shape[-2] + 1, name="ahead")
    else:
        columns = _columns(result, y, model)
        index = _index(result, y, times, columns[0][1].shape[-1])
    batch = columns[0][1].shape[:-1]
    if batch:
        names = ["member"] if len(batch) == 1 else [f"member_{k}" for k in range(len(batch))]
        members = np.indices(batch).reshape(len(batch), -1).repeat(len(index), axis=1)
        rows = index[np.tile(np.arange(len(index)), math.prod(batch))]
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*members, *levels], names=[*names, *index.names])
    frame = pd.DataFrame({k: values.ravel() for k, (_, values) in enumerate(columns)}, index)
    return frame.set_axis([name for name, _ in columns], axis=1)


def with_deviations(names: Sequence[str], means: Any, deviations: Any) -> Columns:
    """Each estimate, followed by its standard deviation if that is known."""
    columns = []
    for k, name in enumerate(names):
        columns.append((name, np.asarray(means)[..., k]))
        if deviations is not None:
            columns.append((f"{name}_sd", deviations[..., k]))
    return columns


def _estimates(names: Sequence[str], means: Any, covs: Any = None) -> Columns:
    return with_deviations(names, means, None if covs is None else labels.deviations(covs))


def _columns(result: Any, y: Any, model: Any) -> Columns:
    def states(means: Any, covs: Any = None) -> Columns:
        return _estimates(*labels.states_of(result, model, means, covs))

    def readings(array: Any, suffix: str = "") -> list[str]:
        names = labels.sensor_names(model, of_errors=suffix == "_innovation")
        return [name + suffix for name in names or labels.reading_names(y, array.shape[-1])]

    if isinstance(result, Study):
        if model is not None and not model._space._is_flat and result.state_names:
            return _of_study(result, list(result.state_names))
        true = [k for k, _ in result.shared]
        names = labels.state_names(model, max(getattr(model, "state_size", 0), max(true) + 1))
        return _of_study(result, [names[k] for k in true])
    if isinstance(result, Components):
        columns, width = [], result.irregular.shape[-1]
        for name in (*result.names, "irregular"):
            deviations = result.deviations.get(name)
            own = [name] if width == 1 else readings(result.irregular, f"_{name}")
            means = result.means.get(name, result.irregular)
            columns += with_deviations(
                own, means, None if deviations is None else np.asarray(deviations)
            )
        return columns
    if isinstance(result, Simulation):
        x, seen = result.states, result.observations
        return states(x) + _estimates(readings(seen), seen)
    if not (hasattr(result, "means") and hasattr(result, "covs")):
        raise TypeError(
            "to_frame takes the result of filter, smooth, forecast, components, simulate, "
            f"monte_carlo, fit or backtest, not a {type(result).__name__}."
        )
    columns = states(result.means, result.covs)
    if (variances := getattr(result, "variances", None)) is not None:
        names = labels.state_names(model, variances.shape[-1])
        columns = with_deviations(names, result.means, np.sqrt(variances))
    if (modes := getattr(result, "probabilities", None)) is not None:
        columns += _estimates([f"mode_{k}" for k in range(modes.shape[-1])], modes)
    for name in ("weight", "effective_size"):
        if (rows := getattr(result, f"{name}s", None)) is not None:
            columns.append((name, np.asarray(rows)))
    for name, sensor in (getattr(result, "sensors", None) or {}).items():
        columns.append((f"{name}_nis", np.asarray(sensor.nis)))
        if sensor.weights is not None:
            columns.append((f"{name}_weight", np.asarray(sensor.weights)))
    if isinstance(result, Forecast):
        names = readings(result.obs_means)
        names, *arrays = shown(result._obs_space, names, result.obs_means, result.obs_covs)
        return _estimates([f"{name}_forecast" for name in names], *arrays) + columns
    if (innovations := getattr(result, "innovations", None)) is not None:
        names = readings(innovations, "_innovation")
        columns += _estimates(names, innovations, result.innovation_covs)
    return columns


def _index(result: Any, y: Any, times: Any, steps: int) -> "pd.Index":
    import pandas as pd

    ahead = isinstance(result, Forecast)
    if times is not None:
        labels.check_length("times", times, steps)
        return times if labels.is_index(times) else pd.Index(np.asarray(times), name="time")
    if (index := labels.index_of(y)) is None:
        return (
            pd.RangeIndex(1, steps + 1, name="ahead")
            if ahead
            else pd.RangeIndex(steps, name="step")
        )
    if ahead:
        return labels.continued(index, steps)
    labels.check_length("y", index, steps)
    return index


def _of_study(study: Study, names: list[str]) -> Columns:
    columns = []
    for name in ("nees", "nis"):
        columns.append((name, np.asarray(getattr(study, name))))
        columns.append((f"{name}_dof", np.asarray(getattr(study, f"{name}_dof"))))
        columns += _estimates([f"{name}_low", f"{name}_high"], getattr(study, f"{name}_bounds"))
    parts = {"rmse": study.rmse, "bias": study.bias, "sd": labels.deviations(study.filter_covs)}
    parts |= {} if study.rmse_bound is None else {"bound": study.rmse_bound}
    parts |= (
        {"rmse_all": study.rmse_all} if study.rmse_all is not None and study.diverged.any() else {}
    )
    for k, name in enumerate(names):
        columns += [(f"{name}_{part}", np.asarray(array)[..., k]) for part, array in parts.items()]
    if study.stage_costs is not None:
        columns.append(("cost", np.asarray(study.stage_costs)))
    return columns


def _of_backtest(result: Backtest, y: Any) -> Columns:
    names = labels.reading_names(y, result.count.shape[-1])
    return [
        (f"{name}_" * (len(names) > 1) + score, getattr(result, score)[..., k])
        for k, name in enumerate(names)
        for score in ("rmse", "mae", "bias", "coverage", "count")
    ]


def _of_fit(fit: Fit) -> tuple[Columns, list[str]]:
    found = fit._assessed()
    layout, (lower, upper) = found.layout, found.intervals(0.95)
    arrays = {
        "estimate": found.estimates,
        "standard_error": found.errors,
        "lower": lower,
        "upper": upper,
        "at_boundary": found.at_boundary,
        "identified": found.identified,
    }
    columns = [
        (k, array[:, layout.listed].reshape(*layout.batch, -1)) for k, array in arrays.items()
    ]
    return columns, [layout.labels[k] for k in layout.listed]
