"""A stable model without `P0`, whose first readings are missing."""

import decimal

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests import precise
from tests.dense import Case

AR = np.array([[0.5, 0.3], [1, 0]])
THREE = np.array([[0.5, 0.3, 0], [1, 0, 0], [0, 1, 0.1]])


def gapped(A, gap, dtype=np.float64):
    n = A.shape[-1]
    y = np.random.default_rng(0).normal(size=(gap + 20, 1))
    y[:gap] = np.nan
    fields = dict(A=A, C=np.ones((1, n)), Q=np.eye(n) + 0.5, R=np.eye(1) / 2, m0=np.ones(n))
    return Case({name: array.astype(dtype) for name, array in fields.items()}, y.astype(dtype))


@pytest.fixture(autouse=True)
def wide_enough(monkeypatch):
    """The reference's prior must still be vague when it has decayed through the gap."""
    monkeypatch.setattr(precise, "VAGUE", decimal.Decimal(10) ** 200)
    monkeypatch.setattr(precise, "DIGITS", 600)


@pytest.mark.parametrize(
    ("A", "gap", "dtype"),
    [
        (AR, 10, np.float32),
        pytest.param(AR, 60, np.float32, marks=pytest.mark.slow),
        pytest.param(THREE, 60, np.float64, marks=pytest.mark.slow),
        pytest.param(
            THREE * np.linspace(0.8, 1.1, 45)[:, None, None], 25, np.float64, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_the_filter_and_the_smoother_give_the_answer(A, gap, dtype):
    case = gapped(A, gap, dtype)
    value, filtered, smoothed = precise.solved(case)
    tolerance = 1e-4 if dtype == np.float32 else 1e-8
    for found, (means, covs), first in (
        (kf.filter(*case.args), filtered, gap + A.shape[-1] - 1),
        (kf.smooth(*case.args), smoothed, max(0, gap - 30)),
    ):
        assert found.log_likelihood == pytest.approx(value, rel=tolerance)
        np.testing.assert_allclose(found.means[first:], means[first:], rtol=tolerance)
        np.testing.assert_allclose(found.covs[first:], covs[first:], rtol=tolerance)


@pytest.mark.slow
def test_the_gradient_counts_the_gap():
    case = gapped(THREE, 40)
    slopes = jax.grad(lambda fields: kf.log_likelihood(case.model(**fields), case.y))(case.fields)
    by_autodiff = jax.grad(lambda A: kf.filter(case.model(A=A), case.y).log_likelihood)(THREE)
    np.testing.assert_allclose(by_autodiff, slopes["A"], rtol=1e-7)
    for name, array in case.fields.items():
        change = 1e-7 * np.random.default_rng(1).normal(size=array.shape)
        change = change + change.T if name == "Q" else change
        up, down = (precise.solved(case.replace(**{name: array + k * change}))[0] for k in (1, -1))
        assert np.sum(slopes[name] * change) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-13)


@pytest.mark.slow
def test_draws_and_a_fixed_lag_go_back_through_the_gap():
    case = gapped(AR, 30)
    means, covs = precise.solved(case)[2]
    paths = np.asarray(kf.sample_posterior(jax.random.key(0), *case.args, draws=2000))
    spread = np.sqrt(np.mean((paths - means[None]) ** 2, axis=0) / np.diagonal(covs, 0, 1, 2))
    np.testing.assert_allclose(spread, 1, atol=0.08)
    lagged = kf.smooth(*case.args, lag=6)
    assert np.isinf(lagged.covs[:25, 0, 0]).all()
    means, covs = precise.solved(case.replace(y=case.y[:34]))[2]
    np.testing.assert_allclose(lagged.means[27], means[27], rtol=1e-8)
    np.testing.assert_allclose(lagged.covs[27], covs[27], rtol=1e-8)


@pytest.mark.slow
def test_a_singular_transition_is_refused_once_its_modes_sink_into_round_off():
    A = np.array([[0.9, 1, 0], [0, 0.05, 1], [0, 0, 0]])
    with pytest.warns(kf.JaxkfWarning, match="gap before the first readings.*give P0"):
        assert np.isnan(kf.log_likelihood(*gapped(A, 40).args))
    assert np.isfinite(kf.log_likelihood(*gapped(A, 3).args))
