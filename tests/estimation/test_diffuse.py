"""A diffuse start where the first readings barely tell the states apart."""

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Case, Dense, assert_matches, by_regression, case_of
from tests.estimation.test_gradients import assert_gradient, call, inputs


def wave(steps, period):
    noise = np.random.default_rng(0).normal(size=steps)
    return 20 + 5 * np.sin(2 * np.pi * np.arange(steps) / period) + noise


def harmonics(count=10, period=365.25):
    level = kf.models.local_level(level_variance=1e-3, noise_variance=1.0)
    model = level + kf.models.seasonal(period, harmonics=count, seasonal_variance=1e-5)
    return case_of(model, wave(int(2 * period), period))


def weekly():
    trend = kf.models.local_linear_trend(
        level_variance=0.1, slope_variance=1e-4, noise_variance=1.0
    )
    y = wave(160, 52)
    y[[3, 20, 21, 70]] = np.nan
    return case_of(trend + kf.models.seasonal(52, seasonal_variance=0.01), y)


def as_type(case, dtype):
    return jax.tree.map(lambda a: np.asarray(a, dtype), case.args)


@pytest.mark.parametrize(
    ("build", "dtype", "tolerance"),
    [
        (harmonics, np.float64, 1e-9),
        pytest.param(harmonics, np.float32, 1e-3, marks=pytest.mark.slow),
        pytest.param(weekly, np.float32, 1e-3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.heavy
@pytest.mark.slow
def test_long_seasons(build, dtype, tolerance):
    case = build()
    value, first, cov = by_regression(case)
    found = kf.smooth(*as_type(case, dtype))
    assert_matches(found, dict(means=first, covs=cov), tolerance, member=0)
    assert_matches(found, dict(log_likelihood=value), tolerance / 100)


@pytest.mark.parametrize("form", ["auto", pytest.param("factored", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_gradient_with_harmonics(form):
    case = harmonics(3, 120)
    slopes = jax.grad(lambda v: call(kf.log_likelihood, case, v, form=form))(
        {k: case.fields[k] for k in "QR"}
    )
    for name, slope in slopes.items():
        ends = [
            by_regression(case.replace(**{name: s * case.fields[name]}))[0]
            for s in (0.9999, 1.0001)
        ]
        np.testing.assert_allclose(
            np.sum(slope * case.fields[name]), np.diff(ends)[0] / 2e-4, rtol=1e-6
        )


@pytest.mark.slow
def test_live_steps_with_harmonics():
    case = harmonics(5, 200)
    model = case.model()

    def step(belief, y):
        belief = kf.update(model, belief, y)
        return kf.predict(model, belief), belief

    beliefs = jax.lax.scan(step, model.prior, case.y)[1]
    for t in (199, 399):
        dense = Dense(case.replace(y=case.y[: t + 1]))
        mean, cov, _ = dense.given(dense.states[t], t + 1)
        assert_matches(beliefs, dict(mean=mean, cov=cov), 1e-8, member=t)


@pytest.mark.slow
def test_a_late_start_in_float32():
    """A flat prior stays flat through missing readings."""
    model = kf.models.constant_acceleration(jerk_intensity=0.01, noise_variance=1.0)
    case = case_of(model, wave(30, 50))
    late = case.replace(y=np.pad(case.y, [(1000, 0), (0, 0)], constant_values=np.nan))
    found, expected = kf.smooth(*as_type(late, np.float32)), Dense(case).smoothed()
    variances = [
        np.diagonal(covs, axis1=1, axis2=2) for covs in (found.covs[1000:], expected["covs"])
    ]
    np.testing.assert_allclose(*variances, rtol=0.01)
    np.testing.assert_allclose(found.means[1000:], expected["means"], atol=0.02)


@pytest.mark.parametrize("form", ["auto", "factored"])
def test_exact_readings_of_diffuse_states(form):
    fields = dict(A=np.array([[1.0, 1], [0, 1]]), C=np.array([[1.0, 0]]), Q=np.diag([0, 0.5]))
    y = np.array([1, 3, np.nan, 4, 8, 9.0])[:, None]
    case = Case(fields | dict(R=np.zeros((1, 1)), m0=np.zeros(2)), y, diffuse=(True, True))
    found = kf.smooth(*case.args, form=form)
    assert_matches(found, Dense(case).smoothed())
    assert_gradient(
        case, jax.grad(lambda v: call(kf.log_likelihood, case, v, form=form))(inputs(case))
    )


@pytest.mark.slow
def test_two_levels_that_are_never_told_apart_beside_a_slow_cycle():
    levels = (kf.models.local_level(level_variance=q, noise_variance=0.5) for q in (0.2, 0.01))
    model = (
        next(levels) + kf.models.seasonal(30, harmonics=1, seasonal_variance=1e-3) + next(levels)
    )
    case = case_of(model, wave(40, 30))
    assert_matches(kf.smooth(*case.args), Dense(case).smoothed(), 1e-8)
    assert_matches(kf.filter(*case.args), Dense(case).filtered(), 1e-7)


@pytest.mark.slow
def test_no_readings_leave_a_rotation_uncorrelated():
    case = harmonics(1, 30).replace(y=np.full((4, 1), np.nan))
    assert (np.diagonal(kf.filter(*case.args).covs, axis1=1, axis2=2) == np.inf).all()
    np.testing.assert_allclose(kf.filter(*case.args).covs[:, 1, 2], 0, atol=1e-12)


@pytest.mark.slow
def test_the_filter_is_differentiable_in_a_loading_that_is_zero():
    """The first reading says nothing about the slope, but would if `C` moved."""
    case = case_of(kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=1), wave(6, 9) + 1e3)

    def summary(result):
        return result["log_likelihood"] + result["means"][:, 1].sum() + result["covs"][1:].sum()

    change = np.array([[0.3, 1]])
    found = jax.grad(
        lambda s: summary(vars(kf.filter(case.model(C=case.fields["C"] + s * change), case.y)))
    )(0.0)
    ends = [
        summary(Dense(case.replace(C=case.fields["C"] + s * change)).filtered())
        for s in (-1e-5, 1e-5)
    ]
    np.testing.assert_allclose(found, np.diff(ends)[0] / 2e-5, rtol=1e-7)
