import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxkf as kf
from jaxkf.filters.particles import systematic
from tests.estimation.nonlinear.problems import assert_same, twins

KEY = jax.random.key(0)
MANY = kf.Particles(KEY, 20_000)
LEVEL = kf.LinearGaussian(A=0.9, C=1, Q=0.3, R=1, P0=1)
Y = np.array([0.3, -0.8, np.nan, 1.9, 2.4, 0.7, -0.2, 0.1, -1.5, -0.9])


def counts(p):
    """Poisson counts whose log rate is an autoregression."""
    a, sd = jnp.tanh(p[0]), jnp.exp(p[1])
    return kf.NonGaussian(
        initial=lambda key: jax.random.normal(key, (1,)),
        transition=lambda key, x, u, t: a * x + sd * jax.random.normal(key, (1,)),
        log_density=lambda y, x, u, t: poisson.logpmf(y, jnp.exp(1 + x)),
        observation=lambda key, x, u, t: jax.random.poisson(key, jnp.exp(1 + x)),
        transition_log_density=lambda new, x, u, t: norm.logpdf(new, a * x, sd),
    )


def on_a_grid(p, y):
    """The filtered and the smoothed means of `counts`, and the log-likelihood."""
    grid = np.linspace(-6, 6, 401)
    moves = stats.norm.pdf(grid[None], np.tanh(p[0]) * grid[:, None], np.exp(p[1])) * 0.03
    likelihoods = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(1 + grid)[None]), nan=1)
    predicted, filtered, value = stats.norm.pdf(grid) * 0.03, [], 0
    for likelihood in likelihoods:
        value += np.log(total := predicted @ likelihood)
        filtered.append(predicted * likelihood / total)
        predicted = filtered[-1] @ moves
    later, smoothed = np.ones_like(grid), []
    for density, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, density * later / (density @ later))
        later = moves @ (likelihood * later) / later.max()
    return np.array(filtered) @ grid, np.array(smoothed) @ grid, value


P = np.array([1.2, -0.8])
COUNTS = np.array([3, 1, 0, 4, np.nan, 9, 6, 2, 0, 0, 1, 5])


@pytest.mark.parametrize("offset", [0.0, 0.37, 1 - 2**-24])
def test_systematic_resampling_is_the_textbook_search(offset):
    weights = np.random.default_rng(0).dirichlet(np.full(99, 0.1))
    weights = np.array([0, *weights, 0])
    expected = np.searchsorted(np.cumsum(weights), (np.arange(101) + offset) / 101, "right")
    np.testing.assert_array_equal(systematic(jnp.asarray(weights), offset), expected)


@pytest.mark.slow
def test_the_likelihood_is_unbiased_though_its_logarithm_is_not():
    def value(key):
        return kf.log_likelihood(LEVEL, Y, approximation=kf.Particles(key, 8))

    errors = jax.vmap(value)(jax.random.split(KEY, 20_000)) - kf.log_likelihood(LEVEL, Y)
    assert abs(np.exp(errors).mean() - 1) < 3 * stats.sem(np.exp(errors)) < 0.03
    assert errors.mean() < -0.2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.heavy
def test_every_verb_approaches_the_exact_filter(kind):
    *models, gaps, u = twins()
    y = np.where(np.isnan(gaps), np.nan, kf.simulate(KEY, models[0], 12, u, runs=2).observations)
    verbs = [(kf.filter, y, {}), (kf.smooth, y, {}), (kf.smooth, y, {"lag": 1})]
    for verb, data, options in [*verbs, (kf.forecast, y[:, :-2], {"steps": 2})]:
        found = verb(models[kind], data, u, approximation=kf.Particles(KEY, 100_000), **options)
        for name, expected in vars(verb(models[0], data, u, **options)).items():
            if expected is not None:
                np.testing.assert_allclose(getattr(found, name), expected, rtol=0.03, atol=0.06)


