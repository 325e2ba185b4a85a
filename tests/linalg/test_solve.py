import jax.numpy as jnp
import numpy as np
import pytest

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.solve import solve


@pytest.mark.parametrize("size", [1, 5, 25, 50])
def test_solves_systems_that_need_pivoting(size):
    rng = np.random.default_rng(size)
    a, b = rng.normal(size=(9, size, size)), rng.normal(size=(9, size, 2))
    a[0] = np.roll(np.eye(size), 1, axis=0)
    a[1:, 0, : size - 1] *= 1e-14
    a[1:, 0, -1] = 1
    x = over_each(solve, Stack(jnp.asarray(a), 2), Stack(jnp.asarray(b), 2))
    np.testing.assert_allclose(x, np.linalg.solve(a, b), rtol=1e-9)
