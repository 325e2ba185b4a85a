import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxkf as kf
from tests.dense import random_case
from tests.estimation.nonlinear.problems import assert_same, twins

GATE, STUDENT = kf.Gate(0.99), kf.StudentT(4)
LEVEL = kf.LinearGaussian(A=1, C=1, Q=0.1, R=1, P0=1)
TREND = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=np.diag([0.1, 0.01]), R=1)


def walk(steps, seed=0, series=()):
    rng = np.random.default_rng(seed)
    shape = (*series, steps, 1)
    return np.cumsum(0.1**0.5 * rng.normal(size=shape), axis=-2) + rng.normal(size=shape)


def by_hand(model, y, weigh):
    """The textbook filter, with `weigh(nis, m)` for the weight of a reading."""
    A, C, Q, R, x, P = (np.asarray(getattr(model, k)) for k in ("A", "C", "Q", "R", "m0", "P0"))
    means, weights, innovations = [], [], []
    for reading in y:
        seen, weight = ~np.isnan(reading), np.nan
        H, noise, v = C[seen], R[np.ix_(seen, seen)], (reading - C @ x)[seen]
        if seen.any():
            innovations.append((v, H @ P @ H.T + noise))
            weight = weigh(v @ np.linalg.solve(innovations[-1][1], v), seen.sum())
        if weight > 0:
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + noise / weight)
            x, P = x + K @ v, P - K @ H @ P
        means.append(x), weights.append(weight)
        x, P = A @ x, A @ P @ A.T + Q
    return np.array(means), np.array(weights), innovations


def dirty_case():
    case = random_case(3, steps=30, timed=False, full=False)
    case.y[[5, 17], 0] = 60, -45
    return case.model(), case.y


@pytest.mark.parametrize("form", ["auto", "factored"])
def test_the_gate_is_the_chi_square_test_on_the_entries_that_were_read(form):
    model, y = dirty_case()
    means, weights, _ = by_hand(model, y, lambda d, m: float(d <= stats.chi2.ppf(0.99, m)))
    found = kf.filter(model, y, outliers=GATE, form=form)
    assert weights[5] == weights[17] == 0 and np.isnan(weights).any() and not found.lost
    assert_same((found.means, found.weights), (means, weights))


@pytest.mark.parametrize("form", ["auto", "factored"])
def test_students_t_has_the_textbook_weights_and_density(form):
    model, y = dirty_case()
    means, weights, innovations = by_hand(model, y, lambda d, m: (4 + m) / (4 + d))
    value = sum(stats.multivariate_t(0 * v, F, df=4).logpdf(v) for v, F in innovations)
    found = kf.filter(model, y, outliers=STUDENT, form=form)
    assert_same((found.means, found.weights, found.log_likelihood), (means, weights, value))


@pytest.mark.slow
def test_students_t_is_close_to_the_exact_posterior_on_a_grid():
    y, grid = walk(40)[:, 0], np.linspace(-15, 15, 1501)
    y[[10, 25]] += 25, -12
    density, means = stats.norm.pdf(grid), []
    for reading in y:
        density *= stats.t.pdf(reading - grid, 4)
        means.append(density @ grid / density.sum())
        density = (
            stats.norm.pdf(grid[:, None] - grid[None], scale=0.1**0.5) @ density / density.sum()
        )
    assert np.abs(kf.filter(LEVEL, y, outliers=STUDENT).means[:, 0] - np.array(means)).max() < 0.2
    assert np.abs(kf.filter(LEVEL, y).means[:, 0] - np.array(means)).max() > 5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_a_rejected_reading_is_a_missing_one_to_every_verb_from_a_diffuse_start(dtype):
    y = (walk(30) + 1000 + 3 * np.arange(30)[:, None]).astype(dtype)
    y[1], y[4], y[20] = np.nan, 1100, 9.97e36
    clean, gate = np.where(np.isin(np.arange(30), [4, 20])[:, None], np.nan, y), kf.Gate()
    model = jax.tree.map(lambda a: a.astype(dtype), TREND)
    for verb, options in [(kf.filter, {}), (kf.smooth, {}), (kf.forecast, {"steps": 2})]:
        found, expected = verb(model, y, outliers=gate, **options), verb(model, clean, **options)
        assert found.ok and found.means.dtype == dtype
        assert_same(
            (found.means, found.covs), (expected.means, expected.covs), 1e3 * np.finfo(dtype).eps
        )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["auto", "factored"])
