import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.engine.fused.jaxprs import equations
from jaxkf.filters.ensemble import gaspari_cohn
from tests.estimation.nonlinear.problems import assert_same, twins

KEY = jax.random.key(0)


def lorenz_step(x, u, t):
    def rate(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))


@functools.cache
def lorenz(size=40):
    start = 8 + np.random.default_rng(0).normal(size=size)
    start = jax.lax.fori_loop(0, 500, lambda _, x: lorenz_step(x, None, 0), start)
    return kf.NonlinearGaussian(f=lorenz_step, h=lambda x, u, t: x, Q=0, R=1, m0=start, P0=1)


def analysis_error(ensemble, steps=1500):
    truth = kf.simulate(KEY, lorenz(), steps)
    found = kf.filter(lorenz(), truth.observations, approximation=ensemble, covariances=False)
    errors = np.sqrt(np.mean((found.means - truth.states)[300:] ** 2, axis=-1))
    return errors.mean(axis=-1), np.sqrt(found.variances[300:].mean())


@pytest.mark.slow
def test_a_large_ensemble_approaches_the_exact_filter():
    linear, _, y, u = twins()
    found, exact = (
        kf.filter(linear, y, u, approximation=kf.Ensemble(KEY, 20_000)),
        kf.filter(linear, y, u),
    )
    for name, expected in vars(exact).items():
        if expected is not None:
            np.testing.assert_allclose(getattr(found, name), expected, rtol=0.03, atol=0.05)
    assert_same(found.variances, np.diagonal(found.covs, 0, -2, -1))


@pytest.mark.slow
def test_an_update_is_exactly_kalmans_on_the_inflated_sample_moments():
    linear, _, y, u = twins()
    plain, found = (
        kf.filter(linear, y[1], u, approximation=kf.Ensemble(KEY, 6, inflation=k)) for k in (1, 1.5)
    )
    assert_same(found.predicted_covs[0], 1.5**2 * plain.predicted_covs[0])
    for t in (0, 4):
        own = linear.replace(
            m0=found.predicted_means[t], P0=found.predicted_covs[t], Q=0, R=linear.R.values[t]
        )
        exact = kf.filter(own, y[1, t : t + 1], u[t : t + 1])
        assert_same((found.means[t], found.covs[t]), (exact.means[0], exact.covs[0]))


@pytest.mark.slow
def test_lorenz_96_reaches_the_published_error():
    """The usual figure for this setting with 40 members is about 0.2."""
    error, spread = analysis_error(kf.Ensemble(KEY, 40, inflation=1.02))
    assert 0.15 < error < 0.21 and 0.8 < spread / error < 1.3


@pytest.mark.slow
@pytest.mark.heavy
def test_ten_members_need_localization():
    assert analysis_error(kf.Ensemble(KEY, 10, inflation=1.04))[0] > 2
    assert analysis_error(kf.Ensemble(KEY, 10, inflation=1.04, localization=7, period=40))[0] < 0.25


def test_the_taper_is_gaspari_and_cohns():
    r = np.linspace(1, 2, 9)
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    assert_same(gaspari_cohn(np.array([0, 0.5, *r, 3])), np.array([1, 263 / 384, *far, 0]))


@pytest.mark.slow
def test_localization_measures_distance_in_a_plane_with_one_axis_wrapped():
    model = kf.LinearGaussian(A=np.eye(3), C=[[1, 0, 0]], Q=0, R=1, P0=np.ones((3, 3)))
    places = dict(state_positions=[[0, 0], [9.4, 0.8], [0, 9.4]], obs_positions=[[0, 0]])
    ensemble = kf.Ensemble(KEY, 9, localization=2, period=[10, np.inf], **places)
    found = kf.filter(model, [5.0], approximation=ensemble)
    shift = (found.means - found.predicted_means)[0]
    assert_same(shift / shift[0], np.array([1, 263 / 384, 0]))


