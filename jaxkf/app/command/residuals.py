"""The checks of a fitted model's residuals, in words and as JSON."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkf.app.command.job import Job
from jaxkf.app.tables.names import listed
from jaxkf.estimation.verbs import filter
from jaxkf.filters.outliers import Gate
from jaxkf.learning.diagnostics import Diagnostics, diagnose
from jaxkf.support.reporting import warn

_LEVEL = 0.01
_FEWEST_STEPS = 3
# A reading of less weight counts as an outlier.
_LIGHT = 0.25
_FAULTS = {
    "ljung_box_p": (
        "autocorrelated",
        "Ljung-Box",
        "The model may lack a trend, a season or a lag.",
    ),
    "jarque_bera_p": (
        "not normal",
        "Jarque-Bera",
        "Try --outliers, or look for a changing spread.",
    ),
}


def checked(job: Job, note: Callable[[str], object]) -> Diagnostics | None:
    """None for a series that is too short for any test, or too large for the memory."""
    if job.record.y.shape[1] < _FEWEST_STEPS:
        return None
    try:
        job.check_memory()
    except MemoryError as error:
        warn(f"The residuals are not checked. {error}")
        return None
    with warnings.catch_warnings(action="ignore"):  # The fit has named the series that failed.
        filtered = job.run(filter)
    note_outliers(job, filtered, note)
    if job.outliers is not None:
        clean = np.where(are_outliers(filtered.weights)[..., None], np.nan, filtered.innovations)
        filtered = dataclasses.replace(filtered, innovations=clean)
    return diagnose(filtered)


def are_outliers(weights: Any) -> np.ndarray:
    return np.asarray(weights) < _LIGHT


def note_outliers(job: Job, result: Any, note: Callable[[str], object]) -> None:
    if job.outliers is not None:
        count, total = are_outliers(result.weights).sum(), np.isfinite(result.weights).sum()
        fate = "were rejected" if isinstance(job.outliers, Gate) else f"weigh less than {_LIGHT}"
        note(f"Outliers: {count:,} of {total:,} readings {fate}.")


def p_values(job: Job, found: Diagnostics | None) -> dict[str, Any]:
    """For each test, an array with an entry for each series and column."""
    shape = job.record.y[:, 0].shape
    return {
        name: np.full(shape, np.nan) if found is None else np.reshape(getattr(found, name), shape)
        for name in _FAULTS
    }


def complaints(job: Job, found: Diagnostics | None) -> list[str]:
    """A line for each test that fails. A right model fails one in a hundred times, at any size."""
    lines, series = [], job.record.layout.series
    for name, values in p_values(job, found).items():
        fault, test, advice = _FAULTS[name]
        p = np.asarray(values)
        if not (failed := p < _LEVEL / p.size).any():
            continue
        columns = zip(job.record.reading_names, failed.any(axis=0), strict=True)
        whose = listed([column for column, has_failed in columns if has_failed])
        if series is not None:
            names = [series[k] for k in np.flatnonzero(failed.any(axis=1))]
            whose += f" in {len(names):,} series ({listed(names, 4)})"
        least = f"p = {least:.2g}" if (least := p[failed].min()) > 1e-300 else "p < 1e-300"
        lines.append(
            f"Check failed: the residuals of {whose} are {fault} ({test} {least}). {advice}"
        )
    return lines
