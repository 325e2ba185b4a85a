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
from tests.hard_cases import hard_case, matrices
from tests.precise import solved

COUNT = int(os.environ.get("JAXKF_HARD_CASES", 30))
ACCURACY = {np.float32: 1e-2, np.float64: 1e-7}
ROUNDINGS = 8
VERBS = "filter", "smooth", "log_likelihood"
pytestmark = pytest.mark.filterwarnings("ignore::jaxkf.JaxkfWarning")


@functools.cache
def drawn(dtype, diffuse, steps, **kind):
    count = max(4, COUNT // 15 if steps >= 1000 else COUNT // 2 if kind else COUNT)
    cases = [hard_case(seed, dtype, steps, diffuse, **kind) for seed in range(count)]
    return cases, [solved(case) for case in cases]


def is_determined(case, covs):
    """At each step, whether the readings do more than barely tell a state that began diffuse."""
    A, C, _, R, _ = (rows[0] for rows in matrices(case.fields, len(case.y)))
    seen = np.hstack([np.abs(C @ each).T * sharpness(R)[None] for each in (np.eye(len(A)), A)])
    in_noise = np.sqrt(np.diagonal(covs, 0, 1, 2)) @ seen
    return (in_noise.max(axis=1) < np.finfo(case.y.dtype).eps ** -0.4) | ("P0" in case.fields)


def sharpness(R):
    return np.sqrt(np.diagonal(np.linalg.inv(np.float64(R)), 0, -2, -1))


def excess(case, found, value, means, covs):
    """The largest errors in what was `found`, over their bounds."""
    dtype, deviations = case.y.dtype.type, np.sqrt(np.diagonal(covs, 0, 1, 2))
    told = is_determined(case, covs)
    sizes = np.abs(means[told]) / deviations[told], np.abs(case.y) * sharpness(case.fields["R"])
    rounding = np.finfo(dtype).eps * max(np.nanmax(each, initial=0) for each in sizes)
    tight = ACCURACY[dtype]
    loose = tight + ROUNDINGS * rounding
    errors = [abs(found["log_likelihood"] - value) / np.sum(~np.isnan(case.y)) / loose]
    if "means" in found:
        scale = deviations[:, :, None] * deviations[:, None]
        errors += [
            np.max(np.abs(found["means"] - means)[told] / deviations[told], initial=0) / loose,
            np.max(np.abs(found["covs"] - covs)[told] / scale[told], initial=0) / tight,
        ]
    return errors


def assert_accurate_or_refused(verb, dtype, diffuse, steps, **kind):
    cases, references = drawn(dtype, diffuse, steps, **kind)
    result = getattr(kf, verb)(*batched(cases))
    results = (
        {"log_likelihood": result, "ok": ~np.isnan(result)} if verb == "log_likelihood" else {}
    )
    names = ("log_likelihood", "ok", "means", "covs")
    results = jax.tree.map(np.asarray, results or {name: getattr(result, name) for name in names})
    promised = [is_determined(c, r[2][1])[0] for c, r in zip(cases, references, strict=True)]
    checked, wrong = np.flatnonzero(results["ok"] & promised), {}
    for k in checked:
        value, *moments = references[k]
        found = {name: array[k] for name, array in results.items()}
        errors = excess(cases[k], found, value, *moments[verb == "smooth"])
        wrong |= {} if np.all(np.less(errors, 1)) else {int(k): np.round(errors, 1).tolist()}
    assert not wrong
    assert np.sum(~results["ok"]) <= diffuse * (1 + len(cases) // 10)
    assert len(checked) >= max(2, len(cases) * 2 // 3 - 1)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize("diffuse", [False, slow(True)])
@pytest.mark.parametrize("steps", [80, slow(1000)])
@pytest.mark.parametrize("verb", VERBS)
def test_a_result_is_accurate_or_refused(verb, steps, diffuse, dtype):
    assert_accurate_or_refused(verb, dtype, diffuse, steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "diffuse", "kind"),
    [
        (np.float32, False, dict(sizes=(2, 1), timed=True, S=True)),
        (np.float64, True, dict(sizes=(2, 1), S=True)),
        (np.float32, True, dict(sizes=(3, 4), timed=True, S=True)),
        (np.float64, False, dict(sizes=(6, 3), timed=True, S=True)),
        (np.float32, False, dict(sizes=(10, 5))),
    ],
)
def test_so_it_is_for_other_sizes_time_variation_and_correlated_noise(dtype, diffuse, kind):
    for verb in VERBS:
        assert_accurate_or_refused(verb, dtype, diffuse, 50, **kind)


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
