import jax
import numpy as np
import pytest
import scipy.linalg

import jaxkf as kf
from tests.equations.problems import BATCH, by_scipy, errors, quietly, random_problems, rotations

both = pytest.mark.parametrize("solver", [kf.dare, kf.care])


def margins(solver, A, B, gain):
    poles = np.linalg.eigvals(A - B @ np.asarray(gain))
    return 1 - np.abs(poles).max(-1) if solver is kf.dare else -poles.real.max(-1)


@both
def test_agrees_with_scipy(solver):
    A, B, _, R, S = problems = random_problems(0)
    result, X = solver(*problems), by_scipy(solver, *problems)
    sides = (R + B.mT @ X @ B, B.mT @ X @ A + S.mT) if solver is kf.dare else (R, B.mT @ X + S.mT)
    assert errors(result.X, X).max() < 1e-11
    assert errors(result.gain, np.linalg.solve(*sides)).max() < 1e-11
    assert np.max(result.residual) < 1e-13
    np.testing.assert_array_equal(result.X, result.X.mT)


@both
@pytest.mark.parametrize("decades", [3, 12])
def test_units_only_rescale_the_answer(solver, decades):
    A, B, Q, R, S = random_problems(1)
    # Half of the problems weigh one state only, so that Q says nothing of the others' units.
    Q[::2], S[::2] = np.diag([1.0, 0, 0, 0]), 0
    rng = np.random.default_rng(2)
    x, u, cost, time = (10 ** rng.uniform(-decades, decades, (BATCH, k, 1)) for k in (4, 2, 1, 1))
    time = time if solver is kf.care else 1
    scaled = (
        A * x.mT / x,
        B * u.mT / x,
        cost * Q * x * x.mT,
        cost * R * u * u.mT,
        cost * S * x * u.mT,
    )
    result, expected = solver(*(time * matrix for matrix in scaled)), solver(A, B, Q, R, S)
    assert errors(result.X / (cost * x * x.mT), expected.X).max() < 1e-11
    assert errors(result.gain * u / x.mT, expected.gain).max() < 1e-11


@both
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_finds_the_stabilizing_root_when_an_unstable_mode_costs_nothing(solver, weight):
    _, B, _, R, S = random_problems(3)
    modes = [1.5, -2.0, 0.5, 0.2] if solver is kf.dare else [0.5, 2.0, -1.0, -3.0]
    U = rotations(4)
    U[::2] = np.eye(4)
    problems = (U @ np.diag(modes) @ U.mT, B, U @ np.diag([0, 0, weight, 0]) @ U.mT, R, 0 * S)
    result = solver(*problems)
    assert errors(result.X, by_scipy(solver, *problems)).max() < 1e-10
    assert margins(solver, *problems[:2], result.gain).min() > 0.1


@both
def test_indefinite_weights(solver):
    """Adding the change of `x'M x` along the path to the cost lowers X by M."""
    A, B, Q, R, S = problems = random_problems(5)
    M = np.random.default_rng(6).normal(size=A.shape)
    M = 5 * (M + M.mT)
    if solver is kf.dare:
        Q, R, S = Q + A.mT @ M @ A - M, R + B.mT @ M @ B, S + A.mT @ M @ B
    else:
        Q, S = Q + A.mT @ M + M @ A, S + M @ B
    assert (np.linalg.eigvalsh(Q)[:, 0] < 0).mean() > 0.9
    assert errors(solver(A, B, Q, R, S).X, by_scipy(solver, *problems) - M).max() < 1e-11


@pytest.mark.parametrize("rank", [0, 1])
def test_singular_input_weight(rank):
    A, B, Q, R, S = random_problems(7)
    problems = (A, B, Q, rank * R[:, :, :1] @ R[:, :1], 0 * S)
    assert errors(kf.dare(*problems).X, by_scipy(kf.dare, *problems)).max() < 1e-10


@both
def test_a_cost_that_feedback_cancels_gives_zero(solver):
    """The equation of a filter in innovations form."""
    A, B, _, R, _ = random_problems(8)
    K = np.random.default_rng(9).normal(size=B.mT.shape)
    stable = A / 4 if solver is kf.dare else A - 3 * np.eye(4)
    result = solver(stable + B @ K, B, K.mT @ R @ K, R, K.mT @ R)
    assert np.abs(result.X).max() < 1e-13
    assert errors(result.gain, K).max() < 1e-12


@both
@pytest.mark.parametrize("defect", ["unreached", "unweighed", "unweighed pair", "unweighed chain"])
def test_says_so_when_there_is_no_stabilizing_root(solver, defect):
    A, B, Q, R, S = random_problems(10)
    blocks = {
        "unreached": ([[1.5, 0], [0, 0.5]], [[0.5, 0], [0, -1]]),
        "unweighed": ([[1, 0], [0, 2]], [[0, 0], [0, 1]]),
        "unweighed pair": ([[0.6, 0.8], [-0.8, 0.6]], [[0, 1], [-1, 0]]),
        "unweighed chain": ([[1, 1], [0, 1]], [[0, 1], [0, 0]]),
    }
    bad = np.arange(BATCH) % 3 > 0
    A[bad, :2, :2], S[bad] = blocks[defect][solver is kf.care], 0
    if defect == "unreached":
        A[bad, :2, 2:], B[bad, :2] = 0, 0
    else:
        A[bad, 2:, :2], Q[bad, :2], Q[bad, :, :2] = 0, 0, 0
    U = rotations(11)
    U[::2] = np.eye(4)
    problems = (U @ A @ U.mT, U @ B, U @ Q @ U.mT, R, U @ S)
    with pytest.warns(kf.JaxkfWarning, match="48 of 72 .* no stabilizing solution") as caught:
        result = solver(*problems)
    assert len(caught) == 1
    np.testing.assert_array_equal(result.ok, ~bad)
    X, gain = np.asarray(result.X), np.asarray(result.gain)
    assert np.isnan(X[bad]).all() and np.isnan(gain[bad]).all()
    assert errors(X[~bad], by_scipy(solver, *(p[~bad] for p in problems))).max() < 1e-11


