"""The library's calls as they are lowered for CUDA, with their real PTX run by `tests/ptx`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from benchmarks.device import calls, plain
from benchmarks.device.calls import Case
from jaxkf.engine import limits
from tests.dense import Dense, assert_matches, random_case
from tests.ptx import emulated_gpu
from tests.ptx.machine import Fault, Program

pytestmark = pytest.mark.usefixtures("on_cpu")
NILE = Path(__file__).parents[2] / "examples" / "data" / "nile.csv"


def case(kind, states, precision, *marks):
    own = Case(kind, states, f"float{precision}", members=37, steps=24)
    return pytest.param(own, id=f"{kind}-{states}-{precision}", marks=marks)


@pytest.mark.parametrize(
    "own",
    [
        case("likelihood", 4, 32),
        case("gradient", 2, 64),
        case("dare", 4, 32),
        *(
            case(*each, pytest.mark.slow)
            for each in [
                ("likelihood", 16, 64),
                ("gradient", 9, 32),
                ("smoother", 3, 32),
                ("smoother", 9, 64),
                ("ekf", 4, 32),
                ("dare", 16, 64),
            ]
        ),
    ],
)
def test_calls_match_plain_jax_and_only_a_vague_member_is_repeated(own, monkeypatch):
    """Plain JAX runs in float64, where a wide prior leaves it about eight digits."""
    monkeypatch.setattr(limits, "SMALL_SCRATCH", 0)
    problem = calls.problem(own, own.kind in calls.WITH_FALLBACK)
    expected = jax.jit(plain.call(own))(jax.tree.map(lambda a: a.astype(float), problem))
    with emulated_gpu(teams=False) as launches, jax.enable_x64(own.precision == "float64"):
        found = jax.jit(calls.call(own))(problem)
    assert all(array.dtype == own.precision for array in jax.tree.leaves(found))
    is_double = own.precision == "float64"
    usual = jax.tree.map(lambda a: np.delete(a, 1, axis=0), (found, expected))
    assert calls.difference(*usual) < (1e-11 if is_double else 1e-4)
    assert calls.difference(found, expected) < (1e-5 if is_double else 1e-3)
    assert [launch.wanted for launch in launches] == [None, 1][: 1 + (own.kind != "dare")]


@pytest.mark.parametrize("aliases", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_shared_covariances_other_gaps_and_a_failure(aliases):
    """Without aliases, a kernel must copy the earlier results itself."""
    own = random_case(0, n=2, m=1, steps=40, timed=False, full=False, gaps=0.1)
    y = own.y + np.random.default_rng(0).normal(size=(11, *own.y.shape))
    y[7, -2] = np.nan
    y[3, 5:7] = 1e200
    with emulated_gpu(aliases=aliases, teams=False) as launches:
        found = jax.jit(lambda y: kf.filter(own.model(), y, form="standard"))(y)
    assert [launch.wanted for launch in launches if launch.wanted] == [1]
    assert found.ok.tolist() == [k != 3 for k in range(11)] and np.isnan(found.covs[3]).all()
    for k in (0, 7, 10):
        assert_matches(found, Dense(own.replace(y=y[k])).filtered(), 1e-10, member=k)


@pytest.mark.slow
def test_a_diffuse_smoother_on_a_card_with_little_memory():
    """Steps are replayed, and each thread takes several members."""
    own = random_case(1, n=2, m=1, steps=70, timed=False, full=False, diffuse=(True, False))
    scales = np.linspace(1, 2, 75)
    with emulated_gpu(memory=700_000, teams=False) as launches:
        found = kf.smooth(own.model(R=scales[:, None, None] * own.fields["R"][None]), own.y)
    assert launches[0].threads < 75 and launches[0].scratch_bytes < launches[0].threads * 70 * 80
    for k in (0, 74):
        expected = Dense(own.replace(R=scales[k] * own.fields["R"])).smoothed()
        assert_matches(found, expected, 1e-9, member=k)


@pytest.mark.slow
def test_the_fit_of_the_nile():
    """Durbin and Koopman give the variances 15,099 and 1,469.1."""
    y = np.loadtxt(NILE, delimiter=",", skiprows=1)[:, 1]
    model = kf.LinearGaussian(A=1, C=1, Q=1, R=1)
    with emulated_gpu() as launches:
        found = kf.fit(model, y)
    assert len(launches) > 10 and found.converged
    np.testing.assert_allclose([found.model.R.item(), found.model.Q.item()], [15099, 1469.1], 1e-4)
    np.testing.assert_allclose(found.log_likelihood, kf.fit(model, y).log_likelihood, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "precision"), [(8, "float64"), (2, "float32")])
def test_a_study_has_the_statistics_of_the_cpu(states, precision):
    model = calls.model_of(calls.problem(Case("study", states, precision, 1, 1)))

    def study():
        with jax.enable_x64(precision == "float64"):
            return kf.monte_carlo(jax.random.key(0), model, 12, 300)

    with emulated_gpu() as launches:
        found = study()
    assert max(launch.threads for launch in launches) >= 300 and found.consistent
    tolerance = 1e-11 if precision == "float64" else 1e-4
    for a, b in zip(*map(jax.tree.leaves, (found, study())), strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance)


def strapdown(x, u, t):
    """Position, velocity, Euler angles and two biases. The input is the IMU's and the time step."""
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(x[6:9]), jnp.cos(x[6:9])
    roll = jnp.array([[1, 0, 0], [0, cr, -sr], [0, sr, cr]])
    pitch = jnp.array([[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]])
    yaw = jnp.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]])
    force = yaw @ (pitch @ (roll @ (u[:3] - x[9:12]))) + jnp.array([0, 0, 9.797])
    rate = roll @ (u[3:6] - x[12:])
    turning = jnp.array([rate[0] + rate[2] * sp / cp, rate[1], rate[2] / cp])
    return x + u[6] * jnp.concatenate([x[3:6], force, turning, jnp.zeros(6)])


