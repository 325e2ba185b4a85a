"""What a model remembers of its functions, and what one failed series does to the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxkf as kf
from jaxkf.estimation.posing import pose

Y = np.array([0.3, 1.0, 0.2, -0.9, 0.4, 1.5])


class Plant:
    gain, weights = 0.5, np.ones(1)

    def f(self, x, u, t):
        return self.gain * self.weights * x


def exactly_read(f):
    return kf.NonlinearGaussian(f=f, h=lambda x, u, t: x, Q=1, R=0, P0=1, m0=[0])


def expected(a):
    return norm.logpdf(Y - a * np.append(0, Y[:-1])).sum()


def test_a_new_model_sees_what_has_changed_and_shares_what_has_not():
    plant = Plant()
    plant.weights = np.ones(1)
    for gain, weight in [(0.5, 1), (0.5 + 1e-9, 1), (0.5, 1.8)]:
        plant.gain, plant.weights[0] = gain, weight
        model = exactly_read(plant.f)
        assert_allclose(kf.log_likelihood(model, Y), expected(gain * weight), rtol=1e-13)
        live = kf.LiveFilter(model)
        live.update(1.0), live.predict()
        assert_allclose(live.mean, gain * weight, rtol=1e-13)
    first, second = (pose(each, Y, None) for each in (model, exactly_read(plant.f)))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.slow
def test_a_fit_sees_it_too():
    plant = Plant()
    for plant.gain in (0.5, -0.5):
        found = kf.fit(exactly_read(plant.f), Y, learn="Q").model.Q
        assert_allclose(found, np.mean((Y[1:] - plant.gain * Y[:-1]) ** 2), rtol=1e-6)


@pytest.mark.parametrize("backend", ["fused", pytest.param("scan", marks=pytest.mark.slow)])
def test_a_failed_series_adds_nothing_to_a_shared_gradient(backend):
    y = np.stack([Y, np.where(Y > 0.9, 1e200, Y)])[..., None]

    def total(q):
        model = exactly_read(lambda x, u, t: x * x / 4).replace(Q=q)
        return jnp.nansum(kf.log_likelihood(model, y, form="factored"))

    with kf.backend(backend):
        found = jax.jit(jax.grad(total))(1.0)
    assert_allclose(found, np.sum((Y[1:] - Y[:-1] ** 2 / 4) ** 2 - 1) / 2)
