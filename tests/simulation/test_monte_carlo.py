import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxkf as kf
from jaxkf.simulation import experiment
from jaxkf.simulation import study as driver
from jaxkf.simulation.experiment import Footprint, Run
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.tally import Claimed, Scores
from tests.dense import Dense, assert_matches, random_case

KEY = jax.random.key(0)
WALK = kf.LinearGaussian(A=0.9, C=1.0, Q=1.0, R=2.0, P0=3.0)


def squares(errors, covs):
    """`e' cov^+ e` and the rank, over the entries that are not NaN."""
    seen = ~np.isnan(errors)
    inverse = np.linalg.pinv(cov := covs[np.ix_(seen, seen)], 1e-9, hermitian=True)
    return errors[seen] @ inverse @ errors[seen], np.trace(inverse @ cov)


def statistics(case, paths):
    """What a study should report for these paths, from the dense joint Gaussian."""
    runs = [Dense(case.replace(y=y)).filtered() for y in np.asarray(paths.observations)]
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    errors, each = (
        found["means"] - paths.states,
        np.vectorize(squares, signature="(n),(n,n)->(),()"),
    )
    nees, nis = each(errors, found["covs"]), each(found["innovations"], found["innovation_covs"])
    return dict(
        rmse=np.sqrt(np.mean(errors**2, axis=0)),
        bias=errors.mean(axis=0),
        error_covs=[np.cov(step.T) for step in np.swapaxes(errors, 0, 1)],
        filter_covs=found["covs"].mean(axis=0),
        **dict(zip(("nees", "nees_dof", "nis", "nis_dof"), np.mean([*nees, *nis], 1), strict=True)),
    )


@pytest.mark.parametrize("dropout", [None, [0.2, 0.5]])
def test_statistics_are_those_of_the_paths_under_the_assumed_model(dropout):
    truth, assumed = random_case(0), random_case(1)
    options = dict(u=assumed.u, assumed=assumed.model(), dropout=dropout, paths=True)
    study = kf.monte_carlo(KEY, truth.model(), 7, 30, **options)
    assert_matches(study, statistics(assumed, study.paths))
    assert study.ok and not study.consistent and study.diverged == 0 and study.cost is None
    if dropout:
        lost = np.isnan(study.paths.observations).mean(axis=(0, 1))
        np.testing.assert_allclose(lost, dropout, atol=0.1)


@pytest.mark.slow
def test_runs_have_the_joint_distribution_of_a_singular_model():
    case, runs = random_case(0, rank=3), 20_000
    study = kf.monte_carlo(KEY, case.model(), 7, runs, u=case.u, paths=True)
    dense, found = Dense(case), study.paths
    mean, cov, _ = dense.given(np.concatenate([*dense.states, *dense.readings]), 0)
    paths = np.column_stack([found.states.reshape(runs, -1), found.observations.reshape(runs, -1)])
    scale = np.sqrt(np.diag(cov))
    assert np.abs((paths.mean(axis=0) - mean) / scale).max() < 4 / runs**0.5
    assert np.abs((np.cov(paths.T) - cov) / np.outer(scale, scale)).max() < 6 / runs**0.5
    ranks = np.linalg.matrix_rank(dense.filtered()["covs"], 1e-9)
    gapless = Dense(case.replace(y=np.nan_to_num(case.y))).filtered()["covs"]
    assert study.consistent and ranks.min() < 3
    np.testing.assert_array_equal(study.nees_dof, np.linalg.matrix_rank(gapless, 1e-9))


@pytest.mark.slow
def test_diffuse_steps_and_exact_readings_get_their_degrees_of_freedom_in_any_units():
    units = np.array([[1, 1], [1e-9, 1e7]])[:, None, :]
    model = kf.LinearGaussian(
        A=np.array([[1, 1], [0, 1]]) * units.mT / units,
        C=np.array([[1, 1]]) / units,
        Q=np.eye(2) * units**2,
        R=np.reshape([1, 0], (2, 1, 1, 1)),
    )
    study = kf.monte_carlo(KEY, model, 5, 2000)
    # The first reading pins down the sum of the states, though neither state alone.
    np.testing.assert_array_equal(study.nees_dof[0], [[1, 2, 2, 2, 2]] * 2)
    np.testing.assert_array_equal(study.nees_dof[1], [[0, 1, 1, 1, 1]] * 2)
    np.testing.assert_array_equal(study.nis_dof, np.broadcast_to([0, 0, 1, 1, 1], (2, 2, 5)))
    assert study.consistent.all() and np.isinf(study.filter_covs[:, :, 0]).all()


