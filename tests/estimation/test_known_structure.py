"""What is known of a model's matrices changes the work, and never the results."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.engine import limits
from jaxkf.estimation.known import what_is_known
from tests.dense import Dense, assert_matches, case_of, random_case

SEASONS = kf.models.local_level(level_variance=1, noise_variance=2) + kf.models.seasonal(
    10, seasonal_variance=0.5
)
Y = np.where(np.arange(30) % 7 == 2, np.nan, 3 * np.random.default_rng(0).normal(size=30))


def slope(case, name, change):
    def value(step):
        if name in ("y", "u"):
            return Dense(
                case.replace(**{name: getattr(case, name) + step * change})
            ).log_likelihood()
        return Dense(case.replace(**{name: case.fields[name] + step * change})).log_likelihood()

    return (value(1e-6) - value(-1e-6)) / 2e-6


def many_readings():
    case = random_case(0, n=2, m=16, steps=5, timed=False)
    del case.fields["S"]
    return case.replace(R=np.diag(np.diag(case.fields["R"]) * (np.arange(16) != 3)))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_large_batch_with_a_diffuse_start_has_the_gradients_of_scan():
    variances = np.linspace(0.5, 2, limits.WRITTEN_MEMBERS)
    y = np.where(np.arange(30) < np.arange(len(variances))[:, None] % 5, np.nan, Y[None])

    def total(variances):
        return kf.log_likelihood(
            SEASONS.with_parameters(level_variance=variances), y[..., None]
        ).sum()

    found = []
    for name in ("fused", "scan"):
        with kf.backend(name):
            found.append(jax.jit(jax.value_and_grad(total))(variances))
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_a_sparse_model_has_the_dense_likelihood():
    assert what_is_known(SEASONS).patterns
    with kf.backend("fused"):
        assert_allclose(
            kf.log_likelihood(SEASONS, Y), Dense(case_of(SEASONS, Y)).log_likelihood(), rtol=1e-11
        )


@pytest.mark.slow
def test_a_large_batch_is_written_out_and_gives_the_same():
    scales = np.linspace(1, 2, limits.WRITTEN_STEPS // len(Y) + 1)
    found = kf.log_likelihood(SEASONS.with_parameters(noise_variance=2 * scales), Y)
    assert_allclose(found[0], Dense(case_of(SEASONS, Y)).log_likelihood(), rtol=1e-11)


@pytest.mark.slow
def test_the_zeros_of_a_pattern_have_derivatives_and_may_be_changed():
    case, change = case_of(SEASONS, Y), np.random.default_rng(0).normal(size=(10, 10))
    gradient = jax.grad(kf.log_likelihood)(SEASONS, Y)
    assert_allclose(np.sum(gradient.A * change), slope(case, "A", change), rtol=1e-5)
    moved = eqx.tree_at(lambda model: model.A, SEASONS, SEASONS.A + 0.01 * change)
    assert_allclose(
        kf.log_likelihood(moved, Y), Dense(case_of(moved, Y)).log_likelihood(), rtol=1e-9
    )


def test_readings_taken_one_at_a_time_give_the_dense_filter():
    case = many_readings()
    case = case.replace(R=case.fields["R"] + np.eye(16))
    assert what_is_known(case.model()).diagonal
    assert_matches(kf.filter(*case.args), Dense(case).filtered())


@pytest.mark.slow
def test_and_the_dense_smoother_forecast_and_score():
    case, rng = many_readings(), np.random.default_rng(0)
    for lag in (None, 1):
        expected = Dense(case).smoothed(lag)
        assert_matches(kf.smooth(*case.args, lag=lag), expected)
    case = case.replace(R=case.fields["R"] + np.eye(16))
    assert_matches(kf.smooth(*case.args, lag=1), Dense(case).smoothed(1))
    blank = Dense(case.replace(y=np.where(np.arange(5)[:, None] < 3, case.y, np.nan))).filtered()
    ahead = kf.forecast(case.model(), case.y[:3], case.u, steps=2)
    assert_allclose(ahead.obs_covs, blank["innovation_covs"][3:], rtol=1e-9)

    names = ("A", "C", "B", "D", "m0", "state_offset", "obs_offset")

    def likelihood(fields, u):
        return kf.log_likelihood(case.model(**fields), case.y, u)

    gradient, of_u = jax.grad(likelihood, (0, 1))({k: case.fields[k] for k in names}, case.u)
    for name, found in (*gradient.items(), ("u", of_u)):
        change = rng.normal(size=found.shape)
        assert_allclose(np.sum(found * change), slope(case, name, change), rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_a_factor_models_noise_has_all_its_derivatives():
    rng = np.random.default_rng(0)
    model = kf.models.dynamic_factor(
        1, 16, loadings=rng.normal(size=16), ar=0.5, mean=0, noise_variance=1
    )
    case = case_of(model, y := rng.normal(size=(6, 16))).replace(P0=np.asarray(model.P0))
    change = np.ones((16, 16))
    assert_allclose(
        jax.grad(kf.log_likelihood)(model, y).R.sum(), slope(case, "R", change), rtol=1e-6
    )
    own = jax.grad(lambda r: kf.log_likelihood(model.with_parameters(noise_variance=r), y))(1.0)
    assert_allclose(own, slope(case, "R", np.eye(16)), rtol=1e-6)


@pytest.mark.slow
def test_patterns_and_single_readings_serve_on_scan_and_lower_for_cuda():
    factor = kf.models.dynamic_factor(1, 16, loadings=1, ar=0.5, mean=0, noise_variance=1)
    for model, y in ((SEASONS, Y), (factor, np.random.default_rng(0).normal(size=(4, 16)))):
        case = case_of(model, y)
        case = case if model.P0 is None else case.replace(P0=np.asarray(model.P0))
        with kf.backend("scan"):
            assert_allclose(kf.log_likelihood(model, y), Dense(case).log_likelihood(), rtol=1e-10)
        lowered = jax.jit(kf.log_likelihood).trace(model, y).lower(lowering_platforms=("cuda",))
        assert "callback" not in lowered.as_text()
