"""Seasonal models beside statsmodels, statsforecast and rustima: many fits, and a long season."""

import functools
import warnings

import jax
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload, close

FITS, PEER_FITS, MONTHS = 1000, 10, 144
VARIANCES = {"noise": 1.0, "level": 0.25, "slope": 1e-3, "seasonal": 0.1}


def structural(period):
    return kf.models.local_linear_trend() + kf.models.seasonal(period)


@functools.cache
def seasonal_series(count=FITS, steps=MONTHS, period=12):
    """Drawn from a trend and a season with `VARIANCES`."""
    rng = np.random.default_rng(0)
    noise, level, slope, shocks = (
        v**0.5 * rng.normal(size=(count, steps)) for v in VARIANCES.values()
    )
    season = np.hstack([3 * rng.normal(size=(count, period - 1)), shocks])
    for t in range(steps):
        season[:, t + period - 1] -= season[:, t : t + period - 1].sum(axis=1)
    return (level + slope.cumsum(axis=1)).cumsum(axis=1) + season[:, -steps:] + noise


@functools.cache
def airline_series():
    """Drawn from airline models whose coefficients are between -0.2 and -0.8."""
    rng = np.random.default_rng(0)
    y, (ma, seasonal_ma) = (
        rng.normal(size=(FITS, MONTHS + 24)),
        -rng.uniform(0.2, 0.8, (2, FITS, 1)),
    )
    y = y[:, 12:] + ma * y[:, 11:-1]
    y = y[:, 12:] + seasonal_ma * y[:, :-12]
    return y.reshape(FITS, -1, 12).cumsum(axis=1).reshape(FITS, -1).cumsum(axis=1)


def unobserved_components(y, period=12):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    return UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True)


def sarimax(y):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    return SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)


def our_fits(model, series, count=FITS):
    y = series()[:count, :, None]
    return Entry(lambda: kf.fit(model(), y, pool=False).log_likelihood, len(y))


def peer_fits(series, fit):
    def run():
        with warnings.catch_warnings(action="ignore"):
            return [fit(y) for y in series()[:PEER_FITS]]

    return Entry(run, PEER_FITS)


def by_statsmodels(build, y):
    """Its quickest form: neither standard errors nor a smoother."""
    model = build(y)
    return model, model.fit(disp=False, return_params=True)


def by_statsforecast(y):
    from statsforecast.models import ARIMA

    found = ARIMA(order=(0, 1, 1), season_length=12, seasonal_order=(0, 1, 1)).fit(y).model_
    return y, [*found["coef"].values(), found["sigma2"]]


def by_rustima():
    """Its batch fit, on all cores, of the differenced series. Its own likelihood is not used."""
    import rustima

    some = list(airline_series()[: 10 * PEER_FITS])

    def run():
        fits = rustima.sarimax_batch_fit(some, (0, 1, 1), (0, 1, 1, 12), simple_differencing=True)
        return [(y, fit["params"]) for y, fit in zip(some, fits, strict=True)]

    return Entry(run, len(some))


def no_lower(ours, theirs):
    """Than the exact likelihood at the peer's estimates."""

    def at(model, params):
        model = sarimax(model) if isinstance(model, np.ndarray) else model
        model.ssm.tolerance = 0
        return model.loglike(np.array(params))

    return all(own >= at(*pair) - 1e-6 for own, pair in zip(np.asarray(ours), theirs, strict=False))


def our_gradient():
    y, model = seasonal_series(1, 520, 52)[0], structural(52)
    variances = np.array(list(VARIANCES.values()))

    @jax.jit
    @jax.value_and_grad
    def both(values):
        named = {f"{name}_variance": v for name, v in zip(VARIANCES, values, strict=True)}
        return kf.log_likelihood(model.with_parameters(**named), y)

    return Entry(lambda: both(variances), 1)


def peer_gradient():
    model = unobserved_components(seasonal_series(1, 520, 52)[0], 52)
    variances = np.array(list(VARIANCES.values()))
    return Entry(lambda: (model.loglike(variances), model.score(variances)), 1)


def airline():
    return kf.models.sarimax((0, 1, 1), (0, 1, 1, 12))


def statsmodels_fits(series, build):
    return functools.partial(peer_fits, series, functools.partial(by_statsmodels, build))


WORKLOADS = [
    Workload(
        name="seasonal-fits",
        summary="1,000 fits of trend and 12 seasons to 144 steps, ending at a likelihood no lower",
        unit="fit",
        ours=functools.partial(our_fits, functools.partial(structural, 12), seasonal_series),
        peers={"statsmodels": statsmodels_fits(seasonal_series, unobserved_components)},
        must=30,
        aim=200,
        agree=no_lower,
    ),
    Workload(
        name="seasonal-fits-64",
        summary="only 64 of those",
        unit="fit",
        ours=functools.partial(our_fits, functools.partial(structural, 12), seasonal_series, 64),
        peers={"statsmodels": statsmodels_fits(seasonal_series, unobserved_components)},
        must=30,
        aim=100,
        agree=no_lower,
    ),
    Workload(
        name="sarima-fits",
        summary="1,000 fits of the airline model to 144 steps, ending at a likelihood no lower",
        unit="fit",
        ours=functools.partial(our_fits, airline, airline_series),
        peers={
            "rustima": by_rustima,
            "statsforecast": functools.partial(peer_fits, airline_series, by_statsforecast),
            "statsmodels": statsmodels_fits(airline_series, sarimax),
        },
        must=15,
        aim=40,
        agree=no_lower,
    ),
    Workload(
        name="seasonal-52",
        summary="the likelihood and gradient of a trend and 52 seasons, over ten years of weeks",
        unit="call",
        ours=our_gradient,
        peers={"statsmodels": peer_gradient},
        must=5,
        aim=30,
        agree=functools.partial(close, tolerance=1e-5),
    ),
]
