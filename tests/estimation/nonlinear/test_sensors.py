"""Named sensors, against the dense Gaussian of a linear model with all their readings."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxkf as kf
from tests.dense import Dense, assert_matches, case_of

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
STEPS = 24
A, C = 0.9 * np.linalg.qr(RNG.normal(size=(3, 3)))[0], RNG.normal(size=(3, 3))
# The names are not in alphabetical order, which JAX would put a plain dict in.
NOISES = {"radar": np.array([[0.5, 0.1], [0.1, 0.3]]), "baro": np.array([[0.2]])}
COMMON = dict(Q=0.1 * np.eye(3), m0=np.zeros(3), P0=np.eye(3))
LINEAR = kf.LinearGaussian(A=A, C=C, R=block_diag(*NOISES.values()), **COMMON)
WHOLE = 0.5 * RNG.normal(size=(STEPS, 3))
WHOLE[1::2, :2] = WHOLE[::5, 2] = WHOLE[4, 0] = np.nan
Y = {"baro": WHOLE[:, 2], "radar": WHOLE[:, :2]}


def dense_of(y, **fields):
    return Dense(case_of(LINEAR, y).replace(P0=COMMON["P0"], **fields))


def move(x, u, t):
    return A @ x


def radar(x, u, t):
    return C[:2] @ x


def baro(x, u, t):
    return C[2] @ x


def model_of(**noises):
    noises = NOISES | noises
    sensors = {"radar": kf.Sensor(radar, noises["radar"]), "baro": kf.Sensor(baro, noises["baro"])}
    return kf.NonlinearGaussian(f=move, sensors=sensors, **COMMON)


def test_the_filter_is_that_of_all_readings_together():
    assert_matches(kf.filter(model_of(), Y), dense_of(WHOLE).filtered())


@slow
def test_so_is_the_smoother_under_jit_and_the_unscented_filter():
    dense = dense_of(WHOLE)
    found = jax.jit(kf.smooth)(model_of(), Y)
    assert_matches(found, dense.smoothed())
    assert list(found.sensors) == ["radar", "baro"]
    assert_matches(kf.filter(model_of(), WHOLE, approximation=kf.Unscented()), dense.filtered())
    alone = np.where([True, True, False], np.nan, WHOLE)
    assert_matches(kf.filter(model_of(), {"baro": Y["baro"]}), dense_of(alone).filtered())


@slow
def test_a_noise_may_change_with_time_and_have_a_batch():
    variances = np.where(np.isnan(Y["baro"]), np.nan, np.linspace(0.1, 1, STEPS))
    model = model_of(baro=kf.PerStep(variances), radar=np.array([[[1]], [[2]]]) * NOISES["radar"])
    R = [block_diag(2 * NOISES["radar"], each) for each in np.nan_to_num(variances, nan=1)]
    expected = dense_of(WHOLE, R=np.array(R)).log_likelihood()
    assert_allclose(kf.log_likelihood(model, Y)[1], expected, rtol=1e-11)


def test_a_model_in_python_numbers_follows_the_precision_of_its_readings():
    sensors = {name: kf.Sensor(lambda x, u, t: x, 1.0) for name in "ab"}
    model = kf.NonlinearGaussian(f=lambda x, u, t: x, Q=1.0, P0=1.0, sensors=sensors)
    found = jax.eval_shape(lambda y: kf.filter(model, {"a": y}).means, np.ones(3, np.float32))
    assert found.dtype == np.float32


@slow
def test_a_gate_shuts_out_one_sensor_and_says_which():
    broken = Y | {"baro": np.where(np.arange(STEPS) > 8, Y["baro"] + 50, Y["baro"])}
    cleaned = WHOLE.copy()
    cleaned[9:, 2] = np.nan
    expected = dense_of(cleaned)
    for outliers in kf.Gate(), {"baro": kf.Gate()}:
        with pytest.warns(kf.JaxkfWarning, match="in a row from 'baro'"):
            found = kf.filter(model_of(), broken, outliers=outliers)
        assert_allclose(found.means, expected.filtered()["means"], atol=1e-11)
        assert found.lost and found.sensors["baro"].lost and not found.sensors["radar"].lost
        assert_allclose(found.sensors["baro"].weights[8:12], [1, 0, np.nan, 0])
        assert found.sensors["baro"].nis[9] > 1000
    assert {"baro_nis", "radar_weight"} < set(kf.to_frame(found))
    with pytest.warns(kf.JaxkfWarning, match="'baro'"):
        smoothed = kf.smooth(model_of(), broken, outliers=outliers)
    assert_allclose(smoothed.means, expected.smoothed()["means"], atol=1e-11)

    live = kf.LiveFilter(model_of(), outliers=outliers)
    with pytest.warns(kf.JaxkfWarning, match="'baro'"):
        for t in range(STEPS):
            live.predict() if t else None
            live.update(broken["radar"][t], sensor="radar")
            live.update(broken["baro"][t], sensor="baro")
    assert live.lost_sensors == {"radar": False, "baro": True}
    assert live.innovation.shape == (1,) and live.weight == 0
    assert_allclose(live.mean, found.means[-1], atol=1e-11)


@slow
def test_a_live_sensor_may_bring_its_own_noise_or_come_late():
    live, plain = kf.LiveFilter(model_of(), window=2), kf.LiveFilter(LINEAR)
    plain.update(0.3, C=C[2:], R=0.7)
    plain.predict()
    live.predict()
    live.update(0.3, sensor="baro", R=0.7, delay=1)
    assert_allclose(live.cov, plain.cov, atol=1e-12)
    assert_allclose(live.mean, plain.mean, atol=1e-12)
    with pytest.raises(ValueError, match="the sensors are radar, baro"):
        live.update(0.3, sensor="gnss")


@slow
def test_a_noise_is_learned_by_name():
    y = np.array(kf.simulate(jax.random.key(0), LINEAR, 400).observations)
    y[1::2, 2] = np.nan
    expected = kf.fit(LINEAR, y, learn={"R": np.diag([0, 0, 1])})
    found = kf.fit(model_of(baro=3.0), y, learn=["baro"])
    assert_allclose(found.model.sensors["baro"].R[0, 0], expected.model.R[2, 2], rtol=1e-4)
    assert_allclose(found.model.sensors["radar"].R, NOISES["radar"])
    assert "baro" in found.summary()


def test_streams_go_to_the_nearest_step_after_their_delay():
    times = 1.7e9 + 0.01 * np.arange(100)
    stamps = 1.7e9 + np.array([0.604, 0.206, 0.3, 0.9, 5])
    streams = {"a": (stamps, [1, 2, np.nan, 3, 4]), "b": (stamps[:1], [[5.0, 6]])}
    y = kf.merge_streams(times, streams, delays={"a": 0.1})
    assert {k: v for k, v in enumerate(y["a"][:, 0]) if v == v} == {11: 2, 50: 1, 80: 3}
    assert y["b"][60].tolist() == [5, 6] and np.isnan(y["b"]).sum() == 198


def test_streams_may_be_tables_with_dates_in_any_zone():
    clock = pd.date_range("2024-03-01 12:00", periods=50, freq="10ms", tz="UTC")
    fixes = pd.DataFrame({"north": [1.0]}, clock[[20]].tz_convert("Asia/Tokyo"))
    y = kf.merge_streams(clock, {"gnss": fixes}, delays={"gnss": 0.05})
    assert np.flatnonzero(y["gnss"] == 1).tolist() == [15]


@pytest.mark.parametrize(
    ("stamps", "words"),
    [([1e3, 2e3], "outside times"), ([1.1, 0.8], "share a step"), ([0, 12], "into a gap")],
)
def test_readings_that_do_not_fit_the_clock_are_not_lost_in_silence(stamps, words):
    with pytest.warns(kf.JaxkfWarning, match=words):
        y = kf.merge_streams([0, 1, 2, 3, 20], {"a": (stamps, [1, 2])})
    assert "share" not in words or y["a"][1] == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model_of(baro=-1), "For the sensor 'baro': R must be positive"),
        (lambda: kf.filter(model_of(baro=np.eye(2)), np.ones((3, 4))), "'baro': h must return"),
        (lambda: model_of().replace(R=1), "takes no R"),
        (lambda: model_of().replace(sensors={"Q": kf.Sensor(baro, 1)}), "cannot be called"),
        (lambda: model_of().replace(sensors={"a": (baro, 1)}), "kf.Sensor"),
        (lambda: kf.NonlinearGaussian(f=move, **COMMON), "needs h and R"),
        (lambda: kf.filter(model_of(), {"gnss": WHOLE}), "the sensors are radar, baro"),
        (lambda: kf.filter(model_of(), {"radar": WHOLE}), r"y\['radar'\] must have shape"),
        (lambda: kf.filter(model_of(), Y | {"baro": np.ones(3)}), "merge_streams"),
        (lambda: kf.filter(LINEAR, Y), "no sensors="),
        (lambda: kf.filter(model_of(), Y, outliers={"gnss": kf.Gate()}), "outliers names 'gnss'"),
        (lambda: kf.filter(LINEAR, WHOLE, outliers={"baro": kf.Gate()}), "needs a model with"),
        (lambda: kf.fit(model_of(), Y, learn=["gnss"]), "radar, baro"),
        (lambda: kf.merge_streams([0, 2, 1], {}), "Sort them"),
        (lambda: kf.merge_streams([0, 1], {}, delays={"a": 1}), "delays names 'a'"),
        (lambda: kf.merge_streams([0, 1], {"a": ([0], [1, 2])}), "1 stamps"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
