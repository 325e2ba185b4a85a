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
from jaxkf.learning.diagnostics import FAULTS, LEVEL, Diagnostics, diagnose
from jaxkf.support.reporting import warn

_FEWEST_STEPS = 3
_MOST_COLUMNS = 4
# A reading of less weight counts as an outlier.
_LIGHT = 0.25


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
    return diagnose(filtered, model=job.model)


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
        for name in FAULTS
    }


def complaints(job: Job, found: Diagnostics | None) -> list[str]:
    """A line for each test that fails. A right model fails one in a hundred times, at any size."""
    lines, series = [], job.record.layout.series
    for name, values in p_values(job, found).items():
        fault, test = FAULTS[name]
        p = np.asarray(values)
        if found is None or not (failed := p < LEVEL / p.size).any():
            continue
        sizes = np.where(failed, np.reshape(getattr(found, name[:-2]), p.shape), 0)
        columns = [k for k in np.argsort(-sizes.max(axis=0)) if failed[:, k].any()]
        whose = listed([job.record.reading_names[k] for k in columns])
        if series is not None:
            names = [series[k] for k in np.flatnonzero(failed.any(axis=1))]
            whose += f" in {len(names):,} series ({listed(names, 4)})"
        least = (p[failed[:, k], k].min() for k in columns[:_MOST_COLUMNS])
        each = ", ".join(f"p = {x:.2g}" if x > 1e-300 else "p < 1e-300" for x in least)
        worst = f" The worst is {listed([job.record.reading_names[columns[0]]])}." * (
            len(columns) > 1
        )
        index = np.unravel_index(np.argmax(sizes), found.count.shape)
        advice = found._remedy(name, tuple(map(int, index)), "--outliers")
        lines.append(
            f"Check failed: the residuals of {whose} are {fault} ({test} {each}).{worst} {advice}"
        )
    return lines
