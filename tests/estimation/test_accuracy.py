"""`ok=True` means right, to the accuracy that docs/conventions.md states.

`JAXKF_HARD_CASES=1000` tries that many of each kind.
"""

import functools
import os

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import batched, random_case
from tests.hard_cases import hard_case
from tests.precise import solved

COUNT = int(os.environ.get("JAXKF_HARD_CASES", 30))
ACCURACY = {np.float32: 1e-2, np.float64: 1e-7}
ROUNDINGS = 8
pytestmark = pytest.mark.filterwarnings("ignore::jaxkf.JaxkfWarning")


@functools.cache
def drawn(dtype, diffuse, steps):
    count = COUNT if steps < 1000 else COUNT // 15
    cases = [hard_case(seed, dtype, steps, diffuse) for seed in range(count)]
    return cases, [solved(case) for case in cases]


def is_determined(case, covs):
    """At each step, whether the readings do more than barely tell a state that began diffuse."""
    A, C, R = (np.float64(case.fields[name]) for name in "ACR")
    seen = np.hstack([np.abs(C @ each).T * sharpness(R)[None] for each in (np.eye(len(A)), A)])
    in_noise = np.sqrt(np.diagonal(covs, 0, 1, 2)) @ seen
    return (in_noise.max(axis=1) < np.finfo(case.y.dtype).eps ** -0.4) | ("P0" in case.fields)


def sharpness(R):
    return np.sqrt(np.diag(np.linalg.inv(np.float64(R))))


def excess(case, found, expected):
    """The largest errors of the means, the covariances and the likelihood, over their bounds."""
    (means, covs, value), dtype = expected, case.y.dtype.type
    eps, deviations = np.finfo(dtype).eps, np.sqrt(np.diagonal(covs, 0, 1, 2))
    told = is_determined(case, covs)
    rounding = eps * np.max(np.abs(means[told]) / deviations[told], initial=0)
    rounding = max(rounding, eps * np.nanmax(np.abs(case.y) * sharpness(case.fields["R"])[None]))
    slack, tight = ROUNDINGS * rounding * (1 + rounding), ACCURACY[dtype]
    scale = deviations[:, :, None] * deviations[:, None]
    return [
        np.max(np.abs(found.means - means)[told] / deviations[told], initial=0) / (tight + slack),
        np.max(np.abs(found.covs - covs)[told] / scale[told], initial=0) / tight,
        abs(found.log_likelihood - value) / np.sum(~np.isnan(case.y)) / (tight + slack),
    ]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize("diffuse", [False, slow(True)])
@pytest.mark.parametrize("steps", [80, slow(1000)])
@pytest.mark.parametrize("verb", ["filter", "smooth"])
def test_a_result_is_accurate_or_refused(verb, steps, diffuse, dtype):
    cases, references = drawn(dtype, diffuse, steps)
    results, wrong = jax.tree.map(np.asarray, getattr(kf, verb)(*batched(cases))), {}
    promised = [is_determined(c, r[2][1])[0] for c, r in zip(cases, references, strict=True)]
    for k in np.flatnonzero(results.ok & promised):
        value, *moments = references[k]
        found = jax.tree.map(lambda array, k=k: array[k], results)
        errors = excess(cases[k], found, (*moments[verb == "smooth"], value))
        wrong |= {} if np.all(np.less(errors, 1)) else {int(k): np.round(errors, 1).tolist()}
    assert not wrong
    assert np.sum(~results.ok) <= diffuse * (1 + len(cases) // 10)
    assert np.sum(promised) >= len(cases) * 2 // 3 - 1


@pytest.mark.slow
def test_posterior_draws_have_the_smoothers_spread_in_float32():
    cases, references = drawn(np.float32, False, 80)
    paths = np.float64(kf.sample_posterior(jax.random.key(0), *batched(cases), draws=400))
    for k, (_, _, (means, covs)) in enumerate(references):
        deviations = np.sqrt(np.diagonal(covs, 0, 1, 2))
        rounding = ROUNDINGS * np.finfo(np.float32).eps * np.max(np.abs(means) / deviations)
        spread = np.sqrt(np.mean((paths[:, k] - means[None]) ** 2, axis=0)) / deviations
        assert np.abs(spread - 1).max() < 0.2 + rounding, k


@pytest.mark.slow
def test_states_that_decay_into_round_off_during_a_gap_are_refused():
    case = random_case(0, timed=False, full=False, steps=90, gaps=0)
    case = case.replace(A=np.array([[0.5, 0.3, 0], [1, 0, 0], [0, 1, 0.1]]), y=case.y.copy())
    del case.fields["P0"]
    case.y[:60] = np.nan
    with pytest.warns(kf.JaxkfWarning, match="gap before the first readings.*give P0"):
        assert np.isnan(kf.log_likelihood(*case.args))
    # A state that is gone for good is no such case.
    case.fields["A"][2, 2] = 0
    case.y[3:60] = 1.0
    assert np.isfinite(kf.log_likelihood(*case.args))