@pytest.mark.slow
@pytest.mark.heavy
def test_counts_agree_with_a_fine_grid():
    filtered, smoothed, value = on_a_grid(P, COUNTS)
    found = kf.filter(counts(P), COUNTS, approximation=MANY)
    assert_same((found.means[:, 0], found.log_likelihood), (filtered, value), 0.02)
    assert_same(kf.smooth(counts(P), COUNTS, approximation=MANY).means[:, 0], smoothed, 0.02)
    np.testing.assert_allclose(found.innovations[0], 3 - np.exp(1.5), atol=0.15)
    slopes = [(on_a_grid(P + 1e-6 * axis, COUNTS)[2] - value) / 1e-6 for axis in np.eye(2)]
    found = jax.grad(lambda p: kf.log_likelihood(counts(p), COUNTS, approximation=MANY))(P)
    np.testing.assert_allclose(found, slopes, rtol=0.05, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("Q", [np.diag([0.3, 0.2]), np.diag([0.0, 0.3])])
@pytest.mark.heavy
def test_the_gradient_is_the_score_whether_or_not_a_move_has_a_density(Q):
    def value(p, approximation=None):
        model = kf.LinearGaussian(
            A=p[0] * np.array([[0.5, 1], [0, 0.5]]), C=[[1, 0]], Q=p[1] * Q, R=p[2], P0=p[3]
        )
        return kf.log_likelihood(model, Y, approximation=approximation)

    found = jax.grad(value)(np.ones(4), kf.Particles(KEY, 100_000))
    np.testing.assert_allclose(found, jax.grad(value)(np.ones(4)), atol=0.08)


@pytest.mark.slow
def test_the_smoother_reaches_back_where_the_particles_own_ancestors_do_not():
    y, few = kf.simulate(KEY, LEVEL, 1000).observations, kf.Particles(KEY, 500)
    found, exact = kf.smooth(LEVEL, y, approximation=few), kf.smooth(LEVEL, y)
    assert np.sqrt(np.mean((found.means - exact.means) ** 2 / exact.covs[..., 0])) < 0.15
    moved = kf.NonlinearGaussian(
        f=lambda x, u, t, w: 0.9 * x + w, h=lambda x, u, t: x, Q=0.3, R=1, P0=1, nonadditive="f"
    )
    with pytest.warns(kf.JaxkfWarning, match="collapsed"):
        assert kf.smooth(moved, y, approximation=few).effective_sizes[0] < 3


@pytest.mark.slow
def test_the_smoother_respects_a_state_that_has_no_noise_of_its_own():
    model = kf.LinearGaussian(A=[[0.5, 1], [0, 0.5]], C=[[1, 0]], Q=np.diag([0, 0.3]), R=1, P0=1)
    found, exact = kf.smooth(model, Y, approximation=MANY), kf.smooth(model, Y)
    assert_same((found.means, found.covs), (exact.means, exact.covs), 0.05)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_collapse_is_reported_and_heavy_tails_or_a_gate_prevent_it():
    y = np.where(np.arange(10) == 5, 60, Y)
    with pytest.warns(kf.JaxkfWarning, match="particles collapsed"):
        found = kf.filter(LEVEL, y, approximation=MANY)
    assert found.collapsed and found.ok and found.effective_sizes.argmin() == 5
    for rule, tolerance in [(kf.Gate(), 0.03), (kf.StudentT(4), 0.2)]:
        found, exact = (kf.filter(LEVEL, y, approximation=a, outliers=rule) for a in (MANY, None))
        assert_same((found.means, found.weights), (exact.means, exact.weights), tolerance)
    with pytest.warns(kf.JaxkfWarning, match="particles collapsed"):
        constant, y = LEVEL.replace(A=1, Q=0), np.random.default_rng(0).normal(size=20_000)
        kf.log_likelihood(constant, y, approximation=kf.Particles(KEY, 50, threshold=1))


@pytest.mark.slow
def test_angles_average_across_the_cut():
    def same(x, u, t):
        return x

    model = kf.NonlinearGaussian(
        f=same, h=same, Q=0.02, R=0.05, m0=3.1, P0=0.05, state_angles=0, obs_angles=0
    )
    y = np.array([3.1, -3.1, -3.0, 3.0, 3.1])
    found, exact = kf.filter(model, y, approximation=MANY), kf.filter(model, y)
    assert_same((np.sin(found.means), found.covs), (np.sin(exact.means), exact.covs), 0.005)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_fit_ends_within_a_fraction_of_a_standard_error_of_the_exact_one():
    y, start = kf.simulate(KEY, LEVEL, 200).observations, LEVEL.replace(Q=3, R=0.3)
    exact, found = kf.fit(start, y), kf.fit(start, y, approximation=kf.Particles(KEY, 1000))
    assert found.converged
    for name, error in exact.standard_errors.items():
        assert abs(found.params[name] - exact.params[name]) < 0.5 * error
        np.testing.assert_allclose(found.standard_errors[name], error, rtol=0.3)


@pytest.mark.slow
@pytest.mark.heavy
def test_counts_can_be_simulated_studied_fitted_and_filtered_live():
    model, few = counts(P), kf.Particles(KEY, 500)
    study = kf.monte_carlo(KEY, model, 10, 400, approximation=few)
    assert (
        abs(study.nees.mean() - 1) < 0.1
        and abs(study.nis.mean() - 1) < 0.15
        and study.rmse_bound is None
    )
    y = np.asarray(kf.simulate(KEY, model, 150).observations)
    found = kf.fit_parameters(counts, np.array([0.3, 0.0]), y, approximation=few)
    assert (
        found.converged
        and on_a_grid(np.asarray(found.params), y[:, 0])[2] > on_a_grid(P, y[:, 0])[2] - 0.2
    )
    expected, live = (
        kf.filter(model, COUNTS, approximation=few),
        kf.LiveFilter(model, approximation=few),
    )
    for t, reading in enumerate(COUNTS):
        live.update(reading)
        assert_same((live.mean, live.cov), (expected.means[t], expected.covs[t]))
        live.predict()


def test_an_impossible_reading_fails_with_its_cause():
    with pytest.warns(kf.JaxkfWarning, match="no particle can have given a reading"):
        assert np.isnan(
            kf.log_likelihood(LEVEL.replace(R=0), Y, approximation=kf.Particles(KEY, 8))
        )


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("key must be", lambda: kf.Particles(100, KEY)),
        ("count must be", lambda: kf.Particles(KEY, 1e4)),
        ("needs approximation=Particles", lambda: kf.filter(counts(P), COUNTS)),
        ("proper prior", lambda: kf.filter(LEVEL.replace(P0=None), Y, approximation=MANY)),
        ("independent noises", lambda: kf.filter(LEVEL.replace(S=0.1), Y, approximation=MANY)),
        ("in fit_parameters", lambda: kf.fit(counts(P), COUNTS, approximation=MANY)),
        (
            "heavy tails",
            lambda: kf.filter(counts(P), COUNTS, approximation=MANY, outliers=kf.Gate()),
        ),
        (
            r"must be a function initial\(key\)",
            lambda: kf.NonGaussian(initial=0, transition=0, log_density=0),
        ),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_constant_state_that_is_left_with_a_few_values_has_collapsed():
    model = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=np.diag([1.0, 0]), R=1, P0=1)
    y = kf.simulate(KEY, model, 600).observations
    with pytest.warns(kf.JaxkfWarning, match="particles collapsed"):
        found = kf.filter(model, y, approximation=kf.Particles(KEY, 1000))
    assert found.effective_sizes.min() > 5


