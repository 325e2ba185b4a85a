"""Every feature with every other, against the dense joint Gaussian, and runs at the extremes."""

import itertools

import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Dense, assert_matches, batched, random_case
from tests.estimation.test_gradients import difference, direction

# Each choice here compiles anew, so the rows cover all pairs of choices, not all combinations.
CHOICES = ("form", "dtype", "diffuse", "correlated", "timed", "transform")
ROWS = [
    ("auto", np.float32, True, True, False, "jit"),
    ("auto", np.float64, False, False, True, "vmap"),
    ("auto", np.float32, False, True, True, "grad"),
    ("standard", np.float64, True, False, False, "grad"),
    ("standard", np.float32, False, True, True, "jit"),
    ("standard", np.float32, True, True, False, "vmap"),
    ("joseph", np.float64, False, False, False, "jit"),
    ("joseph", np.float32, True, True, True, "vmap"),
    ("joseph", np.float64, True, True, True, "grad"),
    ("factored", np.float32, False, False, False, "grad"),
    ("factored", np.float64, True, True, False, "vmap"),
    ("factored", np.float64, True, False, True, "jit"),
]


def test_the_rows_cover_every_pair_of_choices():
    for i, j in itertools.combinations(range(len(CHOICES)), 2):
        wanted = itertools.product({row[i] for row in ROWS}, {row[j] for row in ROWS})
        assert {(row[i], row[j]) for row in ROWS} == set(wanted), (CHOICES[i], CHOICES[j])


@pytest.mark.parametrize(CHOICES, ROWS)
@pytest.mark.slow
def test_features_combine(form, dtype, diffuse, correlated, timed, transform):
    """Within each batch, gaps and singular covariances are crossed in full."""
    options = dict(n=2, steps=5, timed=timed, full=correlated, diffuse=(diffuse, False))
    members = itertools.product([0, 0.3, 0.6], [None, 3])
    cases = [
        random_case(k, gaps=gaps, rank=rank, **options) for k, (gaps, rank) in enumerate(members)
    ]
    shape = (6,) if transform == "vmap" else (2, 3)
    model, y, u = jax.tree.map(
        lambda a: np.asarray(a, dtype).reshape(shape + a.shape[1:]), batched(cases)
    )
    tolerance = 1e-9 if dtype == np.float64 else 5e-4

    if transform == "grad":
        found = jax.grad(lambda model: kf.log_likelihood(model, y, u, form=form).sum())(model).Q
        for index, case in zip(np.ndindex(shape), cases, strict=True):
            change = direction(case, "Q")
            terms = np.asarray(getattr(found, "values", found))[index] * change
            expected = difference(Dense.log_likelihood, case, {"Q": change}, h=2e-5)
            assert abs(terms.sum() - expected) <= max(tolerance, 1e-7) * np.abs(terms).sum()
        return
    result = getattr(jax, transform)(lambda *args: kf.filter(*args, form=form))(model, y, u)
    assert result.means.dtype == dtype
    for index, case in zip(np.ndindex(shape), cases, strict=True):
        assert_matches(result, Dense(case).filtered(), tolerance, index)


def assert_covariances(covs):
    covs = np.asarray(covs, np.float64)
    np.testing.assert_array_equal(covs, covs.mT)
    deviations = np.sqrt(np.einsum("...ii->...i", covs))
    assert np.linalg.eigvalsh(covs / deviations[..., None] / deviations[..., None, :]).min() > -1e-6


@pytest.mark.slow
def test_a_million_steps_in_float32():
    model = kf.LinearGaussian(A=[[0.99, 1], [0, 0.99]], C=[[1, 0]], Q=1e-4, R=1, P0=100)
    rng = np.random.default_rng(0)
    y = np.where(rng.random(10**6) < 0.1, np.nan, rng.normal(size=10**6)).astype(np.float32)
    single, double = kf.filter(model, y), kf.filter(model, y.astype(np.float64))
    assert single.ok and single.covs.dtype == np.float32
    assert_covariances(single.covs)
    assert_matches(single, dict(means=double.means, log_likelihood=double.log_likelihood), 1e-4)
    np.testing.assert_allclose(single.covs[100:], double.covs[100:], rtol=1e-4)


@pytest.mark.slow
def test_an_unstable_system_that_is_barely_observable():
    sight = np.float32([1e-3, 1e-6, 0])
    C = np.stack([np.ones(3), sight], axis=-1, dtype=np.float32)[:, None]
    model = kf.LinearGaussian(A=np.diag(np.float32([0.9, 1.3])), C=C, Q=1, R=1, P0=1)
    y = np.random.default_rng(0).normal(size=400).astype(np.float32)
    for verb in (kf.filter, kf.smooth):
        with pytest.warns(kf.JaxkfWarning, match="1 of 3 batch members.*overflowed"):
            result = verb(model, y)
        assert result.ok.tolist() == [True, True, False]
        assert_covariances(result.covs[:2])
        variances = (
            np.einsum("btii->bti", r.covs[:2]) for r in (result, verb(model, y.astype(float)))
        )
        np.testing.assert_allclose(*(v[0] for v in variances), rtol=1e-4)
