import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.learning.cases import AIRLINE

# The two peaks of a trend with 12 seasons. The higher one is statsmodels' result.
LOWER, HIGHER = -582.960, -580.904


@pytest.mark.slow
def test_the_default_finds_the_higher_peak():
    model = kf.models.local_linear_trend() + kf.models.seasonal(12)
    fit = kf.fit(model, AIRLINE)
    assert fit.converged
    assert_allclose(fit.log_likelihood, HIGHER, atol=1e-3)
    assert_allclose(fit.params["slope_variance"], 65.16, rtol=1e-2)
    assert len(fit.history) == fit.iterations and fit.history[-1] <= fit.log_likelihood + 1e-6
    assert_allclose(kf.fit(model, AIRLINE, starts=1).log_likelihood, LOWER, atol=1e-3)


@pytest.mark.slow
def test_a_members_starts_do_not_depend_on_its_place():
    y = np.stack([AIRLINE, AIRLINE[::-1], AIRLINE])[..., None]
    fit = kf.fit(kf.models.local_level(), y, pool=False, starts=12)
    assert_allclose(fit.history[0], fit.history[2], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [None, {"Q": "full", "R": "full"}])
def test_nor_on_the_clocks_of_the_others(learn):
    model = kf.models.local_level(level_variance=1, noise_variance=1, continuous=True)
    y, steps = np.stack([AIRLINE] * 2)[..., None], np.arange(144.0)
    learn = learn or ["level_variance", "noise_variance"]
    one, other = (
        kf.fit(model, y, times=np.outer([1, pace], steps), learn=learn, pool=False).history[0]
        for pace in (2, 1000)
    )
    assert_allclose(one[:8], other[:8], rtol=1e-12)