@pytest.mark.slow
def test_bounds_are_chi_square_quantiles_that_share_out_the_false_alarm_rate():
    for runs in (1, 3000):
        study = kf.monte_carlo(KEY, WALK, 10, runs, false_alarm=0.05)
        expected = scipy.stats.chi2.ppf([0.05 / 40, 1 - 0.05 / 40], runs) / runs
        np.testing.assert_allclose(study.nees_bounds, np.tile(expected, (10, 1)), rtol=1e-7)


@pytest.mark.slow
def test_a_right_filter_raises_false_alarms_at_nearly_the_stated_rate():
    verdict = jax.vmap(lambda key: kf.monte_carlo(key, WALK, 10, 8, false_alarm=0.1).consistent)
    assert 0.06 < 1 - verdict(jax.random.split(KEY, 2000)).mean() < 0.11


@pytest.mark.slow
def test_a_grid_of_tunings_meets_common_random_numbers_and_is_told_its_faults():
    def column(*values):
        return np.reshape(values, (-1, 1, 1))

    assumed = WALK.replace(
        Q=column(1, 0.5, 2, 1, 1, 0),
        R=column(2, 1, 4, 2, 2, 2),
        P0=column(3, 1.5, 6, 0.3, 3, 0),
        state_offset=column(0, 0, 0, 0, 1, 0)[:, 0],
    )
    study = kf.monte_carlo(KEY, WALK, 30, 3000, assumed=assumed)
    # Scaling all the covariances leaves the gain, and so the errors, as they are.
    np.testing.assert_allclose(study.nees[1:3], [2 * study.nees[0], study.nees[0] / 2], rtol=1e-12)
    assert study.consistent.tolist() == [True] + [False] * 5
    words = ("Consistent", "Raise Q or R", "Lower Q or R", "Raise P0", "biased", "be exact")
    for word, line in zip(words, study.summary().splitlines()[2:], strict=True):
        assert word in line


@pytest.mark.parametrize(
    "noise",
    [
        lambda key, shape: jax.random.uniform(key, shape, minval=-(3**0.5), maxval=3**0.5),
        lambda key, shape: jax.random.t(key, 5, shape) * 0.6**0.5,
    ],
    ids=["uniform", "student"],
)
@pytest.mark.slow
def test_non_gaussian_noise_leaves_the_error_covariance_and_the_best_gain(noise):
    golden = (5**0.5 - 1) / 2
    model = kf.LinearGaussian(A=1.0, C=1.0, Q=1.0, R=1.0, P0=1 + golden)
    others = model.replace(Q=np.reshape([1, 0.5, 2], (3, 1, 1)))
    study = kf.monte_carlo(KEY, model, 20, 4000, assumed=others, noise=noise)
    variances = study.error_covs[:, 5:].mean(axis=(1, 2, 3))
    assert variances[0] == pytest.approx(golden, rel=0.03) and variances.argmin() == 0
    assert study.consistent.tolist() == [True, False, False]


@pytest.mark.slow
def test_a_samplers_entries_drive_the_states_and_then_the_readings():
    model = kf.LinearGaussian(A=np.zeros((2, 2)), C=[[0, 0]], Q=[[1, 0.6], [0.6, 1]], R=4, P0=0)
    study = kf.monte_carlo(KEY, model, 2, 1, noise=lambda *_: np.array([1, 2, 3]), paths=True)
    np.testing.assert_allclose(study.paths.states[0, 1], [1, 0.6 + 2 * 0.8])
    np.testing.assert_allclose(study.paths.observations[0, :, 0], 6)


