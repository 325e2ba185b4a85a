import numpy as np
import pytest
import scipy.linalg

import jaxkf as kf
from tests.equations.problems import BATCH, errors, random_problems, rotations

both = pytest.mark.parametrize("solver", [kf.dlyap, kf.lyap])


def stable_problems(solver, seed):
    """Margins from 0.001 to 1, and an indefinite Q."""
    A, _, Q, _, _ = random_problems(seed)
    poles, margin = np.linalg.eigvals(A), np.geomspace(1e-3, 0.9, BATCH)
    if solver is kf.dlyap:
        return A * ((1 - margin) / np.abs(poles).max(-1))[:, None, None], Q - 2 * np.eye(4)
    return A - (poles.real.max(-1) + margin)[:, None, None] * np.eye(4), Q - 2 * np.eye(4)


def by_scipy(solver, A, Q):
    if solver is kf.dlyap:
        return np.stack(list(map(scipy.linalg.solve_discrete_lyapunov, A, Q)))
    return np.stack(list(map(scipy.linalg.solve_continuous_lyapunov, A, -Q)))


@both
@pytest.mark.parametrize("decades", [0, 12])
def test_agrees_with_scipy_in_any_units(solver, decades):
    A, Q = stable_problems(solver, 0)
    rng = np.random.default_rng(1)
    x, time = (10 ** rng.uniform(-decades, decades, (BATCH, k, 1)) for k in (4, 1))
    time = time if solver is kf.lyap else 1
    result = solver(time * A * x / x.mT, time * Q * x * x.mT)
    assert errors(result.X / (x * x.mT), by_scipy(solver, A, Q)).max() < 1e-11
    assert np.max(result.residual) < 1e-13


@both
def test_float32(solver):
    A, Q = (matrix.astype(np.float32) for matrix in stable_problems(solver, 2))
    X = solver(A, Q).X
    assert X.dtype == np.float32
    # Rounding the data alone moves X by 1e-7 over the margin.
    bound = 2e-6 / np.geomspace(1e-3, 0.9, BATCH)
    assert (errors(X, by_scipy(solver, A.astype(float), Q.astype(float))) < bound).all()


@both
def test_slow_and_fast_modes_keep_their_digits(solver):
    rates = np.geomspace(1e-12, 1, 4 * BATCH).reshape(4, BATCH).T
    poles = 1 - rates if solver is kf.dlyap else -rates
    X = solver(poles[:, None] * np.eye(4)[None], np.tile(np.eye(4), (BATCH, 1, 1))).X
    expected = 1 / ((1 - poles) * (1 + poles)) if solver is kf.dlyap else 0.5 / rates
    np.testing.assert_allclose(np.diagonal(X, axis1=1, axis2=2), expected, rtol=1e-13)


@both
@pytest.mark.parametrize("noise", [0, 1])
def test_says_when_a_is_not_stable(solver, noise):
    discrete = [np.diag([1.25, 0]), np.diag([1, 0]), [[0.6, 0.8], [-0.8, 0.6]], [[1, 1], [0, 1]]]
    continuous = [np.diag([0.1, -1]), np.diag([0, -1]), [[0, 1], [-1, 0]], [[0, 1], [0, 0]]]
    blocks, pole = (discrete, 0.5) if solver is kf.dlyap else (continuous, -1.0)
    A = np.tile(pole * np.eye(4), (BATCH, 1, 1))
    A[8:, :2, :2] = np.repeat(blocks, 16, axis=0)
    U = rotations(3)
    U[::2] = np.eye(4)
    with pytest.warns(kf.JaxkfWarning, match="A is unstable"):
        result = solver(U @ A @ U.mT, np.tile(noise * np.eye(4), (BATCH, 1, 1)))
    np.testing.assert_array_equal(result.ok, np.arange(BATCH) < 8)
    assert np.isnan(np.asarray(result.X)[8:]).all()


def test_no_stationary_covariance(awkward):
    with pytest.warns(kf.JaxkfWarning, match="A is unstable"):
        result = kf.dlyap(**awkward["no_stationary_covariance"]["input"])
    assert not result.ok and np.isnan(result.X).all()
