import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxkf as kf
from tests.equations.problems import by_scipy, errors, quietly, random_problems

STEPS = 5
TIMES = np.array([0, 0.01, 0.5, 0.5, 2, 3.0])


def varying(seed):
    """Two problems whose matrices all change at every step, and their terminal value."""
    matrices = (m.reshape(2, STEPS, *m.shape[1:]) for m in random_problems(seed, 2 * STEPS, 3, 2))
    return list(matrices), np.diag([1.0, 2.0, 0.0])


def test_recursion_matches_the_textbook_loop():
    matrices, terminal = varying(0)
    history, X = kf.riccati_recursion(*matrices, terminal=terminal, per_step="ABQRS"), terminal
    np.testing.assert_array_equal(history.X[1, -1], terminal)
    for t in reversed(range(STEPS)):
        A, B, Q, R, S = (matrix[:, t] for matrix in matrices)
        gain = np.linalg.solve(R + B.mT @ X @ B, B.mT @ X @ A + S.mT)
        X = Q + A.mT @ X @ A - (A.mT @ X @ B + S) @ gain
        assert errors(history.X[:, t], X).max() < 1e-13
        assert errors(history.gain[:, t], gain).max() < 1e-13


def test_free_input_is_left_at_zero_where_it_has_no_effect():
    history = kf.riccati_recursion(2, 1, 1, 0, steps=3)
    np.testing.assert_allclose(history.X[:, 0, 0], [1, 1, 1, 0])
    np.testing.assert_allclose(history.gain[:, 0, 0], [2, 2, 0])


def test_recursion_gradient_tends_to_that_of_the_root(awkward):
    gradient = jax.grad(lambda p: kf.riccati_recursion(*p, steps=40).X[0, 0, 0])((1.0,) * 4)
    np.testing.assert_allclose(gradient, awkward["riccati/gradient"]["expected"]["dX_dA_dB_dQ_dR"])


def test_recursion_reports_a_singular_step():
    with pytest.warns(kf.JaxkfWarning, match="singular"):
        history = kf.riccati_recursion(1, 1, -1, 1, steps=3)
    assert not history.ok and np.isnan(history.X).all()


@pytest.mark.slow
def test_ode_matches_an_integrator():
    matrices, terminal = varying(1)
    history = kf.riccati_ode(*matrices, times=TIMES, terminal=terminal, per_step="ABQRS")

    def slope(_, flat, A, B, Q, R, S):
        X = flat.reshape(3, 3)
        return (A.T @ X + X @ A - (X @ B + S) @ np.linalg.solve(R, B.T @ X + S.T) + Q).ravel()

    X = terminal
    for t in reversed(range(STEPS)):
        _, B, _, R, S = now = [matrix[1, t] for matrix in matrices]
        span = (TIMES[t], TIMES[t + 1])
        X = solve_ivp(slope, span, X.ravel(), "DOP853", args=now, rtol=1e-12, atol=1e-13).y[:, -1]
        X = X.reshape(3, 3)
        assert errors(history.X[1, t], X) < 1e-10
        assert errors(history.gain[1, t], np.linalg.solve(R, B.T @ X + S.T)) < 1e-10


@pytest.mark.parametrize("weight", [0, 1])
def test_ode_reaches_the_root_over_long_gaps_in_any_units(weight):
    A, B, Q, R, S = (np.repeat(m[:, None], STEPS, 1) for m in random_problems(2, 2, 3, 2))
    Q, S, x = weight * Q, weight * S, np.array([[[[1e-6], [1], [1e9]]]])
    scaled = (A * x.mT / x, B / x, Q * x * x.mT, R, S * x)
    terminal = np.diag(x.ravel() ** 2)
    history = kf.riccati_ode(*scaled, times=1e4 * TIMES, terminal=terminal, per_step="ABQRS")
    expected = by_scipy(kf.care, *(matrix[:, 0] for matrix in (A, B, Q, R, S)))
    assert errors((history.X / (x * x.mT))[:, 0], expected).max() < 1e-11


