"""The loops that a CPU runs for large batches, here forced on small ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.estimation import routes
from jaxkf.kernels import platform, recursion
from jaxkf.kernels.loops import INLINING_WORKS
from tests.dense import Dense, assert_matches, batched, random_case
from tests.estimation.nonlinear.problems import RULES, assert_same, twins
from tests.estimation.test_filter import assert_thaws, settling_case
from tests.estimation.test_gradients import assert_gradient, call, inputs

pytestmark = pytest.mark.skipif(not INLINING_WORKS, reason="this JAX never writes loops out")
ALWAYS = dataclasses.replace(platform.CPU, entrywise=platform.Effort(most_rows=6, fewest_steps=0))


@pytest.fixture(autouse=True)
def write_every_loop_out(monkeypatch):
    """Each test compiles something new, and all of its written-out loops must really be so."""
    written = []

    def written_out(step, *args, real=recursion.written_out):
        body = real(step, *args)
        written.append(body.step is not step)
        return body

    monkeypatch.setattr(platform, "current", lambda: ALWAYS)
    monkeypatch.setattr(recursion, "written_out", written_out)
    yield
    assert written and all(written)


def mixed(**options):
    """More members than a tile holds, with gaps of their own, and singular in turns."""
    return [random_case(k, n=2, rank=3 if k % 2 else None, **options) for k in range(11)]


@pytest.mark.parametrize(("form", "timed"), [("standard", True), ("joseph", False)])
def test_filter(form, timed):
    cases = mixed(timed=timed)
    result = kf.filter(*batched(cases), form=form)
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).filtered(), member=k)


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(np.float64, 1e-9), pytest.param(np.float32, 5e-4, marks=pytest.mark.slow)],
)
def test_smoother(dtype, tolerance):
    cases = [random_case(k, n=2) for k in range(11)]
    result = kf.smooth(*jax.tree.map(lambda a: np.asarray(a, dtype), batched(cases)))
    assert result.covs.dtype == dtype
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).smoothed(), tolerance, member=k)


@pytest.mark.parametrize("timed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gradient_in_every_field_and_the_data(timed):
    cases = mixed(timed=timed)
    values = jax.tree.map(lambda *parts: np.stack(parts), *map(inputs, cases))
    found = jax.grad(lambda v: call(kf.log_likelihood, cases[0], v, form="standard").sum())(values)
    for k in (0, 1, 10):
        assert_gradient(cases[k], {name: array[k] for name, array in found.items()})


def partly_diffuse(**options):
    """One tile is resolved late, and the other never."""
    cases = mixed(diffuse=(True, False), gaps=0.4, **options)
    cases[2].y[:4] = cases[10].y[:] = np.nan
    return cases


@pytest.mark.slow
def test_filter_with_diffuse_states():
    cases = partly_diffuse(timed=True)
    result = kf.filter(*batched(cases), form="standard")
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).filtered(), member=k)


@pytest.mark.slow
def test_gradient_with_diffuse_states():
    cases = partly_diffuse(timed=False)
    values = jax.tree.map(lambda *parts: np.stack(parts), *map(inputs, cases))
    held = {name: values.pop(name) for name in "AC"}  # whose derivatives take the factored form

    def total(values):
        return call(kf.log_likelihood, cases[0], held | values, form="standard").sum()

    found = jax.grad(total)(values)
    for k in (0, 2, 9, 10):
        assert_gradient(cases[k], {name: array[k] for name, array in found.items()})


@pytest.mark.slow
def test_means_that_go_on_by_themselves(monkeypatch):
    monkeypatch.setattr(routes, "_LONG_SERIES", 0)
    assert_thaws(kf.filter(*settling_case().args, form="joseph"))


def test_a_failing_member_spoils_no_other():
    ones = np.ones((5, 1, 1))
    A, Q, R = ones * 0.5, ones.copy(), ones.copy()
    y = np.array([1.0, 1.0, np.nan, 1.0])[:, None] * ones
    Q[1], A[2] = -0.01, 1e200
    A[3:], Q[3:], R[3:], y[4, -1] = 1, 0, 0, 2  # an exact reading, repeated or contradicted

    @jax.jit
    def run(A, Q, R):
        return kf.log_likelihood(kf.LinearGaussian(A=A, C=1, Q=Q, R=R, P0=1), y, form="standard")

    case = random_case(0, n=1, m=1, timed=False, full=False)
    case = case.replace(A=A[0], C=ones[0], Q=Q[0], R=R[0], P0=ones[0], m0=np.zeros(1), y=y[0])
    exact = -(1 + np.log(2 * np.pi)) / 2
    np.testing.assert_allclose(
        run(A, Q, R), [Dense(case).log_likelihood(), np.nan, np.nan, exact, np.nan], rtol=1e-12
    )


def test_a_vague_prior_in_one_member_turns_to_the_factored_form():
    P0 = np.float32([1, 1, 1, 1e12])[:, None, None]
    y = np.float32([3, 5])
    found = kf.filter(kf.LinearGaussian(A=1, C=1, Q=0, R=1, P0=P0), y)
    np.testing.assert_allclose(found.means[:, -1, 0], [8 / 3] * 3 + [4], rtol=1e-6)
    np.testing.assert_allclose(found.covs[:, -1, 0, 0], [1 / 3] * 3 + [1 / 2], rtol=1e-6)


@pytest.mark.parametrize("rule", RULES, ids=["extended", "unscented"])
@pytest.mark.slow
def test_nonlinear_filters_on_a_linear_model(rule, monkeypatch):
    linear, model, y, u = twins()
    found = kf.filter(model, y, u, approximation=rule)
    monkeypatch.setattr(platform, "current", lambda: platform.CPU)
    assert_same(found, kf.filter(linear, y, u))


def drift(x, u, t):
    return jnp.array([x[0], x[1] - 0.1 * jnp.cos(0.1 * t)])


def bearing(x, u, t):
    return jnp.arctan2(x[1], x[0])


@pytest.mark.parametrize("rule", RULES, ids=["extended", "unscented"])
def test_a_bearing_across_the_wrap_and_a_run_that_diverges(rule, monkeypatch):
    m0 = np.array([[-2.0, 0.3], [-3.0, 0.2], [1e200, np.finfo(float).max]])
    noise = dict(Q=1e-3, R=1e-2, P0=np.array([0.1, 0.1, 1e308])[:, None, None] * np.eye(2))
    model = kf.NonlinearGaussian(f=drift, h=bearing, m0=m0, obs_angles=[0], **noise)
    y = np.array([3.0, 3.1, np.nan, -3.1, -3.0, -2.9])

    def run():
        with pytest.warns(kf.JaxkfWarning, match="1 of 3 batch members"):
            return kf.filter(model, y, approximation=rule, form="standard")

    found = run()
    monkeypatch.setattr(platform, "current", lambda: platform.CPU)
    assert_same(found, run())
    assert (found.means[:2, 0, 1] > 0).all() and (found.means[:2, -1, 1] < 0).all()
