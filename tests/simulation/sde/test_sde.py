import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxkf as kf
from jaxkf import hjb, sde

KEY = jax.random.key(0)
A = np.array([[0, 1], [-2, -0.5]])
G = np.array([[1, 0, 0.3], [0.5, 1, 0]])
Q = np.array([[1, 0.6, 1], [0.6, 2, 0.6], [1, 0.6, 1]])  # singular: two noises are the same


def assert_mean(samples, known, bias=0.0):
    error = np.std(samples, axis=0) / len(samples) ** 0.5
    assert (np.abs(np.mean(samples, axis=0) - known) <= 4 * error + bias).all()


@pytest.mark.slow
def test_the_integral_of_w_dw_is_half_of_w_squared_less_t():
    w = np.asarray(sde.simulate(KEY, None, 1, 0, np.linspace(0, 2, 401), runs=4000).wiener)
    integral = np.asarray(sde.ito_integral(w, w))[:, -1]
    # The gap is half of the error in the quadratic variation, of variance 2 T dt.
    assert_allclose(np.std(integral - (w[:, -1] ** 2 - 2) / 2), (2 * 2 / 200) ** 0.5 / 2, rtol=0.05)
    assert_mean(integral, 0)
    assert_mean(integral**2, 2**2 / 2)
    assert_allclose(sde.ito_integral([1, 2, 9], [0, 1, 3]), [0, 1, 5])


@pytest.mark.slow
def test_linear_moments_solve_their_equations_and_describe_the_paths():
    times, m0, offset = np.array([1, 1.3, 1.3, 2.5]), np.array([1.0, -1]), np.array([0, 0.7])

    def rates(t, z):
        P = z[2:].reshape(2, 2)
        return np.append(A @ z[:2] + offset, A @ P + P @ A.T + G @ Q @ G.T)

    exact = sde.linear_moments(times, A=A, G=G, Q=Q, m0=m0, P0=[0 * A, np.eye(2)], offset=offset)
    for k in range(2):
        start = np.append(m0, k * np.eye(2))
        known = solve_ivp(rates, (1, 2.5), start, rtol=1e-12, atol=1e-12, dense_output=True).sol(
            times
        )
        assert_allclose(exact.means[k], known[:2].T, atol=1e-8)
        assert_allclose(exact.covs[k].reshape(4, 4), known[2:].T, atol=1e-8)
    paths = sde.simulate(
        KEY, lambda x, u, t: A @ x + offset, G, m0, times, Q=Q, runs=4000, substeps=200
    )
    error, w = np.asarray(paths.states) - exact.means[:1], np.asarray(paths.wiener)[:, -1]
    assert_mean(error, 0, bias=0.02)
    assert_mean(error[..., None] * error[..., None, :], np.asarray(exact.covs[0]), bias=0.02)
    assert_mean(w[:, :, None] * w[:, None], 1.5 * Q)


@pytest.mark.parametrize(("method", "order"), [("euler", 0.5), ("milstein", 1)])
@pytest.mark.slow
def test_geometric_motion_converges_path_by_path_to_the_ito_solution(method, order):
    errors, growth = [], lambda x, u, t: x / 2
    for substeps in (16, 256):
        paths = sde.simulate(
            KEY, growth, growth, 1, [0, 1], Q=2, runs=2000, substeps=substeps, method=method
        )
        errors.append(
            np.abs(paths.states - np.exp([[[0], [0.25]]] + np.array(paths.wiener) / 2)).mean()
        )
    assert abs(np.log(errors[0] / errors[1]) / np.log(16) - order) < 0.1


@pytest.mark.slow
def test_paths_differentiate_in_both_modes_and_need_no_host():
    def end(rate):
        paths = sde.simulate(
            KEY, lambda x, u, t: rate * x, lambda x, u, t: x, 1, [0, 1], substeps=8
        )
        return paths.states[-1, 0]

    end = jax.jit(end)
    slope = (end(0.3 + 1e-5) - end(0.3 - 1e-5)) / 2e-5
    assert_allclose([jax.grad(end)(0.3), jax.jacfwd(end)(0.3)], slope, rtol=1e-7)
    assert "callback" not in end.trace(0.3).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_an_hjb_policy_costs_in_closed_loop_what_its_value_says():
    steer, cost = lambda x, u, t: u, lambda x, u, t: x @ x + u @ u
    grid, inputs = hjb.Grid(-5, 5, 101), hjb.Grid(-4, 4, 9)
    solution = hjb.solve(steer, cost, grid, inputs, diffusion=1, horizon=1)
    x0 = np.array([[0], [1.5]], np.float32)
    paths = sde.simulate(
        KEY, steer, 1, x0, np.linspace(0, 1, 101), runs=2000, policy=solution.policy, cost=cost
    )
    assert (paths.states.dtype, paths.inputs.shape) == (np.float32, (2000, 2, 100, 1))
    assert_mean(np.asarray(paths.cost), np.asarray(solution.value_at(x0)), bias=0.02)


def test_itos_lemma_for_a_logarithm_and_for_second_moments():
    log = sde.ito_lemma(
        lambda x, t: jnp.log(x) + t**2, lambda x, u, t: 3 * x, lambda x, u, t: 2 * x
    )
    assert_allclose(log.drift(5, t=1.5), [3 - 2 + 3])
    assert_allclose(log.diffusion(5), [[2]])
    square = sde.ito_lemma(lambda x, t: jnp.outer(x, x), lambda x, u, t: A @ x, G, Q=Q)
    P = np.outer([1, 2], [1, 2])
    assert_allclose(square.drift([1, 2]), A @ P + P @ A.T + G @ Q @ G.T)


def test_a_path_that_explodes_is_flagged_and_mistakes_are_named():
    with pytest.warns(kf.JaxkfWarning, match="1 of 2"):
        paths = sde.simulate(KEY, lambda x, u, t: x**3, 0, [[0], [9]], [0, 9], substeps=20)
    assert paths.ok.tolist() == [True, False]
    with pytest.raises(ValueError, match="diffusion must give"):
        sde.simulate(KEY, None, G.T, [0, 0], [0, 1])
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        sde.simulate(KEY, None, 1, [0, 0], [0, 1], Q=[[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="same times"):
        sde.ito_integral(np.ones(4), np.ones(5))
