"""A user's `grad` around a user's `vmap`, where the members take different branches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

Y = np.array([1.0, 2.5, np.nan, 4.5])


def level(s):
    return kf.LinearGaussian(A=1, C=1, Q=1, R=1, P0=s)


def decay(s):
    return kf.ContinuousLinearGaussian(A=-s, C=1, Q=1, R=1)


CALLS = {
    "filter": lambda s: kf.filter(level(s), Y).means[-1, 0],
    "log_likelihood": lambda s: kf.log_likelihood(level(s), Y),
    "discretize": lambda s: kf.discretize(decay(s), dt=1.0).Q[0, 0],
    "dare": lambda s: kf.dare(1.5, 1, s, 1).X[0, 0],
    "riccati_ode": lambda s: kf.riccati_ode(-s, 1, 1, 1, times=np.array([0, 1.0])).X[0, 0, 0],
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_gradient_of_a_mapped_call(name):
    points, mapped = np.array([0.7, 1e7]), jax.vmap(CALLS[name])
    found = jax.jit(jax.grad(lambda s: jnp.sum(mapped(s))))(points)
    above, below = (jax.jit(mapped)(points * (1 + h)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(found * points, (above - below) / 2e-5, rtol=1e-7, atol=1e-9)
