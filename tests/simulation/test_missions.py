"""Studies with gaps by design, and with a truth of its own in each run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.transform import Rotation

import jaxkf as kf

KEY = jax.random.key(0)
WALK = kf.LinearGaussian(A=1, C=1, Q=1, R=1, P0=1)
CONSTANT = WALK.replace(Q=0)
TWICE = kf.LinearGaussian(A=1, C=[[1], [1]], Q=0, R=np.diag([1, 0.25]), P0=1)
SCHEDULE = np.array([[1, 0], [0, 0], [1, 1], [0, 1], [0, 0], [1, 0]], bool)


def biased(key):
    return CONSTANT.replace(obs_offset=2 * jax.random.normal(key, (1,)))


def two_sensors(R_of_b=1.0):
    return kf.NonlinearGaussian(
        f=lambda x, u, t: x,
        Q=0.1,
        P0=1,
        manifold=kf.manifolds.Product(a=kf.manifolds.Vector(1), b=kf.manifolds.Vector(2)),
        sensors={
            "a": kf.Sensor(lambda x, u, t: x[:1], 1),
            "b": kf.Sensor(lambda x, u, t: x[1:], R_of_b * np.eye(2), every=2),
        },
    )


def test_a_schedule_gives_the_information_and_the_degrees_of_freedom_of_its_readings():
    study = kf.monte_carlo(KEY, TWICE, 6, 4000, observed=SCHEDULE, paths=True)
    variances = 1 / (1 + np.cumsum(SCHEDULE @ [1, 4]))
    assert_allclose(study.filter_covs[:, 0, 0], variances)
    assert_allclose(study.rmse_bound[:, 0] ** 2, variances)
    assert_array_equal(study.nis_dof, SCHEDULE.sum(axis=1))
    assert_array_equal(~np.isnan(study.paths.observations[7]), SCHEDULE)
    assert study.consistent


@pytest.mark.slow
def test_gaps_do_not_hide_a_mistuned_filter():
    every_tenth = np.arange(50) % 10 == 0
    tunings = CONSTANT.replace(R=np.reshape([1, 0.25], (2, 1, 1)))
    study = kf.monte_carlo(KEY, CONSTANT, 50, 4000, assumed=tunings, observed=every_tenth)
    assert study.consistent.tolist() == [True, False]
    assert_allclose(study.nis[1, 0], 2 / 1.25, rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("model", [WALK, WALK.replace(P0=None)], ids=["proper", "diffuse"])
def test_visibility_follows_each_runs_true_state(model):
    def observed(x, t):
        return (x[0] > 0) | (t == 1)

    study = kf.monte_carlo(KEY, model, 8, 50, observed=observed, paths=True)
    states, y = study.paths.states, study.paths.observations
    seen = (states[..., 0] > 0) | (np.arange(8) == 1)[None]
    assert_array_equal(~np.isnan(y[..., 0]), seen)
    assert_allclose(study.nis_dof[2:], seen.mean(axis=0)[2:])
    again = kf.filter(model, y)
    assert_allclose(study.paths.means[:, 1:], again.means[:, 1:], atol=1e-12)
    assert_allclose(study.filter_covs[1:], again.covs.mean(axis=0)[1:])
    assert study.rmse_bound is None


@pytest.mark.slow
def test_each_part_and_each_sensor_has_its_own_verdict():
    outage = np.arange(12) < 8
    study = kf.monte_carlo(
        KEY, two_sensors(4.0), 12, 2000, assumed=two_sensors(), observed={"a": outage}
    )
    assert_array_equal(study.sensors["a"].dof, outage)
    assert_array_equal(study.sensors["b"].dof, [2, 0] * 6)
    assert_allclose(study.sensors["b"].mean[0], 2 * 5 / 2, rtol=0.07)
    assert_allclose(study.parts["a"].mean + study.parts["b"].mean, study.nees)
    for tests in (study.parts, study.sensors):
        assert tests["a"].consistent and not tests["b"].consistent
    lines = study.summary().splitlines()
    assert any(line.startswith("NIS  of b") and "overconfident" in line for line in lines)
    assert any(line.startswith("NEES of a") and " consistent" in line for line in lines)


def test_a_dispersed_bias_adds_its_variance_and_the_worst_runs_can_be_replayed():
    truth = kf.Dispersed(biased)
    study = kf.monte_carlo(KEY, truth, 9, 20_000, assumed=CONSTANT, scores=True)
    n = np.arange(1, 10)
    assert_allclose(study.rmse[:, 0] ** 2, 1 / (n + 1) + 4 * (n / (n + 1)) ** 2, rtol=0.04)
    bias = study.scores.parameters["obs_offset"][:, 0]
    assert list(study.scores.parameters) == ["obs_offset"]
    assert_allclose(np.polyfit(bias, study.scores.last_errors[:, 0], 1), [0.9, 0], atol=0.01)

    worst = study.worst(3)
    assert_array_equal(worst, np.argsort(-study.scores.nees)[:3])
    alone = kf.monte_carlo(KEY, truth, 9, worst, assumed=CONSTANT, scores=True, paths=True)
    assert_array_equal(alone.scores.index, worst)
    assert_allclose(alone.scores.parameters["obs_offset"][:, 0], bias[worst])
    assert_allclose(np.sqrt(np.mean(alone.paths.errors**2, axis=1)), study.scores.rmse[worst])


@pytest.mark.slow
def test_a_dispersed_plant_in_closed_loop_costs_the_mean_of_its_plants():
    plant = kf.LinearGaussian(A=0.9, B=1, C=1, Q=1, R=1, P0=1)
    cost = kf.QuadraticCost(state=1, input=1)
    controller = kf.lqg(plant, cost)

    def draw(key):
        return plant.replace(B=jnp.where(jax.random.bernoulli(key), 0.3, 1.5))

    options = dict(controller=controller, cost=cost, scores=True)
    study = kf.monte_carlo(KEY, kf.Dispersed(draw), 200, 4000, **options)
    for B in (0.3, 1.5):
        costs = study.scores.costs[study.scores.parameters["B"][:, 0, 0] == B]
        assert_allclose(costs.mean(), kf.expected_cost(plant.replace(B=B), cost, controller), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["closure", "continuous"])
def test_any_number_of_a_model_can_be_dispersed(kind):
    def draw(key):
        rate = jax.random.uniform(key, minval=0.5, maxval=1.5)
        known = dict(Q=0, R=1, m0=[1.0], P0=0)
        if kind == "continuous":
            return kf.ContinuousLinearGaussian(A=-rate, C=1, **known), {"rate": rate}
        model = kf.NonlinearGaussian(
            f=lambda x, u, t: jnp.exp(-rate / 2) * x, h=lambda x, u, t: x, **known
        )
        return model, {"rate": rate}

    options = dict(assumed=WALK, scores=True, paths=True, dt=0.5 if kind == "continuous" else None)
    with kf.backend("fused"):
        study = kf.monte_carlo(KEY, kf.Dispersed(draw), 5, 40, **options)
    rates = np.asarray(study.scores.parameters["rate"])
    assert len(set(rates)) == 40
    assert_allclose(study.paths.states[..., 0], np.exp(-np.outer(rates, np.arange(5) / 2)))


@pytest.mark.slow
def test_a_study_is_differentiable_in_a_dispersion():
    def squared_error(scale):
        def draw(key):
            return CONSTANT.replace(obs_offset=scale * jax.random.normal(key, (1,)))

        return kf.monte_carlo(KEY, kf.Dispersed(draw), 3, 20_000, assumed=CONSTANT).rmse[-1, 0] ** 2

    assert_allclose(jax.jit(jax.grad(squared_error))(2.0), 2 * 2 * (3 / 4) ** 2, rtol=0.03)


@pytest.mark.slow
def test_a_scenario_is_filtered_as_its_own_readings_and_inputs_are():
    model = WALK.replace(B=1, Q=0.01)
    path = jnp.sin(jnp.arange(10.0))

    def draw(key):
        a, b, c = jax.random.split(key, 3)
        y = jnp.where(jax.random.bernoulli(a, 0.7, (10,)), path, jnp.nan)
        u = jnp.diff(path) + 0.1 * jax.random.normal(c, (9,))
        return path, y + jax.random.normal(b, (10,)), u

    with kf.backend("fused"):
        study = kf.monte_carlo(KEY, kf.Scenario(draw), 10, 30, assumed=model, paths=True)
    y = study.paths.observations
    again = kf.filter(model, y, study.paths.inputs)
    assert_allclose(study.paths.errors[..., 0], again.means[..., 0] - path[None], atol=1e-12)
    assert_allclose(study.nis_dof, np.mean(~np.isnan(y[..., 0]), axis=0))
    assert 0.05 < np.std(study.paths.inputs[:, :9, 0] - np.diff(path)[None]) < 0.2


@pytest.mark.slow
@pytest.mark.heavy
def test_an_imu_along_a_path_gives_a_consistent_filter_and_the_errors_of_its_analysis():
    t = np.arange(150) / 10
    positions = np.c_[40 * np.sin(t / 4), 40 * (1 - np.cos(t / 4)), -t]
    angles = np.c_[0.2 * np.sin(t), 0 * t + 0.1, t / 4]
    model = kf.models.inertial(
        position_noise=0.5,
        lever_arm=[1, 0, -1],
        every={"position": 10},
        P0={"position": 1, "velocity": 0.01, "attitude": 1e-5, "gyro_bias": 1e-7},
    )
    flight = kf.Scenario.along(model, positions, angles, times=t)
    # On a level circle at 10 m/s, with the radius 40 m.
    turned = Rotation.from_euler("xyz", angles).apply(np.array(flight.u[:, :3]))
    assert_allclose(np.hypot(*turned.T[:2]), 2.5, rtol=1e-3)
    assert_allclose(turned[:, 2], -9.80665, rtol=1e-9)

    seen = (t < 7) | (t > 12)
    with kf.backend("fused"):
        study = kf.monte_carlo(KEY, flight, 150, 1500, observed=seen, paths=True)
    assert_allclose(study.paths.states[3, :, :3], positions, atol=1e-12)
    assert study.consistent and study.sensors["position"].dof.sum() == 3 * 9
    analysis = kf.covariance_analysis(flight.model, 150, u=flight.u, observed=seen)
    assert_allclose(analysis.rmse, study.rmse, rtol=0.08)
    assert_allclose(analysis.error_covs, analysis.filter_covs, atol=1e-9)
    assert {"prior: attitude", "process noise: gyro_noise", "sensor: position"} < {*analysis.budget}


@pytest.mark.slow
def test_percentiles_are_those_of_the_runs_or_of_a_gaussian():
    plane = kf.models.constant_velocity(2, acceleration_intensity=0.1, noise_variance=4)
    study = kf.monte_carlo(KEY, plane, 10, 20_000)
    sigma = np.sqrt(study.filter_covs[-1, 0, 0])
    rayleigh = stats.rayleigh.ppf([0.5, 0.95], scale=sigma)
    assert_allclose(study.percentile([50, 95], "position"), rayleigh, rtol=0.01)
    assert "(CEP)" in study.summary() and "if Gaussian" in study.summary()

    def heavy(key, shape):
        return jax.random.laplace(key, shape) / np.sqrt(2)

    study = kf.monte_carlo(KEY, plane, 10, 300, noise=heavy, paths=True)
    errors = np.linalg.norm((study.paths.means - study.paths.states)[..., :2], axis=-1)
    assert_allclose(study.percentile(95, [0, 1], 4), np.percentile(errors[:, 4], 95))
    assert_allclose(study.percentile(50, "position", None), np.median(errors))
    assert "if Gaussian" not in study.summary()


@pytest.mark.slow
def test_both_errors_are_given_where_runs_are_left_out():
    options = dict(assumed=CONSTANT, paths=True, cost=kf.QuadraticCost(state=1, input=1))
    with pytest.warns(kf.JaxkfWarning, match="rmse_all"):
        study = kf.monte_carlo(KEY, kf.Dispersed(biased), 9, 200, divergence=50, **options)
    squares = np.asarray(study.paths.errors[..., 0]) ** 2
    kept = squares[:, -1] / 0.1 <= 50
    assert study.diverged == np.sum(~kept) > 0
    assert_allclose(study.rmse[:, 0] ** 2, squares[kept].mean(axis=0))
    assert_allclose(study.rmse_all[:, 0] ** 2, squares.mean(axis=0))
    assert_allclose(study.cost_all, study.paths.costs.mean())
    assert f"from {study.rmse_all[-1, 0]:.4g} to {study.rmse[-1, 0]:.4g}" in study.summary()
    assert "x0_rmse_all" in kf.to_frame(study)


@pytest.mark.slow
def test_a_long_random_walk_is_drawn_inside_the_kernel():
    def draw(key):
        steps, noise = jax.random.normal(key, (2, 100, 1))
        return jnp.cumsum(steps, axis=0), jnp.cumsum(steps, axis=0) + noise, None

    with kf.backend("fused"):
        study = kf.monte_carlo(KEY, kf.Scenario(draw, WALK), 100, 2000)
    assert study.consistent
    assert_allclose(np.mean(study.rmse[20:] ** 2), (5**0.5 - 1) / 2, rtol=0.02)


@pytest.mark.slow
def test_a_filter_that_takes_all_sensors_at_once_has_a_verdict_for_each():
    ensemble = kf.Ensemble(KEY, 400)
    study = kf.monte_carlo(
        KEY, two_sensors(4.0), 1, 500, assumed=two_sensors(), approximation=ensemble
    )
    assert_allclose([test.mean[0] for test in study.sensors.values()], [1, 5], rtol=0.15)


@pytest.mark.slow
def test_the_plots_draw_the_runs_the_sources_and_the_parameters():
    tunings = CONSTANT.replace(R=np.reshape([1, 3], (2, 1, 1)))
    options = dict(assumed=tunings, scores=True, paths=5)
    study = kf.monte_carlo(KEY, kf.Dispersed(biased), 4, 20, **options)
    n = np.arange(1, 5)
    lines = kf.plot.errors(study, member=1, ax=Figure().subplots()).lines
    assert_allclose(lines[2].get_ydata(), (study.paths.means - study.paths.states)[2, 1, :, 0])
    assert_allclose(lines[5].get_ydata(), 3 * np.sqrt(3 / (3 + n)))
    (dots,) = kf.plot.sensitivity(study, "obs_offset", member=0, ax=Figure().subplots()).lines
    assert_allclose(dots.get_xdata(), study.scores.parameters["obs_offset"][:, 0, 0])
    assert_allclose(dots.get_ydata(), study.scores.rmse[:, 0, 0])

    ax = kf.plot.budget(kf.covariance_analysis(CONSTANT, 4), ax=Figure().subplots())
    assert {area.get_label() for area in ax.collections} == {"prior: x0", "sensor: y0"}
    top = ax.collections[-1].get_paths()[0].vertices
    assert_allclose([top[top[:, 0] == k, 1].max() for k in range(4)], 1 / (1 + n))
    with pytest.raises(ValueError, match="parameter must be one of obs_offset"):
        kf.plot.sensitivity(study, "drag", member=0)


def scenario(*results):
    return kf.Scenario(lambda key: results)


ROWS = np.zeros((6, 1))


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (TWICE, dict(observed=SCHEDULE.T), r"observed must have shape \(6, 2\).*\(2, 6\)"),
        (TWICE, dict(observed=SCHEDULE[:5]), r"observed must have shape \(6, 2\)"),
        (TWICE, dict(observed=SCHEDULE * 0.5), "observed must hold booleans"),
        (TWICE, dict(observed={"a": True}), "has no sensors="),
        (TWICE, dict(observed=lambda x, t: jnp.ones(3, bool)), r"observed\(x, t\) must have shape"),
        (TWICE, dict(observed=lambda x, t: x[0]), "must hold booleans"),
        (two_sensors(), dict(observed={"c": SCHEDULE}), "names 'c', but the sensors are a, b"),
        (kf.Dispersed(biased), {}, "needs assumed="),
        (kf.Dispersed(lambda key: 1.0), dict(assumed=WALK), "must return a model"),
        (kf.Dispersed(lambda key: TWICE), dict(assumed=WALK), "assumed has 1 readings"),
        (
            kf.Dispersed(lambda key: WALK.replace(R=jax.random.uniform(key, (3, 1, 1)))),
            dict(assumed=WALK),
            r"its R has the batch axes \(3,\)",
        ),
        (scenario(ROWS, ROWS), dict(assumed=WALK), r"must return \(states, y, u\)"),
        (scenario(ROWS[1:], ROWS, None), dict(assumed=WALK), r"states from draw.*\(5, 1\)"),
        (scenario(ROWS, ROWS, None), dict(assumed=TWICE), r"y from draw.*shape \(6, 2\)"),
        (scenario(SCHEDULE, ROWS, None), dict(assumed=WALK), "has 2 columns, but the filter has 1"),
        (scenario(ROWS, ROWS, ROWS), dict(assumed=WALK), "neither B nor D"),
        (scenario(ROWS, ROWS, SCHEDULE), dict(assumed=WALK.replace(B=1)), "u from draw"),
        (scenario(ROWS, ROWS, None), dict(assumed=WALK, noise=np.zeros), "takes no noise="),
        (scenario(ROWS, ROWS, None, 1), dict(assumed=WALK), "must be a dict by name"),
        (WALK, dict(runs=[-1]), "list of their indices"),
    ],
)
def test_what_does_not_fit_is_named_before_the_study_compiles(truth, options, message, monkeypatch):
    monkeypatch.setattr("jaxkf.simulation.study.carry_out", None)
    with pytest.raises((TypeError, ValueError), match=message):
        kf.monte_carlo(KEY, truth, 6, **({"runs": 10} | options))
