"""Filters on a manifold, against a multiplicative EKF that is written out by hand."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation

import jaxkf as kf
from jaxkf.manifolds import SE2, SO3, Angle, Manifold, Product, Vector

slow = pytest.mark.slow
KEY, STEPS, DT = jax.random.key(0), 12, 0.1
SPACE = Product(attitude=SO3(), bias=Vector(3))
SUN = np.array([0.6, 0, 0.8])
Q, P0 = np.diag([1e-4, 2e-4, 3e-4, 1e-6, 1e-6, 1e-6]), np.diag([0.1, 0.2, 0.05, 0.01, 0.01, 0.01])
NOISES = {"sun": np.diag([0.01, 0.02, 0.03]), "stars": np.diag([0.02, 0.01, 0.04])}
M0 = np.r_[0.5, 0.5, -0.5, 0.5, 0.1, 0, 0]
RNG = np.random.default_rng(0)
U = 3 * RNG.normal(size=(STEPS, 3))


def rotation(q):
    return Rotation.from_quat(np.asarray(q)[..., [1, 2, 3, 0]])


def readings():
    now, y = rotation(M0[:4]) * Rotation.from_rotvec([0.3, -0.4, 0.2]), {"sun": [], "stars": []}
    for t in range(STEPS):
        y["sun"].append(now.inv().apply(SUN) + (np.nan if t % 3 == 1 else 0.1 * RNG.normal(size=3)))
        q = (now * Rotation.from_rotvec(0.1 * RNG.normal(size=3))).as_quat()[[3, 0, 1, 2]]
        y["stars"].append(q * [1, np.nan, -1, np.nan][t % 4])
        now = now * Rotation.from_rotvec(U[t] * DT)
    return {name: np.array(rows) for name, rows in y.items()}


Y = readings()


def turn(x, u, t):
    return jnp.concatenate([SO3().retract(x[:4], (u - x[4:]) * DT), x[4:]])


def sun(x, u, t):
    return SO3().rotate(SO3().inverse(x[:4]), SUN)


def stars(x, u, t):
    return x[:4]


def model_of(names=("sun", "stars"), **fields):
    sensors = {
        "sun": kf.Sensor(sun, NOISES["sun"]),
        "stars": kf.Sensor(stars, NOISES["stars"], manifold=SO3()),
    }
    own = dict(f=turn, Q=Q, m0=M0, P0=P0, manifold=SPACE)
    if "h" not in fields:
        own["sensors"] = {name: sensors[name] for name in names}
    return kf.NonlinearGaussian(**own | fields)


def skew(v):
    return np.cross(np.eye(3), v)


def right_jacobian(turn):
    return expm(np.block([[-skew(turn), np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]


def moved(state, cov, d):
    G = block_diag(right_jacobian(d[:3]), np.eye(3))
    return (state[0] * Rotation.from_rotvec(d[:3]), state[1] + d[3:]), G @ cov @ G.T, G


@functools.cache
def by_hand(names=("sun", "stars")):
    state, P, total, rows, nis = (rotation(M0[:4]), M0[4:]), P0, 0, [], {k: [] for k in names}
    for t in range(STEPS):
        for name in names:
            if np.isnan(Y[name][t]).any():
                nis[name].append(np.nan)
                continue
            if name == "sun":
                expected = state[0].inv().apply(SUN)
                v, C = Y[name][t] - expected, np.c_[skew(expected), np.zeros((3, 3))]
            else:
                v, C = (state[0].inv() * rotation(Y[name][t])).as_rotvec(), np.eye(3, 6)
            F = C @ P @ C.T + NOISES[name]
            K = P @ C.T @ np.linalg.inv(F)
            nis[name].append(v @ np.linalg.solve(F, v))
            total -= (np.linalg.slogdet(2 * np.pi * F)[1] + nis[name][-1]) / 2
            state, P, _ = moved(state, P - K @ F @ K.T, K @ v)
        step = (U[t] - state[1]) * DT
        A = np.block([[expm(-skew(step)), -DT * right_jacobian(step)], [np.eye(3, 6, 3)]])
        rows.append((state, P, A))
        state, P = (state[0] * Rotation.from_rotvec(step), state[1]), A @ P @ A.T + Q
    return rows, total, nis


def assert_estimates(means, covs, states, expected, margin=1e-11):
    turns = [
        (state[0].inv() * rotation(x[:4])).magnitude()
        for x, state in zip(means, states, strict=True)
    ]
    assert_allclose(turns, 0, atol=margin)
    assert_allclose(np.asarray(means)[:, 4:], [state[1] for state in states], atol=margin)
    assert_allclose(covs, expected, atol=margin)


@pytest.mark.parametrize("form", ["auto", pytest.param("factored", marks=slow)])
def test_the_filter_is_the_multiplicative_ekf(form):
    rows, total, nis = by_hand()
    with kf.backend("fused"):
        found = kf.filter(model_of(), Y, U, form=form)
    assert_estimates(found.means, found.covs, *list(zip(*rows, strict=True))[:2])
    assert_allclose(found.log_likelihood, total, rtol=1e-11)
    for name in nis:
        assert_allclose(found.sensors[name].nis, nis[name], rtol=1e-9)
    assert found.innovations.shape == (STEPS, 6)


@slow
@pytest.mark.parametrize("name", ["sun", "stars"])
def test_so_it_is_with_a_single_h_and_on_scan(name):
    rows, total, _ = by_hand((name,))
    own = dict(h=sun) if name == "sun" else dict(h=stars, obs_manifold=SO3())
    with kf.backend("scan"):
        found = kf.filter(model_of(R=NOISES[name], **own), Y[name], U)
    assert_estimates(found.means, found.covs, *list(zip(*rows, strict=True))[:2])
    assert_allclose(found.log_likelihood, total, rtol=1e-11)


@slow
def test_the_smoother_is_rauch_tung_striebels_on_the_tangent_spaces():
    """Its own recursion stays in the coordinates of the filter's means until the end."""
    rows = by_hand()[0]
    found = kf.smooth(model_of(), Y, U)
    filtered = kf.filter(model_of(), Y, U)
    assert_estimates(found.means[-1:], found.covs[-1:], [rows[-1][0]], [rows[-1][1]])
    states, covs, lagged = [rows[-1][0]], [rows[-1][1]], []
    for t in range(STEPS - 2, -1, -1):
        state, P, A = rows[t]
        ahead = np.asarray(filtered.predicted_means[t + 1])
        d = np.r_[(rotation(ahead[:4]).inv() * states[0][0]).as_rotvec(), states[0][1] - ahead[4:]]
        back = np.linalg.inv(moved(state, P, d)[2])
        predicted = A @ P @ A.T + Q
        J = P @ A.T @ np.linalg.inv(predicted)
        state, cov, G = moved(state, P + J @ (back @ covs[0] @ back.T - predicted) @ J.T, J @ d)
        lagged.insert(0, covs[0] @ back.T @ J.T @ G.T)
        states.insert(0, state)
        covs.insert(0, cov)
    # The two differ in the third order of the corrections, which are about 0.1.
    assert_estimates(found.means, found.covs, states, covs, 1e-4)
    assert_allclose(found.lag_one_covs, lagged, atol=1e-4)
    lagging = kf.smooth(model_of(), Y, U, lag=0)
    assert_allclose(lagging.covs, filtered.covs, atol=1e-12)


