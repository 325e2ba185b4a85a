import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

from jaxkf import hjb

STATES = np.linspace(-1, 1, 5)[:, None]


def steer(x, u, t):
    return u


def quadratic(x, u, t):
    return x @ x + u @ u


@pytest.mark.parametrize(("noise", "order"), [(0, 1), (1, 2)])
@pytest.mark.slow
def test_the_value_converges_to_the_regulator(noise, order):
    known = np.tanh(1) * STATES[:, 0] ** 2 + noise**2 * np.log(np.cosh(1))
    errors = []
    for points in (81, 161):
        grid, inputs = hjb.Grid(-5, 5, points), hjb.Grid(-4, 4, 9)
        result = hjb.solve(steer, quadratic, grid, inputs, diffusion=noise, horizon=1, intervals=1)
        errors.append(np.abs(result.value_at(STATES) - known).max())
    assert abs(np.log2(errors[0] / errors[1]) - order) < 0.2
    assert_allclose(
        result.policy(STATES, 0), -np.tanh(1) * STATES, atol=0.05 if noise == 0 else 0.005
    )


@pytest.mark.slow
def test_correlated_noise_in_two_dimensions_gives_the_discounted_regulator():
    A, B = np.array([[-1, 0.5], [0, -0.5]]), np.array([[0.0], [1]])
    G = np.array([[1, 0], [-0.4, 0.9]])
    X = solve_continuous_are(A - np.eye(2), B, np.eye(2), 1)
    grid, inputs = hjb.Grid(-4, 4, [33, 33]), hjb.Grid(-2, 2, 5)
    result = hjb.solve(
        lambda x, u, t: A @ x + B @ u, quadratic, grid, inputs, diffusion=G, discount_rate=2
    )
    x = np.array([0.5, -0.75])
    assert_allclose(result.value_at(x), x @ X @ x + np.trace(X @ G @ G.T) / 2, rtol=2e-3)
    assert_allclose(result.policy(x), -B.T @ X @ x, rtol=5e-3)


@pytest.mark.slow
def test_heat_spreads_in_three_dimensions_between_periodic_and_reflecting_edges():
    grid = hjb.Grid(0, [2 * np.pi, np.pi, np.pi], [24, 13, 13], periodic=[True, False, False])

    def wave(x):
        return jnp.sin(x[0]) * jnp.cos(x[1]) * jnp.cos(x[2])

    result = hjb.solve(None, None, grid, [0], diffusion=[1, 0.5, 1], horizon=0.5, terminal=wave)
    assert_allclose(result.value[0], np.exp(-2.25 / 4) * result.value[-1], atol=2e-3)


@pytest.mark.slow
def test_bounded_inputs_leave_by_the_nearer_exit():
    grid = hjb.Grid(-1, 1, 201)
    result = hjb.solve(steer, 1, grid, hjb.Grid(-2, 2, 3), discount_rate=1, boundary=0)
    assert_allclose(result.value, 1 - np.exp(-(1 - np.abs(grid.axes[0])) / 2), atol=2e-3)
    assert_allclose(result.policy([[-0.5], [0.3]]), [[-2], [2]])


def test_the_scheme_keeps_a_jump_within_its_bounds():
    grid = hjb.Grid(-1, 1, 81)
    result = hjb.solve(lambda x, u, t: 1 + t, 0, grid, [0], horizon=0.5, terminal=lambda x: x > 0.5)
    assert result.value.min() >= 0
    assert result.value.max() <= 1
    assert abs(result.value_at(0.5 - 0.625) - 0.5) < 0.08


@pytest.mark.slow
def test_the_delayed_choice_changes_strategy_when_one_over_two_d_is_left():
    # Wells of variance `width` are the exact value function at `width` before the end (2 D = 1).
    width, grid = 0.1, hjb.Grid(-4, 4, 161)

    def wells(x):
        return -jnp.logaddexp(-((x - 1) ** 2) / (2 * width), -((x + 1) ** 2) / (2 * width))

    problem = dict(diffusion=1, horizon=2 - width, terminal=wells)
    effort = lambda x, u, t: u**2 / 2  # noqa: E731
    result = hjb.solve(steer, effort, grid, hjb.Grid(-20, 20, 21), intervals=19, **problem)
    sampled = hjb.path_integral(
        jax.random.key(0), steer, effort, steps=1, samples=50_000, **problem
    )
    for left in (2, 1.2, 0.8, 0.4):
        known = (np.tanh(STATES / left) - STATES) / left
        assert_allclose(result.policy(STATES, 2 - left), known, atol=0.01)
        estimate = sampled.estimate(STATES, 2 - left)
        assert (np.abs(estimate.input - known) < 4 * estimate.input_error).all()
        assert estimate.input_error.max() < 0.02
        value = result.value[round(10 * (2 - left)), 40:-40]
        minima = np.sum((value[1:-1] < value[:-2]) & (value[1:-1] < value[2:]))
        assert minima == (1 if left > 1 else 2)


@pytest.mark.slow
def test_the_time_step_is_chosen_under_every_transformation():
    def value(noise):
        grid, inputs = hjb.Grid(-5, 5, 81), hjb.Grid(-4, 4, 9)
        return hjb.solve(steer, quadratic, grid, inputs, diffusion=noise, horizon=1).value_at(0)

    noises, rate = jnp.array([0.8, 1.2]), np.log(np.cosh(1))
    assert_allclose(jax.jit(jax.vmap(value))(noises), rate * noises**2, rtol=0.02)
    assert_allclose(jax.grad(value)(1.0), 2 * rate, rtol=0.02)


@pytest.mark.slow
def test_a_stationary_value_has_reverse_derivatives_and_needs_no_host():
    def value(noise):
        grid, inputs = hjb.Grid(-5, 5, 81), hjb.Grid(-4, 4, 9)
        result = hjb.solve(steer, quadratic, grid, inputs, diffusion=noise, discount_rate=1.5)
        return result.value_at(0)

    slope = jax.jit(jax.grad(value))
    assert_allclose(slope(1.0), 2 * 0.5 / 1.5, rtol=2e-3)  # X^2 + 1.5 X = 1, v(0) = X g^2 / 1.5
    assert "callback" not in slope.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


def test_what_cannot_be_solved_is_refused():
    line, plane = hjb.Grid(-1, 1, 41), hjb.Grid(-1, 1, [5, 5])
    with pytest.raises(MemoryError, match="fewer points"):
        hjb.solve(steer, quadratic, hjb.Grid(0, 1, [10_000] * 3), [0], horizon=1)
    with pytest.raises(ValueError, match="too strongly correlated"):
        hjb.solve(None, 1, plane, [0], diffusion=[[1], [3]], horizon=1)
    with pytest.raises(ValueError, match="substeps must be a whole number, 9 or more"):
        hjb.solve(steer, quadratic, line, [0], diffusion=1, horizon=1, substeps=2)
    with pytest.raises(ValueError, match="Without a horizon, discount_rate must be"):
        hjb.solve(steer, quadratic, line, [0])
