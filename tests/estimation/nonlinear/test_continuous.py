import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxkf as kf
from tests.estimation.nonlinear.problems import RULES, Affine, assert_same

A, B = np.array([[0.0, 1], [-4, -0.3]]), np.array([[0.0], [1]])
C, D = np.array([[1.0, 0]]), np.zeros((1, 1))
SHARED = dict(Q=np.diag([0, 0.5]), R=0.1, m0=[1.0, 0], P0=np.eye(2))
TIMES = np.array([[0, 0.01, 0.4, 1.5, 9, 9.2], [3, 3.5, 3.7, 5, np.nan, np.nan]])
Y = np.random.default_rng(0).normal(size=(2, 6, 1)) + 0 * TIMES[..., None]
U = np.linspace(-1, 1, 6)


def twins(obs_noise):
    return (
        kf.ContinuousLinearGaussian(A=A, B=B, C=C, obs_noise=obs_noise, **SHARED),
        kf.ContinuousNonlinearGaussian(
            f=Affine(A, B), h=Affine(C, D), obs_noise=obs_noise, **SHARED
        ),
    )


@pytest.mark.parametrize(("rule", "obs_noise"), [(RULES[0], "intensity"), (RULES[1], "variance")])
@pytest.mark.slow
def test_linear_dynamics_at_irregular_times_match_the_exact_discretization(rule, obs_noise):
    linear, model = twins(obs_noise)
    expected = kf.smooth(kf.discretize(linear, times=TIMES), Y, U)
    assert_same(kf.smooth(linear, Y, U, times=TIMES), expected)
    assert_same(kf.smooth(model, Y, U, times=TIMES, approximation=rule), expected, 1e-8)


@pytest.mark.slow
def test_the_gradient_passes_through_the_integrator():
    linear, model = twins("variance")
    found, expected = (
        eqx.filter_grad(lambda m: kf.log_likelihood(m, Y[0], U, dt=0.7))(m) for m in (model, linear)
    )
    by_Q = (expected.Q + expected.Q.T) / 2  # only symmetric changes of Q have a meaning
    assert_same((found.f, found.Q, found.R), (expected.A, expected.B, by_Q, expected.R), 1e-7)


@pytest.mark.slow
def test_a_live_prediction_follows_the_moment_equations():
    def f(x, u, t):
        return jnp.array([x[1], -9 * jnp.sin(x[0]) + jnp.cos(t)])

    def moments(t, z):
        J, P = np.array([[0, 1], [-9 * np.cos(z[0]), 0]]), z[2:].reshape(2, 2)
        return [z[1], -9 * np.sin(z[0]) + np.cos(t), *(J @ P + P @ J.T + SHARED["Q"]).ravel()]

    model = kf.ContinuousNonlinearGaussian(f=f, h=lambda x, u, t: x[0], **SHARED)
    end = solve_ivp(moments, (2, 5), [1, 0, 1, 0, 0, 1], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    belief = kf.predict(model, model.prior, t=2, dt=3)
    assert_same((belief.mean, belief.cov.ravel()), (end[:2], end[2:]), 1e-8)


@pytest.mark.slow
def test_live_steps_on_a_continuous_linear_model():
    linear, _ = twins("variance")
    belief = kf.update(linear, linear.prior, Y[0, 0])
    belief = kf.update(linear, kf.predict(linear, belief, U[0], dt=0.01), Y[0, 1])
    assert_same(belief.mean, kf.smooth(linear, Y, U, times=TIMES, lag=0).means[0, 1])


def test_the_integrator_lowers_for_a_gpu_without_callbacks():
    call = jax.jit(lambda m, times: kf.log_likelihood(m, Y, U, times=times))
    lowered = call.trace(twins("variance")[1], TIMES).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