def test_where_nothing_is_rejected_the_likelihood_and_its_gradient_are_the_plain_ones(form):
    case = random_case(1, diffuse=(True, True, False))

    def value(fields, outliers):
        return kf.log_likelihood(case.model(**fields), case.y, case.u, outliers=outliers, form=form)

    fields = {name: case.fields[name] for name in "ACR"}
    expected = jax.value_and_grad(value)(fields, None)
    assert_same(jax.value_and_grad(value)(fields, kf.Gate(1 - 1e-15)), expected, 1e-8)
    assert_same(jax.value_and_grad(value)(fields, kf.StudentT(1e7)), expected, 1e-3)


@pytest.mark.slow
def test_the_smoother_takes_the_readings_as_the_filter_weighted_them():
    case = random_case(2)
    case.y[3] = 40
    found = kf.smooth(*case.args, outliers=STUDENT)
    weights = np.nan_to_num(found.weights, nan=1)[:, None, None]
    weighted = case.replace(R=case.fields["R"] / weights, S=case.fields["S"] / weights**0.5)
    expected = kf.smooth(*weighted.args)
    assert weights[3] < 0.1
    assert_same((found.means, found.covs), (expected.means, expected.covs))


@pytest.mark.slow
@pytest.mark.parametrize("rule", [GATE, STUDENT])
def test_the_extended_filter_weighs_as_the_linear_one_does(rule):
    linear, curved, y, u = twins()
    y[1, 6] = 30
    for verb in (kf.filter, kf.smooth):
        assert_same(verb(curved, y, u, outliers=rule), verb(linear, y, u, outliers=rule), 1e-8)


def test_series_of_one_model_do_not_share_their_covariances():
    y = walk(20, series=(16,))
    y[3, 5] = 50
    found = kf.filter(LEVEL, y, outliers=GATE)
    for k in (0, 3):
        expected = by_hand(LEVEL, y[k], lambda d, m: float(d <= stats.chi2.ppf(0.99, m)))
        assert_same((found.means[k], found.weights[k]), expected[:2])


def test_a_lost_target_is_reported_across_gaps_and_for_its_member_alone():
    y = walk(20, series=(16,))
    y[2, 8:], y[2, 12] = y[2, 8:] + 100, np.nan
    with pytest.warns(kf.JaxkfWarning, match=r"lost its target for 1 of 16 .*\[2\]"):
        found = kf.filter(LEVEL, y, outliers=GATE)
    assert np.flatnonzero(found.lost).tolist() == [2] and found.ok.all()
    with pytest.warns(kf.JaxkfWarning, match="lost its target"):
        kf.log_likelihood(LEVEL, y[2], outliers=STUDENT)
    assert not kf.filter(LEVEL, y[2], outliers=kf.Gate(patience=12)).lost


@pytest.mark.parametrize("probability", [0.5, 0.99])
def test_rejecting_everything_does_not_pay(probability):
    scales = 10.0 ** -np.arange(0, 30, 2)[:, None, None]
    models = kf.LinearGaussian(A=0, C=1, Q=0, R=scales, P0=0)
    y = np.random.default_rng(0).normal(size=(500, 1))
    values = jax.jit(lambda: kf.log_likelihood(models, y, outliers=kf.Gate(probability)))()
    assert np.all(np.diff(values) < 0) and values[1] < values[0] - 1000


@pytest.mark.slow
@pytest.mark.parametrize("rule", [kf.Gate(0.99), kf.Gate(0.9999), STUDENT])
def test_a_fit_learns_the_clean_noise(rule):
    clean, rng = walk(3000), np.random.default_rng(1)
    y = clean + np.where(rng.random(clean.shape) < 0.05, 30 * rng.normal(size=clean.shape), 0)
    model = kf.models.local_level()
    best, found = kf.fit(model, clean), kf.fit(model, y, outliers=rule)
    assert found.converged and kf.fit(model, y).params["noise_variance"] > 20
    for name, value in best.params.items():
        if rule is STUDENT and name == "level_variance":
            # Its weights slow the filter down, for which the fit makes up. The manual says so.
            assert value < found.params[name] < 1.5 * value
            continue
        np.testing.assert_allclose(found.params[name], value, rtol=0.12)
        assert 0.7 < found.standard_errors[name] / best.standard_errors[name] < 1.5
    assert_same(found.log_likelihood, kf.log_likelihood(found.model, y, outliers=rule))


