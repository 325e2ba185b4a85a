"""The Schmidt filter, against Joseph's form with rows of the gain set to zero."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

MODEL = kf.LinearGaussian(
    A=[[1, 1, 0], [0, 1, 0], [0, 0, 0.9]],
    C=[[1, 0, 1], [0, 1, -1]],
    Q=np.diag([0.1, 0.2, 0.3]),
    R=[[1, 0.3], [0.3, 2]],
    m0=[0, 1, 0.5],
    P0=np.diag([4, 1, 2]),
    state_names=["position", "velocity", "bias"],
)
Y = np.random.default_rng(0).normal(size=(8, 2))
Y[2, 0] = Y[4] = np.nan


def by_the_book():
    A, C, Q, R, x, P = (np.asarray(getattr(MODEL, k)) for k in ("A", "C", "Q", "R", "m0", "P0"))
    for y in Y:
        seen = ~np.isnan(y)
        H, noise = C[seen], R[np.ix_(seen, seen)]
        K = np.diag([1, 1, 0]) @ P @ H.T @ np.linalg.inv(H @ P @ H.T + noise)
        x = x + K @ (y[seen] - H @ x)
        P = (np.eye(3) - K @ H) @ P @ (np.eye(3) - K @ H).T + K @ noise @ K.T
        yield x, P
        x, P = A @ x, A @ P @ A.T + Q


@pytest.mark.parametrize(
    ("consider", "form"), [("bias", "auto"), pytest.param([-1], "factored", marks=pytest.mark.slow)]
)
def test_it_has_the_textbook_means_and_covariances(consider, form):
    result = kf.filter(MODEL, Y, approximation=kf.Schmidt(consider), form=form)
    means, covs = zip(*by_the_book(), strict=True)
    assert_allclose(result.means, means, atol=1e-12)
    assert_allclose(result.covs, covs, atol=1e-12)


@pytest.mark.slow
def test_it_runs_live():
    live = kf.LiveFilter(MODEL, approximation=kf.Schmidt("bias"))
    for y, (mean, cov) in zip(Y, by_the_book(), strict=True):
        live.update(y)
        assert_allclose(live.mean, mean, atol=1e-12)
        assert_allclose(live.cov, cov, atol=1e-12)
        live.predict()


@pytest.mark.slow
def test_its_claim_is_true_and_no_better_than_the_optimum():
    options = dict(approximation=kf.Schmidt("bias"))
    analysis = kf.covariance_analysis(MODEL, 8, **options)
    assert_allclose(analysis.error_covs, analysis.filter_covs, atol=1e-12)
    study = kf.monte_carlo(jax.random.key(0), MODEL, 8, 5000, **options)
    assert study.consistent and np.all(analysis.rmse[1:] > study.rmse_bound[1:])


def test_an_unknown_state_and_a_smoother_are_refused():
    with pytest.raises(ValueError, match=r"consider must be .* position, velocity, bias"):
        kf.filter(MODEL, Y, approximation=kf.Schmidt("drag"))
    with pytest.raises(ValueError, match="Schmidt has no smoother"):
        kf.smooth(MODEL, Y, approximation=kf.Schmidt("bias"))
