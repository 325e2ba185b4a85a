import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.estimation.nonlinear.problems import RULES, assert_same

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
A, G, C, H, Y = (0.6 * RNG.normal(size=shape) for shape in [(3, 3), (3, 1), (2, 3), (2, 4), (8, 2)])
R = np.diag([1.0, 2, 3, 4])
LOADED = kf.NonlinearGaussian(
    f=lambda x, u, t, w: A @ x + G @ w,
    h=lambda x, u, t, v: C @ x + H @ v,
    Q=[[0.5]],
    R=R,
    P0=np.eye(3),
    nonadditive="fh",
)
LINEAR = kf.LinearGaussian(A=A, C=C, Q=0.5 * G @ G.T, R=H @ R @ H.T, P0=1)
SCALED = kf.NonlinearGaussian(
    f=lambda x, u, t, w: x * (1 + w),
    h=lambda x, u, t, v: x + v**2,
    Q=0.04,
    R=0.3,
    m0=5,
    P0=1e-12,
    nonadditive="fh",
)


@pytest.mark.parametrize("rule", RULES)
def test_noise_that_enters_through_loadings_gives_the_linear_smoother(rule):
    assert LOADED.obs_size == 2
    assert_same(kf.smooth(LOADED, Y, approximation=rule), kf.smooth(LINEAR, Y), 1e-8)


@pytest.mark.parametrize(("rule", "bias"), [(kf.Extended(), 0), (kf.Unscented(), 0.3)])
def test_noise_can_scale_with_the_state_and_sigma_points_see_its_curvature(rule, bias):
    found = kf.forecast(SCALED, [np.nan], steps=1, approximation=rule)
    assert_same((found.covs, found.obs_means), (np.ones((1, 1, 1)), np.full((1, 1), 5.0 + bias)))


def test_a_simulation_passes_the_noise_in():
    found = kf.simulate(KEY, SCALED, 2, runs=40_000)
    noise = found.observations - found.states
    assert noise.min() >= 0
    np.testing.assert_allclose([jnp.var(found.states[:, 1]), noise.mean()], [1, 0.3], rtol=0.03)


@pytest.mark.slow
def test_studies_fits_and_live_steps_take_it():
    study = kf.monte_carlo(KEY, LOADED, 8, 2000)
    assert study.consistent and study.rmse_bound is None
    y = kf.simulate(KEY, LINEAR, 200).observations
    learn = dict(Q="scale", R="scale")
    found, exact = kf.fit(LOADED, y, learn=learn), kf.fit(LINEAR, y, learn=learn)
    assert_same(
        (G @ found.model.Q @ G.T, H @ found.model.R @ H.T), (exact.model.Q, exact.model.R), 1e-4
    )
    live = kf.LiveFilter(LOADED)
    live.update(Y[0]), live.predict(), live.update(Y[1])
    assert_same(live.mean, kf.filter(LINEAR, Y).means[1])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("Give Q as a matrix", lambda: LOADED.replace(Q=0.5)),
        ("nonadditive names", lambda: LOADED.replace(nonadditive=True)),
        (
            "noise of h to be additive",
            lambda: kf.filter(LOADED, Y, approximation=kf.Particles(KEY, 9)),
        ),
        ("In continuous time", lambda: kf.ContinuousNonlinearGaussian(**LOADED.arguments())),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()