@pytest.mark.slow
@pytest.mark.parametrize("rule", [GATE, STUDENT])
def test_the_live_filter_gives_the_numbers_of_the_batch_filter(rule):
    y = walk(20)
    y[0], y[4] = np.nan, 40
    expected, live = kf.filter(TREND, y, outliers=rule), kf.LiveFilter(TREND, outliers=rule)
    for t, reading in enumerate(y):
        live.update(reading)
        found = live.mean, live.innovation, np.array(live.weight)
        if t > 2:
            assert_same(found, (expected.means[t], expected.innovations[t], expected.weights[t]))
        live.predict()
    np.testing.assert_allclose(live.log_likelihood, expected.log_likelihood, rtol=1e-10)
    with pytest.warns(kf.JaxkfWarning, match="lost its target"):
        for _ in range(8):
            live.update(1e4)
    assert live.lost and live.nis > 1e6


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("between 0 and 1", lambda: kf.Gate(99)),
        ("dof must be positive", lambda: kf.StudentT(0)),
        ("decides what is compiled", lambda: jax.jit(kf.Gate)(jnp.array(0.9))),
        ("outliers must be", lambda: kf.filter(LEVEL, [1.0], outliers=0.99)),
        ("R is zero", lambda: kf.filter(LEVEL.replace(R=0), [1.0], outliers=STUDENT)),
        ("parallel=True", lambda: kf.filter(LEVEL, [1.0], outliers=GATE, parallel=True)),
        ("neither outliers", lambda: kf.fit(LEVEL, walk(9), outliers=GATE, method="em")),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(("step", "size"), [(0, 12), (0, 1e20), (2, 30)])
def test_a_fit_leaves_out_a_wild_reading_that_a_diffuse_filter_would_believe(step, size):
    y = walk(200) + np.tile([1.0, -2, 0, 1], 50)[:, None]
    model, gap = kf.models.local_level() + kf.models.seasonal(4, seasonal_variance=0), y.copy()
    y[step], gap[step], y[100], gap[100] = y[step] + size, np.nan, 1e20, 1e20
    with pytest.warns(kf.JaxkfWarning, match=rf"1 wild reading.* at index \[{step}, 0\]"):
        found = kf.fit(model, y, outliers=kf.Gate())
    expected = kf.fit(model, gap, outliers=kf.Gate())
    assert 0.8 < expected.params["noise_variance"] < 1.2 and found.converged
    assert_same(
        (found.params, found.log_likelihood), (expected.params, expected.log_likelihood), 1e-3
    )


@pytest.mark.slow
def test_a_backtest_forecasts_with_the_gate():
    y = walk(30)
    y[19] += 100
    found = kf.backtest(LEVEL, y, steps=1, start=20, outliers=GATE).forecasts[0]
    assert_same(
        found, by_hand(LEVEL, y, lambda d, m: float(d <= stats.chi2.ppf(0.99, m)))[0][18:19]
    )


def slipped():
    """A position at every tenth step, which jumps, and a speed at every step."""
    steps = np.arange(200)
    y = np.c_[0.1 * steps + 20 * (steps >= 100), np.ones(200)]
    y[steps % 10 != 0, 0] = np.nan
    Q, R = np.diag([1e-4, 1e-3]), np.diag([1, 0.01])
    return kf.LinearGaussian(A=[[1, 0.1], [0, 1]], C=np.eye(2), Q=Q, R=R, m0=[0, 1], P0=1), y


def test_one_sensor_does_not_hide_that_another_is_shut_out():
    model, y = slipped()
    with pytest.warns(kf.JaxkfWarning, match="in a row from one sensor"):
        assert kf.filter(model, y, outliers=kf.Gate()).lost
    y[170:, 0] = np.nan  # seven rejections are one too few
    assert not kf.filter(model, y, outliers=kf.Gate()).lost


@pytest.mark.slow
@pytest.mark.parametrize("apart", [False, True])
def test_nor_does_it_in_a_live_filter(apart, recwarn):
    model, y = slipped()
    live = kf.LiveFilter(model, outliers=kf.Gate())
    for t, row in enumerate(y):
        for k in (0, 1) * apart:
            live.update(row[[k]], C=np.eye(2)[k], R=model.R[k, k])
        if not apart:
            live.update(row)
        assert live.lost == (t >= 170)
        live.predict()
    assert len(recwarn.list) == 1
