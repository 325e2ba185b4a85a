import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import jaxkf as kf
from jaxkf import hjb

KEY = jax.random.key(0)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_four_states_with_two_coupled_inputs_give_the_regulator(smooth):
    A = np.block([[-np.eye(2), np.eye(2)], [np.zeros((2, 2)), -np.eye(2)]])
    B, R = np.vstack([np.zeros((2, 2)), [[1, 0.5], [0, 2]]]), np.array([[2, 0.5], [0.5, 3]])
    G = 0.7 * B @ np.linalg.cholesky(np.linalg.inv(R))
    X = solve_continuous_are(A, B, np.eye(4), R)
    solution = hjb.path_integral(
        KEY,
        lambda x, u, t: A @ x + B @ u,
        lambda x, u, t: (x @ x + u @ R @ u) / 2,
        diffusion=G,
        horizon=0.3,
        terminal=lambda x: x @ X @ x / 2,
        samples=40_000,
        steps=16,
        smooth=smooth,
    )
    x = np.array([0.5, -1, 1, 0.5])
    estimate = solution.estimate(x)
    assert_allclose(estimate.value, (x @ X @ x + 0.3 * np.trace(X @ G @ G.T)) / 2, rtol=0.01)
    error = np.abs(estimate.input + np.linalg.solve(R, B.T @ X @ x))
    assert (error < 4 * estimate.input_error + 0.005).all()
    assert estimate.input_error.max() < (0.002 if smooth else 0.03)


def test_an_infinite_cost_conditions_the_paths():
    solution = hjb.path_integral(
        KEY,
        lambda x, u, t: u,
        lambda x, u, t: u**2 / 2,
        diffusion=1,
        horizon=1,
        terminal=lambda x: jnp.where(x > 0, 0, jnp.inf),
        steps=1,
    )
    estimate = solution.estimate(0)
    assert abs(estimate.value - np.log(2)) < 4 * estimate.value_error < 0.05
    assert abs(estimate.input - (2 / np.pi) ** 0.5) < 4 * estimate.input_error < 0.05


@pytest.mark.parametrize(
    ("cost", "diffusion"),
    [(lambda x, u, t: u**2 + u**4, 1), (lambda x, u, t: u**2, lambda x, u, t: 1 + x**2)],
)
@pytest.mark.slow
def test_a_problem_that_does_not_become_linear_is_flagged(cost, diffusion):
    solution = hjb.path_integral(
        KEY, lambda x, u, t: u, cost, diffusion=diffusion, horizon=0.1, samples=8, steps=2
    )
    with pytest.warns(kf.JaxkfWarning, match="not of the form"):
        assert np.isnan(solution.policy(0.5, 0)).all()
