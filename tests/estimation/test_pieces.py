"""A long log gives the same numbers in pieces as whole, and keeps only the rows that are wanted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.dense import Dense, random_case
from tests.filters.test_custom import LINEAR, NOISE, NONLINEAR, Fading, Y

KEY = jax.random.key(0)
NAMES = ("means", "covs", "predicted_means", "predicted_covs", "innovations", "innovation_covs")
TIMES = np.cumsum(np.random.default_rng(1).uniform(0.1, 0.5, 21))
FLOW = kf.ContinuousLinearGaussian(A=[[0, 1], [-1, -0.2]], C=np.eye(2), **NOISE)
DRIVEN = kf.ContinuousNonlinearGaussian(
    f=lambda x, u, t: jnp.array([x[1], jnp.sin(3 * t) - x[0]]), h=lambda x, u, t: x, **NOISE
)
WILD = Y + 40 * ((np.arange(20) >= 8) & (np.arange(20) < 12))[:, None]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def in_pieces(model, y, size, u=None, times=None, **options):
    results, prior = [], model.prior
    for start in range(0, y.shape[-2], size):
        rows = slice(start, start + size)
        own = {} if times is None else {"times": times[start : start + size + 1]}
        own |= {} if u is None else {"u": u[rows]}
        results.append(
            kf.filter(model, y[..., rows, :], prior=prior, start=start, **own, **options)
        )
        if start + size < y.shape[-2]:
            prior = results[-1].next_prior
    return results


def assert_same(results, whole, rtol=1e-9):
    axis = whole.means.ndim - 2
    for name in NAMES:
        found = np.concatenate([getattr(each, name) for each in results], axis)
        assert_allclose(found, getattr(whole, name), rtol=rtol, atol=rtol, err_msg=name)
    assert_allclose(sum(each.log_likelihood for each in results), whole.log_likelihood, rtol=rtol)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (LINEAR, {}),
        (NONLINEAR, {}),
        slow(LINEAR, dict(form="factored")),
        slow(LINEAR.replace(P0=None), dict(parallel=True)),
        slow(LINEAR.replace(S=0.1 * np.eye(2)), dict(outliers=kf.StudentT())),
        slow(NONLINEAR, dict(approximation=kf.Unscented())),
        slow(NONLINEAR, dict(approximation=Fading(1.1))),
        slow(NONLINEAR, dict(approximation=kf.Particles(KEY, 500))),
        slow(NONLINEAR, dict(approximation=kf.Ensemble(KEY, 9, inflation=1.1))),
        slow(kf.Switching([LINEAR, NONLINEAR], 0.9), {}),
        slow(FLOW, dict(times=TIMES)),
        slow(DRIVEN, dict(times=TIMES)),
        slow(DRIVEN, dict(dt=0.3)),
    ],
)
def test_pieces_are_the_whole(model, options):
    assert_same(in_pieces(model, Y, 5, **options), kf.filter(model, Y, **options))


@pytest.mark.parametrize("size", [1, slow(3)])
@pytest.mark.slow
def test_a_diffuse_start_goes_on_in_the_next_piece_with_fields_of_the_whole_log(size):
    case = random_case(3, n=3, m=1, steps=6, diffuse=(True, False, True))
    results, exact = in_pieces(case.model(), case.y, size, case.u), Dense(case)
    assert_allclose(sum(r.log_likelihood for r in results), exact.log_likelihood(), rtol=1e-9)
    assert_same(results, kf.filter(case.model(), case.y, case.u))


@pytest.mark.slow
def test_many_series_and_many_readings():
    y = np.random.default_rng(0).normal(size=(40, 10, 2))
    assert_same(in_pieces(LINEAR, y, 5), kf.filter(LINEAR, y))
    wide = LINEAR.replace(C=np.random.default_rng(0).normal(size=(80, 2)), R=np.eye(80))
    y = y.reshape(10, 80)
    assert_same(in_pieces(wide, y, 5), kf.filter(wide, y))
    assert_allclose(kf.filter(wide, y, every=3).means, kf.filter(wide, y).means[::3], rtol=1e-9)


@pytest.mark.slow
def test_a_run_of_rejections_goes_on_in_the_next_piece():
    with pytest.warns(kf.JaxkfWarning, match="lost its target"):
        results = in_pieces(LINEAR, WILD, 10, outliers=kf.Gate(patience=4))
    assert [bool(each.lost) for each in results] == [False, True]


@pytest.mark.slow
def test_float32_keeps_a_map_coordinate_from_piece_to_piece():
    model = kf.LinearGaussian(A=np.float32([[1, 0.01], [0, 1]]), C=[[1, 0]], Q=1e-6, R=4)
    y = 5.4e6 + 0.03 * np.arange(400.0)[:, None] + np.random.default_rng(0).normal(0, 2, (400, 1))
    y = np.float32(y)
    found = in_pieces(model, y, 20)[-1]
    exact = kf.filter(model, np.float64(y))
    assert found.means.dtype == np.float32
    assert abs(found.means[-1, 1] - exact.means[-1, 1]) < 0.01 * exact.covs[-1, 1, 1] ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", [LINEAR.replace(P0=None), NONLINEAR])
def test_pieces_go_through_a_scan_and_its_gradient(model):
    def by_pieces(scale):
        own = model.replace(R=scale * model.R)

        def piece(prior, now):
            found = kf.filter(own, now[1], prior=prior, start=now[0])
            return found.next_prior, found.log_likelihood

        return jax.lax.scan(piece, own.prior, (jnp.arange(20), Y[:, None]))[1].sum()

    expected = jax.value_and_grad(lambda s: kf.log_likelihood(model.replace(R=s * model.R), Y))(1.0)
    assert_allclose(jax.value_and_grad(by_pieces)(1.0), expected, rtol=1e-8)


def test_the_next_prior_is_the_forecast_and_leaves_a_jit():
    prior, ahead = jax.jit(kf.filter)(LINEAR, Y).next_prior, kf.forecast(LINEAR, Y, steps=1)
    assert isinstance(prior, kf.Gaussian)
    assert_allclose(prior.mean, ahead.means[0], rtol=1e-12)
    assert_allclose(prior.cov, ahead.covs[0], rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "every", "options"),
    [
        (LINEAR.replace(P0=None), 3, {}),
        slow(LINEAR, 100, {}),
        slow(LINEAR, 4, dict(parallel=True)),
        slow(kf.Switching([LINEAR, NONLINEAR], 0.9), 7, dict(outliers=kf.Gate())),
    ],
)
def test_every_keeps_those_rows(model, every, options):
    found, whole = kf.filter(model, Y, every=every, **options), kf.filter(model, Y, **options)
    for name in (*NAMES, "weights", "probabilities"):
        if getattr(whole, name) is not None:
            assert_allclose(getattr(found, name), getattr(whole, name)[::every], rtol=1e-11)
    assert_allclose(found.log_likelihood, whole.log_likelihood, rtol=1e-12)
    assert_allclose(found.next_prior.cov, whole.next_prior.cov, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused", "scan"])
def test_the_other_rows_are_never_stored(name):
    model = kf.LinearGaussian(A=0.9 * np.eye(6), C=np.ones((1, 6)), Q=1, R=1, P0=1)
    y = jax.ShapeDtypeStruct((200_000, 1), float)
    with kf.backend(name):
        memory = jax.jit(lambda y: kf.filter(model, y, every=1000)).lower(y).compile()
    used = memory.memory_analysis()
    assert used.temp_size_in_bytes + used.output_size_in_bytes < 3 * 8 * 200_000


def test_mistakes_are_named():
    varying = LINEAR.replace(Q=kf.PerStep(np.ones(19)))
    with pytest.raises(ValueError, match="the move out of the last step"):
        _ = kf.filter(varying, Y).next_prior
    for message, options in {
        "every must be a whole number": dict(every=0),
        "start must be a whole number": dict(start=-1),
        "prior must be a Gaussian": dict(prior=np.zeros(2)),
        "prior has 3 states": dict(prior=kf.Gaussian(np.zeros(3), 1)),
        "at least 25 to cover the log": dict(start=15),
        "another kind of filter": dict(prior=kf.Switching([LINEAR] * 2, 0.9).prior),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            kf.filter(varying, Y[:10], **options)
    with pytest.raises(ValueError, match="prior is diffuse"):
        kf.filter(NONLINEAR, Y, prior=kf.Gaussian(np.zeros(2)))
