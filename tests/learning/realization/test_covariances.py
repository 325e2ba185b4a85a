import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.stattools import acovf

import jaxkf as kf
from jaxkf import realization
from tests.analysis.systems import fields_of, joint_readings, random_fields, stationary

TEXTBOOK = [7 / 3, *(4 / 3 * 0.5**t for t in range(1, 9))]


def autocovariances(f, lags):
    m = len(f["C"])
    return joint_readings(f, np.zeros((lags, f["B"].shape[1])))[1][:, :m].reshape(lags, m, m)


def scalar(A, G, variance):
    return realization.CovarianceRealization(A=A, C=1, G=G, variance=variance)


@pytest.mark.slow
def test_worked_example():
    covariance = realization.realize_covariance(TEXTBOOK)
    assert_allclose(covariance.A, [[0.5]])
    c = covariance.C.item()
    storage, kalman = (
        realization.dissipativity(covariance),
        realization.kalman_realization(covariance),
    )
    assert storage.dissipative
    assert_allclose(c**2 * storage.least, [[0.2005511]], atol=5e-8)
    assert_allclose(c**2 * storage.greatest, [[2.2161156]], atol=5e-8)
    assert_allclose(c * kalman.predictor_gain, [[0.2655644]], atol=5e-8)
    assert_allclose(kalman.innovation_cov, [[2.1327822]], atol=5e-8)


@pytest.mark.slow
def test_every_storage_between_the_extremes_realizes_the_covariance():
    covs = autocovariances(stationary(random_fields(0)), 9)
    covariance = realization.realize_covariance(covs)
    assert covariance.A.shape == (3, 3)
    storage = realization.dissipativity(covariance)
    assert np.linalg.eigvalsh(storage.greatest - storage.least).min() > 0
    for share in (0, 0.3, 1):
        P = (1 - share) * storage.least + share * storage.greatest
        f = fields_of(realization.stochastic_realization(covariance, P).replace())
        assert_allclose(autocovariances(f, 9), covs, atol=1e-9)
        assert_allclose(linalg.solve_discrete_lyapunov(f["A"], f["Q"]), P, atol=1e-9)
    for P in (0.9 * storage.least, 1.1 * storage.greatest):
        with pytest.raises(ValueError, match="P must make"):
            realization.stochastic_realization(covariance, P)


@pytest.mark.slow
def test_positive_real_test_at_and_beyond_the_boundary():
    # Moving averages have a lag-one correlation of at most one half.
    A, G = np.array([0, 0, 0, 2]), np.array([0.4, 0.5, 0.501, 0.1])
    found = realization.dissipativity(scalar(A[:, None, None], G[:, None, None], 1))
    assert found.dissipative.tolist() == [True, True, False, False]
    assert_allclose(found.least[:, 0, 0], [0.2, 0.5, np.nan, np.nan], atol=1e-6)
    assert_allclose(found.greatest[:, 0, 0], [0.8, 0.5, np.nan, np.nan], atol=1e-6)
    with pytest.warns(kf.JaxkfWarning, match="not positive real"):
        assert not realization.kalman_realization(scalar(0.0, 0.6, 1.0)).ok


@pytest.mark.slow
def test_gradient_of_the_innovation_variance():
    def variance(g):
        return realization.kalman_realization(scalar(0.0, g, 1.0)).innovation_cov[0, 0]

    # It is (1 + sqrt(1 - 4 g^2)) / 2.
    assert_allclose(jax.jit(jax.grad(variance))(0.4), -2 * 0.4 / 0.6)


def test_sample_autocovariance_with_padding():
    y = np.random.default_rng(0).normal(size=(2, 50, 2)) + 3
    y[1, 30:] = np.nan
    found = realization.sample_autocovariance(y, 4)
    assert_allclose(found[0, :, 1, 1], acovf(y[0, :, 1], nlag=4))
    centred = y[1, :30] - y[1, :30].mean(axis=0)
    assert_allclose(found[1, 3], centred[3:].T @ centred[:-3] / 30)


def test_block_hankel():
    blocks = np.arange(24.0).reshape(4, 2, 3)
    assert_allclose(realization.block_hankel(blocks, 2), np.block([[*blocks[:3]], [*blocks[1:]]]))


def test_orders_that_the_covariances_cannot_support():
    with pytest.raises(ValueError, match="at most 4 states"):
        realization.realize_covariance(TEXTBOOK, order=5)
    with pytest.warns(kf.JaxkfWarning, match="rank below order=2"):
        realization.realize_covariance(TEXTBOOK, order=2)
    white = realization.realize_covariance([2.0] + [0] * 8)
    assert_allclose(realization.kalman_realization(white).innovation_cov, [[2]])
