import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.dense import Case, Dense
from tests.learning.cases import AIRLINE, NILE

sarimax, LOGS = kf.models.sarimax, np.log(AIRLINE)


def peer(sm, y, order, seasonal_order=(0, 0, 0, 0), **options):
    model = sm.tsa.SARIMAX(
        y, order=order, seasonal_order=seasonal_order, use_exact_diffuse=True, **options
    )
    model.ssm.tolerance = 0
    return model


def covariance_of_an_arma(ar, ma, steps):
    from scipy.linalg import toeplitz
    from scipy.signal import lfilter

    response = lfilter(ma, ar, np.eye(1, 3000)[0])
    return toeplitz([response[k:] @ response[: len(response) - k] for k in range(steps)])


@pytest.mark.parametrize(
    "order, seasonal_order",
    [
        ((1, 1, 1), (1, 1, 1, 4)),
        pytest.param((0, 2, 0), (0, 0, 0, 0), marks=pytest.mark.slow),
        pytest.param((2, 0, 1), (0, 0, 1, 3), marks=pytest.mark.slow),
        pytest.param((0, 1, 3), (0, 0, 0, 0), marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_is_the_density_of_the_differences(order, seasonal_order):
    from scipy.stats import multivariate_normal

    (p, d, q), (P, D, Q, s) = order, seasonal_order
    values = dict(
        ar=[0.5, -0.3][:p], ma=[0.4, 0.2, -0.1][:q], seasonal_ar=[-0.4][:P], seasonal_ma=[0.6][:Q]
    )
    constant = {"drift" if d + D else "mean": 0.03}
    model = sarimax(
        order, seasonal_order, inputs=1, coefficients=[0.2], innovation_variance=0.01, **constant,
        **{name: value for name, value in values.items() if value},
    )  # fmt: skip
    y, u = LOGS[:40], np.cos(np.arange(40.0))
    w = np.diff(y - 0.2 * u, d)
    w = w[s:] - w[:-s] if D else w

    def polynomial(own, seasonal, sign):
        spaced = np.r_[1, np.kron(sign * np.array(seasonal), np.eye(max(s, 1))[-1])]
        return np.convolve(np.r_[1, sign * np.array(own)], spaced)

    ar, ma = (
        polynomial(values["ar"], values["seasonal_ar"], -1),
        polynomial(values["ma"], values["seasonal_ma"], 1),
    )
    density = multivariate_normal(
        np.full(len(w), 0.03), 0.01 * covariance_of_an_arma(ar, ma, len(w))
    )
    expected = density.logpdf(w) - (len(y) - len(w)) * np.log(2 * np.pi) / 2
    assert_allclose(kf.log_likelihood(model, y, u), expected, rtol=1e-10)


@pytest.mark.slow
def test_the_airline_model_against_statsmodels_with_gaps(sm):
    y = np.where(np.isin(np.arange(144), [0, 5, 17, 60, 61, 143]), np.nan, LOGS)
    fit = kf.fit(sarimax((0, 1, 1), (0, 1, 1, 12)), np.stack([LOGS, y])[..., None], pool=False)
    ahead = kf.forecast(fit.model, np.stack([LOGS, y])[..., None], steps=18)
    names = ("ma", "seasonal_ma", "innovation_variance")
    # Box and Jenkins' model, as R's arima estimates it.
    assert_allclose(
        [fit.params[k][0].item() for k in names], [-0.4018, -0.5569, 0.001348], rtol=3e-4
    )
    for k, series in enumerate([LOGS, y]):
        theirs = peer(sm, series, (0, 1, 1), (0, 1, 1, 12))
        at_ours = theirs.smooth([fit.params[name][k].item() for name in names], cov_type="approx")
        assert_allclose(fit.log_likelihood[k], at_ours.llf, rtol=1e-9)
        assert fit.log_likelihood[k] >= theirs.fit(disp=False).llf - 1e-8
        assert_allclose(
            [fit.standard_errors[name][k].item() for name in names], at_ours.bse, rtol=1e-3
        )
        expected = at_ours.get_forecast(18)
        assert_allclose(ahead.obs_means[k, :, 0], expected.predicted_mean, rtol=1e-9)
        assert_allclose(ahead.obs_covs[k, :, 0, 0], expected.var_pred_mean, rtol=1e-7)


@pytest.mark.slow
def test_regression_with_arima_errors_and_a_drift_reaches_statsmodels_maximum(sm, macro):
    y, u = np.log(macro.realcons.to_numpy()), np.log(macro[["realdpi"]].to_numpy())
    fit = kf.fit(sarimax((1, 1, 1), inputs=1, drift=None), 100 * y, 100 * u)
    theirs, p = peer(sm, 100 * y, (1, 1, 1), exog=100 * u, trend="c"), fit.params
    ours = np.hstack(
        [p["drift"] * (1 - p["ar"]), p["coefficients"], p["ar"], p["ma"], p["innovation_variance"]]
    )
    differences = peer(sm, 100 * np.diff(y), (1, 0, 1), exog=100 * np.diff(u, axis=0), trend="c")
    assert_allclose(
        fit.log_likelihood, differences.loglike(ours) - np.log(2 * np.pi) / 2, rtol=1e-9
    )
    assert fit.converged and fit.log_likelihood >= theirs.fit(disp=False).llf - 1e-8


@pytest.mark.slow
def test_a_sum_smooths_in_float32_far_from_zero():
    values = dict(ar=[0.5], ma=[-0.8], innovation_variance=1e4)
    model = sarimax((1, 1, 1), **values) + kf.models.white_noise(noise_variance=5e3)
    y = np.where(np.arange(100) % 7 == 0, np.nan, NILE + 1e6)
    fields = {k: np.asarray(v) for k, v in model.arguments().items() if hasattr(v, "shape")}
    expected = Dense(Case(fields, y[:, None], diffuse=model.diffuse)).smoothed()
    found = kf.smooth(model, np.float32(y))
    assert found.means.dtype == np.float32
    assert_allclose(found.means, expected["means"], atol=0.3)
    assert_allclose(found.log_likelihood, expected["log_likelihood"], rtol=1e-5)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(order=(1, 1)), r"order must be \(p, d, q\)"),
        (dict(order=(1, -1, 0)), "d in order must be a whole number"),
        (dict(order=(0, 500, 0)), "d \\+ D is 500"),
        (dict(seasonal_order=(0, 1, 1)), r"must be \(P, D, Q, s\)"),
        (dict(seasonal_order=(0, 1, 1, 1)), "period s must be 2 or more"),
        (dict(order=(0, 1, 0), mean=None), "The constant is drift="),
        (dict(drift=None), "The constant is mean="),
        (dict(ma=[0.3]), "q is 0"),
        (dict(ar=[1.0]), "ar must be stationary.*raise d"),
        (dict(seasonal_order=(1, 0, 0, 4), seasonal_ar=[-1.2]), "seasonal_ar must be stationary"),
    ],
)
def test_impossible_orders_and_values(arguments, message):
    with pytest.raises(ValueError, match=message):
        sarimax(**arguments)


