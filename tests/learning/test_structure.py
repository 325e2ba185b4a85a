"""Which entries are learned, by the gradient and by EM."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.learning import parameterizations
from tests.dense import Dense, random_case
from tests.learning.cases import NILE, NILE_Q, NILE_R, level_log_likelihood, maximum

MASK = np.array([[True, False], [True, True]])
LEARN = {
    "some": {"A": MASK, "B": "scale", "obs_offset": "full", "Q": "diagonal", "R": "full"},
    "correlated": {"Q": "full", "R": "full", "S": "full", "m0": "full", "P0": "scale", "D": "full"},
}


def problem(name):
    """A model with 40 series of its own, a fifth of whose entries are missing."""
    case = random_case(3, n=2, timed=False)
    if name == "some":
        case = case.replace(Q=np.diag(np.diag(case.fields["Q"])), S=np.zeros((2, 2)))
    rng = np.random.default_rng(0)
    u = rng.normal(size=(40, 12, 2))
    y = np.array(kf.simulate(jax.random.key(0), case.model(), 12, u).observations)
    y[rng.random(y.shape) < 0.2] = np.nan
    return case, y, u


@pytest.mark.parametrize("name", LEARN)
@pytest.mark.slow
def test_gradient_and_em_reach_the_same_maximum(name):
    case, y, u = problem(name)
    start = case.model(Q=100 * case.fields["Q"], R=3 * case.fields["R"], B=case.fields["B"] / 2)
    if name == "correlated":
        start = start.replace(B=case.fields["B"])
    fit = kf.fit(start, y, u, learn=LEARN[name], form="standard")
    em = kf.fit(start, y, u, learn=LEARN[name], form="standard", method="em")
    assert fit.converged and em.converged
    assert np.diff(em.history).min() > -1e-9
    assert em.history[:200][-1] > fit.log_likelihood - 0.2  # by EM alone
    assert_allclose(em.log_likelihood, fit.log_likelihood, atol=1e-5)

    def dense(**changed):
        fields = {k: np.asarray(v) for k, v in fit.params.items()} | changed
        cases = (case.replace(y=a, u=b, **fields) for a, b in zip(y, u, strict=True))
        return sum(Dense(each).log_likelihood() for each in cases)

    assert_allclose(fit.log_likelihood, dense(), rtol=1e-10)
    for factor in (0.999, 1.001):
        scaled = {k: factor * np.asarray(fit.params[k]) for k in "QRS" if k in fit.params}
        assert dense(**scaled) < fit.log_likelihood
    assert fit.log_likelihood > dense(**case.fields)
    if name == "some":
        assert fit.model.A[0, 1] == case.fields["A"][0, 1] and fit.model.Q[0, 1] == 0
        assert fit.standard_errors["A"][0, 1] == 0 and fit.parameter_count == 11
        assert_allclose(fit.model.B / case.fields["B"], (fit.model.B / case.fields["B"])[0, 0])
        for field, value in fit.params.items():
            assert_allclose(em.params[field], value, atol=1e-3)
            assert (np.abs(value - case.fields[field]) <= 4 * fit.standard_errors[field]).all()
    else:
        fit.model.replace()  # checks the joint covariance


@pytest.mark.slow
def test_a_direction_that_the_data_cannot_identify():
    fit = kf.fit(
        kf.LinearGaussian(A=np.diag([1, 0, 0.5]), C=[[1, 1, 0]], Q=1, R=1, P0=0, diffuse=[1, 0, 0]),
        np.concatenate([[np.nan], NILE]),
        learn={"Q": "diagonal", "R": "full"},
    )
    assert fit.converged
    assert_allclose(fit.model.Q[1, 1] + fit.model.R[0, 0], NILE_R, rtol=1e-5)
    assert np.diag(fit.identified["Q"]).tolist() == [True, False, False]
    assert_allclose(np.diag(fit.standard_errors["Q"]), [1280.4, np.inf, np.inf], atol=0.06)
    assert np.isinf(fit.standard_errors["R"]) and fit.summary().count("not identified") == 3


@pytest.mark.slow
def test_continuous_model_at_uneven_times():
    rng = np.random.default_rng(1)
    times = 1e9 + np.cumsum(rng.uniform(0.001, 0.01, 60))
    steps = np.diff(times)
    y = np.cumsum(np.sqrt(300 * np.append(0, steps)) * rng.normal(size=60)) + rng.normal(size=60)
    model = kf.ContinuousLinearGaussian(A=0, C=1, Q=1, R=1, obs_noise="variance")
    fit = kf.fit(model, y, times=times)
    best, value = maximum(lambda Q, R: level_log_likelihood(Q * steps, R, y), [300, 1])
    assert isinstance(fit.model, kf.ContinuousLinearGaussian)
    assert_allclose([fit.model.Q[0, 0], fit.model.R[0, 0]], best, rtol=1e-4)
    assert_allclose(fit.log_likelihood, value, atol=1e-8)


@pytest.mark.parametrize("method", ["lbfgs", "em"])
@pytest.mark.slow
def test_scale_of_a_field_that_changes_with_time(method):
    model = kf.LinearGaussian(A=1, C=1, Q=kf.PerStep(np.full(99, 1e-6)), R=1)
    fit = kf.fit(model, NILE, learn={"Q": "scale", "R": "scale"}, method=method)
    assert_allclose(fit.model.Q.values, NILE_Q, rtol=2e-5)
    assert_allclose(fit.standard_errors["Q"], 1280.4, atol=0.1)
    with pytest.raises(ValueError, match="fit_parameters"):
        kf.fit(model, NILE)


@pytest.mark.parametrize(
    "mask", [np.ones((3, 3)), [[1, 0, 1], [0, 0, 0], [1, 0, 1]], [[0, 1, 0], [1, 1, 1], [0, 1, 1]]]
)
@pytest.mark.slow
def test_covariance_charts_reach_any_value_and_hold_the_rest(mask):
    roots = np.random.default_rng(0).normal(size=(2, 3, 4))
    held, other = roots @ roots.mT
    wanted = np.where(mask, other + 9 * np.eye(3), held)
    chart = parameterizations.Covariance(
        held, np.array([1e-3, 1.0, 1e3]), parameterizations.as_mask(mask)
    )
    assert_allclose(jax.jit(lambda v: chart.value(chart.locate(v)))(wanted), wanted, rtol=1e-12)
