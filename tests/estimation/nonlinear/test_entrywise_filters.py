"""The loops that a CPU runs for large batches, here forced on small ones."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.kernels import platform, recursion
from jaxkf.kernels.loops import INLINING_WORKS
from tests.estimation.nonlinear.problems import RULES, assert_same, twins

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
