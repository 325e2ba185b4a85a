import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxkf as kf
from tests.estimation.nonlinear.problems import (
    RULES,
    STEPS,
    assert_same,
    pendulum,
    sense,
    swing,
    twins,
)

both = pytest.mark.parametrize("rule", RULES, ids=["extended", "unscented"])


@both
def test_a_linear_model_gives_the_linear_numbers(rule):
    linear, model, y, u = twins()
    assert_same(kf.filter(model, y, u, approximation=rule), kf.filter(linear, y, u))
    assert_same(kf.smooth(model, y, u, approximation=rule), kf.smooth(linear, y, u))


@pytest.mark.slow
def test_forecast_and_fixed_lag_on_a_linear_model():
    linear, model, y, u = twins()
    assert_same(
        kf.forecast(model, y[:, :-3], u, steps=3), kf.forecast(linear, y[:, :-3], u, steps=3)
    )
    assert_same(kf.smooth(model, y, u, lag=2), kf.smooth(linear, y, u, lag=2))


@both
@pytest.mark.slow
def test_singular_covariances_and_a_vague_prior(rule):
    column = np.array([[1.0], [2.0], [-1.0]])
    Q = kf.PerStep(np.broadcast_to(column @ column.T, (STEPS - 1, 3, 3)))
    R = kf.PerStep(np.broadcast_to(np.diag([0.0, 0.3]), (STEPS, 2, 2)))
    for changes in (dict(Q=Q, R=R, P0=np.diag([0.0, 1, 2])), dict(P0=1e12 * np.eye(3))):
        linear, model, y, u = twins(**changes)
        found, expected = kf.filter(model, y, u, approximation=rule), kf.filter(linear, y, u)
        assert_same(
            (found.means, found.log_likelihood), (expected.means, expected.log_likelihood), 1e-7
        )
        assert_same(found.covs[:, 2:], expected.covs[:, 2:], 1e-7)


@pytest.mark.slow
def test_the_extended_filter_and_smoother_agree_with_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    model, y = pendulum()
    peer = kalman.ExtendedKalmanFilter(2, 2)
    peer.x, peer.P, peer.Q, peer.R = (np.array(a) for a in (model.m0, model.P0, model.Q, model.R))
    peer.predict_x = lambda t: setattr(peer, "x", np.array(swing(peer.x, None, t)))
    rows, value = [], 0
    for t, reading in enumerate(y):
        peer.update(
            reading,
            lambda x: np.array([[np.cos(x[0]), 0], [0.6 * x[0], 1]]),
            lambda x: np.array(sense(x, None, 0)),
        )
        value, mean, cov = value + peer.log_likelihood, peer.x, peer.P
        peer.F = np.array([[1, 0.2], [-0.6 * np.cos(mean[0]), 0.95]])
        peer.predict(t)
        rows.append((mean, cov, peer.x, peer.P, cov @ peer.F.T @ np.linalg.inv(peer.P)))
    means, covs, ahead, ahead_covs, gains = map(np.array, zip(*rows, strict=True))
    found = kf.filter(model, y)
    assert_same((found.means, found.covs, found.log_likelihood), (means, covs, np.array(value)))
    for t in reversed(range(STEPS - 1)):
        means[t] += gains[t] @ (means[t + 1] - ahead[t])
        covs[t] += gains[t] @ (covs[t + 1] - ahead_covs[t]) @ gains[t].T
    found = kf.smooth(model, y)
    assert_same(
        (found.means, found.covs, found.lag_one_covs), (means, covs, covs[1:] @ gains[:-1].mT)
    )


@pytest.mark.slow
def test_the_unscented_filter_and_smoother_agree_with_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    model, y = pendulum()
    points = kalman.MerweScaledSigmaPoints(2, alpha=0.7, beta=2, kappa=1)
    # filterpy's dt serves as the step number here.
    peer = kalman.UnscentedKalmanFilter(
        2, 2, 0, lambda x: np.array(sense(x, None, 0)), lambda x, t: swing(x, None, t), points
    )
    peer.x, peer.P, peer.Q, peer.R = (np.array(a) for a in (model.m0, model.P0, model.Q, model.R))
    means, covs, value = np.zeros((STEPS, 2)), np.zeros((STEPS, 2, 2)), 0
    for t, reading in enumerate(y):
        # Left alone, filterpy reuses points that lack Q, which is wrong even on a linear model.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(reading)
        means[t], covs[t], value = peer.x, peer.P, value + peer.log_likelihood
        peer.predict(t)
    for form in ("auto", "joseph", "factored"):
        found = kf.filter(model, y, approximation=RULES[1], form=form)
        assert_same((found.means, found.covs, found.log_likelihood), (means, covs, np.array(value)))
    found = kf.smooth(model, y, approximation=RULES[1])
    assert_same((found.means, found.covs), peer.rts_smoother(means, covs, dts=range(STEPS))[:2])


def test_iterated_updates_reach_the_mode():
    model, _ = pendulum()
    y = np.array([0.2, 1.0])

    def energy(x):
        prior, miss = x - np.array(model.m0), y - np.array(sense(x, None, 0))
        return prior @ np.linalg.solve(model.P0, prior) + miss @ np.linalg.solve(model.R, miss)

    mode = minimize(energy, np.array(model.m0), method="Nelder-Mead", tol=1e-12).x
    found = kf.filter(model, y[None], approximation=kf.Extended(iterations=30))
    np.testing.assert_allclose(found.means[0], mode, atol=1e-7)


