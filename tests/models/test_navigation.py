"""The builders for inertial sensors, against closed forms and real logs."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxkf as kf
from jaxkf.app.plot import stability

slow = pytest.mark.slow
KEY, G = jax.random.key(0), 9.80665
AT_REST = np.array([0, 0, -G, 0, 0, 0])


def quaternion(rotation):
    return rotation.as_quat()[..., [3, 0, 1, 2]]


@slow
def test_errors_at_rest_grow_as_the_data_sheet_says_over_uneven_steps():
    steps = np.random.default_rng(0).uniform(0.005, 0.015, 2000)
    u, end = np.c_[np.tile(AT_REST, (2000, 1)), steps], steps[:-1].sum()
    noises = dict(accel_bias_stability=0, gyro_bias_stability=0, position_noise=1, P0=0)
    model = kf.models.inertial(accel_noise=0.01, gyro_noise=1e-3, **noises)
    blank = np.full((2000, 3), np.nan)
    found = model.manifold.split(np.diag(kf.filter(model, blank, u).covs[-1]))
    assert_allclose(found["attitude"], 1e-6 * end, rtol=1e-9)
    tilt = (G * 1e-3) ** 2 * end**3 / 3
    assert_allclose(found["velocity"], 1e-4 * end + tilt * np.array([1, 1, 0]), rtol=2e-3)
    assert_allclose(found["position"][2], 1e-4 * end**3 / 3, rtol=2e-3)
    drifting = model.with_parameters(gyro_bias_stability=0.02, gyro_bias_time=10)
    variance = kf.filter(drifting, blank, u).covs[-1, -1, -1]
    assert_allclose(variance, 4e-4 * (1 - np.exp(-end / 5)), rtol=2e-3)


@pytest.mark.parametrize("frame", ["NED", "ENU"])
def test_each_sensor_reads_what_it_should(frame):
    turned, mounting = Rotation.from_euler("xyz", [0.2, -0.3, 2]), [0.1, 0.05, -0.2]
    arm, velocity, rate = np.array([[1, 2, -0.5], [3, -4, 1], [0.1, 0.2, 0.3]])
    force = turned.inv().apply([0, 0, G if frame == "ENU" else -G])
    start = {"attitude": quaternion(turned), "velocity": velocity, "gyro_bias": 0.1}
    noises = dict(position_noise=1, velocity_noise=1, zero_velocity_noise=1, sideslip_noise=1)
    model = kf.models.inertial(
        **noises, lever_arm=arm, mounting=mounting, frame=frame, dt=0.1, m0=start
    )
    u = np.r_[force, rate + 0.1]
    expected = {
        "position": turned.apply(arm),
        "velocity": velocity + turned.apply(np.cross(rate, arm)),
        "zero_velocity": velocity,
        "sideslip": (Rotation.from_euler("xyz", mounting) * turned.inv()).apply(velocity)[1:],
    }
    for name, value in expected.items():
        assert_allclose(jax.jit(model.sensors[name].h)(model.m0, u, 0), value, atol=1e-14)
    after = model.manifold.split(jax.jit(model.f)(model.m0, u, 0, np.zeros(12)))
    assert_allclose(after["velocity"], velocity, atol=1e-14)
    assert_allclose(after["attitude"], quaternion(turned * Rotation.from_rotvec(0.1 * rate)))

    north = [0, 20, -40] if frame == "ENU" else [20, 0, 40]
    for heading in {"yaw": 2}, {"field": turned.inv().apply(north)}:
        assert_allclose(kf.models.align(force, frame=frame, **heading), quaternion(turned))


def swerving(steps):
    t = 0.02 * np.arange(steps)
    return AT_REST + np.c_[np.sin(t), np.cos(t / 2), 0 * t, 0 * t, 0 * t, 0.5 * np.sin(t / 3)]


@slow
def test_the_filter_is_consistent_in_a_study_and_in_float32():
    prior = {
        "position": 1,
        "velocity": 0.01,
        "attitude": 1e-5,
        "accel_bias": 1e-4,
        "gyro_bias": 1e-7,
    }
    model = kf.models.inertial(position_noise=0.5, dt=0.02, every={"position": 10}, P0=prior)
    study = kf.monte_carlo(KEY, model, 300, 200, u=swerving(300), paths=1)
    assert study.consistent and study.diverged == 0
    y, u = (np.asarray(a, np.float32) for a in (study.paths.observations[0], swerving(300)))
    found = kf.filter(model, y, u)
    assert found.means.dtype == np.float32
    assert_allclose(found.means, study.paths.means[0], atol=2e-4)


@slow
def test_noises_and_constants_are_learned_by_name():
    truth = kf.models.attitude(
        gyro_noise=0.01, accelerometer_noise=0.2, gravity=9.7, dt=0.02, P0={"gyro_bias": 1e-6}
    )
    u = swerving(5000)[:, :3] - AT_REST[:3]
    y = kf.simulate(KEY, truth, 5000, u).observations
    start = truth.with_parameters(gyro_noise=0.1, accelerometer_noise=1, gravity=9.0)
    fit = kf.fit(start, y, u, learn=["gyro_noise", "accelerometer_noise", "gravity"])
    assert fit.converged
    for name, rtol in ("gyro_noise", 0.15), ("accelerometer_noise", 0.05), ("gravity", 0.002):
        assert_allclose(fit.model.parameters[name], truth.parameters[name], rtol=rtol)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: kf.models.inertial(), "noise of a sensor"),
        (lambda: kf.models.inertial(position_noise=-1), "position_noise must be zero or more"),
        (lambda: kf.models.inertial(position_noise=1, frame="ECEF"), "frame must be"),
        (lambda: kf.models.inertial(position_noise=1, m0={"speed": 1}), "the parts are"),
        (lambda: kf.models.inertial(position_noise=1, m0={"attitude": [0, 0, 1]}), r"\(..., 4\)"),
        (lambda: kf.models.attitude(gyro_bias_time=[1, 2]), "Only the noises"),
        (lambda: kf.models.attitude(magnetometer_noise=1), "needs both"),
        (lambda: kf.filter(kf.models.attitude(), np.ones((2, 3)), np.ones((2, 3))), "4 columns"),
        (lambda: kf.fit(kf.models.attitude(), np.ones((2, 3)), learn=["Q"]), "pass a dict"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_allan_deviation_of_each_error_has_its_closed_form():
    k, dt = np.array([1, 7, 300]), 0.1
    none = dict(dt=dt, noise_density=0, bias_stability=0, bias_time=5, random_walk=0)
    decay = np.exp(-dt / 5)
    markov = k * (1 - decay**2) - 3 * decay + 4 * decay ** (k + 1) - decay ** (2 * k + 1)
    for name, expected in {
        "noise_density": 1 / (k * dt),
        "bias_stability": markov / (k * (1 - decay)) ** 2,
        "random_walk": dt * (2 * k**2 + 1) / (6 * k),
    }.items():
        model = kf.models.sensor_error(**none | {name: 2})
        assert_allclose(stability.of_model(model, k, None), 4 * expected, rtol=1e-9)
    ramp = np.where(np.arange(1000) == 20, np.nan, 1e6 + np.arange(1000))
    assert_allclose(stability.of_record(ramp, k), k**2 / 2)


@slow
def test_a_record_at_rest_gives_its_errors_back():
    values = dict(noise_density=2e-4, bias_stability=1e-4, bias_time=30, random_walk=3e-6)
    y = kf.simulate(KEY, kf.models.sensor_error(dt=0.5, **values), 50_000).observations + 0.01
    fit = kf.fit(kf.models.sensor_error(dt=0.5), y)
    for name, value in values.items():
        assert abs(fit.params[name] - value) < 3 * fit.standard_errors[name] < 0.8 * value
    ax = kf.plot.allan(y, dt=0.5, model=fit.model)
    assert_allclose(*(line.get_ydata()[:20] for line in ax.lines), rtol=0.1)
    plt.close(ax.figure)


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


@slow
def test_a_real_car_through_nine_outages(reference):
    imu, gnss = (table(reference / "navigation" / "drive" / f"{k}.csv") for k in ("imu", "gnss"))
    times, axes = imu[:, 0] - 0.19, np.array([-1, 1, -1])
    u = np.c_[imu[:, 1:] * np.r_[G * axes, np.radians(axes)], np.diff(times, append=times[-1])]
    outages = [np.flatnonzero(abs(gnss[:, 0] - t - 7.499) < 7.5) for t in range(100, 500, 45)]
    kept, ends = np.delete(gnss, np.concatenate(outages), 0), gnss[[each[-1] for each in outages]]
    y = kf.merge_streams(times, {"position": (kept[:, 0], kept[:, 1:4])})
    rest = u[:2000].mean(axis=0)
    north, east = next(v for v in gnss[:, 4:6] if np.hypot(*v) > 1.5)
    start = {
        "attitude": kf.models.align(rest[:3], yaw=np.arctan2(east, north)),
        "gyro_bias": rest[3:6],
    }
    model = kf.models.inertial(
        accel_noise=7e-3,
        gyro_noise=7e-4,
        accel_bias_stability=0.03,
        position_noise=0.05,
        sideslip_noise=0.3,
        mounting=np.radians([0, -6.79, 5.35]),
        gravity=9.797,
        m0=start,
        P0={"position": 0.01, "velocity": 0.01, "accel_bias": 0.04, "gyro_bias": 4e-6},
    )

    def error(y):
        means = np.asarray(kf.filter(model, y, u, covariances=False).means)
        found = [np.interp(ends[:, 0], times, means[:, k]) for k in range(2)]
        return np.sqrt(np.mean(np.sum((found - ends[:, 1:3].T) ** 2, axis=0)))

    assert error(y) < 11.5
    assert error(y | {"sideslip": np.where(np.arange(len(u))[:, None] % 10, np.nan, [0, 0])}) < 5.5


@slow
def test_fast_turns_of_a_real_imu_are_followed_as_well_as_by_vqf(reference):
    folder = reference / "navigation" / "broad"
    imu, truth = (table(folder / f"trial07_{name}.csv") for name in ("imu", "truth"))
    rate, force, field = np.split(imu, 3, axis=1)
    start = kf.models.align(force[:1000].mean(0), field=field[:1000].mean(0), frame="ENU")
    model = kf.models.attitude(
        accelerometer_noise=3,
        magnetometer_noise=10,
        field=kf.manifolds.SO3().rotate(start, field[:1000].mean(0)),
        frame="ENU",
        dt=0.0035,
        m0={"attitude": start},
    )
    found = kf.filter(model, {"accelerometer": force, "magnetometer": field}, rate[1:])
    moving = truth[:, -1] == 1
    ours, true = (
        Rotation.from_quat(np.asarray(q)[moving][:, [1, 2, 3, 0]]) for q in (found.means, truth)
    )
    assert np.degrees(np.sqrt(np.mean((ours * true.inv()).magnitude() ** 2))) < 1.755
