import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

TRUTH = kf.LinearGaussian(A=0.8, C=1, Q=0.5, R=0.3, P0=1)


class Decay(eqx.Module):
    factor: jax.Array

    def __call__(self, x, u, t):
        return self.factor * x


def read(x, u, t):
    return x


def readings():
    return kf.simulate(jax.random.key(0), TRUTH, 300).observations


@pytest.mark.slow
def test_a_module_is_learned_with_the_noise_as_the_linear_fit_would():
    y, learn = readings(), {"Q": "full", "R": "full"}
    model = kf.NonlinearGaussian(f=Decay(jnp.array(0.5)), h=read, Q=1, R=1, P0=1)
    found = kf.fit(model, y, learn=learn | {"f": "full"}, approximation=kf.Unscented())
    expected = kf.fit(TRUTH, y, learn=learn | {"A": "full"})
    assert found.converged
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-9)
    np.testing.assert_allclose(found.model.f.factor, expected.model.A[0, 0], rtol=1e-4)
    np.testing.assert_allclose(found.model.Q, expected.model.Q, rtol=1e-4)
    errors = found.standard_errors["f"].factor, expected.standard_errors["A"][0, 0]
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_fit_parameters_reaches_into_a_closure():
    def build(factor):
        return kf.NonlinearGaussian(f=lambda x, u, t: factor * x, h=read, Q=0.5, R=0.3, P0=1)

    y = readings()
    found = kf.fit_parameters(build, 0.3, y, form="standard")
    around = float(found.params) + np.array([-1e-3, 0, 1e-3])
    values = kf.log_likelihood(TRUTH.replace(A=around[:, None, None]), y)
    assert found.converged and np.argmax(values) == 1


@pytest.mark.slow
def test_the_fitted_model_can_be_run_when_its_function_closes_over_the_parameters():
    def build(a):
        return kf.NonlinearGaussian(f=lambda x, u, t: a * x, h=lambda x, u, t: x, Q=1, R=1, P0=1)

    y = np.random.default_rng(0).normal(size=30).cumsum()
    found = kf.fit_parameters(build, 0.5, y)
    exact = kf.log_likelihood(kf.LinearGaussian(A=found.params, C=1, Q=1, R=1, P0=1), y)
    np.testing.assert_allclose([kf.log_likelihood(found.model, y), found.log_likelihood], exact)
