"""The named parameters of a `Switching` model's modes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxkf as kf


def modes(*variances, ar=0.6):
    return [kf.models.armax(1, ar=[ar], innovation_variance=each) for each in variances]


@pytest.fixture(scope="module")
def y():
    truth = kf.Switching(modes(0.1, 4.0), 0.97)
    return np.asarray(kf.simulate(jax.random.key(1), truth, 600).observations)


def hamilton(y, variances, stays, ar=0.6):
    """The exact likelihood. The state is read without noise, so the IMM filter is exact too."""
    transitions = np.array([[stays[0], 1 - stays[0]], [1 - stays[1], stays[1]]])
    errors, p, total = np.append(y[0], y[1:] - ar * y[:-1]), np.full(2, 0.5), 0
    for t, error in enumerate(errors):
        own = np.asarray(variances) / (1 - ar**2 if t == 0 else 1)
        joint = p * np.exp(-(error**2) / (2 * own)) / np.sqrt(2 * np.pi * own)
        total, p = total + np.log(joint.sum()), joint / joint.sum() @ transitions
    return total


@pytest.mark.slow
def test_modes_without_values_are_fitted_with_the_transitions(y):
    found = kf.fit(kf.Switching(modes(None, None), 0.9), y)
    best = minimize(
        lambda p: -hamilton(y[:, 0], np.exp(p[:2]), 1 / (1 + np.exp(p[2:]))), [-2, 1, -3, -3]
    )
    assert_allclose(found.log_likelihood, -best.fun, rtol=1e-7)
    fitted = [each.parameters["innovation_variance"] for each in found.model.models]
    assert_allclose(np.sort(np.ravel(fitted)), np.exp(best.x[:2]), rtol=1e-3)
    assert "innovation_variance[1]" in found.summary()


@pytest.mark.slow
def test_a_parameter_of_one_mode(y):
    found = kf.fit(kf.Switching(modes(0.1, 1.0), 0.97), y, learn="innovation_variance[1]")
    best = minimize(lambda p: -hamilton(y[:, 0], [0.1, np.exp(p[0])], [0.97] * 2), [0.0])
    assert list(found.params) == ["innovation_variance[1]"]
    assert_allclose(found.params["innovation_variance[1]"], np.exp(best.x[0]), rtol=1e-4)


@pytest.mark.parametrize(
    ("learn", "message"),
    [
        (["ar", "Q"], "either its parameters or its fields"),
        ("ar[2]", "modes are 0 to 1"),
        ("ar", "innovation_variance has no value"),
    ],
)
def test_mistakes_are_named(learn, message):
    with pytest.raises(ValueError, match=message):
        kf.fit(kf.Switching(modes(1.0, None), 0.9), np.zeros(9), learn=learn)
