import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import dp


def parabola(y):
    return 6 * y - y**2


@pytest.mark.slow
def test_two_fifths_go_to_the_safe_investment():
    result = dp.allocate(parabola, [[1.5, 1], [1.5, 3]])
    assert_allclose(result.weights, [0.4, 0.6], rtol=1e-12)
    assert_allclose(result.expected_utility, 7.2, rtol=1e-12)
    assert_allclose(result.certainty_equivalent, 3 - 1.8**0.5, rtol=1e-12)
    wealth = np.array([0, 1, 2.5])
    assert_allclose(dp.risk_aversion(parabola, wealth), 1 / (3 - wealth), rtol=1e-12)


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.slow
def test_logarithmic_utility_bets_the_kelly_fraction_in_any_units(short):
    chance = np.array([0.2, 0.5, 0.6, 0.95])
    odds = np.stack([chance, 1 - chance], axis=-1)
    wealth = np.array([[1e-9], [1e9]])
    result = dp.allocate(jnp.log, [[1, 1.5], [1, 0.5]], odds, wealth=wealth, short=short)
    kelly = 4 * chance - 2
    assert_allclose(result.weights[..., 1], [kelly if short else kelly.clip(0, 1)] * 2, atol=1e-6)


@pytest.mark.slow
def test_the_allocation_has_derivatives():
    def stake(p):
        return dp.allocate(jnp.log, [[1, 1.5], [1, 0.5]], jnp.stack([p, 1 - p])).weights[1]

    assert_allclose(jax.grad(stake)(0.6), 4, rtol=1e-8)


@pytest.mark.slow
def test_a_gain_without_bound_is_flagged():
    with pytest.warns(kf.JaxkfWarning, match="no maximum"):
        assert not dp.allocate(jnp.log, [[1, 1.5], [1, 1.2]], short=True).ok


def test_the_certainty_equivalent_of_a_logarithm_is_the_geometric_mean():
    value, slopes = jax.value_and_grad(dp.certainty_equivalent, 1)(jnp.log, jnp.array([1.0, 9]))
    assert_allclose([value, *slopes], [3, 1.5, 1 / 6], rtol=1e-12)
    assert_allclose(dp.risk_aversion(jnp.log, 7, relative=True), 1, rtol=1e-12)
    with pytest.raises(ValueError, match="sum to one"):
        dp.certainty_equivalent(jnp.log, [1, 2], [0.5, 0.6])