def test_ode_closed_forms_and_escapes():
    """Two equal, separate states, so that no determinant changes sign at an escape."""
    cases = [  # a, q, r, terminal, horizon, X(0)
        (0, 1, 1, 0, 1, np.tanh(1)),
        (0, 1, 1, 1e14, 1, 1 / np.tanh(1)),
        (0, 0, 1, 1e14, 2, 0.5),
        (1, 0, 1, 1, 1e4, 2),
        (-1e9, 1, 1, 1, 1, 5e-10),
        (1, -0.75, 1, 1, 100, 1.5),
        (0, -1, 1, 0, 1.5, -np.tan(1.5)),
        (0, -1, 1, 0, 1.6, np.nan),
        (0, -1, 1, 0, 3.5, np.nan),
        (0, 0, 1, -1, 0.9, -10),
        (0, 0, 1, -1, 1.1, np.nan),
        (0, 1, 0, 0, 1, np.nan),
    ]
    a, q, r, end, horizon, expected = np.array(cases).T
    A, Q, R, terminal = (value[:, None, None] * np.eye(2) for value in (a, q, r, end))
    times = horizon[:, None] * [0, 1]
    history = quietly(kf.riccati_ode, A, np.eye(2), Q, R, times=times, terminal=terminal)
    np.testing.assert_allclose(history.X[:, 0, 0, 0], expected, rtol=1e-12)
    np.testing.assert_array_equal(history.ok, np.isfinite(expected))


@pytest.mark.slow
def test_ode_in_float32_fails_rather_than_lose_its_digits():
    """One input, six states and a heavy terminal weight make X very ill-conditioned."""
    problems = [matrix.astype(np.float32) for matrix in random_problems(3, 64, 6, 1)]
    terminal = np.float32([1, 1e6])[:, None, None, None] * np.eye(6, dtype=np.float32)[None, None]
    history = quietly(kf.riccati_ode, *problems, times=[0, 1], terminal=terminal)
    A, B, Q, R, S = (matrix.astype(float) for matrix in problems)
    F = A - B @ S.mT / R
    flow = expm(np.block([[-F, B @ B.mT / R], [Q - S @ S.mT / R, F.mT]]))[None]
    both = flow[..., :6] + flow[..., 6:] @ terminal
    expected = both[..., 6:, :] @ np.linalg.inv(both[..., :6, :])
    wrong = errors(history.X[..., 0, :, :], expected)
    assert history.X.dtype == np.float32
    assert (wrong[0] < np.finfo(np.float32).eps * 10 * np.linalg.cond(expected[0])).all()
    assert (wrong[np.asarray(history.ok)] < 0.05).all()


@pytest.mark.slow
def test_ode_counts_the_round_off_of_many_short_intervals():
    rng, eye = np.random.default_rng(0), np.eye(4)
    A, B = (rng.normal(size=(20, 4, k)).astype(np.float32) for k in (4, 1))
    terminal = np.float32([1e2, 1e5, 1e6])[:, None, None, None] * np.float32(eye)[None, None]
    times = np.linspace(0, 1, 1001, dtype=np.float32)
    history = quietly(kf.riccati_ode, A, B, 1, 1, times=times, terminal=terminal)
    A, B, X = A.astype(float), B.astype(float), terminal.astype(float)
    flow, wrong = expm(1e-3 * np.block([[-A, B @ B.mT], [0 * A + eye, A.mT]])), 0
    for found in np.moveaxis(np.asarray(history.X), 2, 0)[-2::-1]:
        both = flow[..., :4] + flow[..., 4:] @ X
        X = both[..., 4:, :] @ np.linalg.inv(both[..., :4, :])
        wrong = np.maximum(wrong, errors(found, X))
    assert history.ok[0].all()
    assert (wrong[np.asarray(history.ok)] < 0.01).all()


@pytest.mark.slow
def test_ode_gradient():
    """X(0) = sqrt(q) tanh(sqrt(q) T)."""

    def start(q, horizon):
        return kf.riccati_ode(0, 1, q, 1, times=[0, horizon / 2, horizon]).X[0, 0, 0]

    gradient, slope = jax.grad(start, (0, 1))(1.0, 2.0), np.cosh(2) ** -2
    np.testing.assert_allclose(gradient, [np.tanh(2) / 2 + slope, slope], rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (kf.riccati_recursion, {}, "horizon is not given"),
        (kf.riccati_recursion, {"steps": 2.5}, "whole number"),
        (kf.riccati_recursion, {"steps": 2, "per_step": ["C"]}, "per_step must name"),
        (kf.riccati_recursion, {"steps": 2, "per_step": ["Q"]}, "3 from Q, 2 from steps"),
        (kf.riccati_ode, {"times": [0, 1], "per_step": ["Q"]}, "3 from Q, 1 from times"),
        (kf.riccati_ode, {"times": 1.0}, "a start and an end"),
        (kf.riccati_ode, {"times": [1, 0]}, "must not decrease"),
        (kf.riccati_ode, {"times": [[0, 1], [0, 2]]}, "batch axes must broadcast"),
    ],
)
def test_bad_horizons(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(1, 1, np.ones((3, 1, 1)), 1, **options)
