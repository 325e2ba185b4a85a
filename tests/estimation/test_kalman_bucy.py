import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxkf as kf
from tests.control.problems import random_fields

TIMES = np.array([0, 0.1, 0.7, 0.8, 3.0])


def reference(f, y, u):
    def motion(t, belief, k, seen):
        P, m = belief[:9].reshape(3, 3), belief[9:]
        signal = y[k] + (t - TIMES[k]) / (TIMES[k + 1] - TIMES[k]) * (y[k + 1] - y[k])
        R = f["R"][np.ix_(seen, seen)]
        L = (P @ f["C"].T + f["S"])[:, seen] @ np.linalg.inv(R)
        e = (signal - f["C"] @ m - f["D"] @ u[k] - f["obs_offset"])[seen]
        dP = f["A"] @ P + P @ f["A"].T + f["Q"] - L @ R @ L.T
        return np.r_[dP.ravel(), f["A"] @ m + f["B"] @ u[k] + f["state_offset"] + L @ e]

    beliefs = [np.r_[f["P0"].ravel(), f["m0"]]]
    for k in range(len(TIMES) - 1):
        options = dict(args=(k, ~np.isnan(y[k] + y[k + 1])), rtol=1e-12, atol=1e-14)
        beliefs.append(solve_ivp(motion, TIMES[k : k + 2], beliefs[-1], **options).y[:, -1])
    return np.array(beliefs)


@pytest.mark.slow
def test_it_matches_an_ode_solver_in_any_units():
    fields, (y, u) = random_fields(), np.random.default_rng(3).normal(size=(2, 5, 2))
    y[2, 0] = np.nan
    expected = reference(fields, y, u)
    units = np.array([[1, 1, 1], [1e-9, 1e-6, 1e-12]])
    rows, columns = units[:, :, None], units[:, None]
    scales = dict(A=rows / columns, C=1 / columns, B=rows, S=rows, m0=units, state_offset=units)
    scales |= dict(Q=rows * columns, P0=rows * columns)
    model = kf.ContinuousLinearGaussian(**{k: a * scales.get(k, 1) for k, a in fields.items()})
    found = kf.kalman_bucy(model, y, u, times=TIMES, interpolation="linear")
    for means, covs, unit in zip(
        np.asarray(found.means), np.asarray(found.covs), units, strict=True
    ):
        assert_allclose(means / unit, expected[:, 9:], atol=1e-7)
        assert_allclose((covs / np.outer(unit, unit)).reshape(5, 9), expected[:, :9], atol=1e-7)


@pytest.mark.slow
def test_a_constant_from_a_vague_prior_and_its_derivative():
    def last(R):
        model = kf.ContinuousLinearGaussian(A=0, C=1, Q=0, R=R, P0=1e8)
        result = kf.kalman_bucy(model, np.arange(5.0), times=TIMES, max_steps=1024)
        return result.covs[-1, 0, 0], result.means[-1, 0]

    (variance, mean), slope = jax.value_and_grad(last, has_aux=True)(2.0)
    assert_allclose(
        [variance, slope, mean], [2 / 3, 1 / 3, np.arange(4) @ np.diff(TIMES) / 3], 1e-7
    )


@pytest.mark.slow
def test_integrators_from_a_known_state_and_a_stiff_member():
    A = np.array([np.eye(4, k=1), -1e9 * np.eye(4)])
    model = kf.ContinuousLinearGaussian(A=A, C=np.eye(1, 4), Q=np.diag([0, 0, 0, 1]), R=1, P0=0)
    with pytest.warns(kf.JaxkfWarning, match="1 of 2 .*max_steps"):
        found = kf.kalman_bucy(model, [np.nan, np.nan], times=[0, 1])
    assert_allclose(np.diag(found.covs[0, 1]), [1 / 252, 1 / 20, 1 / 3, 1], rtol=1e-8)


@pytest.mark.parametrize(
    ("fields", "times", "message"),
    [
        ({}, [0, 1], "diffuse"),
        ({"P0": 1}, [0, 1, 2], "3 stamps"),
        ({"obs_noise": "variance"}, [0, 1], "intensity"),
    ],
)
def test_bad_input_is_named(fields, times, message):
    with pytest.raises(ValueError, match=message):
        kf.kalman_bucy(
            kf.ContinuousLinearGaussian(A=0, C=1, Q=1, R=1, **fields), [1, 2], times=times
        )
