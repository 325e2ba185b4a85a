"""Fits with a gradient of NaN, with a line search for each series, and in minibatches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxkf as kf

pytestmark = pytest.mark.slow


def test_a_gradient_of_nan_beside_a_finite_likelihood_is_named():
    def f(x, u, t):
        return jnp.array([jnp.where(jnp.abs(x[1]) > 1e-4, x[0] * jnp.sin(x[1]) / x[1], x[0]), x[1]])

    model = kf.NonlinearGaussian(f=f, h=lambda x, u, t: x[:1], Q=0.1, R=1, m0=[1, 0], P0=1)
    y = np.random.default_rng(0).normal(size=20)
    assert np.isfinite(kf.log_likelihood(model, y))
    with pytest.warns(kf.JaxkfWarning, match="finite at the start, but its gradient.*jnp.where"):
        assert not kf.fit(model, y, learn="R").converged


def test_an_optax_line_search_fits_each_series():
    y = np.random.default_rng(0).normal(size=(3, 50, 1)) * np.array([1, 2, 3])[:, None, None]
    noise = kf.LinearGaussian(A=0, C=1, Q=0, R=1, P0=0)
    fit = kf.fit(noise, y, learn="R", method=optax.lbfgs(), pool=False)
    np.testing.assert_allclose(fit.model.R[:, 0, 0], np.mean(y**2, axis=(1, 2)), rtol=1e-4)


def test_minibatches_take_each_track_with_its_own_feature():
    rng = np.random.default_rng(0)
    quality = rng.uniform(-1, 1, (64, 50, 1))
    y = np.exp(quality) * rng.normal(size=quality.shape)

    def build(slope):
        return kf.LinearGaussian(
            A=0, C=1, Q=0, P0=0, R=kf.PerStep(jnp.exp(slope * quality)[..., None])
        )

    options = dict(batch_size=16, max_iterations=200, key=jax.random.key(0))
    fit = kf.fit_parameters(build, 0.0, y, method=optax.adam(0.05), **options)
    assert fit.params == pytest.approx(2, abs=0.15)
