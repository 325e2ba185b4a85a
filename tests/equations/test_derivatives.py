import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.equations.problems import random_problems


def test_gradient_by_hand(awkward):
    case = awkward["riccati/gradient"]
    point = tuple(float(case["input"][name][0][0]) for name in "ABQR")
    gradient = jax.grad(lambda point: kf.dare(*point).X[0, 0])(point)
    np.testing.assert_allclose(gradient, case["expected"]["dX_dA_dB_dQ_dR"], rtol=1e-14)


def along_a_line(name):
    """A number made from the whole result, as all the matrices move along a line."""
    start, direction = ([m[0] for m in random_problems(seed, 1, 3, 2)] for seed in (0, 1))
    weights = np.random.default_rng(2).normal(size=(3, 3))

    def function(t):
        A, B, Q, R, S = (a + t * b for a, b in zip(start, direction, strict=True))
        if name == "lyap":
            return (weights * kf.lyap(A - 3 * np.eye(3), Q).X).sum()
        if name == "dlyap":
            return (weights * kf.dlyap(A / 3, Q).X).sum()
        result = getattr(kf, name)(A, B, Q, R, S)
        return (weights * result.X).sum() + (weights[:2] * result.gain).sum()

    return function


@pytest.mark.parametrize("name", ["dare", "care", "dlyap", "lyap"])
@pytest.mark.slow
def test_two_orders_and_both_modes_match_differences(name):
    function, h = along_a_line(name), 1e-3
    values = np.array([function(k * h) for k in range(-2, 3)])
    first, second = (
        values @ [1, -8, 0, 8, -1] / (12 * h),
        values @ [-1, 16, -30, 16, -1] / 12 / h**2,
    )
    (_, reverse), (forward, curvature) = jax.jvp(jax.value_and_grad(function), (0.0,), (1.0,))
    np.testing.assert_allclose([reverse, forward], first, rtol=1e-7)
    np.testing.assert_allclose(curvature, second, rtol=1e-6)


@pytest.mark.slow
def test_reverse_over_reverse_under_vmap_with_a_failing_member():
    """X = a + sqrt(a^2 + q), which has no real value at the last q."""
    q = jnp.array([0.0, 3.0, -2.0])
    second = jax.vmap(jax.grad(jax.grad(lambda q: kf.care(1, 1, q, 1).X[0, 0])))(q)
    np.testing.assert_allclose(second, [-1 / 4, -1 / 32, np.nan], rtol=1e-13)
