import itertools
import warnings

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxkf as kf
from jaxkf import analysis
from tests.analysis.systems import (
    assert_same_readings,
    fields_of,
    random_fields,
    stacked,
    transfer,
)

POINTS = np.exp(1j * np.array([0.1, 1.0, 2.5]))


def four_parts(seed, sizes, spread):
    """A system with these Kalman groups: rotated, then also in wild units; and each one's modes."""
    rng, n, group = np.random.default_rng(seed), sum(sizes), np.repeat(range(4), sizes)
    A, B, C = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    reached, seen = group < 2, group % 2 == 1
    A[np.ix_(~reached, reached)] = A[np.ix_(seen, ~seen)] = B[~reached] = C[:, ~seen] = 0
    modes = [np.linalg.eigvals(A[np.ix_(group == k, group == k)]) for k in range(4)]
    U, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-spread, spread, n)
    A, B, C = U @ A @ U.T, U @ B, C @ U.T
    scaled = {"A": A * units[:, None] / units, "B": B * units[:, None], "C": C / units}
    return (A, B, C), kf.LinearGaussian(**scaled, Q=0, R=1), modes


def assert_same_modes(found, *expected):
    assert_allclose(np.sort_complex(found), np.sort_complex(np.concatenate(expected)), atol=1e-7)


def response(model):
    f = fields_of(model)
    return transfer(f["A"], f["B"], f["C"], f["D"], POINTS)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sizes", [(3, 9, 3, 5), (0, 20, 0, 0), (0, 9, 11, 0), (11, 9, 0, 0)])
def test_badly_scaled_system_of_twenty_states(seed, sizes):
    (A, B, C), model, modes = four_parts(seed, sizes, spread=8)
    moved, seen = analysis.controllability(model), analysis.observability(model)
    assert moved.rank == np.linalg.matrix_rank(control.ctrb(A, B)) == sizes[0] + sizes[1]
    assert seen.rank == np.linalg.matrix_rank(control.obsv(A, C)) == sizes[1] + sizes[3]
    assert_same_modes(moved.uncontrollable_modes, modes[2], modes[3])
    assert_same_modes(seen.unobservable_modes, modes[0], modes[2])

    parts, minimal = analysis.kalman_decomposition(model), analysis.minimal_realization(model)
    assert parts.sizes == sizes
    for found, expected in zip(parts.modes, modes, strict=True):
        assert_same_modes(found, expected)
    assert minimal.state_size == sizes[1]
    expected = np.moveaxis(control.ss(A, B, C, 0, True)(POINTS), -1, 0)
    assert_allclose(response(minimal), expected, rtol=1e-7)
    assert_allclose(response(parts.model), expected, rtol=1e-7)


def test_minimal_order_agrees_with_slicot():
    pytest.importorskip("slycot")
    (A, B, C), model, _ = four_parts(7, (3, 9, 3, 5), spread=6)
    peer = control.ss(A, B, C, 0, True).minreal(1e-9)
    assert_same_modes(np.linalg.eigvals(analysis.minimal_realization(model).A), peer.poles())


def test_batch_names_the_modes_at_fault():
    A = np.array([np.diag([2, 0.5])] * 3)
    model = kf.LinearGaussian(A=A, B=[[[1], [1]], [[1], [0]], [[0], [1]]], C=[[0, 1]], Q=1, R=1)
    found = analysis.controllability(model)
    assert found.controllable.tolist() == [True, False, False]
    assert found.stabilizable.tolist() == [True, True, False]
    assert_allclose(found.uncontrollable_modes, [[np.nan], [0.5], [2]])
    assert analysis.controllability(model, source="noise").controllable.all()
    assert not analysis.observability(model).detectable.any()


def test_stability_depends_on_the_kind_of_time():
    fields = {"A": np.diag([-2, 0.5]), "C": [[0, 1]], "Q": 1, "R": 1}
    assert analysis.observability(kf.ContinuousLinearGaussian(**fields)).detectable
    found = analysis.observability(kf.LinearGaussian(**fields))
    assert not found.detectable
    assert "unobservable_modes=[-2]" in repr(found)
    velocity_only = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[0, 1]], Q=1, R=1)
    assert not analysis.observability(velocity_only).detectable


def test_krylov_matrices_and_gramians_agree_with_python_control():
    members = [random_fields(0), random_fields(1)]
    model, f = kf.LinearGaussian(**stacked(*members)), members[1]
    krylov = control.ctrb(f["A"], f["B"])
    assert_allclose(analysis.controllability_matrix(model)[1], krylov)
    assert_allclose(analysis.observability_matrix(model)[1], control.obsv(f["A"], f["C"]))
    assert_allclose(analysis.controllability_gramian(model, horizon=3)[1], krylov @ krylov.T)
    expected = control.dlyap(f["A"].T, f["C"].T @ f["C"])
    assert_allclose(analysis.observability_gramian(model)[1], expected)


