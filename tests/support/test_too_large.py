"""A result that cannot fit in memory raises at once, in every verb."""

import jax
import numpy as np
import pytest

import jaxkf as kf

KEY = jax.random.key(0)
ONE = kf.LinearGaussian(A=0.9, C=1, Q=1, R=1, P0=1)
MANY = ONE.replace(R=np.ones((100_000, 1, 1, 1)))
CURVED = kf.NonlinearGaussian(f=lambda x, u, t: x, h=lambda x, u, t: x**2, Q=1, R=MANY.R, P0=1)
Y = np.zeros((1000, 1000, 1))
CALLS = {
    "filter": lambda: kf.filter(MANY, Y),
    "under jit": lambda: jax.jit(kf.filter)(MANY, Y),
    "nonlinear": lambda: kf.filter(CURVED, Y),
    "smooth": lambda: kf.smooth(MANY, Y),
    "forecast": lambda: kf.forecast(ONE, Y[0], steps=10**12),
    "sample_posterior": lambda: kf.sample_posterior(KEY, ONE, Y[0], draws=10**9),
    "simulate": lambda: kf.simulate(KEY, MANY, 10**7),
    "monte_carlo": lambda: kf.monte_carlo(KEY, MANY, 10**7, 10),
    "particles": lambda: kf.filter(ONE, Y[0], approximation=kf.Particles(KEY, 10**12)),
    "particle smoother": lambda: kf.smooth(
        ONE, np.zeros(10**6), approximation=kf.Particles(KEY, 10**6)
    ),
    "fixed_gain_filter": lambda: kf.fixed_gain_filter(MANY, Y),
    "LiveFilter": lambda: kf.LiveFilter(ONE, tracks=10**12),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_raises_with_the_size(name):
    with pytest.raises(MemoryError, match=r"[\d.]+ [GTP]iB"):
        CALLS[name]()
