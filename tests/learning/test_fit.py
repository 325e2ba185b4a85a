import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.learning import optimizers
from tests.learning.cases import (
    NILE,
    NILE_LOG_LIKELIHOOD,
    NILE_Q,
    NILE_R,
    level,
    level_log_likelihood,
    maximum,
    padded,
    pair,
    walks,
)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e7])
@pytest.mark.parametrize("start", [(1.0, 1.0), (0.0, 15000.0), (1e12, 1e-8)])
def test_nile_from_any_start_in_any_units(unit, start):
    fit = kf.fit(level(*start), NILE * unit)
    assert fit.converged
    assert_allclose(pair(fit.params) / unit**2, [NILE_Q, NILE_R], rtol=2e-6)
    assert_allclose(fit.log_likelihood + 99 * np.log(unit), NILE_LOG_LIKELIHOOD, atol=1e-7)
    assert_allclose(pair(fit.standard_errors) / unit**2, [1280.4, 3145.5], atol=0.06)


def test_result_describes_the_fit():
    fit = kf.fit(level(), NILE.astype(int).tolist())
    assert_allclose([fit.model.Q[0, 0], fit.model.R[0, 0]], pair(fit.params))
    assert_allclose(fit.aic, 6 - 2 * NILE_LOG_LIKELIHOOD)
    assert_allclose(fit.bic, 3 * np.log(100) - 2 * NILE_LOG_LIKELIHOOD)
    assert len(fit.history) == fit.iterations and fit.history[0] < fit.history[-1]
    assert_allclose(fit.history[-1], fit.log_likelihood)
    lower, upper = fit.confidence_intervals(0.9)["R"]
    assert_allclose(
        np.cbrt(upper) - np.cbrt(lower), 2 * 1.644854 * 3145.5 / 3 / NILE_R ** (2 / 3), 1e-4
    )
    assert "R   15098.5     3145.55" in fit.summary()


@pytest.mark.parametrize("method", ["lbfgs", "em"])
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1, 1e7), (1e4, 0), (1e-6, 0)])
def test_variance_at_the_boundary(awkward, method, unit, offset):
    case = awkward["fit_at_boundary"]
    fit = kf.fit(level(), padded(case["input"]["y"]) * unit + offset, method=method)
    assert fit.converged and fit.model.Q == 0
    assert_allclose(fit.model.R / unit**2, case["expected"]["R"], rtol=2e-6)
    assert fit.at_boundary["Q"] and not fit.at_boundary["R"]
    assert_allclose(fit.standard_errors["R"], fit.model.R * np.sqrt(2 / 7), rtol=1e-5)
    assert 0 < fit.standard_errors["Q"] < np.inf and fit.confidence_intervals()["Q"][0] == 0
    assert "at zero" in fit.summary()


@pytest.mark.slow
def test_float32():
    fit = kf.fit(level(), NILE.astype(np.float32))
    assert fit.converged and fit.model.Q.dtype == fit.standard_errors["Q"].dtype == np.float32
    assert_allclose(pair(fit.params), [NILE_Q, NILE_R], rtol=5e-3)
    assert_allclose(pair(fit.standard_errors), [1280.4, 3145.5], rtol=2e-2)


@pytest.mark.slow
def test_each_member_of_a_batch_is_its_own_fit():
    y = walks(0) * np.logspace(-6, 6, 6)[:, None, None]
    fit = kf.fit(level(), y, pool=False)
    assert fit.converged.all() and fit.history.shape == (6, fit.iterations.max())
    for k in (0, 5):
        best, value = maximum(lambda Q, R, k=k: level_log_likelihood(Q, R, y[k]), [y[k].var()] * 2)
        assert_allclose(pair(fit.params)[k], best, rtol=1e-4)
        assert_allclose(fit.log_likelihood[k], value, atol=1e-8)
        alone = kf.fit(level(), y[k])
        assert_allclose(pair(fit.standard_errors)[k], pair(alone.standard_errors), rtol=1e-4)
    assert fit.summary().startswith("6 of 6 fits converged")
    assert "Log-likelihood" in fit.summary(member=2)