def test_continuous_gramians():
    model = kf.ContinuousLinearGaussian(A=-2, B=3, C=1, Q=1, R=1)
    assert_allclose(analysis.controllability_gramian(model), [[9 / 4]])
    finite = analysis.controllability_gramian(model, horizon=0.5)
    assert_allclose(finite, [[9 / 4 * (1 - np.exp(-2))]])
    with pytest.warns(kf.JaxkfWarning, match="modes 2,"):
        assert np.isnan(analysis.controllability_gramian(model.replace(A=2))).all()


def test_change_of_basis_keeps_the_readings():
    f, T = random_fields(2), np.random.default_rng(2).normal(size=(3, 3))
    changed = fields_of(analysis.change_basis(kf.LinearGaussian(**f), T))
    assert_allclose(changed["m0"], T @ f["m0"])
    assert_same_readings(changed, f)
    with pytest.raises(ValueError, match="invertible"):
        analysis.change_basis(kf.LinearGaussian(**f), np.ones((3, 3)))


def test_change_of_basis_follows_steps_and_diffuse_states():
    A = np.random.default_rng(3).normal(size=(4, 2, 2))
    model = kf.LinearGaussian(A=kf.PerStep(A), C=[[1, 0]], Q=1, R=1, P0=1, diffuse=[True, False])
    swapped = analysis.change_basis(model, [[0, 1], [1, 0]])
    assert swapped.diffuse == (False, True)
    assert_allclose(swapped.A.values, A[:, ::-1, ::-1])
    with pytest.raises(ValueError, match="mix diffuse"):
        analysis.change_basis(model, [[1, 0], [1, 1]])


def test_minimal_realization_keeps_a_bias_when_the_prior_counts():
    names = ["signal", "bias", "unseen"]
    model = kf.LinearGaussian(
        A=np.diag([0.5, 1, 0.2]), C=[[1, 1, 0]], Q=np.diag([1, 0, 1]), R=1, P0=2, state_names=names
    )
    assert analysis.minimal_realization(model).state_names == ("signal",)
    kept = analysis.minimal_realization(model, source=("noise", "prior"))
    assert kept.state_names == ("signal", "bias")
    assert_same_readings(fields_of(kept), fields_of(model))


@pytest.mark.parametrize("kind", [kf.LinearGaussian, kf.ContinuousLinearGaussian])
@pytest.mark.parametrize("peer", ["scipy", "control"])
def test_conversions_go_there_and_back(kind, peer):
    f = random_fields(4)
    system = getattr(analysis, f"to_{peer}")(kind(**f))
    assert bool(system.dt) == (kind is kf.LinearGaussian)
    model = getattr(analysis, f"from_{peer}")(system, Q=f["Q"], R=f["R"])
    assert type(model) is kind
    for name in "ABCDQR":
        assert_allclose(getattr(model, name), f[name])


def test_transfer_functions_are_converted():
    for model in (
        analysis.from_scipy(signal.dlti([2], [1, -0.5], dt=0.1)),
        analysis.from_control(control.tf([2], [1, -0.5], 0.1)),
    ):
        assert_allclose(response(model)[:, 0, 0], 2 / (POINTS - 0.5))


def test_errors_name_the_remedy():
    model = kf.LinearGaussian(A=0.5, C=1, Q=1, R=1)
    with pytest.raises(ValueError, match="source='noise'"):
        analysis.controllability(model)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(analysis.observability)(model)
    with pytest.raises(ValueError, match="PerStep"):
        analysis.observability(model.replace(A=kf.PerStep([1.0, 2.0])))
    with pytest.raises(ValueError, match="one model"):
        analysis.minimal_realization(model.replace(A=np.ones((2, 1, 1))))
    with pytest.raises(ValueError, match="No state"):
        analysis.minimal_realization(model.replace(C=0))


def test_a_rank_in_badly_conditioned_coordinates_is_right_or_in_doubt():
    rng, doubts = np.random.default_rng(0), []
    for decades, hidden in itertools.product([1, 4, 5, 6], [0, 5, 0, 5]):
        A, B = np.diag(rng.permutation(np.arange(1.0, 21))), rng.normal(size=(20, 1))
        B[20 - hidden :] = 0
        U, V = (np.linalg.qr(rng.normal(size=(20, 20)))[0] for _ in "UV")
        T = U * np.logspace(0, decades, 20) @ V
        model = kf.LinearGaussian(A=T @ A @ np.linalg.inv(T), B=T @ B, C=np.eye(20), Q=1, R=1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rank = analysis.controllability(model).rank
        doubts.append(any("in doubt" in str(each.message) for each in caught))
        assert rank == 20 - hidden or doubts[-1]
    assert not any(doubts[:4]) and all(doubts[-4:])
