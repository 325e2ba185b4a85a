import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.learning.kinds import log_likelihood_of


class Autoregression(eqx.Module):
    """`y[t + lag] = f(y[t]) + w`, with a module among its fields."""

    f: eqx.nn.Linear
    Q: jax.Array
    R: jax.Array


@log_likelihood_of.register
def _(model: Autoregression, y, u, *, lag):
    errors = y[lag:] - jax.vmap(model.f)(y[:-lag])
    return jax.scipy.stats.norm.logpdf(errors, scale=jnp.sqrt(model.Q[0, 0])).sum()


@pytest.mark.slow
def test_another_kind_of_model_with_a_module_and_an_option():
    y = np.random.default_rng(0).normal(size=50).cumsum()
    model = Autoregression(eqx.nn.Linear(1, 1, key=jax.random.key(0)), jnp.eye(1), jnp.eye(1))
    fit = kf.fit(model, y, learn={"f": "full", "Q": "full"}, lag=2)
    line, cov = np.polyfit(y[:-2], y[2:], 1, cov="unscaled")
    variance = np.var(y[2:] - np.polyval(line, y[:-2]))
    assert_allclose([fit.model.f.weight[0, 0], fit.model.f.bias[0]], line, rtol=1e-5)
    assert_allclose(fit.model.Q, variance, rtol=1e-5)
    assert_allclose(fit.standard_errors["f"].weight, np.sqrt(variance * cov[0, 0]), rtol=1e-4)
