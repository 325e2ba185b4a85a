import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.dense import by_regression, case_of
from tests.learning.cases import DATA, NILE, NILE_Q, NILE_R

models = kf.models
peer_may_warn = pytest.mark.filterwarnings("ignore::Warning:statsmodels")


def test_local_level_learns_what_is_free():
    model = models.local_level()
    with pytest.raises(ValueError, match="no value yet for level_variance"):
        kf.filter(model, NILE)
    fit = kf.fit(model, NILE)
    assert_allclose(list(fit.params.values()), [NILE_Q, NILE_R], rtol=2e-6)
    assert_allclose(fit.standard_errors["level_variance"], 1280.4, atol=0.06)
    assert_allclose(kf.log_likelihood(fit.model, NILE), fit.log_likelihood)
    assert type(fit.model.replace(R=2)) is kf.LinearGaussian


@pytest.mark.slow
def test_regression_alone_is_least_squares_in_float32():
    u = np.column_stack([np.ones(100), np.arange(100)]).astype(np.float32)
    fit = kf.fit(models.regression(2), NILE.astype(np.float32), u)
    line, cov = np.polyfit(np.arange(100), NILE, 1, cov=True)
    assert fit.converged and fit.model.D.dtype == np.float32
    assert_allclose(fit.params["coefficients"], line[::-1], rtol=1e-3)
    assert_allclose(fit.standard_errors["coefficients"] ** 2, 0.98 * np.diag(cov)[::-1], rtol=1e-2)


def test_sums_keep_names_and_what_is_free():
    model = sum([models.local_linear_trend(level_variance=0), models.seasonal(3)])
    model += models.seasonal(4, harmonics=2, noise_variance=5) + models.regression(2)
    assert model.state_names == (
        *("level", "slope", "season", "season_lag1"),
        *("season_cos1_2", "season_sin1_2", "season_cos2_2"),
    )
    free = ("slope_variance", "seasonal_variance", "seasonal_variance_2", "coefficients")
    assert model.free == free and model.R == 5 and model.input_size == 2
    model = model.with_parameters(**dict(zip(free, ([1.0, 2.0], 3.0, 4.0, [5, 6]), strict=True)))
    assert model.batch_shape == (2,) and model.D[0].tolist() == [[5, 6]]
    assert_allclose(model.Q[1], np.diag([0, 2, 3, 0, 4, 4, 4]))


