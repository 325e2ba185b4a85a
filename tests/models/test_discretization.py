import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxkf as kf


def velocity_model(**fields):
    given = dict(A=[[0, 1], [0, 0]], C=[[1, 0]], Q=[[0, 0], [0, 1]], R=0.5, obs_noise="variance")
    return kf.ContinuousLinearGaussian(**(given | fields))


def test_dense_model_matches_block_exponentials():
    rng = np.random.default_rng(0)
    A, B, offset, root = (rng.normal(size=s) for s in [(3, 3), (3, 2), 3, (4, 4)])
    noise = root @ root.T
    Q, S, R = noise[:3, :3], noise[:3, 3:], noise[3:, 3:]
    model = kf.ContinuousLinearGaussian(A=A, B=B, C=[[1, 0, 0]], Q=Q, R=R, S=S, state_offset=offset)
    steps = np.array([1e-3, 0.3, 2.0])
    found = kf.discretize(model, dt=steps)
    for k, dt in enumerate(steps):
        with mpmath.workdps(30):  # one entry of B cancels five digits, which SciPy cannot spare
            loaded = np.block([[A, B, offset[:, None], S], [np.zeros((4, 7))]])
            integrals = np.array(mpmath.expm(mpmath.matrix(loaded) * dt)[:3, 3:].tolist(), float)
        blocks = expm(np.block([[-A, Q], [0 * A, A.T]]) * dt)
        assert_allclose(found.A[k], expm(A * dt), rtol=1e-12)
        assert_allclose(found.Q[k], blocks[3:, 3:].T @ blocks[:3, 3:], rtol=1e-11)
        assert_allclose(found.B[k], integrals[:, :2], rtol=1e-12)
        assert_allclose(found.state_offset[k], integrals[:, 2], rtol=1e-12)
        assert_allclose(found.S[k], integrals[:, 3:] / dt, rtol=1e-12)
        assert_allclose(found.R[k], R / dt, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 3e-5)])
def test_stiff_model_keeps_its_slow_mode_and_long_gaps_end_stationary(dtype, rtol):
    fast, slow = 1e9, 1e-3
    A = np.array([[-fast, 1], [0, -slow]])
    model = kf.ContinuousLinearGaussian(A=A.astype(dtype), C=[[1, 0]], Q=1, R=1)
    steps = np.array([1e-9, 1.0, 3e4, 1e7])
    found = kf.discretize(model, dt=steps)
    assert found.A.dtype == found.Q.dtype == found.R.dtype == dtype
    assert_allclose(found.A[:, 1, 1], np.exp(-slow * steps), rtol=rtol)
    assert_allclose(found.Q[:, 1, 1], -np.expm1(-2 * slow * steps) / (2 * slow), rtol=rtol)
    assert_allclose(found.Q[-1], solve_continuous_lyapunov(A, -np.eye(2)), rtol=rtol)


def test_irregular_time_stamps(awkward):
    case = awkward["time_varying_and_inputs/irregular_dt"]["input"]
    found = kf.discretize(velocity_model(), times=1.7e9 + np.array([0, 0.5, 2.5, 3.5]))
    assert_allclose(found.A.values, case["A"], rtol=1e-15)
    assert_allclose(found.Q.values, case["Q"], rtol=1e-14)
    assert_allclose(found.R, case["R"])


def test_intensity_is_divided_by_the_next_interval_and_padding_is_ignored():
    times = [[0, 0.5, 2.5, 3.5], [0, 1, 5, np.nan]]
    found = kf.discretize(velocity_model(obs_noise="intensity", R=1), times=times)
    assert_allclose(1 / found.R.values[..., 0, 0], [[0.5, 2, 1, 1], [1, 4, 4, 4]])
    assert_allclose(found.A.values[1, :, 0, 1], [1, 4, 0])


@pytest.mark.slow
def test_derivatives_match_the_closed_form():
    def variance(p):
        model = kf.ContinuousLinearGaussian(A=-p[0], C=1, Q=p[1], R=1)
        return kf.discretize(model, dt=p[2]).Q[0, 0]

    def known(p):
        return -p[1] * jnp.expm1(-2 * p[0] * p[2]) / (2 * p[0])

    points = jnp.array([[0.7, 2.0, 3.0], [0.1, 1.0, 0.2]])
    found, expected = (jax.jit(jax.vmap(jax.hessian(f)))(points) for f in (variance, known))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_overflow_is_reported():
    model = kf.ContinuousLinearGaussian(A=np.eye(2), C=[[1, 0]], Q=1, R=1)
    with pytest.warns(kf.JaxkfWarning, match="1 of 4 .* overflows"):
        kf.discretize(model, dt=np.array([1, 2, 3, 1e4]))


def test_the_meaning_of_r_survives_replace():
    assert velocity_model().replace(R=2).obs_noise == "variance"


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({}, {}, "either dt"),
        ({}, {"dt": -1}, "dt must be positive"),
        ({}, {"times": [0, 2, 1]}, "Sort"),
        ({}, {"times": [0, np.nan, 1]}, "finite"),
        ({}, {"times": np.array(["2020", "2021"], "datetime64")}, "not dates"),
        ({"obs_noise": "intensity"}, {"times": [0, 1, 1]}, "obs_noise='variance'"),
        ({"R": kf.PerStep([1, 2])}, {"times": [0, 1, 2]}, "R has 2 steps"),
        ({"obs_noise": "power"}, {"dt": 1}, "obs_noise must be"),
        ({"S": [[0], [0.1]]}, {"dt": 1}, "S needs"),
    ],
)
def test_bad_input_is_named(fields, options, message):
    with pytest.raises(ValueError, match=message):
        kf.discretize(velocity_model(**fields), **options)


@pytest.mark.parametrize(
    ("dtype", "order", "tolerance"), [(np.float64, 8, 1e-11), (np.float32, 4, 1e-4)]
)
def test_a_companion_form_is_balanced(dtype, order, tolerance):
    from scipy import signal

    A, B, C, _ = (a.astype(dtype) for a in signal.tf2ss(*signal.butter(order, 628, analog=True)))
    found = kf.discretize(kf.ContinuousLinearGaussian(A=A, B=B, C=C, Q=B @ B.T, R=1, P0=1), dt=1e-3)
    # Van Loan's exponential, in 100 digits.
    with mpmath.workdps(100):
        blocks = np.block([[-A, B @ B.T], [0 * A, A.T]]).astype(float)
        whole = np.array(mpmath.expm(mpmath.matrix(blocks.tolist()) * 1e-3).tolist())
        F = whole[order:, order:].T
        Q = (F @ whole[:order, order:]).astype(float)
    np.testing.assert_allclose(found.A, F.astype(float), rtol=tolerance)
    np.testing.assert_allclose(found.Q, Q, rtol=tolerance)
