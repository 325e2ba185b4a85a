import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.control.problems import random_fields

READINGS = np.array([2.0, np.nan, 4.0])


def test_it_is_the_kalman_filter_that_starts_in_the_steady_state():
    model = kf.LinearGaussian(**random_fields())
    y, u = np.random.default_rng(2).normal(size=(2, 3, 6, 2))
    found = kf.fixed_gain_filter(model, y, u)
    expected = kf.filter(model.replace(P0=kf.steady_state(model).predicted_cov), y, u)
    for name in ("means", "predicted_means", "innovations"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


def test_own_gain_skips_missing_readings_and_is_differentiable():
    model = kf.LinearGaussian(A=kf.PerStep([1, 2]), C=1, Q=1, R=1)

    def last(gain):
        result = kf.fixed_gain_filter(model, READINGS, filter_gain=gain)
        return result.means[-1, 0], result

    slope, result = jax.grad(last, has_aux=True)(0.25)
    assert_allclose(result.means[:, 0], [0.5, 0.5, 1.75])
    assert_allclose(result.innovations[:, 0], [2, np.nan, 3])
    assert_allclose(slope, 8 - 8 * 0.25)


def test_a_model_without_a_steady_state_warns_once():
    with pytest.warns(kf.JaxkfWarning, match="no noise drives") as caught:
        result = kf.fixed_gain_filter(kf.LinearGaussian(A=1, C=1, Q=0, R=1), READINGS)
    assert len(caught) == 1 and not result.ok