@peer_may_warn
@pytest.mark.slow
def test_trend_and_season_of_co2_against_statsmodels(sm):
    y = np.genfromtxt(DATA / "co2_weekly.csv", delimiter=",", skip_header=1)[:, 1]
    period = 365.25 / 7
    fit = kf.fit(models.local_linear_trend() + models.seasonal(period, harmonics=2), y)
    season = [{"period": period, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(y, "lltrend", freq_seasonal=season, use_exact_diffuse=True)
    names = [f"{k}_variance" for k in ("noise", "level", "slope", "seasonal")]
    ours = [fit.params[name] for name in names]

    def exact(variances):
        """On a season this long, the peer's own diffuse start is off in the sixth digit."""
        model = fit.model.with_parameters(**dict(zip(names, variances, strict=True)))
        return by_regression(case_of(model, y))[0]

    assert fit.converged
    assert_allclose(fit.log_likelihood, exact(ours), rtol=1e-8)
    assert fit.log_likelihood >= exact(peer.fit(disp=False).params) - 1e-6


@peer_may_warn
@pytest.mark.slow
def test_regression_with_dummy_seasons_against_statsmodels(sm):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(120, 2)) * [1e-3, 1e3]
    y = u @ [2e3, -1e-3] + rng.normal(size=120).cumsum() + np.tile([3, -1, 0, -2], 30)
    y += rng.normal(size=120)
    fit = kf.fit(models.local_level() + models.seasonal(4) + models.regression(2), y, u)
    peer = sm.tsa.UnobservedComponents(y, "llevel", seasonal=4, exog=u, use_exact_diffuse=True)
    ours = [fit.params[f"{name}_variance"] for name in ("noise", "level", "seasonal")]
    assert_allclose(fit.log_likelihood, peer.loglike(np.r_[ours, fit.params["coefficients"]]))
    assert fit.converged and fit.log_likelihood >= peer.fit(disp=False).llf - 1e-6


@peer_may_warn
@pytest.mark.slow
def test_armax_against_statsmodels(sm):
    rng, poles = np.random.default_rng(0), [1, -0.6, 0.3]
    u = rng.normal(size=200)
    y = scipy.signal.lfilter([0, 0, 2], poles, u)
    y += scipy.signal.lfilter([1, 0.4], poles, rng.normal(size=200))
    fit = kf.fit(models.armax(2, 1, inputs=1, delay=2), y, u)

    class Peer(sm.tsa.SARIMAX):
        """ARMA errors around the response to the input, which is the same model."""

        def update(self, params, **options):
            params = super().update(params, **options)
            response = scipy.signal.lfilter([0, 0, params[0]], [1, *-params[1:3]], u)
            self["obs_intercept"] = response[None]
            return params

    peer = Peer(y, exog=np.r_[0, 0, u[:-2]], order=(2, 0, 1))
    names = ("input_coefficients", "ar", "ma", "innovation_variance")
    ours = np.concatenate([np.ravel(fit.params[name]) for name in names])
    assert_allclose(fit.log_likelihood, peer.loglike(ours), rtol=1e-8)
    assert fit.converged and fit.log_likelihood >= peer.fit(disp=False).llf - 1e-6
    errors = np.concatenate([np.ravel(fit.standard_errors[name]) for name in names])
    assert_allclose(errors, peer.smooth(ours, cov_type="approx").bse, rtol=1e-3)


@pytest.mark.parametrize("delay", [0, 3])
def test_armax_responds_as_its_transfer_function(delay):
    values = dict(ar=[0.5], input_coefficients=[[2.0], [-1.5]], innovation_variance=1)
    model = models.armax(1, inputs=1, input_lags=2, delay=delay, **values)
    D = np.zeros((1, 1)) if model.D is None else model.D
    system = (*map(np.asarray, (model.A, model.B, model.C, D)), 1)
    expected = scipy.signal.lfilter([0] * delay + [2, -1.5], [1, -0.5], np.eye(9)[0])
    assert_allclose(scipy.signal.dimpulse(system, n=9)[1][0][:, 0], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("builder", "values"),
    [
        (models.constant_velocity, dict(dims=3, acceleration_intensity=[1, 2, 3])),
        (models.constant_acceleration, dict(dims=2, jerk_intensity=2)),
        (models.damped_oscillator, dict(frequency=3, damping=0.2, force_intensity=2)),
    ],
)
def test_motion_is_the_exact_discretization(builder, values):
    flow = builder(continuous=True, noise_variance=1, **values)
    model = builder(dt=0.3, noise_variance=1, **values)
    A, Q, n = np.asarray(flow.A), np.asarray(flow.Q), flow.state_size
    blocks = scipy.linalg.expm(0.3 * np.block([[-A, Q], [0 * A, A.T]]))
    assert_allclose(model.A, blocks[n:, n:].T, atol=1e-13)
    assert_allclose(model.Q, blocks[n:, n:].T @ blocks[:n, n:], atol=1e-13)
    assert_allclose(model.C, np.eye(values.get("dims", 1), n))
    if model.P0 is not None:
        assert_allclose(A, [[0, 1], [-9, -1.2]])
        assert_allclose(model.P0, scipy.linalg.solve_continuous_lyapunov(A, -Q), atol=1e-13)


@pytest.mark.slow
def test_oscillators_are_found_from_the_data_alone():
    truth = dict(
        frequency=np.array([30.0, 200.0]),
        damping=np.array([0.05, 0.3]),
        force_intensity=np.array([1e2, 1e5]),
        noise_variance=np.array([1e-3, 1e-4]),
    )
    y = kf.simulate(
        jax.random.key(0), models.damped_oscillator(dt=0.005, **truth), 500
    ).observations
    fit = kf.fit(models.damped_oscillator(dt=0.005), y, pool=False)
    assert fit.converged.all()
    for name, value in truth.items():
        assert (np.abs(fit.params[name] - value) < 4 * fit.standard_errors[name]).all()
    assert_allclose(fit.params["frequency"], truth["frequency"], rtol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.local_level(level_variance=-1), "level_variance must be zero or more"),
        (lambda: models.local_level(2, noise_variance=[1, 2, 3]), r"must have shape \(2,\)"),
        (lambda: models.seasonal(52.2), "harmonics="),
        (lambda: models.seasonal(4, harmonics=3), "at most period / 2"),
        (lambda: models.armax(1, ar=1.0), "stationary"),
        (lambda: models.armax(1, ma=0.5), "q is 0"),
        (lambda: models.constant_velocity(dt=0), "dt must be"),
        (lambda: models.local_level() + models.local_level(2), "same dims"),
        (lambda: models.local_level() + models.local_level(continuous=True), "continuous"),
        (lambda: kf.fit(models.white_noise(noise_variance=1), NILE), "no free parameter"),
        (lambda: kf.fit(models.local_level(), NILE, learn=["Q"]), "learn names 'Q'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
