"""The results of the filter, the smoother and the forecast."""

from jaxtyping import Array, Bool, Float

from jaxkf.support.reporting import Result


class Filtered(Result):
    """Row `t` of `means` and `covs` is given `y[0..t]`; of the other arrays, given `y[0..t-1]`.

    An innovation is NaN where the reading is missing. A covariance is infinite where it is still
    diffuse, and None with `covariances=False`.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    predicted_means: Float[Array, "*batch time n"]
    predicted_covs: Float[Array, "*batch time n n"] | None
    innovations: Float[Array, "*batch time m"]
    innovation_covs: Float[Array, "*batch time m m"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


class Forecast(Result):
    """Row `h` describes the state and the reading `h + 1` steps after the last reading."""

    means: Float[Array, "*batch steps n"]
    covs: Float[Array, "*batch steps n n"]
    obs_means: Float[Array, "*batch steps m"]
    obs_covs: Float[Array, "*batch steps m m"]
    ok: Bool[Array, "*batch"]


class Smoothed(Result):
    """Row `t` describes `x[t]` given all readings, or given `y[0..t+lag]`.

    Row `t` of `lag_one_covs`, which has `T - 1`, is `Cov(x[t+1], x[t])` given the same readings.
    A covariance is infinite where the readings never resolve a diffuse state.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    lag_one_covs: Float[Array, "*batch time-1 n n"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