@pytest.mark.slow
def test_members_that_finish_early_or_end_at_zero_are_left_as_they_are():
    """There are several tiles, so later evaluations gather the members that are still searching."""
    y = walks(2, count=70)
    y[::3] = np.random.default_rng(2).normal(size=y[::3].shape)
    y[4] = np.nan
    with pytest.warns(kf.JaxkfWarning, match="1 of 70"):
        fit = kf.fit(level(), y, pool=False)
    assert np.ptp(fit.iterations[fit.converged]) > 3 and (fit.params["Q"] == 0).any()
    for k in np.flatnonzero(fit.converged):
        Q, R = pair(fit.params)[k]
        assert_allclose(fit.log_likelihood[k], level_log_likelihood(Q, R, y[k]), atol=1e-9)
        nearby = [(Q + 1e-4, R), (Q * 0.99, R), (Q, R * 1.001), (Q, R * 0.999)]
        assert max(level_log_likelihood(*at, y[k]) for at in nearby) < fit.log_likelihood[k] + 1e-9


def test_new_data_is_not_compiled_and_bad_members_spoil_nothing(monkeypatch):
    y = walks(1)
    clean = kf.fit(level(), y, pool=False)
    y[0], y[1], y[2, 2:] = 3.0, np.nan, np.nan
    monkeypatch.setattr(optimizers, "_judge", None)  # tracing again would call it
    with pytest.warns(kf.JaxkfWarning, match="nothing observed.*fewer readings.*constant"):
        fit = kf.fit(level(), y, pool=False)
    assert fit.converged.tolist() == [False] * 3 + [True] * 3
    assert np.isnan(fit.log_likelihood[:3]).all() and np.isnan(fit.standard_errors["Q"][:3]).all()
    assert_allclose(pair(fit.params)[3:], pair(clean.params)[3:], rtol=1e-9)
    assert np.isfinite(pair(fit.standard_errors)[3:]).all()


@pytest.mark.slow
def test_series_that_share_a_member_are_pooled():
    y = walks(2).reshape(3, 2, 100, 1)
    fit = kf.fit(level(Q=np.ones((2, 1, 1))), y)
    assert fit.model.batch_shape == (2,) and fit.reading_count.tolist() == [300, 300]
    best, value = maximum(lambda Q, R: sum(level_log_likelihood(Q, R, s) for s in y[:, 1]), [1, 1])
    assert_allclose(pair(fit.params)[1], best, rtol=1e-4)
    assert_allclose(fit.log_likelihood[1], value, atol=1e-8)


@pytest.mark.slow
def test_inside_jit_and_vmap():
    y = walks(3)
    fit = jax.jit(jax.vmap(lambda series: kf.fit(level(), series, form="standard")))(y)
    assert fit.converged.all()
    assert_allclose(pair(fit.params), pair(kf.fit(level(), y, pool=False).params), rtol=1e-4)


@pytest.mark.slow
def test_optax_optimizer():
    fit = kf.fit(level(), NILE, method=optax.adam(0.1))
    assert fit.converged
    assert_allclose(pair(fit.params), [NILE_Q, NILE_R], rtol=1e-3)


def test_an_unfinished_fit_says_so():
    with pytest.warns(kf.JaxkfWarning, match="6 of 6 batch members.*max_iterations"):
        fit = kf.fit(level(), walks(4), pool=False, max_iterations=2)
    assert not fit.converged.any() and "NOT CONVERGED" in fit.summary(0)


def test_progress_bar(capsys):
    kf.fit(level(), NILE)
    assert capsys.readouterr() == ("", "")
    kf.fit(level(), NILE, progress=True)
    assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.full(100, 2.5), {}, "y is constant"),
        (padded([]), {}, "nothing observed"),
        (padded([1, 2]), {}, r"fewer readings \(2\)"),
        (padded([1, np.inf]), {}, "y is infinite"),
        (NILE, {"learn": {"q": "full"}}, "learn names 'q'"),
        (NILE, {"learn": {}}, "one or more fields"),
        (NILE, {"learn": {"Q": "diag"}}, r"learn\['Q'\] must be"),
        (NILE, {"learn": {"Q": [[False]]}}, "frees no entry"),
        (NILE, {"learn": {"m0": "full"}}, "diffuse"),
        (NILE, {"learn": {"B": "full"}}, "give the model a B"),
        (NILE, {"method": "newton"}, "method must be"),
        (NILE, {"batch_size": 2}, "needs an optax optimizer"),
        (NILE, {"starts": 0}, "starts must be"),
        (NILE, {"method": "em", "learn": {"S": "full"}}, "Q, R and S"),
    ],
)
def test_bad_input_names_its_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        kf.fit(level(), y, **options)


def test_float64_data_warns_before_it_is_cut():
    with (
        jax.enable_x64(False),
        pytest.warns(kf.JaxkfWarning, match="float32"),
        pytest.raises(ValueError, match="method must be"),
    ):
        kf.fit(level(), NILE, method="none")
