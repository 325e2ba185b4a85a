import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxkf as kf
from tests.estimation.nonlinear.problems import RULES, STEPS, assert_same, pendulum, swing, twins

KEY = jax.random.key(0)


@pytest.mark.slow
def test_simulated_paths_have_the_noise_of_the_model():
    model, _ = pendulum()
    paths = kf.simulate(KEY, model, 4, runs=20_000)
    x, y = np.asarray(paths.states), np.asarray(paths.observations)
    w = x[:, 3] - np.array(swing(x[:, 2].T, None, 2)).T
    v = y[:, 2] - np.stack([np.sin(x[:, 2, 0]), x[:, 2, 1] + 0.3 * x[:, 2, 0] ** 2], axis=1)
    draws = [(x[:, 0] - np.array(model.m0)[None], model.P0), (w, model.Q), (v, model.R)]
    white = np.concatenate([np.linalg.solve(np.linalg.cholesky(c), d.T) for d, c in draws])
    np.testing.assert_allclose(white @ white.T / len(x), np.eye(6), atol=4.5 * (2 / len(x)) ** 0.5)
    assert_same(kf.simulate(KEY, model, 4).states, paths.states[0], 1e-12)


@pytest.mark.slow
def test_a_double_well_reaches_its_boltzmann_distribution():
    model = kf.ContinuousNonlinearGaussian(
        f=lambda x, u, t: x - x**3, h=lambda x, u, t: x, Q=1, R=1, P0=1
    )
    x = kf.simulate(KEY, model, 8, runs=2000, dt=0.5).states[:, -1, 0]
    grid = np.linspace(-4, 4, 801)
    known = np.average(grid**2, weights=np.exp(grid**2 - grid**4 / 2))
    assert abs(np.mean(x**2) - known) < 4 * np.std(x**2) / len(x) ** 0.5


@pytest.mark.slow
def test_a_study_of_a_linear_model_is_consistent_and_repeats_the_filter():
    linear, model, _, u = twins()
    assumed = model.replace(
        R=kf.PerStep(np.array([1, 0.2])[:, None, None, None] * np.array(model.R.values))
    )
    study = kf.monte_carlo(
        KEY,
        model,
        STEPS,
        600,
        u=u,
        assumed=assumed,
        approximation=RULES[1],
        dropout=0.2,
        paths=True,
    )
    assert study.consistent.tolist() == [True, False] and not study.diverged.any()
    expected = kf.filter(linear, study.paths.observations[:2, 0], u)
    assert_same(study.paths.means[:2, 0], expected.means)


@pytest.mark.slow
def test_a_closed_loop_costs_what_lqg_predicts():
    shared = dict(Q=1, R=1, P0=1)
    cost = kf.QuadraticCost(state=1, input=0.5)
    controller = kf.lqg(kf.LinearGaussian(A=1, B=1, C=1, **shared), cost)
    gain = float(controller.gain[0, 0])
    model = kf.NonlinearGaussian(f=lambda x, u, t: x + u, h=lambda x, u, t: x, **shared)
    for law in (controller, lambda x, t: -gain * x):
        study = kf.monte_carlo(KEY, model, 40, 500, controller=law, cost=cost)
        assert abs(study.cost - controller.expected_cost) < 4 * study.cost_error


@pytest.mark.parametrize("beyond", [np.nan, 1e6], ids=["not finite", "far off"])
@pytest.mark.slow
def test_runs_that_diverge_are_counted_and_left_out(beyond):
    assumed = kf.NonlinearGaussian(f=stay, h=stay, Q=0, R=1, P0=1)
    model = assumed.replace(f=jax.tree_util.Partial(cliff, np.array(beyond)))
    with pytest.warns(kf.JaxkfWarning, match="runs diverged"):
        study = kf.monte_carlo(KEY, model, 3, 1000, assumed=assumed, paths=True)
    states, means = np.asarray(study.paths.states), np.asarray(study.paths.means)
    fell = states[:, 0, 0] > 1
    assert study.ok and study.diverged == fell.sum() == pytest.approx(1000 * norm.sf(1), abs=45)
    assert_same(study.rmse, np.sqrt(np.mean((means - states)[~fell] ** 2, axis=0)))
    assert f"{fell.sum()} runs diverged" in study.summary()


def stay(x, u, t):
    return x


def cliff(beyond, x, u, t):
    return jnp.where(x > 1, beyond, x)


@pytest.mark.slow
def test_a_singular_covariance_is_named_and_so_is_divergence():
    def turn(x, u, t, w):
        return jnp.cos(w[0]) * x + jnp.sin(w[0]) * jnp.array([-x[1], x[0]])

    circle = kf.NonlinearGaussian(
        f=turn,
        h=lambda x, u, t: x[1:],
        Q=np.eye(1) * 1e-3,
        R=1e-2,
        m0=[1, 0],
        P0=np.zeros((2, 2)),
        nonadditive="f",
    )
    study = kf.monte_carlo(jax.random.key(0), circle, 10, 50)
    assert study.ok and not study.diverged and "covariance is singular" in study.summary()
    with pytest.warns(kf.JaxkfWarning, match="every run diverged"):
        study = kf.monte_carlo(jax.random.key(0), circle, 10, 50, shared=[(1, 1)], divergence=1e-12)
    assert "every run diverged" in study.summary()