@pytest.mark.slow
def test_a_run_does_not_depend_on_pieces_tiles_or_the_kind_of_device(monkeypatch, capsys):
    def run(**options):
        cost = kf.QuadraticCost(state=1, input=0)
        return kf.monte_carlo(KEY, WALK, 4, 20_001, cost=cost, **options)

    with monkeypatch.context() as patch:
        patch.setattr(experiment, "is_on_cpu", lambda: False)
        whole = run(paths=True)
    monkeypatch.setattr(driver, "_STEPS_PER_PIECE", 1)
    assert not capsys.readouterr().err
    pieces = run(paths=3, progress=True)
    assert "20001" in capsys.readouterr().err
    np.testing.assert_allclose(pieces.paths.states, whole.paths.states[:3], rtol=1e-13)
    names = ("rmse", "bias", "nees", "nis", "cost", "cost_error")
    assert_matches(pieces, {name: getattr(whole, name) for name in names}, 1e-12)
    costs = np.mean(whole.paths.states[:, 1:, 0] ** 2, axis=1)
    assert_matches(pieces, dict(cost=costs.mean(), cost_error=scipy.stats.sem(costs)), 1e-12)
    assert "Cost" in pieces.summary()


@pytest.mark.slow
def test_sums_stay_accurate_in_float32_over_millions_of_runs():
    model = WALK.replace(m0=1000.0, P0=0.0, Q=1e-2)
    single = jax.tree.map(lambda array: np.asarray(array, np.float32), model)
    cost = kf.QuadraticCost(state=1, input=0, discount=0.5)
    study = kf.monte_carlo(KEY, single, 2, 4_000_000, cost=cost)
    assert study.nees.dtype == np.float32 and study.consistent
    np.testing.assert_allclose(study.stage_costs[0], 1e6, rtol=2e-7)
    np.testing.assert_allclose(study.cost_error, 0.5 * 2 * 900 * 0.1 / 2000, rtol=2e-3)


def test_an_overflow_fails_its_member_alone():
    model = WALK.replace(A=np.reshape([0.5, 1e200], (2, 1, 1)))
    with pytest.warns(kf.JaxkfWarning, match="monte_carlo failed for 1 of 2"):
        study = kf.monte_carlo(KEY, model, 5, 100)
    assert study.ok.tolist() == study.consistent.tolist() == [True, False]
    assert "Failed" in study.summary()


def test_another_kind_of_model_can_leave_out_its_diverged_runs(monkeypatch):
    class Counter(eqx.Module):
        """The error of a run is its number, and every third run is lost."""

        has_tails = False
        labels = Labels(((0, 0),))
        footprint = Footprint((), 2, 1, 1, 0, np.dtype(float))
        request: object = None

        def stacks(self):
            return None

        def quick(self):
            return None

        def prepare(self, arrays):
            return None, Claimed(jnp.ones((2, 1, 1)), jnp.ones(2), jnp.ones(2))

        def run(self, prepared, draws):
            lost = draws.run % 3 == 0
            error = jnp.full(2, jnp.where(lost, jnp.nan, draws.run.astype(float)))
            return Run(Scores(error[:, None], error, error, None, None), None, ~lost, (), True)

    monkeypatch.setattr(driver, "set_up", lambda *given: Counter(given[3]))
    with pytest.warns(kf.JaxkfWarning, match="1,000 runs diverged"):
        study = kf.monte_carlo(KEY, WALK, 2, 3000)
    assert study.diverged == 1000 and study.ok and "1,000 runs diverged" in study.summary()
    np.testing.assert_allclose(study.bias, 1500, rtol=1e-14)


def test_paths_that_cannot_fit_are_refused_with_their_size():
    with pytest.raises(MemoryError, match=r"paths of 100,000 steps needs about .* PiB.*paths=100"):
        kf.monte_carlo(KEY, WALK, 100_000, 10**9, paths=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(assumed=random_case(0, timed=False).model()), "assumed has"),
        (dict(assumed=1.0), "assumed must be a model"),
        (dict(dropout=1.5), "dropout must be a probability"),
        (dict(dropout=[0.1, 0.2]), "one for each of the 1 readings"),
        (dict(false_alarm=5), "false_alarm must be"),
        (dict(noise="uniform"), "noise must be a function"),
        (dict(noise=lambda key, shape: 0.0), "must return an array of that shape"),
        (dict(controller=lambda x, t: x), "needs a model with B"),
        (dict(controller=np.eye(1)), "controller must come from"),
        (dict(burn_in=2), "has no cost"),
        (dict(devices=99), "JAX_NUM_CPU_DEVICES"),
        (dict(dropouts=0.1), "no option 'dropouts'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.monte_carlo(KEY, WALK, 5, 10, **options)
