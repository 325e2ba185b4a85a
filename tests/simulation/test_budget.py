"""Covariance analysis, against closed forms, a plain NumPy recursion and Monte Carlo runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

KEY = jax.random.key(0)
CONSTANT = kf.LinearGaussian(A=1, C=1, Q=0, R=1, P0=1, state_names=["x"])
BIASED = kf.LinearGaussian(
    A=np.eye(2), C=[[1, 1]], Q=0, R=2, P0=np.diag([3, 4]), m0=[1, 0], state_names=["x", "bias"]
)
N = np.arange(1, 7)


def test_the_mean_of_biased_readings_has_the_budget_of_its_closed_form():
    analysis = kf.covariance_analysis(BIASED, 6, assumed=CONSTANT)
    expected = {
        "prior: x": 3 / (N + 1) ** 2,
        "unmodelled: bias": 4 * (N / (N + 1)) ** 2,
        "sensor: y0": 2 * N / (N + 1) ** 2,
    }
    assert list(analysis.budget) == list(expected)
    for name, share in expected.items():
        assert_allclose(analysis.budget[name][:, 0, 0], share)
    assert_allclose(analysis.error_covs[:, 0, 0], sum(expected.values()))
    assert_allclose(analysis.filter_covs[:, 0, 0], 1 / (N + 1))
    assert_allclose(analysis.bias[:, 0], -1 / (N + 1))


@pytest.mark.slow
def test_it_is_batched_and_differentiable():
    def variance(R, true_R):
        truth, assumed = BIASED.replace(R=true_R), CONSTANT.replace(R=R)
        return kf.covariance_analysis(truth, 6, assumed=assumed).error_covs[..., -1, 0, 0]

    def exact(R, true_R):
        return (3 * R**2 + 4 * 36 + 6 * true_R) / (6 + R) ** 2

    R, true_R = np.array([0.5, 3.0]), np.array([[1.0], [2.0], [5.0]])
    assert_allclose(variance(R[..., None, None], true_R[..., None, None]), exact(R, true_R))
    assert_allclose(
        jax.jit(jax.grad(variance, (0, 1)))(2.0, 1.5), jax.grad(exact, (0, 1))(2.0, 1.5)
    )


@pytest.mark.slow
def test_the_derivative_is_right_through_a_diffuse_start():
    truth = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=1, P0=1)

    def variance(R):
        assumed = truth.replace(R=R, P0=None)
        return kf.covariance_analysis(truth, 4, assumed=assumed).error_covs[..., -1, 1, 1]

    low, high = variance(np.reshape([0.3 - 1e-5, 0.3 + 1e-5], (2, 1, 1)))
    assert_allclose(jax.grad(variance)(0.3), (high - low) / 2e-5, rtol=1e-6)


def by_the_book(truth, assumed, steps, observed):
    """The joint covariance of the truth and the estimate."""
    A, C, Q, R, S, P0 = (np.asarray(getattr(truth, k)) for k in ("A", "C", "Q", "R", "S", "P0"))
    a, c, q, r, s, p = (np.asarray(getattr(assumed, k)) for k in ("A", "C", "Q", "R", "S", "P0"))
    n, k = len(A), len(a)
    Z = np.zeros((n + k, n + k))
    Z[:n, :n] = P0
    for t in range(steps):
        used = np.eye(len(C))[observed[t]]
        inverse = used.T @ np.linalg.inv(used @ (c @ p @ c.T + r) @ used.T) @ used
        K, L = p @ c.T @ inverse, (a @ p @ c.T + s) @ inverse
        E = np.c_[K @ C - np.eye(k, n), np.eye(k) - K @ c]
        yield E @ Z @ E.T + K @ R @ K.T
        F = np.block([[A, np.zeros((n, k))], [L @ C, a - L @ c]])
        G = np.block([[np.eye(n), np.zeros((n, len(C)))], [np.zeros((k, n)), L]])
        Z = F @ Z @ F.T + G @ np.block([[Q, S], [S.T, R]]) @ G.T
        p = a @ p @ a.T + q - L @ (a @ p @ c.T + s).T


def dense(seed, n):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + 2, n + 2))
    joint = root @ root.T
    A, C = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(2, n))
    return kf.LinearGaussian(A=A, C=C, Q=joint[:n, :n], R=joint[n:, n:], S=joint[:n, n:], P0=2)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(3, 2), (7, 6)])
def test_a_reduced_filter_with_correlated_noise_and_gaps(sizes):
    truth, assumed = dense(0, sizes[0]), dense(1, sizes[1])
    observed = np.random.default_rng(2).random((10, 2)) < 0.7
    analysis = kf.covariance_analysis(truth, 10, assumed=assumed, observed=observed)
    assert_allclose(analysis.error_covs, list(by_the_book(truth, assumed, 10, observed)), 1e-9)
    assert_allclose(sum(analysis.budget.values()), analysis.error_covs)
    assert min(np.linalg.eigvalsh(share).min() for share in analysis.budget.values()) > -1e-9


@pytest.mark.slow
def test_it_agrees_with_runs_in_continuous_time_from_a_diffuse_start():
    truth = kf.ContinuousLinearGaussian(
        A=[[0, 1, 0], [0, 0, 1], [0, 0, -0.5]],
        B=[[0], [1.2], [0]],
        C=[[1, 0, 0]],
        Q=np.diag([0, 0.1, 0.3]),
        R=0.5,
        P0=1,
        state_names=["position", "velocity", "gust"],
    )
    assumed = kf.ContinuousLinearGaussian(
        A=[[0, 1], [0, 0]], B=[[0], [1]], C=[[1, 0]], Q=np.diag([0, 0.2]), R=0.4
    )
    options = dict(assumed=assumed, u=np.ones((15, 1)), dt=0.5, observed=np.arange(15) % 4 != 1)
    analysis = kf.covariance_analysis(truth, 15, **options)
    study = kf.monte_carlo(KEY, truth, 15, 100_000, **options)
    assert_allclose(analysis.rmse[2:], study.rmse[2:], rtol=0.01)
    assert_allclose(analysis.bias[2:], study.bias[2:], atol=0.02)
    assert_allclose(analysis.filter_covs[2:], study.filter_covs[2:])
    assert {"process noise: velocity", "unmodelled: gust"} < analysis.budget.keys()


@pytest.mark.slow
def test_a_vague_prior_and_a_precise_sensor_keep_their_digits():
    A, C = np.kron(np.eye(3), [[1, 1], [0, 1]]), np.kron(np.eye(3), [[1, 0]])
    model = kf.LinearGaussian(A=A, C=C, Q=0, R=1e-6, P0=1e10)
    analysis = kf.covariance_analysis(model, 6)
    # The end of a straight line through N points.
    expected = 1e-6 * 2 * (2 * N - 1) / (N * (N + 1))
    assert_allclose(analysis.error_covs[:, 0, 0], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_nonlinear_model_is_followed_along_its_nominal_path():
    def pendulum(R):
        return kf.NonlinearGaussian(
            f=lambda x, u, t: x + 0.2 * jnp.array([x[1], -jnp.sin(x[0] + 0.2 * x[1])]),
            h=lambda x, u, t: jnp.sin(x[:1]),
            Q=1e-7,
            R=R,
            m0=[1.2, 0],
            P0=1e-5,
        )

    options = dict(assumed=pendulum(1e-6), observed=lambda x, t: x[0] > 0.13)
    analysis = kf.covariance_analysis(pendulum(1e-5), 30, **options)
    study = kf.monte_carlo(KEY, pendulum(1e-5), 30, 20_000, **options)
    assert 5 < study.nis_dof.sum() < 25
    assert_allclose(analysis.rmse, study.rmse, rtol=0.02)


def test_a_truth_that_is_no_gaussian_model_is_refused():
    with pytest.raises(TypeError, match="Make each uncertain parameter a state"):
        kf.covariance_analysis(kf.Dispersed(lambda key: CONSTANT), 5, assumed=CONSTANT)
