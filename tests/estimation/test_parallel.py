import jax
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.estimation import runner
from jaxkf.linalg.prefixes import prefixes
from tests.dense import Dense, assert_matches, batched, random_case


@pytest.fixture
def plans(monkeypatch):
    """Whether each kernel that ran was parallel, since a fallback would hide any fault."""
    found, run = [], runner._run
    monkeypatch.setattr(
        runner, "_run", lambda *a: (found.append(a[3].order == "parallel"), run(*a))[1]
    )
    return found


def cases(steps, **options):
    """A general model, one with singular noise and prior, and one with exact readings."""
    exact = random_case(2, steps=steps, **options)
    exact = exact.replace(R=0 * exact.fields["R"], S=0 * exact.fields["S"])
    return [
        random_case(0, steps=steps, **options),
        random_case(1, steps=steps, rank=4, **options),
        exact,
    ]


@pytest.mark.parametrize("count", [1, 17, 300])
def test_prefixes_keep_their_order(count):
    rows = np.random.default_rng(0).permuted(np.tile(np.arange(5), (count, 1)), axis=1)
    expected = [rows[0]]
    for row in rows[1:]:
        expected.append(row[expected[-1]])
    found = jax.jit(lambda rows: prefixes(lambda earlier, later: later[earlier], rows))(rows)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_filter_matches_the_dense_gaussian(plans):
    each = cases(36, diffuse=(True, False, True))
    found = kf.filter(*batched(each), parallel=True)
    for k, case in enumerate(each):
        assert_matches(found, Dense(case).filtered(), member=k)
    assert plans == [True]


@pytest.mark.parametrize(("lag", "diffuse"), [(None, (True, False, True)), (2, None)])
@pytest.mark.slow
def test_smoother_matches_the_dense_gaussian(plans, lag, diffuse):
    each = cases(12, diffuse=diffuse)[:2]
    found = kf.smooth(*batched(each), lag=lag, parallel=True)
    for k, case in enumerate(each):
        assert_matches(found, Dense(case).smoothed(lag), member=k)
    assert plans == [True]


@pytest.mark.slow
def test_long_series_with_a_vague_prior_stay_parallel(plans):
    model = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=1e-3, R=1, P0=1e12)
    y = np.random.default_rng(0).normal(size=(2, 3000, 1)).cumsum(axis=1)
    found = kf.log_likelihood(model, y, parallel=True)
    assert plans == [True]
    np.testing.assert_allclose(found, kf.log_likelihood(model, y, form="factored"), rtol=1e-11)


@pytest.mark.slow
def test_a_diffuse_phase_that_outlasts_the_head_is_taken_in_sequence(plans):
    y = np.append(np.full(30, np.nan), np.arange(10.0))
    found = kf.filter(kf.LinearGaussian(A=1, C=1, Q=0, R=1), y, parallel=True)
    np.testing.assert_allclose(found.means[30:, 0], np.arange(10) / 2, atol=1e-14)
    assert plans == [True, False]


@pytest.mark.slow
def test_gradient_matches_differences_of_the_dense_likelihood():
    case = random_case(0, n=2, m=1, steps=8, timed=False)
    change = random_case(1, n=2, m=1, steps=8, timed=False).fields

    def moved(size):
        return case.replace(**{k: v + size * change[k] for k, v in case.fields.items()})

    slope = jax.grad(lambda size: kf.log_likelihood(*moved(size).args, parallel=True))(0.0)
    ends = [Dense(moved(size)).log_likelihood() for size in (-1e-6, 1e-6)]
    np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-6, rtol=1e-6)
