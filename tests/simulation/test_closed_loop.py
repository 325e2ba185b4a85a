import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import random_case

KEY = jax.random.key(0)
TRAP = kf.LinearGaussian(A=1.0, B=1.0, C=1.0, Q=1.0, R=1.0, P0=1.0)
POSITION = kf.QuadraticCost(state=1.0, input=0.0)
GOLDEN = (1 + 5**0.5) / 2


class Gain(eqx.Module):
    K: jax.Array

    def __call__(self, x, t):
        return -self.K * x


def assert_within_errors(study, expected):
    assert np.all(np.abs(study.cost - expected) < 4 * study.cost_error)
    assert np.all(study.cost_error < 0.01 * expected)


@pytest.mark.parametrize("information", ["current", "past", "state"])
@pytest.mark.slow
def test_infinite_horizon_costs_match_their_closed_form(information):
    model = random_case(0, timed=False).model()
    cost = kf.QuadraticCost(state=1, input=0.5, cross=np.full((3, 2), 0.1), discount=[0.8, 1])
    controller = kf.lqg(model, cost, information=information)
    study = kf.monte_carlo(KEY, model, 80, 8000, controller=controller, cost=cost)
    assert_within_errors(study, controller.expected_cost)
    assert study.consistent.all()


@pytest.mark.parametrize("information", ["current", "past", "state"])
@pytest.mark.slow
def test_finite_horizon_costs_match_their_closed_form(information):
    model = random_case(0).model()
    weights = kf.PerStep(np.arange(1.0, 8.0))
    cost = kf.QuadraticCost(state=weights, input=0.5, terminal=20, discount=[0.8, 1])
    controller = kf.lqg(model, cost, horizon=7, information=information)
    study = kf.monte_carlo(KEY, model, 7, 40_000, controller=controller, cost=cost)
    assert_within_errors(study, controller.expected_cost)
    assert study.consistent.all()


@pytest.mark.slow
def test_inputs_are_those_of_stepping_the_controller_through_dropouts():
    model = random_case(0, timed=False).model()
    controller = kf.lqg(model, kf.QuadraticCost(state=1, input=0.5))
    paths = kf.monte_carlo(KEY, model, 6, 5, controller=controller, dropout=0.3, paths=True).paths
    state = controller.start((5,))
    for t in range(6):
        state, u = controller.step(state, paths.observations[:, t])
        np.testing.assert_allclose(paths.inputs[:, t], u, rtol=1e-10)


@pytest.mark.slow
def test_feedback_on_the_raw_reading_through_a_feedthrough():
    # u = -k (x + d u + v) is the gain k / (1 + k d) on x + v, and the best of those is 0.618.
    gains, d = np.reshape([GOLDEN - 1, 1], (2, 1, 1)), 0.25
    controller = kf.LinearController(D=-gains / (1 - gains * d))
    study = kf.monte_carlo(KEY, TRAP.replace(D=d), 40, 4000, controller=controller, cost=POSITION)
    assert_within_errors(study, np.array([GOLDEN, 2]))


@pytest.mark.slow
def test_a_policys_cost_has_the_slope_of_its_closed_form():
    def cost(controller):
        study = kf.monte_carlo(KEY, TRAP, 40, 4000, controller=controller, cost=POSITION)
        return study.cost, study

    # The estimate is driven by innovations of unit variance, and its error adds 0.618.
    exact = jax.value_and_grad(lambda K: GOLDEN - 1 + 1 / (1 - (1 - K) ** 2))(0.5)
    (_, study), slope = jax.value_and_grad(cost, has_aux=True)(Gain(jnp.array(0.5)))
    assert_within_errors(study, exact[0])
    np.testing.assert_allclose(slope.K, exact[1], rtol=0.03)
    closed_over = jax.jit(jax.grad(lambda K: cost(lambda x, t: -K * x)[0]))(0.5)
    np.testing.assert_allclose(closed_over, slope.K, rtol=1e-10)


@pytest.mark.slow
def test_a_tabulated_policy_closes_the_loop():
    grid = kf.dp.Grid(-8, 8, 33)
    plan = kf.dp.solve_grid(lambda x, u, t, w: x + u, lambda x, u, t: x**2, grid, grid, horizon=21)
    study = kf.monte_carlo(KEY, TRAP, 20, 4000, controller=plan.policy, cost=POSITION)
    assert_within_errors(study, GOLDEN)


@pytest.mark.slow
def test_scores_are_differentiable_in_the_models():
    def score(scale):
        model = TRAP.replace(Q=scale**2, R=scale**2, P0=scale**2, B=None)
        study = kf.monte_carlo(KEY, model, 5, 16, assumed=model.replace(R=2 * scale**2))
        return study.rmse.sum() * study.nees.sum()

    value, slope = jax.value_and_grad(score)(1.0)
    np.testing.assert_allclose(slope, value, rtol=1e-10)


def test_mistakes_in_a_loop_are_named():
    with pytest.raises(ValueError, match="must return the model's 1 input"):
        kf.monte_carlo(KEY, TRAP, 5, 10, controller=lambda x, t: np.zeros(2))
    with pytest.raises(ValueError, match="makes 2 inputs from 1 readings"):
        kf.monte_carlo(KEY, TRAP, 5, 10, controller=kf.LinearController(D=np.ones((2, 1))))
    short = TRAP.replace(A=kf.PerStep(np.ones(4)))
    with pytest.raises(ValueError, match="With a terminal cost, A needs all 5 steps"):
        kf.monte_carlo(KEY, short, 5, 10, controller=Gain(1), cost=POSITION.replace(terminal=1))
