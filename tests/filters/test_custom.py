"""A filter in a user's own file, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

KEY = jax.random.key(0)
A, C = np.array([[1, 0.5], [0, 0.9]]), np.array([[1, 0], [0.3, 1.0]])
Q, R = np.diag([0.1, 0.2]), np.array([[1, 0.2], [0.2, 0.5]])
NOISE = dict(Q=Q, R=R, m0=np.array([1.0, 0]), P0=2 * np.eye(2))
LINEAR = kf.LinearGaussian(A=A, C=C, **NOISE)
NONLINEAR = kf.NonlinearGaussian(
    f=lambda x, u, t: A @ x + 0.1 * jnp.sin(x + t), h=lambda x, u, t: C @ x + 0.01 * x**2, **NOISE
)
Y = np.random.default_rng(0).normal(size=(20, 2)).cumsum(0)
Y[3], Y[5, 1] = np.nan, np.nan


class Fading(kf.Filter):
    factor: float = 1.0

    def start(self, system):
        return system.m0, system.P0

    def update(self, belief, system):
        x, P = belief
        expected, C, R = system.linearize_h(x)
        innovation = system.innovation(expected, C @ P @ C.T + R)
        K = innovation.gain(P @ C.T)
        return (x + K @ innovation.value, P - K @ C @ P), innovation

    def predict(self, belief, system):
        x, P = belief
        x, A, Q = system.linearize_f(x)
        return x, self.factor * A @ P @ A.T + Q

    def moments(self, belief):
        return belief


def by_hand(factor, y=Y, Q=Q):
    x, P, means, covs, total = NOISE["m0"], NOISE["P0"], [], [], 0
    for row in y:
        seen = ~np.isnan(row)
        H, v = C[seen], (row - C @ x)[seen]
        F = H @ P @ H.T + R[seen][:, seen]
        K = P @ H.T @ np.linalg.inv(F)
        total -= (np.linalg.slogdet(2 * np.pi * F)[1] + v @ np.linalg.inv(F) @ v) / 2
        x, P = x + K @ v, P - K @ H @ P
        means.append(x), covs.append(P)
        x, P = A @ x, factor * A @ P @ A.T + Q
    return np.array(means), np.array(covs), total


@pytest.fixture(autouse=True)
def fused():
    with kf.backend("fused"):
        yield


def test_it_filters_a_batch_and_forecasts():
    found = kf.filter(LINEAR, np.stack([Y, -Y]), approximation=Fading(1.2))
    for k, sign in enumerate((1, -1)):
        expected = by_hand(1.2, sign * Y)
        for a, b in zip((found.means, found.covs, found.log_likelihood), expected, strict=True):
            assert_allclose(a[k], b, rtol=1e-11)
    ahead = kf.forecast(LINEAR, Y, steps=3, approximation=Fading(1.2))
    means, covs, _ = by_hand(1.2, np.vstack([Y, np.full((3, 2), np.nan)]))
    assert_allclose(ahead.means, means[-3:], rtol=1e-11)
    assert_allclose(ahead.obs_covs, C @ covs[-3:] @ C.T + R, rtol=1e-11)


def test_its_likelihood_has_a_gradient_in_its_own_arrays():
    slope = jax.grad(lambda a: kf.log_likelihood(LINEAR, Y, approximation=Fading(a)))(1.2)
    assert_allclose(slope, (by_hand(1.2 + 1e-6)[2] - by_hand(1.2 - 1e-6)[2]) / 2e-6, rtol=1e-6)


def test_it_runs_live():
    live, belief = kf.LiveFilter(LINEAR, approximation=Fading(1.2)), LINEAR.prior
    means, covs, total = by_hand(1.2)
    for y, mean, cov in zip(Y, means, covs, strict=True):
        live.update(y)
        belief = kf.update(LINEAR, belief, y, approximation=Fading(1.2))
        for each in (live, belief):
            assert_allclose(each.mean, mean, rtol=1e-11)
            assert_allclose(each.cov, cov, rtol=1e-11)
        live.predict()
        belief = kf.predict(LINEAR, belief, approximation=Fading(1.2))
    assert_allclose(live.log_likelihood, total, rtol=1e-11)


@pytest.mark.parametrize("rule", [kf.Gate(), pytest.param(kf.StudentT(), marks=pytest.mark.slow)])
def test_without_fading_it_is_the_extended_filter_under_any_rule(rule):
    wild = Y + 30 * (np.arange(20) == 9)[:, None]
    found = kf.filter(NONLINEAR, wild, approximation=Fading(), outliers=rule)
    expected = kf.filter(NONLINEAR, wild, outliers=rule)
    assert expected.weights[9] < 0.1
    for name in ("means", "covs", "innovations", "innovation_covs", "weights", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.slow
def test_it_is_fitted():
    from scipy.optimize import minimize_scalar

    found = kf.fit(LINEAR, Y, learn={"Q": "scale"}, approximation=Fading(1.05))
    best = minimize_scalar(lambda s: -by_hand(1.05, Q=np.exp(s) * Q)[2], (-1, 1))
    assert_allclose(found.model.Q, np.exp(best.x) * Q, rtol=1e-4)


@pytest.mark.slow
def test_it_is_studied():
    study = kf.monte_carlo(KEY, LINEAR, 20, 400, approximation=Fading(1.5), paths=1)
    means, covs, _ = by_hand(1.5, np.asarray(study.paths.observations[0]))
    assert_allclose(study.paths.means[0], means, rtol=1e-10)
    assert_allclose(study.filter_covs, covs, rtol=1e-10)
    assert not study.consistent


@pytest.mark.slow
def test_a_subclass_of_the_librarys_own_may_change_one_step():
    class Wider(kf.Extended):
        def predict(self, belief, system):
            return super().predict(belief, system.replace(Q=3 * system.Q))

    def total(scale, model, rule):
        return jnp.sum(kf.filter(model.replace(R=scale * R), Y, approximation=rule).means)

    found = jax.value_and_grad(total)(1.0, NONLINEAR, Wider())
    assert_allclose(found, jax.value_and_grad(total)(1.0, NONLINEAR.replace(Q=3 * Q), None))


def changed(**methods):
    return type("Broken", (Fading,), methods)()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (type("Empty", (kf.Filter,), {})(), "Empty needs a method start"),
        (changed(update=lambda self, belief, system: belief), "update must return the new belief"),
        (changed(predict=lambda self, belief, system: belief[0]), "predict must return a belief"),
        (changed(moments=lambda self, belief: belief[0]), "moments must return a mean"),
        (Fading, "an instance of your own Filter"),
    ],
)
def test_mistakes_are_named(rule, message):
    with pytest.raises((NotImplementedError, TypeError, ValueError), match=message):
        kf.filter(LINEAR, Y, approximation=rule)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="Fading has no smoother"):
        kf.smooth(LINEAR, Y, approximation=Fading())
    with pytest.raises(ValueError, match="Fading needs a proper prior"):
        kf.filter(LINEAR.replace(P0=None), Y, approximation=Fading())
    with pytest.warns(kf.JaxkfWarning, match="your filter gave"):
        assert not kf.filter(LINEAR, Y, approximation=Fading(-5.0)).ok
