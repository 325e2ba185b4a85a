"""Exported C, compiled and run on this machine."""

import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from benchmarks import peers
from benchmarks.workloads import inertial
from jaxkf.app.command.main import run as command
from tests.app.export.build import Exported, check_folder, run
from tests.dense import Dense, random_case

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("gcc", "g++", "make"))), reason="needs gcc, g++ and make"
)
slow = pytest.mark.slow
CART = dict(A=[[1, 0.1], [0, 1]], B=[[0], [0.1]], C=[[1, 0]], Q=0.01, R=4, P0=1)


@pytest.mark.parametrize(
    ("options", "diffuse"),
    [
        ({}, None),
        pytest.param({"form": "joseph"}, None, marks=slow),
        pytest.param({"precision": "float32"}, None, marks=slow),
        pytest.param({}, (True, False, True), marks=slow),
    ],
)
def test_a_linear_model_with_every_field(options, diffuse, tmp_path):
    case = random_case(3, n=3, m=2, steps=12, gaps=0.2, diffuse=diffuse)
    means, covs = Exported(case.model(), tmp_path, **options).filter(case.y, case.u, 3, 3)
    expected = Dense(case).filtered()
    tolerance = 1e-4 if "precision" in options else 1e-9
    assert_allclose(means[3:], expected["means"][3:], tolerance, tolerance)
    assert_allclose(covs[3:], expected["covs"][3:], tolerance, tolerance)
    source = (tmp_path / "kalman.c").read_text()
    assert ("double" in source) == ("precision" not in options)
    assert re.findall("#include (.*)", source) == ['"kalman.h"', "<math.h>"]


def test_the_noises_and_the_estimate_can_be_changed_and_a_failure_changes_nothing(tmp_path):
    own = Exported(kf.LinearGaussian(**CART), tmp_path)
    Q, P = np.array([[2, 0.5], [0.5, 1]]), np.array([[3, 1], [1, 2.0]])
    own.struct[:5] = *Q.ravel(), 9
    assert own("reset", [1, 2], P) == own("predict", [5], 0.0) == own("update", [7], None) == 0
    A = np.array(CART["A"])
    x, P = A @ [1, 2] + [0, 0.5], A @ P @ A.T + Q
    gain = P[0] / (P[0, 0] + 9)
    failures = [("update", [np.inf], None), ("predict", [np.nan], 0.0), ("reset", [0, 0], -P)]
    assert [own(*each) for each in failures] == [1] * 3 and own("update", [np.nan], None) == 0
    own.struct[2] = 5
    assert own("check") == 1
    own.struct[[0, 4]] = -1
    assert own("predict", [0], 0.0) == own("update", [0], None) == 1
    assert_allclose(own.read("mean", 2), x + gain * (7 - x[0]), 1e-13)
    assert_allclose(own.read("cov", 2, 2), P - np.outer(gain, P[0]), 1e-13)
    assert_allclose(own.struct[5], (7 - x[0]) ** 2 / (P[0, 0] + 9), 1e-13)


def swing(x, u, t):
    return jnp.array([x[1], -jnp.sin(x[0]) + jnp.cos(t) / 5])


def bearing(x, u, t):
    return jnp.array([jnp.arctan2(x[0], 2 + x[1]), jnp.interp(x[0], np.arange(-50, 50), TABLE)])


TABLE = np.tanh(np.arange(-50, 50) / 9)
SWING = dict(f=swing, h=bearing, Q=0.01, R=0.01, m0=[0.5, 0], P0=0.1, obs_angles=0)
STRAIGHT = dict(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.01, R=1, P0=1)
MODELS = {
    "unscented": lambda: (kf.NonlinearGaussian(**SWING), {"approximation": kf.Unscented()}),
    "student": lambda: (kf.NonlinearGaussian(**SWING), {"outliers": kf.StudentT()}),
    "integrated": lambda: (kf.ContinuousNonlinearGaussian(**SWING, obs_noise="variance"), {}),
    "sampled": lambda: (
        kf.ContinuousLinearGaussian(**STRAIGHT | {"A": [[0, 1], [-2, 0]]}, obs_noise="variance"),
        {},
    ),
    "modes": lambda: (
        kf.Switching(
            [kf.LinearGaussian(A=1, C=1, Q=1, R=2, P0=1), kf.LinearGaussian(**STRAIGHT)], 0.9
        ),
        {"outliers": kf.Gate()},
    ),
    "ready-made": lambda: (
        kf.models.local_level(level_variance=1, noise_variance=2)
        + kf.models.seasonal(4, seasonal_variance=0.1, noise_variance=0),
        {},
    ),
}


@slow
@pytest.mark.parametrize("kind", MODELS)
def test_each_kind_of_filter_gives_what_filter_does(kind, tmp_path):
    model, options = MODELS[kind]()
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, model.obs_size)) / 5
    y[7], y[12, 0] = np.nan, np.nan
    y[15] += 30 * ("outliers" in options)
    gaps = rng.uniform(0.05, 0.3, 19)
    clock = {"times": np.r_[0, gaps.cumsum()]} if hasattr(model, "obs_noise") else {}
    own = Exported(model, tmp_path, **options)
    means, covs = own.filter(y, None, model.state_size, model.state_size, gaps)
    expected = kf.filter(model, y, **options, **clock)
    assert_allclose(means[4:], expected.means[4:], 1e-7, 1e-9)
    assert_allclose(covs[4:], expected.covs[4:], 1e-7, 1e-9)
    if kind == "modes":
        assert_allclose(own.read("probabilities", 2), expected.probabilities[-1], 1e-9)


