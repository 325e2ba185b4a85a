import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

import jaxkf as kf
from jaxkf import analysis
from tests.analysis.systems import covariance, joint_readings, random_fields, stacked, stationary

F, OTHER = random_fields(0), random_fields(1)


@pytest.fixture(scope="module")
def pair():
    return kf.LinearGaussian(**stacked(OTHER, F))


def test_moments_are_those_of_the_joint_gaussian(pair):
    u = np.random.default_rng(0).normal(size=(5, 2))
    found, (mean, cov) = analysis.moments(pair, 5, u), joint_readings(F, u)
    assert_allclose(found.obs_means[1].ravel(), mean)
    assert_allclose(found.obs_covs[1], [cov[t : t + 2, t : t + 2] for t in range(0, 10, 2)])


def test_time_varying_moments_and_transitions():
    rng = np.random.default_rng(1)
    A, B, u = rng.normal(size=(3, 3, 3)), rng.normal(size=(3, 3, 2)), rng.normal(size=(4, 2))
    Q = np.array([covariance(rng, 3) for _ in range(4)])
    timed = {"A": kf.PerStep(A), "B": kf.PerStep(B), "Q": kf.PerStep(Q), "S": None}
    model = kf.LinearGaussian(**F | timed)
    found, mean, cov = analysis.moments(model, 4, u), F["m0"], F["P0"]
    for t in range(3):
        mean, cov = A[t] @ mean + B[t] @ u[t] + F["state_offset"], A[t] @ cov @ A[t].T + Q[t]
    assert_allclose(found.means[3], mean)
    assert_allclose(found.covs[3], cov)
    carried = analysis.transition_matrix(model, [1, 3], start=1)
    assert_allclose(carried, [np.eye(3), A[2] @ A[1]])


def test_transition_matrix_is_a_power(pair):
    found = analysis.transition_matrix(pair, 39, start=2)
    assert_allclose(found[1], np.linalg.matrix_power(F["A"], 37))


def test_invariant_distribution_and_autocovariance(pair):
    f = stationary(F)
    invariant = analysis.invariant_distribution(pair)
    assert_allclose(invariant.mean[1], f["m0"])
    assert_allclose(invariant.cov[1], f["P0"])
    cov = joint_readings(f, np.zeros((4, 2)))[1].reshape(4, 2, 4, 2)
    assert_allclose(analysis.autocovariance(pair, 3)[1], cov[:, :, 0])
    lags = [-3, -1, 0, 2]
    assert_allclose(
        analysis.autocovariance(pair, lags)[1],
        [cov[0, :, 3], cov[0, :, 1], cov[0, :, 0], cov[2, :, 0]],
    )
    assert_allclose(analysis.autocovariance(pair, 1, of="states")[1], [f["P0"], f["A"] @ f["P0"]])


def test_unstable_member_fails_alone(pair):
    model = pair.replace(A=np.stack([1.5 * np.eye(3), F["A"]]))
    with pytest.warns(kf.JaxkfWarning, match="1 of 2.*modes 1.5"):
        found = analysis.autocovariance(model, 3)
    assert np.isnan(found[0]).all()
    assert np.isfinite(found[1]).all()


def test_spectrum_and_response_are_fourier_transforms(pair):
    w, lags = np.array([0, 0.7, np.pi]), np.arange(-150, 151)
    waves = np.exp(-1j * np.outer(w, lags))
    expected = np.tensordot(waves, analysis.autocovariance(pair, lags)[1], 1)
    assert_allclose(analysis.spectral_density(pair, w)[1], expected, atol=1e-9)
    pulses = np.stack(signal.dimpulse((*(F[name] for name in "ABCD"), 1), n=151)[1], axis=-1)
    assert_allclose(analysis.impulse_response(pair, 151)[1], pulses, atol=1e-12)
    expected = np.tensordot(waves[:, 150:], pulses, 1)
    assert_allclose(analysis.frequency_response(pair, w)[1], expected, atol=1e-9)


def test_continuous_time():
    f = random_fields(2, continuous=True)
    model, carried = kf.ContinuousLinearGaussian(**f), linalg.expm(0.7 * f["A"])
    P, C = linalg.solve_continuous_lyapunov(f["A"], -f["Q"]), f["C"]
    assert_allclose(analysis.transition_matrix(model, 1.0, start=0.3), carried)
    assert_allclose(analysis.impulse_response(model, [0, 0.7]), [C @ f["B"], C @ carried @ f["B"]])
    expected = [C @ P @ C.T, C @ carried @ (P @ C.T + f["S"])]
    assert_allclose(analysis.autocovariance(model, [0, 0.7]), expected)
    lorentzian = kf.ContinuousLinearGaussian(A=-2, C=1, Q=3, R=0.5)
    assert_allclose(analysis.spectral_density(lorentzian, 1), [[3 / 5 + 0.5]])


def test_derivatives_of_a_first_order_process():
    def summaries(a):
        model = kf.LinearGaussian(A=a, C=1, Q=1, R=0, P0=0)
        return (
            analysis.autocovariance(model, 2)[2, 0, 0]
            + analysis.spectral_density(model, 0)[0, 0].real
            + analysis.moments(model, 3).covs[2, 0, 0]
        )

    a = np.array([0.5, -0.2])
    expected = 2 * a / (1 - a**2) ** 2 + 2 / (1 - a) ** 3 + 2 * a
    assert_allclose(jax.jit(jax.vmap(jax.grad(summaries)))(a), expected)


def test_errors_name_the_argument(pair):
    with pytest.raises(ValueError, match="Give it P0"):
        analysis.moments(pair.replace(P0=None), 3)
    with pytest.raises(ValueError, match="u must have shape"):
        analysis.moments(pair, 3, np.zeros((4, 2)))
    with pytest.raises(ValueError, match="whole numbers"):
        analysis.autocovariance(pair, [0.5])
    with pytest.raises(ValueError, match="negative"):
        analysis.transition_matrix(pair, 1, start=2)
