import jax
import numpy as np
import pytest

from jaxkf.kernels.solve import solve


@pytest.mark.parametrize("size", [1, 5, 25])
def test_solves_systems_that_need_pivoting(size):
    rng = np.random.default_rng(size)
    a, b = rng.normal(size=(9, size, size)), rng.normal(size=(9, size, 2))
    a[0] = np.roll(np.eye(size), 1, axis=0)
    a[1:, 0, : size - 1] *= 1e-14
    a[1:, 0, -1] = 1
    x = jax.jit(solve)(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))
    np.testing.assert_allclose(np.moveaxis(x, -1, 0), np.linalg.solve(a, b), rtol=1e-9)
