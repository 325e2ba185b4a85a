import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.learning.cases import NILE, NILE_Q, NILE_R

models = kf.models
LEVEL = models.local_level(level_variance=NILE_Q, noise_variance=NILE_R)


def by_hand(y, Q, R):
    """The local level's forecast from all of `y`, and the variance of the last level."""
    level, P = y[0], R
    for reading in y[1:]:
        P += Q
        if not np.isnan(reading):
            level, P = level + P / (P + R) * (reading - level), P * R / (P + R)
    return level, P


def test_a_backtest_scores_the_forecasts_from_each_origin():
    y = np.stack([NILE, np.where(np.arange(100) % 9 == 4, np.nan, NILE[::-1])])
    found = kf.backtest(LEVEL, y[..., None], steps=3, start=60, every=13, level=0.5)
    assert found.origins.tolist() == [60, 73, 86, 99] and found.count[0, :, 0].tolist() == [4, 3, 3]
    for k, series in enumerate(y):
        levels, P = np.array([by_hand(series[:t], NILE_Q, NILE_R) for t in found.origins]).T
        errors = (
            np.array([np.r_[series, np.nan, np.nan][t : t + 3] for t in found.origins])
            - levels[:, None]
        )
        deviations = np.sqrt(P[:, None] + NILE_Q * np.arange(1, 4)[None] + NILE_R)
        assert_allclose(found.errors[k, ..., 0], errors, rtol=1e-9)
        assert_allclose(found.deviations[k, :3, :, 0], deviations[:3], rtol=1e-9)
        assert_allclose(found.rmse[k, :, 0], np.sqrt(np.nanmean(errors**2, axis=0)))
        inside = np.sum(np.abs(errors) < 0.67449 * deviations, axis=0)
        assert_allclose(found.coverage[k, :, 0] * found.count[k, :, 0], inside)
    assert "in 50% band" in found.summary() and len(kf.to_frame(found)) == 6


@pytest.mark.slow
@pytest.mark.parametrize("refit", [False, True])
def test_a_backtest_fits_only_to_the_past(refit):
    found = kf.backtest(models.local_level(), NILE, steps=2, start=50, every=30, refit=refit)
    params = kf.fit(models.local_level(), NILE[: 80 if refit else 50]).params
    assert found.forecasts.shape == (2, 2, 1)
    assert_allclose(found.forecasts[1], by_hand(NILE[:80], *params.values())[0], rtol=1e-6)


@pytest.mark.slow
def test_the_bands_of_a_right_model_cover_what_they_claim():
    y = kf.simulate(jax.random.key(0), LEVEL, 60, runs=400).observations
    assert_allclose(kf.backtest(LEVEL, y, steps=3).coverage.mean(axis=0), 0.95, atol=0.01)


@pytest.mark.slow
def test_each_series_gets_its_own_best_among_the_comparable():
    rng = np.random.default_rng(0)
    walk, pattern = rng.normal(size=(2, 100)).cumsum(axis=1), np.sin(np.arange(100.0))
    y = (walk + rng.normal(size=(2, 100)) + np.outer([0, 5], pattern))[..., None]
    candidates = {
        "level": models.local_level(),
        "arima": models.sarimax((0, 1, 1)),
        "doubled": kf.LinearGaussian(A=1, C=2, Q=1, R=1),
        "regression": models.local_level() + models.regression(),
        "stationary": models.sarimax((1, 0, 0), mean=None),
    }
    with pytest.warns(kf.JaxkfWarning, match=r"level, arima, doubled, regression \| stationary"):
        found = kf.compare(candidates, y, pattern, criterion="bic")
    # The first three are one model of the first series, in other coordinates.
    assert_allclose(found.scores[0, :3], found.fits["level"].bic[0], rtol=1e-8)
    assert found.best[0] < 3 and found.best[1] == 3
    assert found.ranks[:, 3:].tolist() == [[4, 1], [1, 1]]
    assert "Not comparable" in found.summary()


def test_bad_arguments():
    with pytest.raises(ValueError, match="too few to forecast"):
        kf.backtest(LEVEL, NILE, steps=60)
    with pytest.raises(TypeError, match="nothing is fitted"):
        kf.backtest(LEVEL, NILE, steps=1, starts=3)
    with pytest.raises(ValueError, match='"aic" or "bic"'):
        kf.compare([LEVEL], NILE, criterion="hqic")
    with pytest.raises(TypeError, match=r"from kf\.models"):
        kf.components(LEVEL.replace(), NILE)
