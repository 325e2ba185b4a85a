"""Cycles, damped trends and drifting coefficients, and the components of their sums."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.dense import Case, Dense
from tests.learning.cases import AIRLINE, NILE

models = kf.models
U = np.column_stack([np.ones(100), np.sin(np.arange(100))])


@pytest.mark.slow
def test_components_against_statsmodels(sm):
    y, u = np.where(np.arange(144) % 17 == 3, np.nan, AIRLINE), np.cos(np.arange(144.0))
    model = models.local_linear_trend(level_variance=20, slope_variance=0.1, noise_variance=9)
    model += models.seasonal(4, seasonal_variance=3) + models.regression(coefficients=[2])
    model += models.cycle(11, damping=0.9, cycle_variance=40, stationary=False)
    options = dict(seasonal=4, cycle=True, stochastic_cycle=True, damped_cycle=True, exog=u)
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True, **options)
    theirs.ssm.tolerance = 0
    theirs = theirs.smooth([9, 20, 0.1, 3, 40, 2 * np.pi / 11, 0.9, 2], cov_type="none")
    assert_allclose(kf.log_likelihood(model, y, u), theirs.llf, rtol=1e-8)

    found = kf.components(model, y, u)
    assert found.names == ("level", "season", "cycle", "regression")
    for name, part in zip(found.names, (theirs.level, theirs.seasonal, theirs.cycle), strict=False):
        assert_allclose(found.means[name][:, 0], part.smoothed, atol=1e-5)
        upper = part.smoothed + 1.6448536 * np.sqrt(part.smoothed_cov)
        # In its diffuse steps, statsmodels' smoothed variances are rougher than its means.
        assert_allclose(found.band(name, 0.9)[1][10:, 0], upper[10:], atol=1e-4)
    assert_allclose(found.means["regression"][:, 0], 2 * u)
    assert_allclose((sum(found.means.values()) + found.irregular)[:, 0], y)

    frame = kf.to_frame(found)
    assert list(frame.columns[:3]) == ["level", "level_sd", "season"] and len(frame) == 144
    pytest.importorskip("matplotlib").use("agg")
    panels = kf.plot.components(found, y).axes
    assert [ax.get_ylabel() for ax in panels] == ["y0", *found.names, "irregular"]


@pytest.mark.slow
def test_the_sunspot_cycle_is_found_from_the_data_alone(sm):
    y = np.sqrt(sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy())
    fit = kf.fit(models.local_level() + models.cycle(stationary=False), y)
    options = dict(cycle=True, stochastic_cycle=True, damped_cycle=True, use_exact_diffuse=True)
    theirs = sm.tsa.UnobservedComponents(y, "llevel", **options).fit(disp=False, cov_type="none")
    assert fit.converged and 10 < fit.params["period"] < 11.5
    assert fit.log_likelihood >= theirs.llf - 1e-6


def test_a_damped_trend_and_a_cycle_start_from_their_stationary_variances():
    model = models.damped_trend(damping=0.6, level_variance=1, slope_variance=6.4, noise_variance=1)
    model += models.cycle(4, damping=0.8, cycle_variance=3.6)
    A = [[1, 1, 0, 0], [0, 0.6, 0, 0], [0, 0, 0, 0.8], [0, 0, -0.8, 0]]
    assert_allclose(model.A, A, atol=1e-15)
    assert_allclose(model.P0, np.diag([0, 10, 10, 10]))
    assert model.diffuse == (True, False, False, False) and "damping_2" in model.parameters
    assert model.C.tolist() == [[1, 0, 1, 0]]


@pytest.mark.slow
def test_a_damped_trend_reaches_the_maximum_that_scipy_finds(macro):
    from scipy.optimize import minimize

    y = 100 * np.log(macro.cpi.to_numpy())
    fit = kf.fit(models.damped_trend(), y)

    def loss(point):
        variances = dict(zip(fit.model.free[1:], point[1:] ** 2, strict=True))
        return -kf.log_likelihood(models.damped_trend(damping=point[0], **variances), y)

    found = minimize(
        loss, [0.9, 0.3, 0.3, 0.3], method="Nelder-Mead", bounds=[(0, 0.999)] + [(0, 9)] * 3
    )
    assert fit.converged and -1e-6 < fit.log_likelihood + found.fun < 0.01


@pytest.mark.slow
def test_drifting_coefficients_are_the_dense_gaussians_and_survive_a_file(tmp_path):
    model = models.regression(
        2, drifting=True, coefficient_variance=[1400, 50], noise_variance=15000
    )
    fields = dict(
        A=np.eye(2), C=U[:30, None], Q=np.diag([1400.0, 50]), R=np.eye(1) * 15000, m0=np.zeros(2)
    )
    expected = Dense(Case(fields, NILE[:30, None], diffuse=(True, True))).log_likelihood()
    kf.save(tmp_path / "model.toml", model)
    for each in (model, kf.load(tmp_path / "model.toml")):
        assert_allclose(kf.log_likelihood(each, NILE[:30], U[:30]), expected, rtol=1e-11)
    with pytest.raises(ValueError, match="drifting coefficients"):
        kf.steady_state(model)
    live, belief, total = kf.LiveFilter(model), model.prior, 0
    for y, u in zip(NILE[:30], U[:30], strict=True):
        live.update(y, u), live.predict()
        belief = kf.update(model, belief, y, u)
        total, belief = total + belief.log_likelihood, kf.predict(model, belief)
    assert_allclose([live.log_likelihood, total], expected, rtol=1e-10)


@pytest.mark.slow
def test_drifting_coefficients_are_fitted_forecast_and_simulated():
    fit = kf.fit(models.regression(2, drifting=True), NILE[:90], U[:90])
    plain = kf.LinearGaussian(A=np.eye(2), C=kf.PerStep(U[:90, None]), Q=1, R=1)
    assert_allclose(
        fit.log_likelihood,
        kf.fit(plain, NILE[:90], learn={"Q": "diagonal", "R": "full"}).log_likelihood,
    )
    ahead = kf.forecast(fit.model, NILE[:90], U, steps=10)
    assert_allclose(ahead.obs_means[:, 0], np.sum(ahead.means * U[90:], axis=1))
    path = kf.simulate(jax.random.key(0), fit.model.with_parameters(noise_variance=0), 100, U)
    assert_allclose(path.observations[:, 0], np.sum(path.states * U, axis=1), atol=1e-9)
    parts = kf.components(fit.model, NILE, U)
    assert parts.names == ("regression",) and np.all(parts.deviations["regression"] > 0)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: models.cycle(2), "period must be more than 2 steps"),
        (lambda: models.cycle(damping=1), "stationary=False"),
        (lambda: models.damped_trend(damping=1), "local_linear_trend"),
        (lambda: models.damped_trend(damping=1.2), "between 0 and 1"),
        (lambda: models.regression(coefficient_variance=1), "drifting=True"),
        (lambda: models.regression(dims=2, drifting=True), "one series"),
        (lambda: kf.LinearGaussian(A=1, C=0, D=0, Q=1, R=1, drifting=[1]), "below 1"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
