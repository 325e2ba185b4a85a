import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

from jaxkf.support.random import normals, threefry, uniforms

SEED = np.array([0x13198A2E, 0x03707344], np.uint32)
RUNS = np.arange(100_000, dtype=np.uint32)
draw, uniform = (
    jax.jit(jax.vmap(each, (None, 0, None, None, None), 1), static_argnums=(3, 4))
    for each in (normals, uniforms)
)


def test_the_bits_are_those_of_jax():
    found = jax.jit(threefry)(SEED, RUNS[:5], RUNS[5:10])
    np.testing.assert_array_equal(np.ravel(found), threefry_2x32(jnp.asarray(SEED), RUNS[:10]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
def test_normals_are_the_box_muller_transform_of_the_bits(dtype, tolerance):
    a, b = map(np.asarray, jax.jit(threefry)(SEED, RUNS, np.full_like(RUNS, 3)))
    pair = np.sqrt(-2 * np.log((a + 0.5) / 2**32)) * np.exp(2j * np.pi * (b + 0.5) / 2**32)
    found = draw(SEED, RUNS, 3, 2, np.dtype(dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [pair.real, pair.imag], rtol=0, atol=tolerance)


def test_draws_have_their_distribution_and_are_uncorrelated():
    found = np.concatenate([draw(SEED, RUNS, t, 3, np.dtype(float)) for t in (0, 1)])
    assert scipy.stats.kstest(found.ravel(), "norm").pvalue > 0.001
    correlations = np.corrcoef(np.concatenate([found, found**2, np.roll(found, 1, axis=1)]))
    assert np.abs(correlations - np.eye(18)).max() < 4.5 * (3 / len(RUNS)) ** 0.5
    chances = uniform(SEED, RUNS, 0, 3, np.dtype(float))
    assert scipy.stats.kstest(np.ravel(chances), "uniform").pvalue > 0.001
