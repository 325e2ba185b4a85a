import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.learning.polynomials import MatrixPolynomial
from jaxkf.models import autoregression


def growth(macro, columns):
    return 100 * np.diff(np.log(macro[columns].to_numpy()), axis=0)


@pytest.mark.slow
def test_any_coordinates_give_a_stationary_autoregression_and_are_found_again():
    rng = np.random.default_rng(0)
    chosen, points = MatrixPolynomial(np.array([[1e4, 5], [5, 0.01]]), 2), rng.normal(size=(20, 8))
    values = np.asarray(jax.jit(jax.vmap(chosen.value))(points))
    for ar in values:
        A = np.block([[*ar], [np.eye(2), np.zeros((2, 2))]])
        assert np.abs(np.linalg.eigvals(A)).max() < 1
    assert_allclose(jax.jit(jax.vmap(chosen.locate))(values), points, atol=1e-7)


@pytest.mark.slow
def test_yule_walker_solves_the_block_toeplitz_equations():
    z = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    G = [z[k:].T @ z[: 60 - k] / 60 for k in range(3)]
    expected = np.hstack(G[1:]) @ np.linalg.inv(np.block([[G[0], G[1]], [G[1].T, G[0]]]))
    found = jax.jit(autoregression.estimate, static_argnums=1)(z[None], 2)
    assert_allclose(np.hstack(found.coefficients), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_var_against_statsmodels(sm, macro):
    y = growth(macro, ["realgdp", "realcons", "realinv"])
    y[[3, 50, 51], [0, 2, 2]] = np.nan
    fit, theirs = kf.fit(kf.models.var(2, 3), y), sm.tsa.VARMAX(y, order=(2, 0))
    ar, mean, cov = (np.asarray(fit.params[k]) for k in ("ar", "mean", "innovation_cov"))
    root = np.linalg.cholesky(cov)[np.tril_indices(3)]
    theirs.ssm.tolerance = 0
    at_ours = theirs.smooth(
        np.r_[mean - ar.sum(0) @ mean, np.hstack(ar).ravel(), root], cov_type="approx"
    )
    assert fit.converged and fit.parameter_count == 27
    assert_allclose(fit.log_likelihood, at_ours.llf, rtol=1e-10)
    assert fit.log_likelihood >= theirs.fit(disp=False, cov_type="none").llf - 1e-8
    assert_allclose(np.hstack(fit.standard_errors["ar"]).ravel(), at_ours.bse[3:21], rtol=1e-3)
    assert_allclose(kf.forecast(fit.model, y, steps=4).obs_means, at_ours.forecast(4), rtol=1e-8)


@pytest.mark.slow
def test_a_dynamic_factor_against_statsmodels(sm, macro):
    y = growth(macro, ["realgdp", "realcons", "realinv", "realdpi", "cpi", "m1"])
    y -= y.mean(axis=0, keepdims=True)
    y[10:14, 1] = np.nan
    fit = kf.fit(kf.models.dynamic_factor(2, 6, mean=0), y)
    theirs, p = sm.tsa.DynamicFactor(y, k_factors=2, factor_order=1), fit.params
    theirs.ssm.tolerance = 0
    ours = np.hstack([p[name].ravel() for name in ("loadings", "noise_variance", "ar")])
    assert fit.converged and p["loadings"][0, 1] == 0
    assert_allclose(fit.log_likelihood, theirs.loglike(ours), rtol=1e-9)
    assert fit.log_likelihood >= theirs.fit(disp=False, cov_type="none").llf - 1e-8


@pytest.mark.slow
def test_a_hundred_series_give_back_their_factors():
    rng = np.random.default_rng(0)
    values = dict(loadings=np.tril(rng.normal(size=(100, 2))), ar=np.diag([0.9, 0.3]), mean=5)
    truth = kf.models.dynamic_factor(2, 100, noise_variance=rng.uniform(0.5, 2, 100), **values)
    y = np.array(kf.simulate(jax.random.key(0), truth, 120).observations)
    y[rng.random(y.shape) < 0.1] = np.nan
    fit = kf.fit(kf.models.dynamic_factor(2, 100), y)
    # Twice the gain over the truth is chi-square, with a degree of freedom for each parameter.
    gain = 2 * (fit.log_likelihood - kf.log_likelihood(truth, y))
    assert fit.converged and abs(gain - fit.parameter_count) < 4 * np.sqrt(2 * fit.parameter_count)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: kf.models.var(1, 2, ar=[[[0.5, 0.6], [0.6, 0.5]]]), "root of size 1.1"),
        (
            lambda: kf.models.var(1, 2, innovation_cov=[[1, 2], [2, 1]]),
            "innovation_cov must be pos",
        ),
        (lambda: kf.models.var(0, 2), "p must be a whole number"),
        (lambda: kf.models.dynamic_factor(3, 3), "fewer than the 3 series"),
        (lambda: kf.models.dynamic_factor(1, 3, loadings=np.ones((2, 1))), r"shape \(3, 1\)"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
