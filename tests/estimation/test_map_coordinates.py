"""float32 at a northing of 5,400 km, where a step of 0.1 m is below the last digit of 0.5 m."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

NORTH, DT, STEPS = 5.4e6, 0.01, 1501
A, C = np.array([[1, DT], [0, 1]]), np.array([[1.0, 0]])
Q, P0 = 0.01 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]), np.diag([4.0, 1])
Y = np.float32(NORTH + 10 * DT * np.arange(STEPS) + 2 * np.random.default_rng(0).normal(size=STEPS))
Y[np.arange(STEPS) % 100 > 0] = np.nan


def single(**fields):
    fields = dict(A=A, C=C, Q=Q, R=4, m0=[NORTH, 10], P0=P0) | fields
    return kf.LinearGaussian(**{k: v if v is None else np.float32(v) for k, v in fields.items()})


def by_hand(P):
    """The filtered and the smoothed means, from a nearby origin and in float64."""
    x, rows = np.array([0.0, 10]), []
    for y in Y.astype(float) - NORTH:
        if not np.isnan(y):
            K = P[:, 0] / (P[0, 0] + 4)
            x, P = x + K * (y - x[0]), P - np.outer(K, P[0])
        rows.append((x, P))
        x, P = A @ x, A @ P @ A.T + Q
    smoothed = [rows[-1][0]]
    for x, P in rows[-2::-1]:
        smoothed.append(x + P @ A.T @ np.linalg.solve(A @ P @ A.T + Q, smoothed[-1] - A @ x))
    return np.array([x for x, _ in rows]), np.array(smoothed[::-1])


def assert_near(found, expected, velocity=2e-3):
    assert found.dtype == np.float32
    assert_allclose(np.float64(found[..., 0]) - NORTH, expected[..., 0], atol=0.8)
    assert_allclose(found[..., 1], expected[..., 1], atol=velocity)


def test_the_filter_the_smoother_and_live_steps():
    filtered, smoothed = by_hand(P0)
    assert_near(kf.filter(single(), Y).means, filtered)
    assert_near(kf.smooth(single(), Y).means, smoothed)
    live = kf.LiveFilter(single())
    for y in Y[:-1]:
        live.update(y), live.predict()
    live.update(Y[-1])
    assert_near(live.mean, filtered[-1])


@pytest.mark.slow
@pytest.mark.parametrize("m0", [[NORTH, 0], None])
def test_a_diffuse_start(m0):
    _, smoothed = by_hand(1e8 * np.eye(2))
    found = kf.smooth(single(m0=m0, P0=None), Y)
    assert_near(found.means[500:], smoothed[500:], velocity=0.05)


@pytest.mark.slow
def test_the_parallel_filter():
    assert_near(kf.filter(single(), Y, parallel=True).means, by_hand(P0)[0])


@pytest.mark.slow
def test_a_study_a_simulation_and_fixed_gains():
    key = jax.random.key(0)
    far, near = (kf.monte_carlo(key, single(m0=[m, 10]), 300, 100) for m in (NORTH, 0))
    assert_allclose(far.nees, near.nees, rtol=1e-3)
    still = single(Q=0, P0=0)
    path = np.column_stack([10 * DT * np.arange(STEPS), np.full(STEPS, 10)])
    assert_near(kf.simulate(key, still, STEPS).states, path)
    assert_near(kf.fixed_gain_filter(still, Y, filter_gain=np.zeros((2, 1), int)).means, path)


def test_a_nonlinear_model_says_that_it_cannot():
    noise = {name: getattr(single(), name) for name in ("Q", "R", "m0", "P0")}
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: np.float32(A) @ x, h=lambda x, u, t: x[0], **noise
    )
    with pytest.warns(kf.JaxkfWarning, match="State 0 starts at 5.4e.06.*nearby origin"):
        kf.filter(model, Y[:3])


def _nonlinear():
    model = single()
    noise = dict(Q=kf.Diagonal(np.diagonal(model.Q)), R=model.R, m0=model.m0, P0=model.P0)
    return kf.NonlinearGaussian(
        f=lambda x, u, t: np.float32(A) @ x, h=lambda x, u, t: x[0], **noise
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda key: kf.filter(single(), Y[:3], approximation=kf.Particles(key, 10)),
        lambda key: kf.filter(single(), Y[:3], approximation=kf.Ensemble(key, 10)),
        lambda key: kf.filter(_nonlinear(), Y[:3], approximation=kf.Ensemble(key, 10)),
        lambda key: kf.simulate(key, _nonlinear(), 3),
        lambda key: kf.monte_carlo(key, single(), 3, 10, approximation=kf.Particles(key, 10)),
    ],
)
def test_so_does_whatever_draws_whole_states(call):
    with pytest.raises(kf.JaxkfWarning, match=r"State 0 starts at 5.4e.06.*nearby origin"):
        call(jax.random.key(0))