def test_sizes_that_cannot_work_are_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000,000,001 states.*harmonics"):
        sarimax(seasonal_order=(0, 1, 1, 10**9))
    with pytest.raises(ValueError, match="harmonics"):
        kf.models.seasonal(10**9)
    with pytest.warns(kf.JaxkfWarning, match="364 states.*harmonics="):
        kf.models.seasonal(365)
    with pytest.raises(ValueError, match="fewer readings"):
        kf.fit(sarimax((0, 1, 1), (0, 1, 1, 4)), LOGS[:6])


@pytest.mark.slow
def test_lists_of_lags(sm):
    known = kf.models.sarimax(([1, 4], 0, [0, 1]), ar=[0.4, 0.3], ma=0.5, innovation_variance=2)
    y = np.asarray(kf.simulate(jax.random.key(0), known, 300).observations)
    other = sm.tsa.SARIMAX(y, order=([1, 4], 0, [2]), enforce_stationarity=True)
    assert kf.log_likelihood(known, y) == pytest.approx(other.loglike([0.4, 0.3, 0.5, 2]), rel=1e-8)
    fit, expected = kf.fit(kf.models.sarimax(([1, 4], 0, [2])), y), other.fit(disp=False)
    assert fit.converged and fit.log_likelihood >= expected.llf - 1e-6
    np.testing.assert_allclose(fit.params["ar"], expected.params[:2], atol=2e-3)


def test_bad_lists_of_lags_name_the_order():
    with pytest.raises(ValueError, match="lags of p in order must increase"):
        kf.models.sarimax(([4, 1], 0, 0))
    with pytest.raises((TypeError, ValueError), match="d in order"):
        kf.models.sarimax((1, [1, 2], 0))
    with pytest.raises(ValueError, match="stationary"):
        kf.models.sarimax(([1, 4], 0, 0), ar=[0.6, 0.5])
