"""The results of the filter, the smoother and the forecast."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxkf.support.reporting import Result


class Estimated(Result):
    """Fields that only some filters report. For the other filters they are None."""

    weights: Float[Array, "*batch time"] | None = eqx.field(default=None, kw_only=True)
    """With `outliers=`: the weight of each measurement, and NaN for a missing one."""
    lost: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)
    """With `outliers=`: whether `patience` measurements in a row were rejected."""
    probabilities: Float[Array, "*batch time modes"] | None = eqx.field(default=None, kw_only=True)
    """For a `Switching` model: the mode probabilities, given the same data as `means`."""
    effective_sizes: Float[Array, "*batch time"] | None = eqx.field(default=None, kw_only=True)
    """With `Particles`: the effective sample size, `1 / sum(particle weights^2)`."""
    collapsed: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)
    """With `Particles`: whether too few distinct particles remained for a reliable result."""
    variances: Float[Array, "*batch time n"] | None = eqx.field(default=None, kw_only=True)
    """With `Ensemble`: the diagonal of `covs`, which is kept even with `covariances=False`."""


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
