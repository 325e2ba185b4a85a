import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.estimation.nonlinear.problems import assert_same

both = pytest.mark.parametrize("rule", [kf.Extended(), kf.Unscented()], ids=["ekf", "ukf"])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def compass(x, u, t):
    return wrap(x[0])


def turn(x, u, t):
    return jnp.array([wrap(x[0] + x[1]), x[1]])


def bearing(x, u, t):
    return jnp.arctan2(x[1], x[0])


@both
def test_an_update_across_the_wrap(awkward, rule):
    case = awkward["angle_wrap/narrow"]
    given, expected = case["input"], case["expected"]
    P0 = np.array([given["P0"], 4, 30, 1e4])
    model = kf.NonlinearGaussian(
        f=compass,
        h=compass,
        Q=0,
        R=given["R"],
        m0=given["m0"],
        P0=P0[:, None, None],
        state_angles=0,
        obs_angles=0,
    )
    found = kf.filter(model, [[[given["y"]]]], approximation=rule)
    means, variances = found.means[:, 0, 0], found.covs[:, 0, 0, 0]
    np.testing.assert_allclose([means[0], variances[0]], [expected["mean"], expected["var"]])
    gain = P0 / (P0 + given["R"])
    np.testing.assert_allclose(means, wrap(given["m0"] + gain * wrap(given["y"] - given["m0"])))
    np.testing.assert_allclose(variances, gain * given["R"], rtol=1e-9)


@both
@pytest.mark.slow
def test_a_spinning_wheel_under_a_wide_prior_is_the_unwrapped_linear_problem(rule):
    shared = dict(Q=np.diag([0.01, 0.001]), R=0.04, m0=[2.5, 0.5], P0=np.diag([50.0, 20.0]))
    y = 3.0 + 0.7 * np.arange(25) + np.random.default_rng(0).normal(scale=0.2, size=25)
    y[8:12] = np.nan
    linear = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], **shared)
    model = kf.NonlinearGaussian(f=turn, h=compass, state_angles=[0], obs_angles=[0], **shared)
    found, expected = kf.smooth(model, wrap(y), approximation=rule), kf.smooth(linear, y)
    means = np.array(expected.means)
    means[:, 0] = wrap(means[:, 0])
    assert_same(
        (found.means, found.covs, found.log_likelihood),
        (means, expected.covs, expected.log_likelihood),
    )


def test_a_bearing_under_a_wide_prior_does_not_care_where_the_wrap_is():
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x,
        h=bearing,
        Q=0,
        R=0.01,
        m0=[[1, 0.1], [-1, -0.1]],
        P0=400 * np.eye(2),
        obs_angles=0,
    )
    y = wrap(np.array([-0.2, np.pi - 0.2]))[:, None, None]
    found = kf.filter(model, y, approximation=kf.Unscented())
    assert_same((found.means[0], found.covs[0]), (-found.means[1], found.covs[1]))
    assert np.all(found.innovation_covs < np.pi**2)
