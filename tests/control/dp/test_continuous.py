import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import jaxkf as kf
from jaxkf import dp

CONTROLS = dp.Grid(-6, 6, 13)
STATES = np.linspace(-1, 1, 9)[:, None]


def step(x, u, t, noise):
    return 0.9 * x + u + noise


def quadratic(x, u, t):
    return x @ x + u @ u


def riccati(horizon, variance):
    weight, constant = 0.0, 0.0
    for _ in range(horizon):
        gain = 0.9 * weight / (1 + weight)
        weight, constant = 1 + 0.9 * weight * (0.9 - gain), constant + variance * weight
    return weight, constant, gain


@pytest.mark.slow
def test_the_value_converges_to_the_regulator_at_second_order():
    weight, constant, gain = riccati(6, 0.3)
    errors = []
    for points in (49, 193):
        result = dp.solve_grid(
            step, quadratic, dp.Grid(-6, 6, points), CONTROLS, noise=0.3, horizon=6
        )
        errors.append(np.abs(result.value_at(STATES) - weight * STATES[:, 0] ** 2 - constant).max())
    assert 1.8 < np.log(errors[0] / errors[1]) / np.log(4) < 2.2
    assert_allclose(result.policy(STATES, 0), -gain * STATES, atol=0.02)


@pytest.mark.slow
def test_a_discounted_problem_in_two_dimensions_approaches_the_riccati_solution():
    A, B, Q = (
        np.array([[0.8, 0.3], [0, 0.7]]),
        np.array([[0.0], [1]]),
        np.array([[0.2, 0.1], [0.1, 0.3]]),
    )
    X = solve_discrete_are(A * 0.8**0.5, B * 0.8**0.5, np.eye(2), 1)
    result = dp.solve_grid(
        lambda x, u, t, w: A @ x + B @ u + w,
        quadratic,
        dp.Grid(-4, 4, [41, 33]),
        dp.Grid(-3, 3, 5),
        noise=dp.Outcomes.normal(Q, order=3),
        discount=0.8,
    )
    x = np.array([1.0, -0.5])
    assert_allclose(result.value_at(x), x @ X @ x + 4 * np.trace(X @ Q), rtol=0.04)
    assert_allclose(result.policy(x), -0.8 * B.T @ X @ A @ x / (1 + 0.8 * X[1, 1]), atol=0.05)


@pytest.mark.slow
def test_a_walk_on_a_ring_is_the_finite_problem_with_its_derivative():
    costs = np.random.default_rng(0).random(8)
    moves, slips, odds = np.array([-1, 0, 2]), np.array([0, 1]), np.array([0.7, 0.3])

    def on_grid(discount):
        return dp.solve_grid(
            lambda x, u, t, w: x + u + w,
            lambda x, u, t: jnp.asarray(costs)[x.astype(int)] + 0.1 * u**2,
            dp.Grid(0, 8, 8, periodic=True),
            moves,
            noise=dp.Outcomes(slips, odds),
            discount=discount,
        ).value

    lists = (np.arange(8)[:, None, None] + moves[:, None] + slips) % 8
    table = (
        dp.Successors(lists, np.broadcast_to(odds, lists.shape)),
        costs[:, None] + 0.1 * moves**2,
    )
    known = jax.jvp(lambda discount: dp.policy_iteration(*table, discount).value, (0.9,), (1.0,))
    assert_allclose(jax.jvp(on_grid, (0.9,), (1.0,)), known, rtol=1e-7)


@pytest.mark.slow
def test_problems_batch_under_vmap_and_differentiate():
    def value(variance):
        grid = dp.Grid(-6, 6, 193)
        result = dp.solve_grid(step, quadratic, grid, CONTROLS, noise=variance, horizon=3)
        return result.value_at(0), result.policy

    slopes, policies = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(jnp.array([0.3, 0.5]))
    assert_allclose(slopes, riccati(3, 1)[1], rtol=0.03)
    assert_allclose(policies([1], 0), np.full((2, 1), -riccati(3, 1)[2]), atol=0.02)


def test_infinite_costs_mark_the_states_that_cannot_arrive():
    result = dp.solve_grid(
        lambda x, u, t, w: x + u,
        lambda x, u, t: jnp.abs(u),
        dp.Grid(0, 0.4, 5),
        [0, -0.1],
        horizon=2,
        terminal=lambda x: jnp.where(x == 0, 0, jnp.inf),
    )
    assert_allclose(result.value[0], [0, 0.1, 0.2, np.inf, np.inf])
    assert_array_equal(result.policy([[0.04], [0.06]], 1), [[0], [-0.1]])


def test_mistakes_are_named():
    grid = dp.Grid(-1, 1, 5)
    with pytest.raises(MemoryError, match=r"100000 x 100000 x 100000 nodes.*fewer points"):
        dp.solve_grid(step, quadratic, dp.Grid(0, 1, [100_000] * 3), CONTROLS, horizon=5)
    with pytest.raises(ValueError, match="discount must be at least 0 and below 1"):
        dp.solve_grid(step, quadratic, grid, CONTROLS)
    with pytest.raises(ValueError, match=r"f must return shape \(1,\)"):
        dp.solve_grid(lambda *_: jnp.ones(2), quadratic, grid, CONTROLS, horizon=1)
    with pytest.raises(ValueError, match="lower < upper"):
        dp.Grid(1, 0, 5)
    with pytest.warns(kf.JaxkfWarning, match="returned NaN"):
        assert not dp.solve_grid(step, lambda x, u, t: jnp.log(u), grid, CONTROLS, horizon=1).ok
