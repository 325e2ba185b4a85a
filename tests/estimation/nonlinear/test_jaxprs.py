import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.estimation.nonlinear.jaxprs import arctan2, is_affine
from tests.estimation.nonlinear.problems import assert_same

A = np.array([[1.0, 1], [0, 1]])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, u: A @ x * jnp.sin(u) + u**2, True),
        (lambda x, u: jnp.array([x[0] + x[1] / u, -x[1]]), True),
        (lambda x, u: x * x, False),
        (lambda x, u: u / x, False),
        (lambda x, u: x @ (A @ x), False),
        (lambda x, u: x + jnp.floor(x), False),
        (lambda x, u: x.astype(int), False),
    ],
)
def test_only_affine_functions_are_taken_for_affine(function, expected):
    assert is_affine(jax.make_jaxpr(function)(np.ones(2), 1.0).jaxpr) == expected


def test_the_unscented_filter_of_an_affine_model_is_the_linear_one():
    shared, y = dict(Q=0.1, R=2, m0=[1, 0], P0=3), [1, np.nan, 2.5, 4]
    model = kf.NonlinearGaussian(f=lambda x, u, t: A @ x, h=lambda x, u, t: x[:1], **shared)
    found = kf.filter(model, y, approximation=kf.Unscented())
    expected = kf.filter(kf.LinearGaussian(A=A, C=[[1, 0]], **shared), y)
    assert_same((found.means, found.covs), (expected.means, expected.covs))


def test_the_vector_arctan2_is_numpys():
    values = [0.0, 1e-300, 0.3, 1, 7, 1e300, np.inf, np.nan]
    y, x = np.array(list(itertools.product([*values, *np.negative(values)], repeat=2))).T
    np.testing.assert_allclose(jax.jit(arctan2)(y, x), np.arctan2(y, x), rtol=1e-15, atol=0)
    np.testing.assert_allclose(jax.grad(arctan2, (0, 1))(3.0, -4.0), [-4 / 25, -3 / 25])
