"""A continuous linear model is its exact discrete one, in every call that takes a clock."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

KEY = jax.random.key(0)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.2, 1, 40))
# An Ornstein-Uhlenbeck process, whose steps have a closed form.
DECAY = dict(C=1, R=0.3, m0=2, P0=1)
MODEL = kf.ContinuousLinearGaussian(A=-0.5, Q=2, obs_noise="variance", **DECAY)


def sampled(gaps):
    wrap = kf.PerStep if np.ndim(gaps) else float
    return kf.LinearGaussian(A=wrap(np.exp(-0.5 * gaps)), Q=wrap(2 * -np.expm1(-gaps)), **DECAY)


CLOCKS = [
    (dict(dt=0.4), sampled(0.4)),
    pytest.param(dict(times=TIMES), sampled(np.diff(TIMES)), marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("clock", "discrete"), CLOCKS)
@pytest.mark.slow
def test_simulations_and_studies(clock, discrete):
    found, expected = kf.simulate(KEY, MODEL, 40, **clock), kf.simulate(KEY, discrete, 40)
    assert_allclose(found.observations, expected.observations, rtol=1e-10)
    found = kf.monte_carlo(KEY, MODEL, 40, 50, **clock)
    assert_allclose(found.nees, kf.monte_carlo(KEY, discrete, 40, 50).nees, rtol=1e-10)


@pytest.mark.slow
def test_a_study_with_another_filter_and_a_controller():
    def study(convert, **clock):
        truth, assumed = (convert(MODEL.replace(B=1, Q=Q)) for Q in (2, 1))
        return kf.monte_carlo(
            KEY, truth, 9, 50, assumed=assumed, controller=lambda x, t: -x, **clock
        )

    expected = study(lambda model: kf.discretize(model, dt=0.4))
    assert_allclose(study(lambda model: model, dt=0.4).nees, expected.nees, rtol=1e-10)


@pytest.mark.parametrize(("clock", "discrete"), CLOCKS)
def test_backtests(clock, discrete):
    y = kf.simulate(KEY, discrete, 40).observations
    found, expected = kf.backtest(MODEL, y, steps=3, **clock), kf.backtest(discrete, y, steps=3)
    assert_allclose(found.forecasts, expected.forecasts, rtol=1e-10)
    assert_allclose(found.deviations, expected.deviations, rtol=1e-10)


@pytest.mark.slow
def test_fitted_backtests_and_comparisons():
    y = np.asarray(kf.simulate(KEY, MODEL, 40, dt=1).observations)
    steps, flow = kf.models.local_level(), kf.models.local_level(continuous=True)
    found = kf.compare({"steps": steps, "flow": flow}, y, dt=0.5)
    assert len(found.groups) == 1
    assert_allclose(found.scores[0], found.scores[1], rtol=1e-7)
    assert_allclose(kf.compare([flow], y, times=TIMES).scores, kf.fit(flow, y, times=TIMES).aic)
    expected = kf.backtest(steps, y, steps=2).forecasts
    assert_allclose(kf.backtest(flow, y, steps=2, dt=0.5).forecasts, expected, rtol=1e-4)


def test_a_clock_is_asked_for():
    for call in (lambda: kf.simulate(KEY, MODEL, 5), lambda: kf.monte_carlo(KEY, MODEL, 5, 5)):
        with pytest.raises(ValueError, match="Give either dt="):
            call()
