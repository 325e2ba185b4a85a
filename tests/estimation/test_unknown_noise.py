"""A variance in `R` may be NaN where its reading is missing."""

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import random_case

CASE = random_case(0, steps=30, gaps=0.3)
MISSING = np.isnan(CASE.y)
UNKNOWN = MISSING[:, :, None] | MISSING[:, None]
BLANK = CASE.replace(R=np.where(UNKNOWN, np.nan, CASE.fields["R"]))


def test_the_results_are_those_of_any_number_in_its_place():
    found, expected = kf.filter(*BLANK.args), kf.filter(*CASE.args)
    np.testing.assert_allclose(found.means, expected.means)
    np.testing.assert_allclose(
        found.innovation_covs, np.where(UNKNOWN, np.nan, expected.innovation_covs)
    )
    with pytest.raises(ValueError, match=r"R has a variance of NaN for the reading in y.*missing"):
        kf.filter(BLANK.model(), np.nan_to_num(CASE.y), CASE.u)
    with pytest.raises(ValueError, match="R must be finite"):
        kf.LinearGaussian(A=1, C=1, Q=1, R=np.nan)


@pytest.mark.slow
def test_so_it_is_for_a_smoother_a_gradient_a_fit_and_a_live_step():
    def results(case):
        case = case.replace()
        del case.fields["S"]
        model = case.model()
        slope = jax.grad(lambda Q: kf.log_likelihood(case.model(Q=Q), case.y, case.u))
        fit = kf.fit(*case.args, learn={"R": "scale"})
        plain = kf.LinearGaussian(A=0.9 * np.eye(2), C=np.eye(2), Q=1, R=1, P0=1)
        live = kf.LiveFilter(plain)
        for y, R in zip(case.y, case.fields["R"], strict=True):
            live.update(y, R=R)
        assert np.isnan(fit.model.R.values).any() == np.isnan(model.R.values).any()
        return kf.smooth(*case.args).means, slope(case.fields["Q"]), fit.log_likelihood, live.mean

    for found, expected in zip(results(BLANK), results(CASE), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