@slow
def test_live_steps_pieces_and_forecasts_go_on_as_the_filter_does():
    model, (rows, total, _) = model_of(), by_hand()
    live, belief = kf.LiveFilter(model), model.prior
    for t in range(STEPS):
        for name in Y:
            live.update(Y[name][t], sensor=name)
        belief = kf.update(model, belief, {name: Y[name][t] for name in Y})
        for each in (live, belief):
            assert_estimates([each.mean], [each.cov], [rows[t][0]], [rows[t][1]])
        live.predict(U[t])
        belief = kf.predict(model, belief, U[t])
    assert_allclose(live.log_likelihood, total, rtol=1e-11)
    early, late = ({name: y[part] for name, y in Y.items()} for part in (slice(6), slice(6, None)))
    prior = kf.filter(model, early, U[:6]).next_prior
    again = kf.Gaussian(prior.mean, prior.cov, manifold=SPACE)
    assert_allclose(kf.filter(model, late, U[6:], prior=again).covs[-1], rows[-1][1], atol=1e-12)
    ahead = kf.forecast(model, early, U[:7], steps=1)
    assert_allclose(ahead.covs[0], prior.cov, atol=1e-12)
    C = np.vstack([skew(ahead.obs_means[0, :3]), np.eye(3)])
    expected = C @ prior.cov[:3, :3] @ C.T + block_diag(*NOISES.values())
    assert_allclose(ahead.obs_covs[0], expected, atol=1e-12)
    assert "stars_yaw_forecast_sd" in kf.to_frame(ahead, model=model)


