import copy

import numpy as np
import pytest

import jaxkf as kf
from tests.dense import random_case
from tests.estimation.nonlinear.problems import assert_same, pendulum

LEVEL = kf.LinearGaussian(A=1, C=1, Q=0.1, R=1, P0=1)


def assert_at_the_end(live, expected):
    found = live.mean, live.cov, np.array(live.log_likelihood)
    assert_same(found, (expected.means[-1], expected.covs[-1], expected.log_likelihood), 1e-8)


@pytest.mark.parametrize(
    "kind",
    ["linear", *(pytest.param(k, marks=pytest.mark.slow) for k in ("nonlinear", "switching"))],
)
def test_readings_in_any_order_within_the_window_give_the_batch_filter(kind):
    case = random_case(0, steps=12)
    model, y, u = case.args if kind == "linear" else (*pendulum(), None)
    model = kf.Switching([model, model.replace(Q=0.3)], 0.9) if kind == "switching" else model
    arrivals = np.minimum(np.arange(12) + np.random.default_rng(0).integers(4, size=12), 11)
    live, buffer = kf.LiveFilter(model, window=3), np.zeros(2)
    for now in range(12):
        if now:
            live.predict(None if u is None else u[now - 1])
        for t in np.flatnonzero(arrivals == now)[::-1]:
            buffer[:] = y[t]
            live.update(buffer, None if u is None else u[t], delay=now - t)
    assert_at_the_end(live, kf.filter(model, y, u))


@pytest.mark.slow
def test_a_late_reading_may_fall_between_two_times():
    model = kf.models.constant_velocity(
        continuous=True, acceleration_intensity=0.5, noise_variance=0.1
    )
    times, y = np.array([0, 0.1, 0.25, 0.3, 0.45, 0.7]), np.array([0.0, 0.3, 0.2, 0.6, 0.5, 1.1])
    live, now = kf.LiveFilter(model, window=0.6), 0.0
    for k in (0, 3, 2, 5, 1, 4):
        if times[k] > now:
            live.predict(dt=times[k] - now)
            now = times[k]
        live.update(y[k], delay=now - times[k])
    assert_at_the_end(live, kf.filter(model, y, times=times))


def test_a_late_reading_that_is_refused_changes_nothing_and_a_copy_has_its_own_past():
    live = kf.LiveFilter(LEVEL, window=2)
    with pytest.raises(ValueError, match="before the first step"):
        live.update(1.0, delay=1)
    for reading in (1.0, 2.0, np.nan, 4.0):
        live.update(reading), live.predict()
    copy.copy(live).update(9.0, delay=2)
    for message, y, delay in [
        ("beyond the window of 2", 1.0, 3),
        ("infinite", np.inf, 1),
        ("whole number", 1.0, 0.5),
    ]:
        with pytest.raises(ValueError, match=message):
            live.update(y, delay=delay)
    live.update(3.0, delay=2)
    expected = kf.filter(LEVEL, [1, 2, 3, 4, np.nan])
    assert_at_the_end(live, expected)
    assert_same(live.innovation, expected.innovations[2])
    with pytest.raises(ValueError, match="longer window="):
        kf.LiveFilter(LEVEL).update(1.0, delay=1)
