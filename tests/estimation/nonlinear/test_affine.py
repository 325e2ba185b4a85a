import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.models.programs import is_affine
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
