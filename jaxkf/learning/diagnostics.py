"""Checks of a model against its data: a right model leaves white, standard normal innovations."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2
from jaxtyping import Array, Float, Int

from jaxkf.estimation.results import Filtered
from jaxkf.learning.summary import Summary, table
from jaxkf.linalg.matrices import divide, epsilon
from jaxkf.support.inputs import check_count
from jaxkf.support.reporting import Result

# How often a right model fails a check, for all its columns together.
LEVEL = 0.01
FAULTS = {
    "ljung_box_p": ("autocorrelated", "Ljung-Box"),
    "jarque_bera_p": ("not normal", "Jarque-Bera"),
}
_MOVING = ("position", "velocity", "attitude")


class Diagnostics(Result):
    """The result of `diagnose`: the standardized innovations, and tests on each column of them.

    A small p-value is evidence against the model. Row `k` of `autocorrelation` is lag `k`. Beyond
    lag zero, 95% of its values should lie within `1.96 / sqrt(count)` of zero.
    """

    standardized: Float[Array, "*batch time m"]
    """NaN where a measurement is missing, or its prediction has infinite or zero variance."""
    count: Int[Array, "*batch m"]
    mean: Float[Array, "*batch m"]
    variance: Float[Array, "*batch m"]
    autocorrelation: Float[Array, "*batch lags+1 m"]
    ljung_box: Float[Array, "*batch m"]
    ljung_box_p: Float[Array, "*batch m"]
    skewness: Float[Array, "*batch m"]
    kurtosis: Float[Array, "*batch m"]
    """Three for a normal distribution."""
    jarque_bera: Float[Array, "*batch m"]
    jarque_bera_p: Float[Array, "*batch m"]
    _is_motion: bool | None = eqx.field(static=True, default=None, repr=False)
    """Whether the model is of something that moves, if it is known."""

    @property
    def worst(self) -> tuple[int, ...]:
        """The index `(*batch, column)` that fails worst. Autocorrelation comes first, since it
        also spoils the test of normality."""
        p = np.nan_to_num(self.ljung_box_p, nan=1)
        is_white = p.min() >= LEVEL / p.size
        statistics = np.nan_to_num(self.jarque_bera if is_white else self.ljung_box)
        return tuple(map(int, np.unravel_index(np.argmax(statistics), p.shape)))

    def summary(self) -> Summary:
        """A row for each column of each series, and the likely remedy for the worst."""
        heads = ["count", "mean", "variance", "Ljung-Box p", "Jarque-Bera p"]
        arrays = (self.count, self.mean, self.variance, self.ljung_box_p, self.jarque_bera_p)
        count, *numbers = (np.asarray(array) for array in arrays)
        rows = [["", *heads, ""]]
        for index in np.ndindex(count.shape):
            faults = zip(("autocorrelated", "not normal"), numbers[2:], strict=True)
            note = ", ".join(words for words, p in faults if p[index] < 0.05)
            cells = (f"{array[index]:.3f}" for array in numbers)
            rows.append([f"y{list(index)}", str(count[index]), *cells, note])
        lines, worst = table(rows), self.worst
        for test, (fault, _) in FAULTS.items():
            if np.asarray(getattr(self, test))[worst] < LEVEL / count.size:
                lines += ["", f"The worst is y{list(worst)}: {fault}. {self._remedy(test, worst)}"]
                break
        return Summary("\n".join(lines))

    def _remedy(self, test: str, index: tuple[int, ...], outliers: str = "outliers=") -> str:
        if test == "jarque_bera_p":
            return f"Try {outliers}, or look for a changing spread."
        lagged = np.asarray(self.autocorrelation).swapaxes(-1, -2)[index][1:]
        is_clear = np.abs(lagged) > 3 / np.sqrt(np.asarray(self.count)[index])
        reach = np.flatnonzero(is_clear).max(initial=0) + 2
        coloured = (
            "The measurement noise is probably coloured, as that of a receiver which smooths its "
            f"fixes is. Make that error a state, or keep only one reading in {reach} or more."
        )
        if self._is_motion:
            return f"{coloured} If the target manoeuvres, try constant acceleration."
        lacking = "model may lack a trend, a season or a lag."
        if self._is_motion is None:
            return (
                f"For a track: {coloured[0].lower()}{coloured[1:]} For a time series, the {lacking}"
            )
        return f"The {lacking}"


def diagnose(
    filtered: Filtered, *, lags: int | None = None, parameter_count: int = 0, model: Any = None
) -> Diagnostics:
    """Test whether the innovations of a `filter` result are independent and standard normal.

    They are standardized as `cholesky(innovation_covs)^-1 innovations`, and missing ones are
    skipped. The Jarque-Bera test checks their skewness and kurtosis. The Ljung-Box test checks for
    autocorrelation up to `lags`, by default 10 or a fifth of a shorter series. It has
    `lags - parameter_count` degrees of freedom; for a fitted ARMA model, pass
    `parameter_count=p + q`. With the filter's `model`, the summary's remedy suits its kind.
    """
    if getattr(filtered, "innovation_covs", None) is None:
        raise TypeError("diagnose takes the result of kf.filter(model, y), with its covariances.")
    steps = filtered.innovations.shape[-2]
    lags = max(1, min(10, steps // 5)) if lags is None else check_count("lags", lags)
    count = check_count("parameter_count", parameter_count, least=0)
    if not count < lags < steps:
        raise ValueError(
            f"lags must exceed parameter_count ({count}) and be less than the {steps} steps of the "
            f"series, but is {lags}."
        )
    found = _diagnose(filtered.innovations, filtered.innovation_covs, lags, count)
    names = getattr(model, "state_names", None)
    is_motion = None if names is None else any(name.startswith(_MOVING) for name in names)
    return dataclasses.replace(found, _is_motion=is_motion)


@jax.jit(static_argnums=(2, 3))
def _diagnose(innovations: Array, covs: Array, lags: int, parameters: int) -> Diagnostics:
    standardized = jnp.vectorize(_standardize, signature="(m),(m,m)->(m)")(innovations, covs)
    seen = ~jnp.isnan(standardized)
    count = jnp.sum(seen, axis=-2)
    n, mean = count.astype(covs.dtype), jnp.nanmean(standardized, axis=-2)
    centred = jnp.where(seen, standardized - mean[..., None, :], 0)
    variance, third, fourth = (jnp.sum(centred**power, axis=-2) / n for power in (2, 3, 4))
    skewness, kurtosis = third / variance**1.5, fourth / variance**2
    jarque_bera = n / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)

    pairs = _lagged_sums(seen.astype(covs.dtype), lags)[..., 1:, :]
    autocorrelation = _lagged_sums(centred, lags) / (n * variance)[..., None, :]
    ljung_box = n * (n + 2) * jnp.sum(divide(autocorrelation[..., 1:, :] ** 2, pairs), axis=-2)
    freedom = jnp.sum(pairs > 0, axis=-2).astype(covs.dtype) - parameters
    return Diagnostics(
        standardized=standardized,
        count=count,
        mean=mean,
        variance=variance,
        autocorrelation=autocorrelation,
        ljung_box=ljung_box,
        ljung_box_p=jnp.where(freedom > 0, chi2.sf(ljung_box, freedom), jnp.nan),
        skewness=skewness,
        kurtosis=kurtosis,
        jarque_bera=jarque_bera,
        jarque_bera_p=jnp.exp(-jarque_bera / 2),
    )


def _standardize(innovation: Float[Array, " m"], cov: Float[Array, "m m"]) -> Float[Array, " m"]:
    """Each entry given those before it, which is a solve with the Cholesky factor."""
    usable = ~jnp.isnan(innovation) & jnp.isfinite(jnp.diagonal(cov))
    cov = jnp.where(usable[None] & usable[:, None], cov, 0)
    least = 4 * len(cov) * epsilon(cov) * jnp.diagonal(cov)

    def condition(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rest, cov = carry
        variance = jnp.where(cov[k, k] > least[k], cov[k, k], 0)
        gain = divide(cov[:, k], variance)
        entry = jnp.where(variance > 0, rest[k] / jnp.sqrt(variance), jnp.nan)
        return (rest - gain * rest[k], cov - jnp.outer(gain, cov[k])), entry

    return jax.lax.scan(condition, (jnp.where(usable, innovation, 0), cov), jnp.arange(len(cov)))[1]


def _lagged_sums(series: Float[Array, "*batch time m"], lags: int) -> Array:
    steps = series.shape[-2]
    padded = jnp.pad(series, [(0, 0)] * (series.ndim - 2) + [(0, lags), (0, 0)])

    def at(lag: Array) -> Array:
        return jnp.sum(series * jax.lax.dynamic_slice_in_dim(padded, lag, steps, -2), axis=-2)

    return jnp.moveaxis(jax.lax.map(at, jnp.arange(lags + 1)), 0, -2)