@pytest.mark.slow
def test_a_gradient_that_cannot_be_had_is_not_passed_off_as_zero():
    few = kf.Particles(KEY, 200)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda q: kf.smooth(LEVEL.replace(Q=q), Y, approximation=few).means[0, 0])(0.3)

    def births(p):
        return kf.NonGaussian(
            initial=lambda key: jnp.ones(1),
            transition=lambda key, x, u, t: jax.random.poisson(key, jnp.exp(p), (1,)),
            log_density=lambda y, x, u, t: norm.logpdf(y, x, 3),
        )

    with pytest.warns(kf.JaxkfWarning, match="give transition_log_density"):
        assert not kf.fit_parameters(births, 1.0, COUNTS, approximation=few).converged


@pytest.mark.parametrize("kind", [kf.Particles, kf.Ensemble])
def test_a_count_beyond_the_memory_is_refused_before_any_work(kind):
    with pytest.raises(MemoryError, match=r"count of 1,000,000,000,000,000 needs.*Lower count"):
        kf.filter(LEVEL, Y, approximation=kind(KEY, 10**15))


@pytest.mark.slow
def test_particles_of_weight_zero_leave_the_gradient_finite():
    """Counts of a population that can die out, against the forward algorithm."""
    y, sizes = np.array([0, 1, 0, 0, 2, 1, 0, 3.0]), np.arange(60)

    def estimate(share):
        model = kf.NonGaussian(
            initial=lambda key: jax.random.poisson(key, 1.0, (1,)).astype(float),
            transition=lambda key, x, u, t: jax.random.poisson(key, 0.8 * x + 0.3).astype(float),
            log_density=lambda y, x, u, t: poisson.logpmf(y, share * x),
        )
        return kf.log_likelihood(model, y, approximation=MANY)

    def exact(share):
        p = stats.poisson.pmf(sizes, 1)
        for count in y:
            p *= stats.poisson.pmf(count, share * sizes)
            p = p @ stats.poisson.pmf(sizes, 0.8 * sizes[:, None] + 0.3)
        return np.log(p.sum())

    assert jax.grad(estimate)(0.4) == pytest.approx((exact(0.4001) - exact(0.3999)) / 2e-4, abs=0.3)
