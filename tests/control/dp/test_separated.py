import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxkf as kf
from examples import blind_zone
from jaxkf import dp

GRID, CONTROLS = dp.Grid(-8, 8, 321), dp.Grid(-8, 8, 9)
ESTIMATES = np.linspace(-1.5, 1.5, 7)[:, None]


@pytest.mark.slow
def test_a_quadratic_cost_reproduces_lqg_for_a_batch_of_changing_models():
    A = kf.PerStep([0.9, 1.1, 0.7, 1.0])
    R = np.array([0.5, 2])[:, None, None]
    model = kf.LinearGaussian(A=A, B=0.8, C=1, Q=0.4, R=R, m0=1, P0=1.5, state_offset=0.2)
    cost = kf.QuadraticCost(state=1, input=0.5, cross=0.1, terminal=2, discount=0.9)
    result = dp.solve_separated(model, cost, GRID, CONTROLS, horizon=4)
    known = kf.lqg(model, cost, horizon=4)
    assert_allclose(result.expected_cost, known.expected_cost, rtol=1e-3)
    for t in range(4):
        inputs = -known.gain[:, t, 0] * ESTIMATES.T + known.input_offset[:, t]
        assert_allclose(result.policy(ESTIMATES, t)[..., 0], inputs, atol=0.015)


@pytest.mark.slow
def test_the_trapped_particle_costs_the_golden_ratio_at_every_step():
    model = kf.LinearGaussian(A=1, B=1, C=1, Q=1, R=1)
    result = dp.solve_separated(model, lambda x, u, t: x**2, GRID, CONTROLS, discount=0.5)
    golden = (1 + 5**0.5) / 2
    assert_allclose(result.policy(ESTIMATES), -ESTIMATES, atol=0.02)
    assert_allclose(result.value_at(0), (golden - 1) + golden, rtol=1e-3)


@pytest.mark.slow
def test_a_lopsided_cost_aims_off_by_the_variance_that_is_left():
    # E exp(x) - x is least where the mean of x is minus half its variance.
    model = kf.LinearGaussian(A=1, B=1, C=1, Q=0.3, R=1, P0=1)
    result = dp.solve_separated(
        model, None, GRID, CONTROLS, horizon=1, terminal=lambda x: jnp.exp(x) - x
    )
    assert_allclose(result.policy(ESTIMATES, 0), -ESTIMATES - (0.5 + 0.3) / 2, atol=1e-2)
    assert_allclose(result.expected_cost, 1.4, rtol=1e-4)


def test_models_that_do_not_fit_are_refused():
    model, cost = kf.LinearGaussian(A=1, B=1, C=1, Q=1, R=1), kf.QuadraticCost(state=1, input=1)
    with pytest.raises(ValueError, match="1 states and 1 inputs, but grid has 2 axes"):
        dp.solve_separated(model, cost, dp.Grid(0, 1, [3, 3]), CONTROLS, horizon=2)
    with pytest.raises(ValueError, match="With S"):
        dp.solve_separated(model.replace(S=0.5), cost, GRID, CONTROLS, horizon=2)


@pytest.mark.slow
def test_in_a_blind_zone_the_gain_of_lqg_is_no_longer_the_best():
    gain, in_view = blind_zone.regulator()
    rates = blind_zone.cost_rates(jax.random.key(1), [gain, 0.75 * gain], zone=1, runs=300)
    (lqg, gentler), (resting, _) = rates

    def score(samples):
        return samples.mean() / samples.std() * len(samples) ** 0.5

    sure = norm.isf(1e-4)
    assert abs(score(resting - blind_zone.known_resting_cost(gain, 1))) < sure
    assert score(gentler - in_view) > sure
    assert score(lqg - gentler) > sure
    assert score(resting - lqg) > sure
