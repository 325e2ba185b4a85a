import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Dense, assert_matches, batched, random_case
from tests.estimation.test_filter import PARTLY, mixed, settling_case


@pytest.mark.parametrize(
    ("form", "lag", "diffuse"),
    [
        ("auto", None, None),
        ("factored", None, None),
        ("auto", None, PARTLY),
        ("joseph", 2, None),
        pytest.param("auto", 1, PARTLY, marks=pytest.mark.slow),
    ],
)
def test_smoother_matches_the_dense_gaussian(form, lag, diffuse):
    cases = mixed(diffuse=diffuse, gaps=0.4)
    cases[0].y[:] = np.nan
    cases[2].y.flat[1:] = np.nan
    result = kf.smooth(*batched(cases), form=form, lag=lag)
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).smoothed(lag), member=k)


@pytest.mark.parametrize("diffuse", [None, PARTLY])
@pytest.mark.slow
def test_settled_stretches_between_gaps(diffuse):
    case = settling_case().replace(diffuse=diffuse)
    result, dense = kf.smooth(*case.args), Dense(case)
    means, cov, _ = dense.given(np.concatenate(dense.states), 150)
    cov, t = cov.reshape(150, 3, 150, 3), np.arange(150)
    expected = dict(
        means=means.reshape(150, 3), covs=cov[t, :, t], lag_one_covs=cov[t[1:], :, t[:-1]]
    )
    assert_matches(result, expected, 1e-11)


def test_a_single_step():
    result = kf.smooth(kf.LinearGaussian(A=1, C=1, Q=1, R=1, P0=1), [2])
    assert_matches(result, dict(means=[[1]], covs=[[[0.5]]]))
    assert result.lag_one_covs.shape == (0, 1, 1)


@pytest.mark.slow
def test_posterior_draws_have_the_joint_distribution():
    case, draws = random_case(1, rank=3, diffuse=PARTLY), 40_000
    paths = np.asarray(kf.sample_posterior(jax.random.key(0), *case.args, draws=draws))
    dense = Dense(case)
    mean, cov, _ = dense.given(np.concatenate(dense.states), 7)
    paths, scale = paths.reshape(draws, -1), np.sqrt(np.diag(cov))
    assert np.abs((paths.mean(axis=0) - mean) / scale).max() < 4 / draws**0.5
    assert np.abs((np.cov(paths.T) - cov) / np.outer(scale, scale)).max() < 6 / draws**0.5

    with pytest.warns(kf.JaxkfWarning, match="leave a state diffuse"):
        blind = case.replace(y=case.y * np.nan)
        assert np.isnan(kf.sample_posterior(jax.random.key(0), *blind.args, draws=draws)).all()


@pytest.mark.parametrize("lag", [None, 1])
@pytest.mark.slow
def test_float32_with_diffuse_states_and_singular_noise(lag):
    cases = mixed(diffuse=PARTLY, gaps=0.4)
    cases[0].y[:] = np.nan
    result = kf.smooth(*jax.tree.map(np.float32, batched(cases)), lag=lag)
    assert result.covs.dtype == np.float32
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).smoothed(lag), 5e-4, member=k)
