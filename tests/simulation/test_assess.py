"""The statistics of runs that have been filtered already."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxkf as kf
from tests.simulation.test_missions import KEY, WALK, two_sensors

pytestmark = pytest.mark.slow
TRACK = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=1, P0=1)


@pytest.mark.parametrize("model", [TRACK, two_sensors()], ids=["linear", "sensors"])
def test_the_runs_of_a_study_give_that_study(model):
    study = kf.monte_carlo(KEY, model, 8, 60, observed=np.arange(8) != 4, paths=True, scores=True)
    again = kf.assess(study.paths.states, kf.filter(model, study.paths.observations))
    names = "rmse bias error_covs filter_covs nees nees_dof nees_bounds nis nis_dof nis_bounds"
    for name in [*names.split(), "consistent", "parts", "sensors", "scores"]:
        ours, theirs = (jax.tree.leaves(getattr(each, name)) for each in (again, study))
        for a, b in zip(ours, theirs, strict=True):
            assert_allclose(a, b, atol=1e-10, err_msg=name)


def test_logs_of_different_lengths_are_averaged_over_those_that_reach_a_step():
    rng = np.random.default_rng(0)
    lengths = [7, 3, 5]
    states = [rng.normal(size=(steps, 1)) for steps in lengths]
    states[0][1] = np.nan
    readings = [rng.normal(size=(steps, 1)) for steps in lengths]
    results = [kf.filter(WALK, y) for y in readings]
    study = kf.assess(states, results)

    def padded(arrays):
        return np.array([np.r_[np.ravel(a), np.full(7 - len(a), np.nan)] for a in arrays])

    errors = padded([r.means - x for r, x in zip(results, states, strict=True)])
    nis = padded([r.innovations**2 / r.innovation_covs[..., 0] for r in results])
    assert_array_equal(study.counts, [3, 2, 3, 2, 2, 1, 1])
    assert_allclose(study.rmse[:, 0] ** 2, np.nanmean(errors**2, axis=0))
    assert_allclose(study.nees, np.nanmean(errors**2 / padded([r.covs for r in results]), axis=0))
    assert_allclose(study.nis, np.nanmean(nis, axis=0))
    assert_allclose(study.scores.last_errors[:, 0], errors[[0, 1, 2], [6, 2, 4]])
    assert_allclose(study.percentile(50, 0, None), np.nanmedian(np.abs(errors)))
    assert "3 runs of 7 steps" in study.summary() and "nan" not in study.summary()

    together = kf.assess(padded(states)[..., None], kf.filter(WALK, padded(readings)[..., None]))
    assert_allclose(together.nees, study.nees)
    assert_allclose(together.nis_bounds, study.nis_bounds)


def test_one_log_with_a_truth_for_some_states_and_a_diffuse_start():
    run = kf.simulate(KEY, TRACK, 30)
    result = kf.filter(TRACK.replace(P0=None), run.observations)
    study = kf.assess(run.states[:, 1], result, shared=[(0, 1)])
    expected = (result.means - run.states)[:, 1] ** 2 / result.covs[:, 1, 1]
    assert_allclose(study.nees, expected, atol=1e-12)
    assert study.nees_dof.tolist() == [0] + [1] * 29 and study.nis_dof[:3].tolist() == [0, 0, 1]
    assert study.consistent and study.state_names == ("x1",)
    smoothed = kf.assess(run.states, kf.smooth(TRACK, run.observations))
    assert smoothed.consistent and not smoothed.nis_dof.any()


def test_errors_go_the_short_way_round():
    same = dict(f=lambda x, u, t: x, h=lambda x, u, t: x[:1], Q=0, R=1, P0=0.01)
    unread = np.full((2, 1), np.nan)
    heading = kf.NonlinearGaussian(m0=[3.1], state_angles=0, **same)
    study = kf.assess(np.full((2, 1), -3.1), kf.filter(heading, unread))
    assert_allclose(study.bias, 6.2 - 2 * np.pi)

    attitude = kf.NonlinearGaussian(m0=[1, 0, 0, 0], manifold=kf.manifolds.SO3(), **same)
    q = Rotation.from_rotvec([[0.1, 0, -0.2]] * 2).as_quat()[:, [3, 0, 1, 2]] * [[1], [-1]]
    study = kf.assess(q, kf.filter(attitude, unread))
    assert_allclose(study.bias, [[-0.1, 0, 0.2]] * 2, atol=1e-14)
    assert_allclose(study.nees, 5)


def test_what_cannot_be_assessed_is_named():
    result = kf.filter(WALK, np.zeros(7))
    for arguments, message in [
        ((np.zeros((6, 1)), result), r"shape of the result's means, \(7, 1\)"),
        ((result, np.zeros(7)), "states come first"),
        ((np.zeros(7), [result, result]), "a list of 2 arrays"),
        ((np.full(7, np.nan), result), "nothing to score"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            kf.assess(*arguments)
