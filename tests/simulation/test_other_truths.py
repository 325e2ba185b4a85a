"""Studies whose truth differs from the filter's model, and the Cramer-Rao bound."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import random_case
from tests.estimation.nonlinear.problems import assert_same, pendulum, sense, swing

KEY = jax.random.key(0)
TRUTH = kf.LinearGaussian(A=[[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], C=[[1, 0, 0]], Q=0.01, R=1, P0=1)
TRACKER = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=1, R=1, P0=1)


def assert_scores_its_paths(study, assumed, true, own, first=0, **options):
    """The statistics, from the batch filter on the readings that the study kept."""
    found = kf.filter(assumed, study.paths.observations, **options)
    errors = (
        np.asarray(found.means)[:, first:, own] - np.asarray(study.paths.states)[:, first:, true]
    )
    covs = np.asarray(found.covs)[:, first:][..., own, :][..., own]
    nees = np.einsum("rti,rtij,rtj->rt", errors, np.linalg.inv(covs), errors).mean(0)
    assert_same(
        (study.rmse[first:], study.nees[first:]), (np.sqrt(np.mean(errors**2, 0)), nees), 1e-8
    )


def deviations(model, y):
    return np.sqrt(np.diagonal(kf.filter(model, y).covs, 0, -2, -1))


@pytest.mark.slow
def test_a_tracker_is_scored_on_the_first_states_of_a_larger_truth():
    study = kf.monte_carlo(KEY, TRUTH, 20, 100, assumed=TRACKER, paths=True)
    assert_scores_its_paths(study, TRACKER, [0, 1], [0, 1])
    assert_same(study.rmse_bound, deviations(TRUTH, np.zeros(20))[:, :2])
    assert study.diverged == 0 and "Cramer-Rao" in study.summary()


@pytest.mark.slow
def test_states_are_paired_by_name_and_a_diffuse_tracker_is_taken():
    order = [2, 0, 1]
    truth = TRUTH.replace(
        A=np.asarray(TRUTH.A)[np.ix_(order, order)],
        C=[[0, 1, 0]],
        state_names=["pull", "position", "velocity"],
    )
    tracker = kf.models.constant_velocity(acceleration_intensity=1.0, noise_variance=1.0)
    study = kf.monte_carlo(KEY, truth, 20, 100, assumed=tracker, paths=True)
    assert study.shared == ((1, 0), (2, 1)) and study.nees_dof[:3].tolist() == [1, 2, 2]
    assert_scores_its_paths(study, tracker, [1, 2], [0, 1], first=1)
    assert_same(study.rmse_bound, deviations(TRUTH, np.zeros(20))[:, :2])
    assert "velocity_bound" in kf.to_frame(study, model=truth)
    with pytest.raises(ValueError, match="Pair them up with shared="):
        kf.monte_carlo(KEY, truth, 20, 100, assumed=TRACKER)


@pytest.mark.slow
def test_a_nonlinear_truth_meets_a_linear_filter_with_a_gate_and_dropouts():
    linear = kf.LinearGaussian(A=0.9 * np.eye(3), C=np.eye(2, 3), Q=0.02, R=0.05, P0=1)
    options = dict(assumed=linear, outliers=kf.Gate(0.9, patience=99), dropout=0.2, paths=True)
    study = kf.monte_carlo(KEY, pendulum()[0], 10, 50, shared=[(1, 1)], **options)
    assert_scores_its_paths(study, linear, [1], [1], outliers=options["outliers"])


@pytest.mark.slow
def test_runs_in_which_a_gate_loses_its_target_are_counted():
    gate = kf.Gate(0.7, patience=3)
    with pytest.warns(kf.JaxkfWarning, match="runs diverged"):
        study = kf.monte_carlo(KEY, TRACKER, 10, 50, outliers=gate, divergence=1e9, paths=True)
    with pytest.warns(kf.JaxkfWarning, match="lost its target"):
        assert (
            study.diverged
            == kf.filter(TRACKER, study.paths.observations, outliers=gate).lost.sum()
            < 50
        )


@pytest.mark.slow
def test_the_general_study_is_right_for_correlated_noise_and_inputs():
    case = random_case(0)
    study = kf.monte_carlo(KEY, case.model(), 7, 20_000, u=case.u, divergence=np.inf)
    assert study.consistent
    exact = kf.filter(case.model(), np.zeros_like(case.y), case.u).covs
    assert_same((study.filter_covs, study.rmse_bound**2), (exact, np.diagonal(exact, 0, -2, -1)))


@pytest.mark.parametrize("assumed", [None, TRACKER.replace(Q=5)])
def test_the_bound_of_a_linear_truth_is_the_deviation_of_its_own_filter(assumed):
    study = kf.monte_carlo(KEY, TRACKER, 6, 10, assumed=assumed)
    assert_same(study.rmse_bound, deviations(TRACKER, np.zeros(6)))


@pytest.mark.slow
def test_with_dropouts_it_is_the_mean_over_the_runs():
    study = kf.monte_carlo(
        KEY, TRACKER, 6, 40, assumed=TRACKER.replace(Q=5), dropout=0.3, paths=True
    )
    assert_same(study.rmse_bound**2, np.mean(deviations(TRACKER, study.paths.observations) ** 2, 0))
    assert kf.monte_carlo(KEY, TRACKER, 6, 40, noise=jax.random.normal).rmse_bound is None


@pytest.mark.slow
def test_the_bound_of_a_nonlinear_truth_is_tichavskys_recursion():
    model = pendulum()[0].replace(P0=np.eye(2))
    study = kf.monte_carlo(KEY, model, 8, 2000, paths=True, divergence=np.inf)
    W, V, J = (np.linalg.inv(cov) for cov in (model.Q, model.R, model.P0))
    for t, x in enumerate(np.moveaxis(study.paths.states, 1, 0)):
        F, H = (
            np.asarray(jax.vmap(jax.jacfwd(g), (0, None, None))(x, None, t)) for g in (swing, sense)
        )
        J = J + np.einsum("rji,jk,rkl->il", H, V, H) / len(x)
        assert_same(study.rmse_bound[t], np.sqrt(np.diag(np.linalg.inv(J))))
        D11, D21 = np.einsum("rji,jk,rkl->il", F, W, F) / len(x), W @ F.mean(0)
        J = W - D21 @ np.linalg.solve(J + D11, D21.T)
    assert np.all(study.rmse > study.rmse_bound)


@pytest.mark.slow
def test_the_bound_of_a_switching_truth_is_that_of_a_filter_which_knows_the_modes():
    model = kf.Switching([TRACKER.replace(Q=0.01), TRACKER.replace(R=9)], [[0.9, 0.1], [0.4, 0.6]])
    study = kf.monte_carlo(KEY, model, 5, 20_000, paths=100)
    modes = np.array(list(itertools.product((0, 1), repeat=5)))
    chances = np.asarray(model.transitions)[modes[:, :-1], modes[:, 1:]].prod(1) / 2
    Q, R = np.array([0.01, 1])[modes[:, 1:], None, None], np.array([1, 9])[modes, None, None]
    each = TRACKER.replace(Q=kf.PerStep(Q * np.eye(2)[None, None]), R=kf.PerStep(R))
    expected = np.einsum("p,ptn->tn", chances, deviations(each, np.zeros((1, 5, 1))) ** 2)
    np.testing.assert_allclose(study.rmse_bound**2, expected, rtol=0.02)
    assert np.all(study.rmse[1:] > study.rmse_bound[1:]) and abs(study.nees.mean() - 2) < 0.1
    assert_same(study.paths.means, kf.filter(model, study.paths.observations).means)
    assert len(kf.plot.rmse(study, state=[0, 1]).lines) == 2


@pytest.mark.slow
def test_a_policy_on_a_small_model_steers_a_larger_truth():
    truth = kf.LinearGaussian(A=[[0.9, 0.3], [0, 0.5]], B=[[1], [0]], C=[[1, 0]], Q=1, R=1, P0=1)
    small, cost = (
        kf.LinearGaussian(A=0.9, B=1, C=1, Q=1, R=1, P0=1),
        kf.QuadraticCost(state=1, input=1),
    )
    options = dict(
        assumed=small, controller=lambda x, t: -0.5 * x, cost=cost, burn_in=0, paths=True
    )
    study = kf.monte_carlo(KEY, truth, 6, 30, **options)
    x, u = study.paths.states, study.paths.inputs
    assert_same(u, -0.5 * kf.filter(small, study.paths.observations, u).means)
    assert_same(study.cost, jnp.mean(jnp.sum(x**2, -1) + u[..., 0] ** 2))


@pytest.mark.parametrize("shared", [[0, 1], [(0, 2)], [(0, 0), (1, 0)]])
def test_wrong_pairs_are_refused(shared):
    with pytest.raises(ValueError, match="shared must list pairs"):
        kf.monte_carlo(KEY, TRUTH, 3, 3, assumed=TRACKER, shared=shared)