@both
@pytest.mark.slow
def test_live_steps_repeat_the_filter(rule):
    model, y = pendulum()
    expected, belief = kf.filter(model, y, approximation=rule), model.prior
    for t in range(4):
        belief = kf.update(model, belief, y[t], approximation=rule)
        assert_same((belief.mean, belief.cov), (expected.means[t], expected.covs[t]))
        belief = kf.predict(model, belief, t=t, approximation=rule)


@both
@pytest.mark.slow
def test_gradients_on_a_linear_model(rule):
    linear, model, y, u = twins()
    found = jax.grad(lambda m: kf.log_likelihood(m, y, u, approximation=rule).sum())(model)
    expected = jax.grad(lambda m: kf.log_likelihood(m, y, u).sum())(linear)
    assert_same(
        (found.f, found.h, found.Q, found.R, found.m0, found.P0),
        [getattr(expected, name) for name in ("A", "B", "C", "D", "Q", "R", "m0", "P0")],
    )


@pytest.mark.slow
def test_a_function_may_close_over_traced_values():
    model, y = pendulum()

    def value(gain):
        scaled = model.replace(h=lambda x, u, t: gain * sense(x, u, t))
        return kf.log_likelihood(scaled, y, approximation=RULES[1], form="standard")

    below, _, above = jax.jit(jax.vmap(value))(jnp.array([1 - 1e-5, 1, 1 + 1e-5]))
    np.testing.assert_allclose(jax.grad(value)(1.0), (above - below) / 2e-5, rtol=1e-7)


def test_float32_in_other_units():
    model, y = pendulum()
    unit = np.float32(1e-6)
    small = kf.NonlinearGaussian(
        f=lambda x, u, t: unit * swing(x / unit, u, t),
        h=lambda x, u, t: sense(x / unit, u, t),
        R=np.float32(model.R),
        m0=np.float32(model.m0) * unit,
        **{name: np.float32(getattr(model, name)) * unit**2 for name in ("Q", "P0")},
    )
    found = kf.filter(small, np.float32(y), approximation=RULES[1], covariances=False)
    assert found.means.dtype == np.float32 and found.covs is None
    assert_same(found.means / unit, kf.filter(model, y, approximation=RULES[1]).means, 1e-5)


@pytest.mark.slow
def test_a_run_that_diverges_is_flagged_alone():
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x, h=lambda x, u, t: jnp.log(x), Q=0.1, R=0.1, m0=1, P0=1
    )
    y = np.zeros((130, 3, 1))
    y[70] = -9
    with pytest.warns(kf.JaxkfWarning, match=r"1 of 130 .*\[70\].*diverged"):
        found = kf.smooth(model, y)
    assert np.array_equal(found.ok, np.arange(130) != 70)
    assert np.isnan(found.means[70]).all() and np.all(np.delete(found.means, 70, 0) == 1)


def test_lowers_for_a_gpu_without_callbacks_or_solvers():
    _, model, y, u = twins()
    wide = np.ones((20, 3))
    model = model.replace(f=lambda x, u, t: jnp.tanh(wide @ x) @ wide)
    call = jax.jit(lambda m, y: kf.log_likelihood(m, y, u, approximation=RULES[1], form="standard"))
    with kf.backend("scan"):
        text = call.trace(model, y).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "cusolver" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_products_inside_a_function_keep_their_meaning():
    M, N = np.arange(6.0).reshape(2, 3) / 7, np.arange(24.0).reshape(4, 3, 2) / 9

    def f(x, u, t):
        return (x @ M) @ M.T + jnp.einsum("ijk,jl->ikl", N, M.T)[1] @ x * (x @ x)

    model, _ = pendulum()
    found = kf.predict(model.replace(f=f), model.prior)
    J = np.array(jax.jacfwd(f)(model.m0, None, 0))
    assert_same((found.mean, found.cov), (f(model.m0, None, 0), J @ model.P0 @ J.T + model.Q))


@pytest.mark.slow
def test_a_ragged_batch_may_pad_its_inputs_and_vmap_may_batch_a_module():
    linear, model, y, u = twins()
    y[1, 8:], u = np.nan, np.stack([u, np.where(np.arange(STEPS)[:, None] < 8, u, np.nan)])
    factors = jnp.array([0.5, 1.0, 1.5])

    def value(factor):
        f = jax.tree.map(lambda array: factor * array, model.f)
        return kf.log_likelihood(model.replace(f=f), y, u, form="standard")

    scaled = {k: factors[:, None, None, None] * getattr(linear, k)[None, None] for k in "AB"}
    assert_same(jax.vmap(value)(factors), kf.log_likelihood(linear.replace(**scaled), y, u))


class Keyed(eqx.Module):
    key: jax.Array

    def __call__(self, x, u, t):
        return 0.5 * x


def test_a_module_may_hold_a_random_key():
    noise, y = dict(Q=1, R=1, P0=1), np.arange(3.0)
    halve = Keyed(jax.random.key(0))
    found = kf.log_likelihood(kf.NonlinearGaussian(f=halve, h=halve, **noise), y)
    assert_same(found, kf.log_likelihood(kf.LinearGaussian(A=0.5, C=0.5, **noise), y))


def test_a_nan_times_zero_fails_a_long_series_too():
    def root(x, u, t):
        return np.array([[1.0, 0.0]]) @ jnp.sqrt(x)

    model = kf.NonlinearGaussian(f=lambda x, u, t: x, h=root, Q=1, R=1, m0=[1, -1], P0=1)
    with pytest.warns(kf.JaxkfWarning, match="not finite"):
        assert np.isnan(kf.log_likelihood(model, np.ones(5000), form="standard"))
