import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxkf as kf
from tests.control.problems import random_fields

KINDS = [kf.LinearGaussian, kf.ContinuousLinearGaussian]


def test_diffusing_particle():
    a, R = np.array([1, 1e-4, 50]), 3e-12
    steady = kf.steady_state(kf.LinearGaussian(A=1, C=1, Q=(a * R)[:, None, None], R=R))
    gain = (np.sqrt(a**2 + 4 * a) - a) / 2
    assert_allclose(gain[0], 0.6180340, rtol=1e-7)
    assert_allclose(steady.filter_gain[:, 0, 0], gain, rtol=1e-12)
    assert_allclose(steady.filtered_cov[:, 0, 0], gain * R, rtol=1e-12)


def test_filter_and_predictor_gain_differ(awkward):
    case = awkward["filter_vs_predictor_gain"]
    steady, expected = kf.steady_state(kf.LinearGaussian(**case["input"])), case["expected"]
    assert_allclose(steady.predicted_cov, expected["P_predicted"], atol=1e-15)
    assert_allclose(steady.filtered_cov, expected["P_filtered"], atol=1e-15)
    assert_allclose(steady.filter_gain, expected["filter_gain"], atol=1e-15)
    assert_allclose(steady.predictor_gain, expected["predictor_gain"], atol=1e-15)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_any_other_gain_does_worse(kind):
    fields = random_fields()
    A, C, Q, R, S = (fields[name] for name in "ACQRS")
    discrete, model = kind is kf.LinearGaussian, kind(**fields)
    riccati = linalg.solve_discrete_are if discrete else linalg.solve_continuous_are
    best = kf.steady_state(model)
    assert_allclose(best.predicted_cov, riccati(A.T, C.T, Q, R, s=S), rtol=1e-10)

    changes = 0.03 * np.arange(4)[:, None, None] * np.random.default_rng(1).normal(size=(4, 3, 2))
    gains = np.asarray(best.predictor_gain) + changes
    corrections = np.asarray(best.filter_gain) + changes if discrete else None
    other = kf.error_covariance(model, corrections, predictor_gain=gains)
    for name in ("predicted_cov", "filtered_cov"):
        excess = np.asarray(getattr(other, name)) - np.asarray(getattr(best, name))
        assert_allclose(excess[0], 0, atol=1e-12)
        assert np.linalg.eigvalsh(excess[1:]).min() > 0
    L, P = gains[-1], np.asarray(other.predicted_cov[-1])
    F, noise = A - L @ C, Q - L @ S.T - S @ L.T + L @ R @ L.T
    assert_allclose(P - F @ P @ F.T if discrete else -F @ P - P @ F.T, noise, rtol=1e-10)


def test_a_filter_gain_alone_implies_its_predictor_gain_and_may_be_unstable():
    model = kf.LinearGaussian(A=0.5, C=1, Q=1, R=2)
    with pytest.warns(kf.JaxkfWarning, match="1 of 2 .* modes -1.5"):
        errors = kf.error_covariance(model, [[[0.4]], [[4]]])
    assert errors.ok.tolist() == [True, False]
    assert_allclose(errors.predicted_cov[:, 0, 0], [(1 + 0.2**2 * 2) / (1 - 0.3**2), np.nan])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"A": [[0.5, 0], [0, 1.25]]}, "not detectable.* 1.25,"),
        ({"A": [[1, 0], [0, 0.5]], "Q": [[0, 0], [0, 1]]}, "no noise drives the modes 1,"),
    ],
)
def test_failure_names_the_modes(fields, message):
    with pytest.warns(kf.JaxkfWarning, match=message) as caught:
        steady = kf.steady_state(kf.LinearGaussian(**({"C": [[1, 0]], "Q": 1, "R": 1} | fields)))
    assert len(caught) == 1 and not steady.ok and np.isnan(steady.filter_gain).all()


def test_gain_is_differentiable_in_single_precision():
    def gain(a):
        return kf.steady_state(kf.LinearGaussian(A=1, C=1, Q=a, R=1)).filter_gain[0, 0]

    value, slope = jax.jit(jax.value_and_grad(gain))(np.float32(1))
    assert value.dtype == np.float32
    assert_allclose(slope, (3 / np.sqrt(5) - 1) / 2, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_stationary_prior(kind):
    model = kind(A=[[-0.5, 1], [0, -0.25]], B=[[0], [1]], C=[[1, 0]], Q=1, R=1, state_offset=[1, 0])
    prior = kf.stationary_prior(model, u=[2])
    A, mean, cov = map(np.asarray, (model.A, prior.model.m0, prior.model.P0))
    discrete = kind is kf.LinearGaussian
    assert_allclose(discrete * mean - A @ mean, [1, 2])
    assert_allclose(
        cov - A @ cov @ A.T if discrete else -A @ cov - cov @ A.T, np.eye(2), atol=1e-13
    )
    assert type(prior.model) is kind and prior.model.diffuse == (False, False)


def test_no_stationary_covariance(awkward):
    model = kf.LinearGaussian(**awkward["no_stationary_covariance"]["input"], C=1, R=1)
    with pytest.warns(kf.JaxkfWarning, match="modes 1.25, which are not stable"):
        prior = kf.stationary_prior(model)
    assert not prior.ok and np.isnan(prior.cov).all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="R is PerStep"):
        kf.steady_state(kf.LinearGaussian(A=1, C=1, Q=1, R=kf.PerStep([1, 2])))
    with pytest.raises(ValueError, match="discretize"):
        kf.steady_state(kf.ContinuousLinearGaussian(A=1, C=1, Q=1, R=1, obs_noise="variance"))
    with pytest.raises(ValueError, match=r"filter_gain must have shape \(..., 3, 2\)"):
        kf.error_covariance(kf.LinearGaussian(**random_fields()), np.ones((2, 3)))


def test_velocity_of_an_oscillator_beats_differencing():
    dt, variance, rng = 0.1, 0.04, np.random.default_rng(0)
    oscillator = kf.ContinuousLinearGaussian(
        A=[[0, 1], [-1, 0]], C=[[1, 0]], Q=[[0, 0], [0, 0.02]], R=variance, obs_noise="variance"
    )
    model = kf.discretize(oscillator, dt=dt)
    A, x = np.asarray(model.A), rng.multivariate_normal([0, 0], model.Q, size=(100, 4000))
    for t in range(1, len(x)):
        x[t] += x[t - 1] @ A.T
    y = x[..., 0].T + np.sqrt(variance) * rng.normal(size=(4000, 100))
    filtered = np.var(kf.fixed_gain_filter(model, y[..., None]).means[:, -1, 1] - x[-1, :, 1])
    assert_allclose(filtered, kf.steady_state(model).filtered_cov[1, 1], rtol=4 * np.sqrt(2 / 4000))
    assert filtered < np.var((y[:, -1] - y[:, -2]) / dt - x[-1, :, 1]) / 100
