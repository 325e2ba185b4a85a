import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.learning.cases import (
    NILE,
    NILE_LOG_LIKELIHOOD,
    NILE_Q,
    NILE_R,
    level,
    level_log_likelihood,
    maximum,
    walks,
)


def from_logs(params):
    return level(jnp.exp(params["log_Q"]), jnp.exp(params["log_R"]))


@pytest.mark.slow
def test_errors_are_in_the_units_of_the_parameters():
    fit = kf.fit_parameters(lambda p: level(*p), [100.0, 1e5], NILE)
    assert fit.converged
    assert_allclose(fit.params, [1469.176, 15098.518], rtol=1e-5)
    assert_allclose(fit.standard_errors, [1280.4, 3145.5], atol=0.06)


@pytest.mark.slow
def test_a_prior_on_each_fit_of_a_batch():
    def penalty(params):
        return 2 * (params["log_Q"] - 1) ** 2

    y, start = walks(0), {"log_Q": 0.0, "log_R": 0.0}
    fit = kf.fit_parameters(from_logs, start, y, penalty=penalty, pool=False)
    best, _ = maximum(
        lambda Q, R: level_log_likelihood(Q, R, y[4]) - penalty({"log_Q": np.log(Q)}), [1, 1]
    )
    assert_allclose(np.exp([fit.params["log_Q"][4], fit.params["log_R"][4]]), best, rtol=1e-4)
    assert_allclose(fit.log_likelihood[4], level_log_likelihood(*best, y[4]), atol=1e-4)


@pytest.mark.slow
def test_more_starts_find_the_deeper_optimum():
    def build(x):
        """Q is right at x = 2, and nearly right at its local maximum near x = -0.3."""
        return level(NILE_Q * jnp.exp(-((x - 2) ** 2) * ((x + 0.4) ** 2 + 0.1)), NILE_R)

    one, many = (kf.fit_parameters(build, -0.5, NILE, starts=starts) for starts in (1, 30))
    assert one.converged and one.params < 0
    assert_allclose(many.log_likelihood, NILE_LOG_LIKELIHOOD, atol=1e-6)
    assert many.log_likelihood > one.log_likelihood + 0.1
    assert_allclose(many.history[-1], many.log_likelihood)


@pytest.mark.slow
def test_a_network_learns_noise_that_changes_with_time_from_minibatches():
    rng, time = np.random.default_rng(0), np.linspace(-1, 1, 30)[:, None]
    truth = np.exp(2 * time)
    y = 0.1 * rng.normal(size=(200, 30, 1)).cumsum(1) + np.sqrt(truth) * rng.normal(
        size=(200, 30, 1)
    )

    def build(network):
        return level(0.01, kf.PerStep(jnp.exp(jax.vmap(network)(time))))

    network = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    method = optax.adam(optax.cosine_decay_schedule(0.1, 300))
    fit = kf.fit_parameters(build, network, y, method=method, batch_size=20, max_iterations=300)
    assert isinstance(fit.params, eqx.nn.MLP) and fit.iterations == 300
    assert_allclose(fit.model.R.values[:, 0], truth, rtol=0.25)
    assert_allclose(fit.log_likelihood, kf.log_likelihood(fit.model, y).sum())


def test_bad_arguments():
    with pytest.raises(TypeError, match="build must be a function"):
        kf.fit_parameters(level(), {}, NILE)
    with pytest.raises(ValueError, match="no floating-point number"):
        kf.fit_parameters(from_logs, {"log_Q": 0, "log_R": 0}, NILE)
    with pytest.raises(TypeError, match="must return a model"):
        kf.fit_parameters(lambda params: params, 1.0, NILE)