@slow
def test_the_iterated_filter_finds_the_mode():
    from scipy.optimize import least_squares

    def residuals(d):
        seen = (rotation(M0[:4]) * Rotation.from_rotvec(d)).inv().apply(SUN)
        return np.r_[
            d / np.diag(P0)[:3] ** 0.5, (Y["sun"][0] - seen) / np.diag(NOISES["sun"]) ** 0.5
        ]

    mode = least_squares(residuals, np.zeros(3), "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x
    found = kf.filter(model_of(["sun"]), Y["sun"][:1], U[:1], approximation=kf.Extended(30))
    assert_allclose(SPACE.local(M0, found.means[0])[:3], mode, atol=1e-7)


@slow
@pytest.mark.parametrize("verb", [kf.filter, kf.smooth])
@pytest.mark.heavy
def test_other_filters_agree_where_the_errors_are_small(verb):
    sensors = {
        k: kf.Sensor(s.h, 1e-3 * s.R, manifold=s.manifold) for k, s in model_of().sensors.items()
    }
    model = model_of(Q=0.03 * Q, P0=1e-4 * P0, sensors=sensors)
    y = kf.simulate(KEY, model, STEPS, U).observations
    expected = verb(model, y, U)
    deviations = np.sqrt(np.diagonal(expected.covs, 0, 1, 2))
    for rule, margin in (kf.Unscented(), 0.01), (kf.Particles(KEY, 20_000), 0.25):
        found = verb(model, y, U, approximation=rule)
        assert np.abs(SPACE.local(expected.means, found.means) / deviations).max() < margin
        assert_allclose(np.sqrt(np.diagonal(found.covs, 0, 1, 2)), deviations, rtol=margin)


@slow
def test_sigma_points_beyond_half_a_turn_are_refused():
    with pytest.warns(kf.JaxkfWarning, match="over half a turn"):
        assert not kf.filter(model_of(P0=2), Y, U, approximation=kf.Unscented()).ok


@slow
def test_the_gradient_is_the_slope_of_the_likelihood():
    def value(scale):
        return kf.log_likelihood(model_of(Q=scale * Q, P0=P0 / scale), Y, scale * U)

    assert_allclose(jax.grad(value)(1.0), (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6, rtol=1e-6)


@slow
@pytest.mark.parametrize("as_error", [False, True])
@pytest.mark.parametrize("rule", [kf.Extended(), kf.Unscented()], ids=["extended", "unscented"])
def test_a_continuous_turn_has_its_closed_form(as_error, rule):
    rate, intensity, prior = np.array([1.0, -2, 0.5]), 1e-3 * Q[:3, :3], 1e-5 * P0[:3, :3]

    def f(x, u, t):
        w, v = x[0], x[1:]
        return rate if as_error else jnp.append(-v @ rate, w * rate + jnp.cross(v, rate)) / 2

    model = kf.ContinuousNonlinearGaussian(
        f=f, h=sun, Q=intensity, R=0.1, m0=M0[:4], P0=prior, manifold=SO3(), obs_noise="variance"
    )
    found = kf.filter(model, np.full((2, 3), np.nan), dt=2.0, approximation=rule)
    assert (
        rotation(found.means[1]).inv() * rotation(M0[:4]) * Rotation.from_rotvec(2 * rate)
    ).magnitude() < 1e-8
    van_loan = expm(2 * np.block([[skew(rate), intensity], [np.zeros((3, 3)), skew(rate)]]))
    A = van_loan[3:, 3:].T
    assert_allclose(found.covs[1], A @ prior @ A.T + A @ van_loan[:3, 3:], atol=1e-13)
    if as_error and rule == kf.Extended():
        assert kf.monte_carlo(KEY, model, 5, 400, dt=0.3).consistent


@slow
def test_a_study_finds_a_consistent_filter_consistent():
    sensors = {
        "sun": kf.Sensor(sun, 1e-4, every=2),
        "stars": kf.Sensor(stars, 1e-4, manifold=SO3(), every=3),
    }
    model = model_of(P0=1e-3 * P0, sensors=sensors)
    study = kf.monte_carlo(KEY, model, STEPS, 2000, u=U, paths=1)
    assert study.consistent and study.diverged == 0
    assert study.nis_dof[:7].tolist() == [6, 0, 3, 3, 3, 0, 6]
    assert study.state_names[2:4] == ("attitude_rz", "bias_0")
    assert_allclose(study.rmse_bound, study.rmse, rtol=0.07)
    assert_allclose(np.linalg.norm(study.paths.states[0, :, :4], axis=1), 1, rtol=1e-14)
    assert "attitude_rx_rmse" in kf.to_frame(study, model=model)
    assert (
        np.isnan(kf.simulate(KEY, model, STEPS, U).observations[2]).tolist()
        == [False] * 3 + [True] * 4
    )
    thinned = kf.monte_carlo(KEY, model, STEPS, 2000, u=U, dropout=0.5, bound=False)
    assert thinned.consistent
    assert_allclose(thinned.nis_dof[:4], [3, 0, 1.5, 1.5], atol=0.1)


@slow
def test_a_filter_with_fewer_parts_is_scored_on_those():
    truth = model_of(["stars"], P0=np.diag([1e-3] * 3 + [0] * 3), Q=np.diag([1e-4] * 3 + [0] * 3))
    reduced = truth.replace(
        f=lambda x, u, t: SO3().retract(x, (u - M0[4:]) * DT),
        manifold=Product(attitude=SO3("world")),
        m0=M0[:4],
        P0=1e-3,
        Q=1e-4,
    )
    study = kf.monte_carlo(KEY, truth, STEPS, 500, u=U, assumed=reduced)
    assert study.consistent and study.rmse.shape == (STEPS, 3)


def test_tables_and_plots_have_angles_and_the_deviations_of_entries():
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x,
        h=lambda x, u, t: x[1:3],
        manifold=Product(pose=SE2(), head=SO3("world")),
        m0=np.r_[np.pi / 2, 5, 6, np.cos(0.2), 0, 0, np.sin(0.2)],
        P0=np.diag([1, 4, 9, 0.01, 0.01, 0.04]),
        Q=0,
        R=1,
    )
    found = kf.filter(model, np.full((2, 2), np.nan))
    row = kf.to_frame(found).iloc[0]
    # Ahead is along the second axis.
    assert_allclose(row[["pose_x_sd", "pose_y_sd", "head_yaw", "head_yaw_sd"]], [3, 2, 0.4, 0.2])
    ax = kf.plot.estimates(found, state="head_yaw", model=model)
    assert_allclose(ax.lines[0].get_ydata(), 0.4)
    plt.close(ax.figure)


class Positive(Manifold):
    size = dim = 1

    def retract(self, x, d):
        return x * jnp.exp(d)

    def local(self, x, y):
        return jnp.log(y / x)


@slow
def test_a_users_manifold_of_logarithms_has_the_linear_filter():
    y = np.array([0.3, np.nan, -0.2, 0.5])
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x**0.9,
        h=lambda x, u, t: x,
        Q=0.1,
        R=0.2,
        m0=2.0,
        P0=0.5,
        manifold=Positive(),
        obs_manifold=Positive(),
    )
    linear = kf.LinearGaussian(A=0.9, C=1, Q=0.1, R=0.2, m0=np.log(2), P0=0.5)
    expected = kf.smooth(linear, y)
    for rule in kf.Extended(), kf.Unscented():
        found = kf.smooth(model, np.exp(y), approximation=rule)
        assert_allclose(np.log(found.means), expected.means, rtol=1e-11)
        assert_allclose(found.covs, expected.covs, rtol=1e-11)


