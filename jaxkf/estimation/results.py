"""The results of the filter, the smoother and the forecast."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxkf.support.reporting import Result


class Estimated(Result):
    """What only some filters report. Otherwise these are None."""

    weights: Float[Array, "*batch time"] | None = eqx.field(default=None, kw_only=True)
    """With `outliers=`: the weight of each reading, and NaN for one that is missing."""
    lost: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)
    """With `outliers=`: whether many readings in a row were rejected."""
    probabilities: Float[Array, "*batch time modes"] | None = eqx.field(default=None, kw_only=True)
    """For a `Switching` model: of each mode, given the same readings as `means`."""
    effective_sizes: Float[Array, "*batch time"] | None = eqx.field(default=None, kw_only=True)
    """With `Particles`: about how many of them carry the weight."""
    collapsed: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)
    """With `Particles`: whether that number fell to a few."""
    variances: Float[Array, "*batch time n"] | None = eqx.field(default=None, kw_only=True)
    """With `Ensemble`: the diagonal of `covs`, which is kept even if they are not."""


class Filtered(Estimated):
    """Row `t` of `means` and `covs` is given `y[0..t]`; of the other arrays, given `y[0..t-1]`.

    An innovation is NaN where the reading is missing or rejected. A covariance is infinite where it
    is still diffuse, and None with `covariances=False`.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    predicted_means: Float[Array, "*batch time n"]
    predicted_covs: Float[Array, "*batch time n n"] | None
    innovations: Float[Array, "*batch time m"]
    innovation_covs: Float[Array, "*batch time m m"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


class Forecast(Estimated):
    """Row `h` describes the state and the reading `h + 1` steps after the last reading."""

    means: Float[Array, "*batch steps n"]
    covs: Float[Array, "*batch steps n n"] | None
    obs_means: Float[Array, "*batch steps m"]
    obs_covs: Float[Array, "*batch steps m m"] | None
    ok: Bool[Array, "*batch"]


class Smoothed(Estimated):
    """Row `t` describes `x[t]` given all readings, or given `y[0..t+lag]`.

    Row `t` of `lag_one_covs`, which has `T - 1`, is `Cov(x[t+1], x[t])` given the same readings.
    A covariance is infinite where the readings never resolve a diffuse state.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    lag_one_covs: Float[Array, "*batch time-1 n n"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
