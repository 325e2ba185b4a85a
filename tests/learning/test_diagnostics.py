import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.dense import random_case
from tests.learning.cases import NILE, NILE_Q, NILE_R, level


def test_nile_agrees_with_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    errors = peer.filter([NILE_R, NILE_Q]).standardized_forecasts_error[0, 1:]
    found = kf.diagnose(kf.filter(level(NILE_Q, NILE_R), NILE), lags=9, parameter_count=1)
    assert np.isnan(found.standardized[0]) and found.count == 99
    assert_allclose(found.standardized[1:, 0], errors, rtol=1e-6)
    assert_allclose(found.autocorrelation[:, 0], sm.tsa.acf(errors, nlags=9), atol=1e-7)
    box = sm.stats.acorr_ljungbox(errors, [9], model_df=1).to_numpy()[0]
    assert_allclose([found.ljung_box[0], found.ljung_box_p[0]], box, rtol=1e-6)
    normal = scipy.stats.jarque_bera(errors)
    assert_allclose([found.jarque_bera[0], found.jarque_bera_p[0]], normal, rtol=1e-5)


def test_a_wrong_model_is_told():
    assert "autocorrelated" in kf.diagnose(kf.filter(level(0.0, NILE_R), NILE)).summary()


@pytest.mark.slow
def test_partly_missing_rows_are_whitened_among_themselves():
    filtered = kf.filter(*random_case(0).args)
    found = np.asarray(kf.diagnose(filtered).standardized)
    rows = zip(
        found, np.asarray(filtered.innovations), np.asarray(filtered.innovation_covs), strict=True
    )
    for standardized, innovation, cov in rows:
        seen = ~np.isnan(innovation)
        root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
        assert_allclose(root @ standardized[seen], innovation[seen])
        assert np.isnan(standardized[~seen]).all()
    with pytest.raises(ValueError, match="lags must"):
        kf.diagnose(filtered, lags=7)
    with pytest.raises(TypeError, match="result of"):
        kf.diagnose(level())