def test_a_product_of_vectors_and_angles_is_state_angles():
    fields = dict(f=lambda x, u, t: x + 1, h=lambda x, u, t: x, Q=0.1, R=0.2, P0=np.eye(2))
    y, space = np.array([[0.0, 3], [1, -2], [2, -1]]), Product(place=Vector(1), heading=Angle())
    marked = kf.NonlinearGaussian(**fields, state_angles=1, obs_angles=1)
    named = kf.NonlinearGaussian(**fields, manifold=space, obs_manifold=space)
    assert named.state_names == ("place", "heading")
    assert np.array_equal(kf.filter(named, y).means, kf.filter(marked, y).means)


class Pointed(Positive):
    def retract(self, x, d):
        return x + jnp.sign(d) * jnp.linalg.norm(d)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model_of(m0=1.1 * M0), "m0 is off its manifold"),
        (lambda: model_of(m0=None), "m0 must be a point"),
        (lambda: model_of(m0=M0[:6]), "m0 must be a point"),
        (lambda: model_of(P0=np.eye(7)), r"P0 is on the tangent space.*\(..., 6, 6\)"),
        (lambda: model_of(Q=np.eye(7)), "Q is on the tangent space"),
        (lambda: model_of(h=stars, R=np.eye(4), obs_manifold=SO3()), "R is on the tangent space"),
        (lambda: model_of(state_angles=5), "a part of it"),
        (lambda: model_of(manifold=Pointed(), m0=1.0, Q=1, P0=1), "no derivative at d = 0"),
        (lambda: kf.filter(model_of(), {"stars": 2 * Y["stars"]}, U), r"y is off .* index \[0\]"),
        (lambda: kf.filter(model_of(), {"stars": [[1, 0, np.nan, 0]]}, U[:1]), "only some entries"),
        (lambda: kf.filter(model_of(), Y, U, prior=kf.Gaussian(M0, 1)), "manifold=model.manifold"),
        (lambda: kf.Gaussian(M0, P0), "pass manifold="),
        (lambda: kf.Gaussian(0 * M0, P0, manifold=SPACE), "mean is off"),
        (lambda: kf.filter(model_of(), Y, U, approximation=kf.Ensemble(KEY, 9)), "no manifold but"),
        (lambda: kf.Switching([model_of(), model_of()], 0.9), "Switching does not take"),
        (lambda: kf.fit(model_of(), Y, U, learn="m0"), "must stay on its manifold"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