@both
@pytest.mark.slow
def test_float32(solver):
    problems = [matrix.astype(np.float32) for matrix in random_problems(12)]
    _, B, Q, _, S = problems
    for matrix, unit in (B, 1e-6), (Q, 1e12), (S, 1e6):
        matrix[::2] *= np.float32(unit)
    result, expected = solver(*problems), solver(*(p.astype(float) for p in problems))
    assert result.X.dtype == result.gain.dtype == result.residual.dtype == np.float32
    assert errors(result.X, expected.X).max() < 1e-5


@pytest.mark.parametrize("name", ["two_roots", "slow", "singular_R", "cross_term", "scale_1e_12"])
@pytest.mark.slow
def test_awkward_roots(awkward, name):
    case = awkward[f"riccati/{name}"]
    result = kf.dare(**case["input"])
    np.testing.assert_allclose(result.X, case["expected"]["X"], rtol=1e-14)
    if "K" in case["expected"]:
        np.testing.assert_allclose(result.gain, case["expected"]["K"], rtol=1e-14)


@pytest.mark.parametrize(
    "name", ["unstabilizable_rotated", "unstabilizable_diagonal", "unit_circle"]
)
def test_awkward_failures(awkward, name):
    with pytest.warns(kf.JaxkfWarning, match="no stabilizing solution"):
        result = kf.dare(**awkward[f"riccati/{name}"]["input"])
    assert not result.ok and np.isnan(result.X).all()


def test_scalars_and_broadcasting_under_vmap():
    a, q = np.array([0.5, 1.0, 2.0]), np.array([1.0, 4.0])
    X = jax.vmap(lambda a: kf.care(a, 1, q[:, None, None], 1).X)(a)
    expected = a[:, None] + np.sqrt(a[:, None] ** 2 + q[None])
    np.testing.assert_allclose(X[..., 0, 0], expected, rtol=1e-14)


def test_no_inputs_leaves_a_lyapunov_equation():
    A = np.array([0.5, 1.5])[:, None, None]
    result = quietly(kf.dare, A, np.zeros((1, 0)), 3, np.zeros((0, 0)))
    assert result.gain.shape == (2, 0, 1)
    np.testing.assert_allclose(result.X[:, 0, 0], [4, np.nan])


@pytest.mark.slow
def test_large_equation():
    problems = random_problems(13, batch=2, n=26, m=13)
    assert errors(kf.care(*problems).X, by_scipy(kf.care, *problems)).max() < 1e-11


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, r"A must have shape \(..., n, n\)"),
        ({"B": [0, 1]}, r"B must have shape \(..., 2, m\)"),
        ({"R": np.eye(2)}, r"R must have shape \(..., 1, 1\)"),
        ({"S": np.ones((1, 2))}, r"S must have shape \(..., 2, 1\)"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": np.nan}, "Q must be finite"),
        ({"R": None}, "R must be a rectangular array"),
        ({"A": np.ones((3, 2, 2)), "R": np.ones((4, 1, 1))}, "batch axes must broadcast"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        kf.dare(**{"A": np.eye(2), "B": [[0], [1]], "Q": 1, "R": 1} | change)


@both
def test_gpu_program_calls_no_library_or_host(solver):
    def cost(*problems):
        return solver(*problems).gain.sum()

    traced = jax.jit(jax.grad(cost)).trace(*random_problems(0, batch=16))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("custom_call") == text.count("xla.gpu.ptx") > 0 and "dot_general" not in text


@pytest.mark.slow
def test_unstable_plants_of_twelve_states_with_one_input():
    """Their roots reach 1e11, where SciPy's are good to four digits."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(24, 12, 12)) + 1.5 * np.eye(12)[None], rng.normal(size=(24, 12, 1))
    rough = np.array(
        [scipy.linalg.solve_continuous_are(*pair, np.eye(12), 1) for pair in zip(A, B, strict=True)]
    )
    chosen = np.flatnonzero(np.abs(np.log10(np.abs(rough).max(axis=(1, 2))) - 10) < 1)
    assert len(chosen) >= 4
    found = kf.care(A[chosen], B[chosen], np.eye(12), 1)
    for k, X, gain in zip(chosen, found.X, found.gain, strict=True):
        np.testing.assert_allclose(X, rough[k], rtol=0, atol=1e-3 * np.abs(X).max())
        # With Q = I and one input, the closed loop's poles are the Hamiltonian's stable ones.
        poles = np.linalg.eigvals(np.block([[A[k], -B[k] @ B[k].T], [-np.eye(12), -A[k].T]]))
        np.testing.assert_allclose(np.trace(A[k] - B[k] @ gain), poles.real.clip(max=0).sum(), 1e-6)
