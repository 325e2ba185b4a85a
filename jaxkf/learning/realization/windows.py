"""The mean and covariance of a record's sliding windows. NumPy in float64, on the host."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The windows are copied out this many numbers at a time, so memory does not grow with their length.
_CHUNK = 2**19
# Of a unit variance. Below this a direction is the round-off of a sum of squares.
_RANK_RTOL = 1e-12


class Windows(NamedTuple):
    """Moments of a `number` of complete windows, each flattened with its earliest step first."""

    mean: np.ndarray
    cov: np.ndarray
    number: int


def complete_runs(records: np.ndarray) -> np.ndarray:
    """For each step of `(records, T, size)`, how many complete steps end there."""
    steps = np.arange(records.shape[1])[None, :]
    gaps = np.where(np.isnan(records).any(axis=-1), steps, -1)
    return steps - np.maximum.accumulate(gaps, axis=1)


def window_moments(records: np.ndarray, runs: np.ndarray, length: int) -> Windows:
    """Pool the windows of `length` steps that have no missing entry. `records` are centred."""
    width = length * records.shape[-1]
    flat = records.reshape(-1)
    windows = sliding_window_view(flat, width)[:: records.shape[-1]]
    starts = np.flatnonzero(runs.reshape(-1) >= length) - length + 1
    total, squares, rows = np.zeros(width), np.zeros((width, width)), max(1, _CHUNK // width)
    for first in range(0, len(starts), rows):
        chunk = windows[starts[first : first + rows]]
        total += chunk.sum(axis=0)
        squares += chunk.T @ chunk
    mean = total / len(starts)
    return Windows(mean, squares / len(starts) - np.outer(mean, mean), len(starts))


def whitener(cov: np.ndarray) -> np.ndarray:
    """Rows `W` with `W cov W' = I`, one for each direction that is more than round-off.

    `cov` belongs to variables whose variance, before any conditioning, was about one.
    """
    values, vectors = np.linalg.eigh(cov)
    kept = values > _RANK_RTOL * max(1, values.max(initial=0))
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def regression(cov: np.ndarray, targets: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """The least-squares coefficients of some linear combinations (rows) on others."""
    white = whitener(regressors @ cov @ regressors.T)
    return targets @ cov @ regressors.T @ white.T @ white


def log_volume(cov: np.ndarray) -> float:
    """The log-determinant of a residual covariance, with exact fits stopped at round-off."""
    return float(np.log(np.maximum(np.linalg.eigvalsh(cov), _RANK_RTOL)).sum())
