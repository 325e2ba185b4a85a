import jax
import numpy as np

from jaxkf.linalg.compensated import compensated_product, split


def test_product_keeps_digits_that_float32_loses():
    a, b = np.random.default_rng(0).normal(size=(2, 6, 6)).astype(np.float32)
    head, tail = jax.jit(lambda a, b: compensated_product(split(a), split(b)))(a, b)
    result = np.asarray(head, float) + np.asarray(tail, float)
    np.testing.assert_allclose(result, a.astype(float) @ b.astype(float), rtol=0, atol=2e-9)
