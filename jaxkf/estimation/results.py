"""The results of the filter, the smoother and the forecast."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.estimation.job import failed_unless
from jaxkf.filters.saved import Saved, published
from jaxkf.filters.sequential import SensorResult
from jaxkf.manifolds import Manifold
from jaxkf.models.beliefs import Distribution
from jaxkf.models.systems.timed import Node
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_readable


class End(Node):
    """The prediction that follows the last step."""

    mean: Float[Array, "*batch n"]
    saved: Saved
    is_known: Bool[Array, "*batch"]
    """Whether the call was given the move that leads to it."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Programs go over the fields of a result, and expect each to be an array."""
        return np.asarray(self.mean, dtype)


class Estimated(Result):
    """Fields that only some filters report. For the other filters they are None."""

    weights: Float[Array, "*batch time"] | None = eqx.field(default=None, kw_only=True)
    """With `outliers=`: the weight of each measurement, and NaN for a missing one."""
    lost: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)
    """With `outliers=`: whether `patience` measurements of one sensor were rejected in a row."""
    probabilities: Float[Array, "*batch time modes"] | None = eqx.field(default=None, kw_only=True)
    """For a `Switching` model: the mode probabilities, given the same data as `means`."""
    effective_sizes: Float[Array, "*batch time"] | None = eqx.field(default=None, kw_only=True)
    """With `Particles`: the effective sample size, `1 / sum(particle weights^2)`."""
    collapsed: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)
    """With `Particles`: whether too few distinct particles remained for a reliable result."""
    variances: Float[Array, "*batch time n"] | None = eqx.field(default=None, kw_only=True)
    """With `Ensemble`: the diagonal of `covs`, which is kept even with `covariances=False`."""
    sensors: dict[str, SensorResult] | None = eqx.field(default=None, kw_only=True)
    """With named sensors, in `Extended` or `Unscented`: each one's `nis`, `weights` and `lost`."""
    _space: Manifold | None = eqx.field(default=None, kw_only=True, static=True, repr=False)
    _obs_space: Manifold | None = eqx.field(default=None, kw_only=True, static=True, repr=False)


class Filtered(Estimated):
    """The result of `filter`.

    Row `t` of `means` and `covs` describes `x[t]` given `y[0..t]`. Row `t` of `predicted_means` and
    `predicted_covs` describes it given `y[0..t-1]`. Covariances are infinite for states that are
    still diffuse (undetermined), and are None with `covariances=False`.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    predicted_means: Float[Array, "*batch time n"]
    predicted_covs: Float[Array, "*batch time n n"] | None
    innovations: Float[Array, "*batch time m"]
    """The measurement minus its prediction, and NaN where it is missing or rejected."""
    innovation_covs: Float[Array, "*batch time m m"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    """False for a batch member whose computation failed. Its results are NaN."""
    _end: End | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def next_prior(self) -> Any:
        """The distribution of the state after the last row of `y`: the `prior` of the next piece.

        It is a `Gaussian`, or a `Belief` for a filter that carries more. The move to that state
        must be known: `u` and the `PerStep` fields need all `T` rows, and `times` one stamp more.
        """
        if self._end is None:
            raise ValueError("Only a result that comes from filter has a next_prior.")
        is_known = self._end.is_known
        if is_readable(is_known) and np.any(np.asarray(self.ok) & ~np.asarray(is_known)):
            raise ValueError(
                "next_prior needs the move out of the last step. Give u and PerStep fields a row "
                "for each row of y, and give times one stamp more: the first of the next piece."
            )
        return _published(self._end.saved, is_known)


@jax.jit
def _published(saved: Saved, is_known: Bool[Array, "*batch"]) -> Distribution:
    def member(saved: Saved, is_known: Bool[Array, ""]) -> Distribution:
        state = failed_unless(is_known, saved.state)
        return published(saved._replace(state=state), differentiable=True)

    return functools.reduce(lambda f, _: jax.vmap(f), is_known.shape, member)(saved, is_known)


class Forecast(Estimated):
    """The result of `forecast`. Row `h` is `h + 1` steps after the last row of `y`.

    `means` and `covs` describe the state. `obs_means` and `obs_covs` describe the measurement,
    including its noise.
    """

    means: Float[Array, "*batch steps n"]
    covs: Float[Array, "*batch steps n n"] | None
    obs_means: Float[Array, "*batch steps m"]
    obs_covs: Float[Array, "*batch steps m m"] | None
    ok: Bool[Array, "*batch"]


class Smoothed(Estimated):
    """The result of `smooth`. Row `t` describes `x[t]` given all of `y`, or given `y[0..t+lag]`.

    `lag_one_covs` has `T - 1` rows, and row `t` is `Cov(x[t+1], x[t])` given the same measurements.
    Covariances are infinite for a diffuse state that the measurements never determine.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    lag_one_covs: Float[Array, "*batch time-1 n n"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