@pytest.mark.slow
@pytest.mark.heavy
def test_thousands_of_states_never_make_a_matrix():
    model = lorenz(2000).replace(h=lambda x, u, t: x[::2], R=kf.Diagonal(np.ones(1000)))
    ensemble = kf.Ensemble(
        KEY, 20, inflation=1.03, localization=7, period=2000, obs_positions=np.arange(0, 2000, 2)
    )

    def run():
        truth = kf.simulate(KEY, model, 40)
        options = dict(approximation=ensemble, covariances=False)
        ahead = kf.forecast(model, truth.observations[:-2], steps=2, **options)
        return kf.filter(
            model, truth.observations, **options
        ).means - truth.states, ahead.means - truth.states[-2:]

    sizes = [var.aval.size for eqn in equations(jax.make_jaxpr(run)()) for var in eqn.outvars]
    assert max(leaf.size for leaf in jax.tree.leaves(model)) == 2000
    assert np.sqrt(np.mean(run()[0][-1] ** 2)) < 0.5 and np.sqrt(np.mean(run()[1] ** 2)) < 0.6
    assert max(sizes) < 1000**2
    with pytest.raises(MemoryError, match="covariances=False"):
        kf.filter(model, np.zeros((50_000, 1000)), approximation=ensemble)


def test_a_diagonal_acts_as_its_matrix():
    compact, matrix = kf.Diagonal(jnp.array([1.0, 2])), np.diag([1.0, 2])
    for use in (
        np.asarray,
        jnp.asarray,
        lambda Q: 2 * Q,
        lambda Q: Q @ np.ones(2),
        lambda Q: Q.T[1],
        lambda Q: Q[1],
    ):
        np.testing.assert_array_equal(use(compact), use(matrix))
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x, h=lambda x, u, t: x, Q=compact, R=compact, P0=compact
    )
    exact = kf.LinearGaussian(A=np.eye(2), C=np.eye(2), Q=matrix, R=matrix, P0=matrix)
    assert_same(kf.log_likelihood(model, matrix), kf.log_likelihood(exact, matrix))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_fit_a_study_and_the_live_filter_take_an_ensemble():
    model, ensemble = kf.LinearGaussian(A=0.9, C=1, Q=0.3, R=1, P0=1), kf.Ensemble(KEY, 500)
    y = kf.simulate(KEY, model, 100).observations
    found, exact = kf.fit(model, y, approximation=ensemble), kf.fit(model, y)
    assert found.converged
    assert_same(found.params, exact.params, 0.05)
    study = kf.monte_carlo(KEY, model, 5, 2000, approximation=ensemble)
    np.testing.assert_allclose(study.rmse, study.rmse_bound, rtol=0.05)
    live, expected = (
        kf.LiveFilter(model, approximation=ensemble),
        kf.filter(model, y[:2], approximation=ensemble),
    )
    live.update(y[0]), live.predict(), live.update(y[1])
    assert_same((live.mean, live.cov), (expected.means[1], expected.covs[1]))


@pytest.mark.parametrize(
    ("message", "options", "R"),
    [
        ("1 or more", dict(inflation=0.02), 1),
        ("Give localization", dict(period=3), 1),
        ("needs obs_positions", dict(localization=2), 1),
        (r"obs_positions must have shape \(2, 1\)", dict(localization=2, obs_positions=[1]), 1),
        ("diagonal R", dict(localization=2, obs_positions=[0, 1]), [[2, 1], [1, 2]]),
    ],
)
def test_mistakes_are_named(message, options, R):
    model = kf.LinearGaussian(A=np.eye(3), C=np.eye(2, 3), Q=1, R=R, P0=1)
    with pytest.raises(ValueError, match=message):
        kf.filter(model, np.zeros((4, 2)), approximation=kf.Ensemble(KEY, 5, **options))


@pytest.mark.parametrize("is_local", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_inflation_does_not_compound_where_no_reading_reaches(is_local):
    model = kf.LinearGaussian(A=np.eye(2), C=np.eye(2), Q=0.01, R=1, P0=1)
    y = np.random.default_rng(0).normal(size=(120, 2))
    y[20:, 1] = np.nan
    local = dict(localization=1.0, state_positions=[0.0, 100.0]) if is_local else {}
    found = kf.filter(model, y, approximation=kf.Ensemble(KEY, 1000, inflation=1.05, **local))
    assert found.variances[-1, 1] == pytest.approx(0.098 + 100 * 0.01, rel=0.3)
    assert found.variances[-1, 0] > 1.3 * kf.filter(model, y).covs[-1, 0, 0]
