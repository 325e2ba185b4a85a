import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from jaxkf import analysis
from tests.analysis.systems import covariance

RNG = np.random.default_rng(0)
MEAN, COV, X = RNG.normal(size=3), covariance(RNG, 3), RNG.normal(size=(4, 3))


def test_affine_map_and_marginal():
    gaussian = kf.Gaussian(MEAN, COV)
    image = analysis.affine(gaussian, X, [1, 2, 3, 4])
    assert_allclose(image.mean, X @ MEAN + [1, 2, 3, 4])
    assert_allclose(image.cov, X @ COV @ X.T)
    assert_allclose(analysis.marginal(gaussian, [2, 0]).cov, COV[np.ix_([2, 0], [2, 0])])


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-9, 1, 1e9])])
def test_conditioning_agrees_with_the_precision_matrix(units):
    gaussian, precision = (
        kf.Gaussian(MEAN * units, COV * np.outer(units, units)),
        np.linalg.inv(COV),
    )
    gain = -precision[1, [2, 0]] / precision[1, 1]
    found = analysis.condition(gaussian, [2, 0], X[:, :2] * units[[2, 0]])
    assert_allclose(found.mean[:, 0], MEAN[1] + (X[:, :2] - MEAN[[2, 0]]) @ gain)
    assert_allclose(found.cov, np.full((4, 1, 1), 1 / precision[1, 1]))
    estimator = analysis.best_linear_estimator(gaussian, [2, 0])
    assert_allclose(estimator.gain[0] * units[[2, 0]], gain)
    assert_allclose(estimator.offset, MEAN[1] - gain @ MEAN[[2, 0]])


def test_conditioning_on_repeated_and_on_diffuse_entries():
    twice = kf.Gaussian(np.zeros(3), [[1, 1, 1], [1, 3, 1], [1, 1, 1]])
    found = analysis.condition(twice, [2, 0], np.full((4, 2), 5.0))
    assert_allclose([found.mean[0, 0], found.cov[0, 0, 0]], [5, 2])
    # An unknown level, read twice with the variances 1 and 3.
    sources = kf.Gaussian(np.zeros(3), np.diag([0, 1, 3]), diffuse=[True, False, False])
    joint = analysis.affine(sources, [[1, 0, 1], [1, 0, 0], [1, 1, 0]])
    assert np.isinf(joint.cov).all()
    found = analysis.condition(joint, [2, 0], np.tile([2.0, 6.0], (4, 1)))
    assert_allclose([found.mean[0, 0], found.cov[0, 0, 0]], [3, 0.75])


def test_density_and_its_gradient():
    expected = stats.multivariate_normal(MEAN, COV).pdf(X)
    assert_allclose(analysis.density(kf.Gaussian(MEAN, COV), X), expected)
    gradient = jax.jit(jax.grad(lambda P: analysis.log_density(kf.Gaussian(MEAN, P), X[0])))(COV)
    z = np.linalg.solve(COV, X[0] - MEAN)
    assert_allclose((gradient + gradient.T), np.outer(z, z) - np.linalg.inv(COV))
    with pytest.warns(kf.JaxkfWarning, match="no density"):
        assert np.isnan(analysis.log_density(kf.Gaussian(MEAN, np.ones((3, 3))), X)).all()


def test_draws_have_the_stated_expectations():
    gaussian, t, W = kf.Gaussian(MEAN, COV), 0.3 * X, X[:3]
    draws = np.asarray(analysis.sample(jax.random.key(0), gaussian, 200_000))
    assert_allclose(np.cov(draws.T), COV, atol=0.02 * COV.max())
    sampled = np.exp(1j * draws @ t.T).mean(axis=0)
    assert_allclose(analysis.characteristic_function(gaussian, t), sampled, atol=0.01)
    forms = np.einsum("ti,ij,tj->t", draws, W, draws)
    assert abs(analysis.expected_quadratic(gaussian, W) - forms.mean()) < 4 * stats.sem(forms)


def test_markov_chain_is_independent_given_its_middle():
    chain = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    gaussian = kf.Gaussian(np.zeros(3), np.stack([1e-20 * chain, COV, np.ones((3, 3))]))
    assert analysis.is_conditionally_independent(gaussian, 0, 2, 1).tolist() == [True, False, True]
    assert not analysis.is_conditionally_independent(gaussian, 0, 2).any()


def test_errors_name_the_argument():
    gaussian = kf.Gaussian(MEAN, COV)
    with pytest.raises(ValueError, match="indices must be different integers below 3"):
        analysis.marginal(gaussian, [0, 3])
    with pytest.raises(ValueError, match=r"matrix must have shape \(..., rows, 3\)"):
        analysis.affine(gaussian, np.eye(2))
    with pytest.raises(ValueError, match="diffuse"):
        analysis.sample(jax.random.key(0), kf.Gaussian(MEAN))
