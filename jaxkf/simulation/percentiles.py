"""Percentiles of the length of an error: counted over runs, or from its mean and covariance."""

import functools

import numpy as np
from jaxtyping import Float

_POINTS = 1 << 16


def counted(q: np.ndarray, errors: Float[np.ndarray, "count n"]) -> np.ndarray:
    """An error that is not a number is larger than any other."""
    if not len(errors):
        return np.full(q.shape, np.nan)
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(errors.astype(float), axis=-1)
    is_finite = np.isfinite(lengths)
    found = np.percentile(np.where(is_finite, lengths, np.finfo(float).max), q)
    return np.where(found > lengths[is_finite].max(initial=0), np.inf, found)


def gaussian(
    q: np.ndarray, means: Float[np.ndarray, "time n"], covs: Float[np.ndarray, "time n n"]
) -> np.ndarray:
    """Of the normal distributions of these steps, taken together. It is good to about 0.1%."""
    from scipy.special import ndtri

    if not (np.isfinite(covs).all() and np.isfinite(means).all()):
        return np.full(q.shape, np.nan)
    variances, axes = np.linalg.eigh(covs.astype(float))
    points = _even_points(means.shape[1] + 1)
    steps = (points[:, 0] * len(means)).astype(int)
    centres = np.einsum("ti,tij->tj", means, axes)
    spreads = np.sqrt(np.maximum(variances, 0))
    return counted(q, centres[steps] + spreads[steps] * ndtri(points[:, 1:]))


@functools.cache
def _even_points(dims: int) -> Float[np.ndarray, "count dims"]:
    from scipy.stats import qmc

    return qmc.Sobol(dims, scramble=False).random(_POINTS) + 0.5 / _POINTS
