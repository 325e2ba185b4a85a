import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from tests.dense import Dense, random_case

WALK = kf.LinearGaussian(A=1, C=1, Q=1, R=2, m0=0, P0=3)


def follow(live, y, u=None, gaps=None):
    """What `filter` would return, from single steps."""
    rows = []
    for t, reading in enumerate(y):
        given = None if u is None else u[t]
        live.update(reading, given)
        rows.append((live.mean, live.cov, live.innovation, live.nis))
        if t + 1 < len(y):
            live.predict(given, None if gaps is None else gaps[t])
    return dict(
        zip(
            ("means", "covs", "innovations", "nis"),
            map(np.array, zip(*rows, strict=True)),
            strict=True,
        )
    )


def assert_follows(live, found, expected):
    for name in ("means", "covs", "innovations"):
        assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-10, err_msg=name)
    assert_allclose(live.log_likelihood, expected["log_likelihood"], rtol=1e-10)
    assert live.ok and type(live.mean) is np.ndarray


@pytest.mark.parametrize("diffuse", [None, (True, False)])
@pytest.mark.slow
def test_every_field_varying_gives_the_dense_gaussian(diffuse):
    case = random_case(1, n=2, diffuse=diffuse)
    live, dense = kf.LiveFilter(case.model()), Dense(case)
    found, expected = follow(live, case.y, case.u), dense.filtered()
    assert_follows(live, found, expected | {"log_likelihood": dense.log_likelihood()})
    for v, F, nis in zip(
        expected["innovations"], expected["innovation_covs"], found["nis"], strict=True
    ):
        if np.isfinite(F).all():
            seen = ~np.isnan(v)
            assert_allclose(nis, v[seen] @ np.linalg.solve(F[seen][:, seen], v[seen]), rtol=1e-8)


def swing(x, u, t):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0]) + 0.01 * t])


@pytest.mark.parametrize("kind", [pytest.param("continuous", marks=pytest.mark.slow), "unscented"])
def test_other_kinds_of_model_give_the_numbers_of_filter(kind):
    y, times, options = [0.3, np.nan, 0.8, 0.5, -0.1], np.array([0, 0.5, 0.5, 2, 2.25]), {}
    noise = dict(Q=0.1, R=0.2, m0=[1, 0], P0=1)
    if kind == "continuous":
        model = kf.ContinuousLinearGaussian(
            A=[[0, 1], [-2, -0.1]], C=[[1, 0]], obs_noise="variance", **noise
        )
    else:
        model = kf.NonlinearGaussian(f=swing, h=lambda x, u, t: jnp.sin(x[0]), **noise)
        times, options = None, {"approximation": kf.Unscented()}
    live = kf.LiveFilter(model, **options)
    found = follow(live, y, gaps=None if times is None else np.diff(times))
    assert_follows(live, found, vars(kf.filter(model, y, times=times, **options)))


@pytest.mark.slow
def test_a_continuous_nonlinear_model_with_an_intensity():
    model = kf.ContinuousNonlinearGaussian(
        f=swing, h=lambda x, u, t: x[0], Q=0.1, R=0.2, m0=[1, 0], P0=1
    )
    live, y = kf.LiveFilter(model, dt=0.5), [0.3, 0.8, 0.5]
    assert_follows(live, follow(live, y), vars(kf.filter(model, y, dt=0.5)))
    with pytest.raises(ValueError, match="update needs dt="):
        kf.LiveFilter(model).update(0.3)


@pytest.mark.parametrize("backend", ["fused", pytest.param("scan", marks=pytest.mark.slow)])
def test_a_second_sensor(backend):
    with kf.backend(backend):
        live = kf.LiveFilter(WALK)
        live.update(1.0)
        live.update([4.0, np.nan], C=[[2], [1]], R=0.5)
        live.update(3, R=6)
    precision = 1 / 3 + 1 / 2 + 4 / 0.5 + 1 / 6
    assert_allclose(live.cov, [[1 / precision]])
    assert_allclose(live.mean, (1 / 2 + 2 * 4 / 0.5 + 3 / 6) / precision)


def test_a_bad_reading_raises_and_changes_nothing():
    live = kf.LiveFilter(WALK)
    live.update(1.0, R=0)
    before = live.mean, live.cov, live.innovation.copy(), live.nis, live.log_likelihood
    mistakes = {
        "y is infinite": dict(y=np.inf),
        r"y must have shape \(..., 1\)": dict(y=[1.0, 2]),
        "y must be one vector": dict(y=np.ones((2, 1))),
        "contradicts": dict(y=2.0, R=0),
        "semidefinite": dict(y=2.0, R=-1),
        "R is needed": dict(y=2.0, C=1),
        r"C must have shape \(1, 1\)": dict(y=2.0, C=[1, 1], R=1),
        "R must be finite": dict(y=2.0, R=np.nan),
        "u was given": dict(y=2.0, u=1),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(ValueError, match=message):
            live.update(**arguments)
    with pytest.raises(ValueError, match="need a ContinuousLinearGaussian"):
        live.predict(dt=0.1)
    after = live.mean, live.cov, live.innovation, live.nis, live.log_likelihood
    assert live.ok and all(map(np.array_equal, before, after))
    with pytest.raises(ValueError, match="follows one system"):
        kf.LiveFilter(WALK.replace(Q=np.ones((3, 1, 1))))


def test_an_overflow_is_reported_once():
    live = kf.LiveFilter(WALK.replace(A=1e200))
    with pytest.warns(kf.JaxkfWarning, match="predict failed") as caught:
        live.predict(), live.update(1.0), live.predict()
    assert not live.ok and np.isnan(live.mean).all() and len(caught) == 1


def test_a_copy_and_a_returned_mean_go_their_own_way():
    live = kf.LiveFilter(WALK)
    live.update(1.0)
    other, mean = copy.copy(live), live.mean
    live.update(5.0), live.update(5.0), other.predict()
    assert_allclose([mean, other.mean, other.cov[0]], [[0.6], [0.6], [2.2]])


@pytest.mark.slow
def test_the_pure_update_tells_of_its_reading_and_keeps_its_shape_for_a_scan():
    after = kf.update(WALK, WALK.prior, 2.0)
    expected = [2.0], 0.8, -(np.log(2 * np.pi * 5) + 0.8) / 2
    for belief in (after, jax.jit(lambda belief: belief)(after)):
        for found, value in zip(
            (belief.innovation, belief.nis, belief.log_likelihood), expected, strict=True
        ):
            assert_allclose(found, value)
    assert_array_equal(WALK.prior.innovation, np.zeros(0))

    case = random_case(3, n=2, timed=False, full=False, diffuse=(True, True))

    def total(R):
        def step(belief, y):
            belief = kf.update(case.model(R=R), belief, y)
            return kf.predict(case.model(R=R), belief), belief.log_likelihood

        return jax.lax.scan(step, kf.Gaussian(case.fields["m0"]), case.y)[1].sum()

    R = case.fields["R"]
    ends = [Dense(case.replace(R=s * R)).log_likelihood() for s in (1, 1 - 1e-4, 1 + 1e-4)]
    value, slope = jax.jvp(total, (R,), (R,))
    assert_allclose([value, slope], [ends[0], (ends[2] - ends[1]) / 2e-4], rtol=1e-6)
