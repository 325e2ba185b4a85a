"""Many tracks in one `LiveFilter`, and filters that carry more than a Gaussian in single steps."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from tests.estimation.test_pieces import DRIVEN, FLOW, KEY, slow
from tests.filters.test_custom import LINEAR, NONLINEAR, Fading

TRACKS = 11
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(TRACKS, 12, 2)).cumsum(1)
Y[RNG.random((TRACKS, 12)) < 0.2], Y[2, 4, 0] = np.nan, np.nan
SWITCHING = kf.Switching([LINEAR, NONLINEAR], 0.9)


def follow(bank, y, **step):
    rows = []
    for now in np.swapaxes(y, 0, 1):
        bank.update(now, **step)
        rows.append((bank.mean, bank.cov, bank.innovation))
        bank.predict(**step)
    return [np.stack(each, 1) for each in zip(*rows, strict=True)]


def assert_follows(found, expected, rows=...):
    for a, b in zip(found, (expected.means, expected.covs, expected.innovations), strict=True):
        assert_allclose(a[rows], b, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (LINEAR, {}),
        slow(LINEAR.replace(P0=None, S=0.1 * np.eye(2)), dict(outliers=kf.StudentT())),
        slow(NONLINEAR, dict(approximation=kf.Unscented(), outliers=kf.Gate())),
        slow(NONLINEAR, dict(approximation=Fading(1.1))),
        slow(NONLINEAR, dict(approximation=kf.Ensemble(KEY, 9))),
        slow(SWITCHING, {}),
        slow(FLOW, dict(dt=0.3)),
    ],
)
def test_each_track_is_its_own_filter(model, options):
    bank, expected = kf.LiveFilter(model, tracks=TRACKS, **options), kf.filter(model, Y, **options)
    assert_follows(follow(bank, Y), expected)
    assert_allclose(bank.log_likelihood, expected.log_likelihood, rtol=1e-9)
    assert bank.nis.shape == bank.weight.shape == bank.lost.shape == bank.ok.shape == (TRACKS,)


@pytest.mark.slow
@pytest.mark.parametrize("model", [FLOW, DRIVEN])
def test_each_track_may_have_its_own_step(model):
    dt = np.linspace(0.1, 0.4, TRACKS)
    assert_follows(
        follow(kf.LiveFilter(model, tracks=TRACKS), Y, dt=dt), kf.filter(model, Y, dt=dt)
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_vague_prior_and_a_precise_sensor_lose_no_digits_beside_easy_tracks(dtype):
    """Without noise in the motion the filter is least squares on a line."""
    vague = 1e14 if dtype == np.float64 else 1e7
    model = kf.LinearGaussian(A=np.array([[1, 1], [0, 1]], dtype), C=[[1, 0]], Q=0, R=1e-4, P0=1)
    priors = np.array([1e-4, vague, 1, vague, 1e3], dtype)
    bank = kf.LiveFilter(
        model, kf.Gaussian([0, 0], priors[:, None, None] * np.eye(2, dtype=dtype)), tracks=5
    )
    covs = follow(bank, np.zeros((5, 12, 1), dtype))[1][:, -1]
    X, A = np.column_stack([np.ones(12), np.arange(12)]), np.array([[1, 11], [0, 1]])
    exact = [A @ np.linalg.inv(X.T @ X / 1e-4 + np.eye(2) / each) @ A.T for each in priors]
    assert covs.dtype == dtype
    assert_allclose(covs, exact, rtol=1e-11 if dtype == np.float64 else 2e-5)


def test_tracks_start_anew_while_the_others_go_on():
    bank, means = kf.LiveFilter(LINEAR, tracks=TRACKS), RNG.normal(size=(2, 2))
    follow(bank, Y[:, :5])
    bank.reset(np.arange(TRACKS) == 1)
    bank.reset([7, 3], kf.Gaussian(means, 3))
    assert np.isnan(bank.innovation[[1, 3, 7]]).all() and not bank.log_likelihood[[1, 3, 7]].any()
    found = follow(bank, Y[:, 5:])
    assert_follows(found, kf.filter(LINEAR, Y[1, 5:]), 1)
    assert_follows(found, kf.filter(LINEAR.replace(m0=means, P0=3), Y[[7, 3], 5:]), [7, 3])
    assert_allclose(found[0][0], kf.filter(LINEAR, Y).means[0, 5:], rtol=1e-9)


def test_a_bad_reading_changes_no_track():
    bank = kf.LiveFilter(LINEAR, tracks=TRACKS)
    follow(bank, Y[:, :3])
    before, infinite = copy.copy(bank), np.where(np.arange(TRACKS)[:, None] == 4, np.inf, Y[:, 3])
    for y, options, message in [
        (infinite, {}, r"infinite at index \[4, 0\]"),
        (Y[:5, 3], {}, "a row for each track"),
        (Y[:, 3, :1], {}, r"\(\.\.\., 2\)"),
        (np.ones((TRACKS, 2)), dict(R=-np.eye(2)), "not taken in for 11 of 11"),
    ]:
        with pytest.raises(ValueError, match=message):
            bank.update(y, **options)
    for name in ("mean", "cov", "innovation", "log_likelihood"):
        assert_array_equal(getattr(bank, name), getattr(before, name))


def test_a_track_that_fails_fails_alone_until_it_is_reset():
    model = kf.NonlinearGaussian(f=lambda x, u, t: jnp.sqrt(x), h=lambda x, u, t: x, Q=1, R=1, P0=1)
    bank = kf.LiveFilter(model, kf.Gaussian([[4.0], [-1], [9]], 1), tracks=3)
    with pytest.warns(kf.JaxkfWarning, match=r"predict failed for 1 of 3"):
        bank.predict()
    bank.update([2, 1, 3])
    assert_allclose(bank.mean[:, 0], [2, np.nan, 3])
    assert bank.ok.tolist() == [True, False, True]
    bank.reset(~bank.ok, kf.Gaussian(5.0, 1))
    assert bank.ok.all() and bank.mean[1] == 5


def test_mistakes_are_named():
    bank = kf.LiveFilter(LINEAR, tracks=TRACKS)
    for message, call in {
        "track numbers below 11": lambda: bank.reset([11]),
        "below 11 or 11 booleans": lambda: bank.reset([True, False]),
        "one for each track": lambda: bank.reset([1, 2], kf.Gaussian(np.zeros((3, 2)), 1)),
        "prior is diffuse": lambda: bank.reset(1, kf.Gaussian(np.zeros(2))),
        "window= needs a single track": lambda: kf.LiveFilter(LINEAR, tracks=2, window=3),
        "tracks must be a whole number": lambda: kf.LiveFilter(LINEAR, tracks=0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


COUNTS = kf.NonGaussian(
    initial=lambda key: jax.random.normal(key, (1,)),
    transition=lambda key, x, u, t: 0.9 * x + jax.random.normal(key, (1,)),
    log_density=lambda y, x, u, t: -0.1 * (y - x[0]) ** 2,
    obs_size=2,
)


@pytest.mark.parametrize(
    ("model", "rule"),
    [
        (SWITCHING, None),
        slow(LINEAR, kf.Ensemble(KEY, 9)),
        slow(NONLINEAR, kf.Particles(KEY, 2000)),
        slow(COUNTS, kf.Particles(KEY, 200)),
    ],
)
def test_update_and_predict_take_any_filter(model, rule):
    y = Y[:2, :6]
    belief, expected, total = model.prior, kf.filter(model, y, approximation=rule), 0
    for t in range(6):
        belief = kf.update(model, belief, y[:, t], t=t, approximation=rule)
        assert isinstance(belief, kf.Belief)
        assert_allclose(belief.mean, expected.means[:, t], rtol=1e-9)
        assert_allclose(belief.cov, expected.covs[:, t], rtol=1e-9)
        assert_allclose(belief.innovation, expected.innovations[:, t], rtol=1e-9)
        total, updated = total + belief.log_likelihood, belief
        belief = kf.predict(model, belief, t=t, approximation=rule)
    assert_allclose(total, expected.log_likelihood, rtol=1e-9)
    if rule is None:
        assert_allclose(updated.probabilities, expected.probabilities[:, -1], rtol=1e-9)


@pytest.mark.slow
def test_the_modes_go_through_a_scan_from_the_models_prior():
    def step(belief, now):
        belief = kf.update(SWITCHING, belief, now[1], t=now[0])
        return kf.predict(SWITCHING, belief, t=now[0]), belief.mean

    means = jax.lax.scan(step, SWITCHING.prior, (jnp.arange(12), Y[0]))[1]
    assert_allclose(means, kf.filter(SWITCHING, Y[0]).means, rtol=1e-9)
