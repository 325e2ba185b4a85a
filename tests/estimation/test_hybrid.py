"""Continuous dynamics with discrete readings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxkf as kf


def velocity_model(intensity, R, **prior):
    return kf.ContinuousLinearGaussian(
        A=[[0, 1], [0, 0]],
        C=[[1, 0]],
        Q=[[0, 0], [0, intensity]],
        R=R,
        obs_noise="variance",
        **prior,
    )


def test_irregular_time_stamps(awkward):
    case = awkward["time_varying_and_inputs/irregular_dt"]
    given, expected = case["input"], case["expected"]
    model = velocity_model(1, given["R"], m0=given["m0"], P0=given["P0"])
    smoothed = kf.smooth(kf.discretize(model, times=[0, 0.5, 2.5, 3.5]), given["y"])
    assert_allclose(smoothed.log_likelihood, expected["loglik"], rtol=1e-12)
    assert_allclose(smoothed.means, expected["smoothed_means"], rtol=1e-12)
    assert_allclose(smoothed.covs, expected["smoothed_covs"], rtol=1e-12)


@pytest.mark.slow
def test_bird_track_is_fitted_and_smoothed_with_its_own_errors(reference):
    track = np.genfromtxt(reference / "series" / "gps_bird.csv", delimiter=",", names=True)
    times, y = track["t"], np.stack([track["east"], track["north"]])[..., None]
    variances = (
        np.nan_to_num(track["horizontal_error"], nan=np.nanmax(track["horizontal_error"])) ** 2
    )

    def build(logs):
        """Each coordinate is drawn back to the middle of the bird's range."""
        rate, intensity = jnp.exp(logs)
        model = kf.ContinuousLinearGaussian(
            A=-rate, C=1, Q=intensity, R=kf.PerStep(variances), obs_noise="variance"
        )
        return kf.discretize(kf.stationary_prior(model).model, times=times)

    def outside(logs):
        rate, intensity = np.exp(logs)
        decay, spread = np.exp(-rate * np.diff(times, append=times[-1])), intensity / (2 * rate)
        for series in y:
            peer = KalmanSmoother(1, 1, design=[[1]], selection=[[1]], tolerance=0)
            peer.bind(series)
            peer["transition"], peer["obs_cov"] = decay[None, None], variances[None, None]
            peer["state_cov"] = spread * (1 - decay[None, None] ** 2)
            peer.initialize_known(np.zeros(1), np.array([[spread]]))
            yield peer

    y = y - y.mean(axis=1, keepdims=True)
    objective = jax.jit(
        jax.value_and_grad(lambda logs: -kf.log_likelihood(build(logs), y).mean() / len(times))
    )
    fitted = minimize(objective, np.log([1e-3, 100]), jac=True, options={"gtol": 1e-8})
    best = sum(peer.loglike() for peer in outside(fitted.x))
    assert_allclose(-fitted.fun * y.size, best, rtol=1e-10)
    for change in 0.002 * np.vstack([np.eye(2), -np.eye(2)]):
        assert sum(peer.loglike() for peer in outside(fitted.x + change)) < best

    smoothed = kf.smooth(build(fitted.x), y)
    for k, peer in enumerate(outside(fitted.x)):
        expected = peer.smooth()
        assert_allclose(smoothed.means[k, :, 0], expected.smoothed_state[0], atol=1e-7)
        assert_allclose(smoothed.covs[k, :, 0, 0], expected.smoothed_state_cov[0, 0], rtol=1e-6)