def made_up_drive(steps):
    """A level turn at 10 m/s on a circle of 100 m."""
    u = np.tile([0, 1, -9.797, 0, 0, 0.1, 0.01], (steps, 1))
    angle = 0.001 * np.arange(steps)
    y = 100 * np.stack([np.sin(angle), 1 - np.cos(angle), 0 * angle], axis=1)
    y[np.arange(steps) % 25 > 0] = np.nan
    return u, y, np.eye(15)[3] * 10


def logged_drive(steps, folder):
    """From the time that the car first moves at 3 m/s."""
    imu, gnss = (
        np.loadtxt(folder / f"{k}.csv", delimiter=",", skiprows=1) for k in ("imu", "gnss")
    )
    gnss = gnss[np.argmax(np.hypot(gnss[:, 4], gnss[:, 5]) > 3) :]
    imu = imu[np.searchsorted(imu[:, 0] - 0.19, gnss[0, 0]) :][: steps + 1]
    times = imu[:, 0] - 0.19
    axes = np.array([[-1, 1, -1]])
    u = np.c_[imu[:-1, 1:4] * axes * 9.80665, np.radians(imu[:-1, 4:7]) * axes, np.diff(times)]
    gnss = gnss[gnss[:, 0] < times[-2]]
    y = np.full((steps, 3), np.nan)
    y[np.searchsorted(times, gnss[:, 0])] = gnss[:, 1:4]
    return u, y, np.r_[gnss[0, 1:7], 0, 0, np.arctan2(gnss[0, 5], gnss[0, 4]), np.zeros(6)]


@pytest.mark.slow
@pytest.mark.parametrize(("source", "teams"), [("made up", True), ("logged", False)])
def test_an_inertial_filter_of_15_states_and_its_gradient(source, teams, request):
    if source == "logged":
        u, y, m0 = logged_drive(300, request.getfixturevalue("reference") / "navigation" / "drive")
    else:
        u, y, m0 = made_up_drive(300)
    deviations = np.repeat([[0, 7e-4, 7e-5, 7e-5, 7e-7], [0.1, 0.1, 0.1, 0.2, 0.002]], 3, axis=1)
    Q, P0 = map(np.diag, deviations**2)
    model = kf.NonlinearGaussian(f=strapdown, h=position, Q=Q, R=0.03**2, m0=m0, P0=P0)

    def results():
        return kf.filter(model, y, u, form="standard"), slope(1.0, model, y, u)

    with emulated_gpu(teams=teams) as launches:
        found, gradient = results()
    expected = results()
    assert launches and np.nanmax(np.abs(found.means[:, :3] - y)) < 0.2
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-8)
    for name in ("means", "covs", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected[0], name), 1e-8, 1e-12)


def position(x, u, t):
    return x[:3]


@jax.grad
def slope(scale, model, y, u):
    return kf.log_likelihood(model.replace(Q=scale * model.Q), y, u, form="standard")


KERNEL = """.entry jaxkf(.param .u64 x, .param .u64 y) {
ld.param.b64 %x, [x]; ld.param.b64 %y, [y]; mov.u32 %t, %tid.x;
mad.wide.u32 %from, %t, 8, %x; mad.wide.u32 %to, %t, 8, %y;
ld.global.b64 %a, [%from]; fma.rn.f64 %a, %a, %a, 0d3FF0000000000000; LAST; ret; }"""


@pytest.mark.parametrize(
    ("last", "fault"),
    [
        ("st.global.b64 [%to], %a", None),
        ("st.global.b64 [%to+8], %a", "out of bounds"),
        ("ld.global.b64 %a, [%from+-8]", "out of bounds"),
        ("st.global.b64 [%to+4], %a", "out of line"),
        ("st.global.b64 [%from], %a", "writes to an operand"),
        ("st.global.b64 [%y], %a", "another thread"),
        ("st.global.b64 [%to], %a; ld.global.b64 %a, [%y]", "another thread"),
        ("st.global.b64 [%to], %a; bar.warp.sync 7; ld.global.b64 %a, [%y]", None),
        ("ld.global.b64 %b, [%y]; st.global.b64 [%to], %a", "another thread"),
        ("bar.warp.sync 15", "never fills"),
        ("st.shared.b64 [shared], %a", "out of bounds"),
    ],
)
def test_the_emulator_finds_each_kind_of_fault(last, fault):
    x, y = np.arange(3.0), np.zeros(3)
    program = Program(KERNEL.replace("LAST", last))
    if fault:
        with pytest.raises(Fault, match=fault):
            program.launch([x], [y], 1, 3, {})
    else:
        program.launch([x], [y], 1, 3, {})
        assert y.tolist() == [1, 2, 5]
