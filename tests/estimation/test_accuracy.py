"""`ok=True` means right, to the accuracy that docs/conventions.md states.

`JAXKF_HARD_CASES=1000` tries that many of each kind.
"""

import functools
import os

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Case, batched
from tests.everyday_cases import FAMILIES, everyday_case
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
    checked = assert_accurate(verb, cases, references, diffuse * (1 + len(cases) // 10))
    assert checked >= max(2, len(cases) * 2 // 3 - 1)


def assert_accurate(verb, cases, references, most_refused, **options):
    """Gives the number of cases that were held to the bounds."""
    result = getattr(kf, verb)(*batched(cases), **options)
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
    assert np.sum(~results["ok"]) <= most_refused
    return len(checked)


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


@functools.cache
def everyday(family, dtype, priors):
    cases = [everyday_case(family, seed, dtype, 120, priors) for seed in range(COUNT // 3)]
    return cases, [solved(case) for case in cases]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "priors"), [(np.float32, (0, 12)), (np.float64, (0, 8)), (np.float64, (8, 16))]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_models_that_people_fit_are_accurate(family, dtype, priors):
    if family == "inertial" and priors == (8, 16):
        priors = 8, 8.5  # tilt and bias are never told apart, for which the manual states a limit
    cases, references = everyday(family, dtype, priors)
    for verb in VERBS:
        assert assert_accurate(verb, cases, references, most_refused=0) == len(cases)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", ["tracking", "regression", "arma", "tide"])
def test_so_they_are_with_a_diffuse_prior(family, dtype):
    cases, references = everyday(family, dtype, None)
    for verb in VERBS:
        assert assert_accurate(verb, cases, references, most_refused=0) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("form", ["auto", "factored"])
def test_the_factored_form_refuses_what_it_cannot_get_right(form):
    cases, references = everyday("tracking", np.float64, (24, 32))
    for verb in VERBS:
        assert 2 <= assert_accurate(verb, cases, references, len(cases), form=form) < len(cases)
    with pytest.warns(kf.JaxkfWarning, match="round-off took too many digits.*lower P0"):
        kf.filter(*batched(cases), form=form)


def line(dtype, first, step, **prior):
    t = first + step * np.arange(150)
    y = 1 + 0.5 * (t - first) + np.random.default_rng(0).normal(size=len(t))
    C = np.stack([np.ones_like(t), t], axis=1)[:, None]
    fields = dict(A=np.eye(2), C=C, Q=np.zeros((2, 2)), R=np.eye(1), m0=np.zeros(2), **prior)
    return Case({k: a.astype(dtype) for k, a in fields.items()}, y[:, None].astype(dtype))


@pytest.mark.parametrize("backend", ["fused", slow("scan")])
def test_a_line_in_calendar_years_is_right_without_float64_enabled(backend):
    case = line(np.float32, 2000, 1 / 12, P0=1e10 * np.eye(2))
    reference = solved(case)
    with jax.enable_x64(False), kf.backend(backend):
        assert assert_accurate("filter", [case], [reference], most_refused=0) == 1
        found = jax.jit(kf.filter)(*case.args)
        assert found.means.dtype == found.next_prior.cov.dtype == np.float32
    np.testing.assert_allclose(found.means[-1], reference[1][0][-1], rtol=1e-6)


@pytest.mark.slow
def test_its_gradient_is_right_too():
    case = line(np.float32, 2000, 1 / 365)
    X = np.float64(case.fields["C"][:, 0]) - [[0, 2000]]
    squares = np.linalg.lstsq(X, np.float64(case.y))[1].item()
    with jax.enable_x64(False):
        slope = jax.grad(lambda R: kf.log_likelihood(case.model(R=R), case.y))(np.float32(1))
    assert slope == pytest.approx((squares - len(X) + 2) / 2, rel=1e-5)


@pytest.mark.slow
def test_a_line_in_unix_seconds_is_right_or_refused():
    cases = [line(np.float64, 1.7e9, 0.01, P0=size * np.eye(2)) for size in (1e4, 1e8, 1e20)]
    assert assert_accurate("filter", cases, list(map(solved, cases)), most_refused=1) >= 2


@pytest.mark.slow
def test_what_is_collinear_but_for_rounding_stays_collinear_in_float32():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    y = (X @ [1, 2, 3] + rng.normal(size=60)).astype("f4")
    C = np.c_[X, 0.3 * X[:, 0] + 0.7 * X[:, 1]].astype("f4")
    found = kf.filter(
        kf.LinearGaussian(A=np.eye(4, dtype="f4"), C=kf.PerStep(C[:, None]), Q=0, R=1), y
    )
    assert np.isinf(np.diag(found.covs[-1])).tolist() == [True, True, False, True]
    np.testing.assert_allclose(found.means[-1, 2], np.linalg.lstsq(X, y)[0][2], rtol=1e-5)

    # A third exact reading that the other two imply adds nothing.
    C = np.array([[1, 0.1, 0.3], [0.2, 1, 0.7]])
    C = np.vstack([C, [0.3, 0.7] @ C])
    three = kf.LinearGaussian(A=0.9 * np.eye(3, dtype="f4"), C=C.astype("f4"), Q=1, R=0, P0=1)
    two = kf.LinearGaussian(A=0.9 * np.eye(3), C=C[:2], Q=1, R=0, P0=1)
    y = (X @ C.T).astype("f4")
    np.testing.assert_allclose(kf.filter(three, y).means, kf.filter(two, y[:, :2]).means, atol=1e-5)