@slow
def test_an_intensity_is_divided_by_the_window(tmp_path):
    model = kf.ContinuousLinearGaussian(A=-1, C=1, Q=1, R=0.5, P0=1)
    with pytest.raises(ValueError, match="needs dt="):
        kf.export_c(model, tmp_path)
    own = Exported(model, tmp_path, dt=0.25)
    assert own("update", [3], None) == 0 and own("predict", None, -1.0) == 1
    assert_allclose(own.read("mean", 1), 1)


@slow
def test_an_attitude_and_named_sensors_in_float32(tmp_path):
    model = kf.models.inertial(position_noise=0.5, velocity_noise=0.1, dt=0.01, P0=1e-2)
    u = np.tile([0.1, 0, -9.8, 0, 0.02, 0.1], (30, 1))
    y = np.array(kf.simulate(jax.random.key(1), model, 30, u).observations)
    y[::2, :3] = np.nan
    own = Exported(model, tmp_path, precision="float32", outliers={"position": kf.Gate()})
    means, _ = own.filter(y, u, 16, 15)
    assert_allclose(means, kf.filter(model, y, u).means, atol=1e-4)
    assert "kalman_update_velocity(" in (tmp_path / "kalman_test.c").read_text()


@slow
@pytest.mark.parametrize(("precision", "metres"), [("float64", 1e-6), ("float32", 0.05)])
def test_the_car_over_its_whole_log(precision, metres):
    u, y, m0 = inertial.drive()
    means, _ = peers.exported(inertial.car(m0), inputs=7, precision=precision)(y, u, True)
    assert_allclose(means[:, :3], kf.filter(inertial.car(m0), y, u).means[:, :3], 0, metres)


@slow
def test_a_wide_prior_gets_the_factored_form(tmp_path):
    model = kf.LinearGaussian(**STRAIGHT | {"P0": 1e14, "R": 1e-4})
    kf.export_c(model, tmp_path, y=np.arange(20.0))
    assert "factored (square-root)" in (tmp_path / "kalman.h").read_text()
    with pytest.warns(kf.JaxkfWarning, match='form="factored"'):
        kf.export_c(model, tmp_path, y=np.arange(20.0), form="standard", overwrite=True)


def test_a_controller_from_the_command(tmp_path, capsys):
    model, cost = kf.LinearGaussian(**CART, obs_offset=1), kf.QuadraticCost(state=1, input=0.1)
    kf.save(tmp_path / "my cart.toml", model, cost=cost)
    line = ["export", str(tmp_path / "my cart.toml"), "--out", str(tmp_path / "c"), "--lqg"]
    assert command(line) == 0 and command(line) == 2
    assert "--overwrite" in capsys.readouterr().err
    check_folder(tmp_path / "c", "my_cart")
    controller = kf.lqg(model, cost)
    own, state = Exported(controller, tmp_path), controller.start()
    for y in (3.0, np.nan, -1.0):
        state, expected = controller.step(state, y)
        u = np.zeros(1)
        assert own("step", [y], u) == 0 and own("step", [np.inf], u) == 1
        assert_allclose(u, expected, 1e-13)


def test_names_stay_text_and_the_same_model_gives_the_same_files(tmp_path):
    names = ["a */ b /*", "ä\\\n#error ??/"]
    sensors = {name: kf.Sensor(lambda x, u, t: x[:1], 1) for name in ("gps 1", "gps_1", "*/")}
    model = kf.NonlinearGaussian(f=swing, Q=1, m0=[0, 0], P0=1, sensors=sensors, state_names=names)
    paths = kf.export_c(model, tmp_path / "first", name="Own")
    check_folder(tmp_path / "first", "Own")
    assert re.findall(r"Own_update_(\w+)\(", paths[0].read_text()) == ["gps_1_0", "gps_1", "2"]
    again = kf.export_c(model.replace(), tmp_path / "second", name="Own")
    assert [path.read_text() for path in paths] == [path.read_text() for path in again]


@slow
@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_cmake_builds_it_and_the_test_notices_a_wrong_number(tmp_path):
    source = kf.export_c(kf.LinearGaussian(**CART), tmp_path)[1]
    run("sh", "-c", "cmake -B build && cmake --build build && ctest --test-dir build", cwd=tmp_path)
    source.write_text(source.read_text().replace("R[] = {4.0}", "R[] = {4.00001}"))
    with pytest.raises(AssertionError, match="should be"):
        run("make", "test", cwd=tmp_path)


def unusual(x, u, t):
    return jnp.linalg.eigh(jnp.outer(x, x) + jnp.eye(2))[0]


@pytest.mark.parametrize(
    ("fields", "options", "error", "message"),
    [
        ({"h": unusual}, {}, NotImplementedError, "update step.*eigh"),
        ({"f": lambda x, u, t: x + u[0]}, {}, ValueError, "inputs="),
        ({}, {"approximation": kf.Particles(jax.random.key(0), 9)}, NotImplementedError, "random"),
        ({}, {"name": "my filter"}, ValueError, "letters, digits"),
        ({}, {"name": "math"}, ValueError, "own math.h"),
        ({}, {"precision": "half"}, ValueError, "float32"),
        ({}, {"dt": 1}, ValueError, "continuous"),
        ({"R": np.ones((3, 1, 1)) * np.eye(2)}, {}, ValueError, "batch shape"),
    ],
)
def test_what_is_refused_writes_nothing(fields, options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        kf.export_c(kf.NonlinearGaussian(**SWING | fields), tmp_path / "c", **options)
    assert not (tmp_path / "c").exists()


def test_a_file_that_exists_is_kept(tmp_path):
    (tmp_path / "Makefile").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        kf.export_c(kf.LinearGaussian(**CART), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
