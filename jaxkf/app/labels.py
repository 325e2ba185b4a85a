"""What tables and plots share: names, times and deviations for the arrays of a result."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxkf.app.coordinates import Shown, shown
from jaxkf.models.sensors import space_of


def require(module: str, purpose: str) -> Any:
    """Import a package of the `cli` extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{purpose} needs {module.partition(".")[0]}. Install it with: pip install "jaxkf[cli]"'
        ) from error


def state_names(model: Any, size: int) -> list[str]:
    if model is not None and model.state_size != size:
        raise ValueError(f"model has {model.state_size} states, but the result has {size}.")
    return list(getattr(model, "state_names", None) or _numbered("x", size))


def states_of(result: Any, model: Any, means: Any, covs: Any = None) -> Shown:
    """A result knows its manifold, and a model the names."""
    space = getattr(result, "_space", None) or getattr(model, "_space", None)
    is_named = getattr(model, "state_names", None) or space is None or space._is_flat
    names = state_names(model, means.shape[-1])
    if not is_named and not space._names()[0].isdigit():  # type: ignore[union-attr]
        names = list(space._names())  # type: ignore[union-attr]
    return shown(space, names, means, covs)


def reading_names(y: Any, size: int) -> list[str]:
    own = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
    named = len(own) == size and own[0] is not None and not is_index(y)
    return list(map(str, own)) if named else _numbered("y", size)


def sensor_names(model: Any, of_errors: bool = False) -> list[str] | None:
    """Of the entries of `y`, or of an innovation, for a model with named sensors."""
    if not (sensors := getattr(model, "sensors", None)):
        return None
    space = space_of(sensors)
    return list(space._error_names(space._names()) if of_errors else space._names())


def is_index(y: Any) -> bool:
    return hasattr(y, "get_indexer")


def index_of(y: Any) -> Any:
    """The index of a pandas object, and None for anything else."""
    y = next(iter(y.values()), None) if isinstance(y, Mapping) else y
    index = y if is_index(y) else getattr(y, "index", None)
    return index if is_index(index) else None


def continued(index: Any, steps: int) -> Any:
    """The `steps` labels that follow an evenly spaced pandas index."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if (freq := index.freq or index.inferred_freq) is not None:
            extend = pd.date_range if isinstance(index, pd.DatetimeIndex) else pd.timedelta_range
            return extend(index[-1], periods=steps + 1, freq=freq, name=index.name)[1:]
    elif index.dtype.kind in "iuf":
        intervals = np.diff(index) if len(index) > 1 else np.ones(1, int)
        if np.allclose(intervals, intervals[0], rtol=1e-4, atol=0):
            step = intervals.mean() if index.dtype.kind == "f" else intervals[0]
            return pd.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)
    raise ValueError(
        "The index of y is not evenly spaced, so the times of a forecast are unknown. Fill its "
        "gaps, as with y.asfreq(...), or pass the forecast's own times as times=."
    )


def deviations(covs: Any) -> Float[np.ndarray, "... n"]:
    return np.sqrt(np.maximum(np.diagonal(np.asarray(covs), axis1=-2, axis2=-1), 0))


def check_length(name: str, found: Sequence | np.ndarray, steps: int) -> None:
    if len(found) != steps:
        raise ValueError(f"{name} has {len(found)} rows, but the result has {steps} steps.")


def _numbered(letter: str, size: int) -> list[str]:
    return [f"{letter}{k}" for k in range(size)]
