"""Tuning against true states, and noise that varies with features."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxkf as kf

slow = pytest.mark.slow
WALK = kf.LinearGaussian(A=1, C=1, Q=1, R=1, P0=4)


def walks(series, steps, seed=0):
    """Their measurement noise is coloured, so the likelihood's best filter is not the best."""
    rng = np.random.default_rng(seed)
    x = 0.3 * rng.normal(size=(series, steps)).cumsum(axis=1)
    v = rng.normal(size=(series, steps + 2))
    return x[..., None], (x + v[:, 2:] + v[:, 1:-1] + v[:, :-2])[..., None]


X, Y = walks(6, 80)


def by_hand(Q, R, y=Y, smooth=False):
    mean, variance, means, variances = np.zeros(len(y)), np.full(len(y), 4.0), [], []
    for now in y[..., 0].T:
        gain = np.where(np.isnan(now), 0, variance / (variance + R))
        mean, variance = mean + gain * np.nan_to_num(now - mean), (1 - gain) * variance
        means.append(mean)
        variances.append(variance)
        variance = variance + Q
    for t in range(len(means) - 2, -1, -1) if smooth else ():
        means[t] = means[t] + variances[t] / (variances[t] + Q) * (means[t + 1] - means[t])
    return np.transpose(means)[..., None], np.transpose(variances)[..., None]


def least(loss):
    """The best `Q` and its loss."""
    found = optimize.minimize_scalar(lambda q: loss(np.exp(q)), (-6, 0), tol=1e-10)
    return np.exp(found.x), found.fun


def rmse(means, truth=X):
    return np.sqrt(np.nanmean((means - truth) ** 2))


@slow
@pytest.mark.parametrize("smooth", [False, True])
def test_it_finds_the_least_error_of_ragged_tracks_with_gaps_in_the_truth(smooth):
    y, truth = Y.copy(), X.copy()
    y[0, 50:] = truth[0, 50:] = truth[:, ::3] = np.nan
    Q, loss = least(lambda Q: rmse(by_hand(Q, 1, y, smooth)[0], truth))
    tuned = kf.tune(WALK, y, truth=truth, learn="Q", smooth=smooth)
    assert tuned.converged and tuned.model.R == 1
    assert_allclose([tuned.model.Q[0, 0], tuned.loss], [Q, loss], rtol=1e-4)
    assert_allclose(tuned.history[0], rmse(by_hand(1, 1, y, smooth)[0], truth))
    assert_allclose(tuned.history[-1], tuned.loss)


@slow
def test_the_free_scale_of_both_noises_is_set_by_the_nees():
    tuned = kf.tune(WALK, Y, truth=X)
    means, variances = by_hand(tuned.model.Q[0, 0], tuned.model.R[0, 0])
    assert_allclose(np.mean((means - X) ** 2 / variances), 1, rtol=0.03)
    fitted = kf.fit(WALK, Y).model
    assert rmse(means) < 0.7 * rmse(by_hand(fitted.Q[0, 0], fitted.R[0, 0])[0])
    assert "common scale" in tuned.summary() and "No data were held out" in tuned.summary()


@slow
def test_the_density_of_the_truth_for_each_series_by_itself():
    def surprise(logs, k):
        means, variances = by_hand(*np.exp(logs), Y[k : k + 1])
        return -stats.norm.logpdf(X[k], means[0], variances[0] ** 0.5).mean()

    tuned = kf.tune(WALK, Y, truth=X, loss="nll", pool=False)
    best = [optimize.minimize(surprise, [0, 0], (k,)).fun for k in range(6)]
    assert_allclose(tuned.loss, best, atol=1e-4)
    assert tuned.history.shape[0] == 6 and "6 of 6" in tuned.summary()


@slow
def test_a_loss_of_ones_own_may_leave_out_nan():
    truth = np.where(np.arange(80)[None, :, None] % 2, X, np.nan)
    tuned = kf.tune(
        WALK, Y, truth=truth, learn="Q", loss=lambda found, x: jnp.nanmean((found.means - x) ** 4)
    )
    Q, loss = least(lambda Q: np.nanmean((by_hand(Q, 1)[0] - truth) ** 4))
    assert_allclose([tuned.model.Q[0, 0], tuned.loss], [Q, loss], rtol=1e-3)


@slow
def test_data_that_are_held_out_choose_the_values_and_a_pull_holds_them_back():
    # The other track moves far more, so what suits the first suits it less and less.
    other = dict(y=Y + 4 * X, truth=5 * X)
    tuned = kf.tune(WALK, Y, truth=X, learn="Q", validation=other, patience=2)
    history = np.asarray(tuned.validation_history)
    assert tuned.converged and tuned.iterations == history.argmin() + 1 < len(history)
    held_out = rmse(by_hand(tuned.model.Q[0, 0], 1, other["y"])[0], other["truth"])
    assert_allclose([tuned.validation_loss, history.min()], held_out)
    assert "held out, after" in tuned.summary()

    late = kf.tune(WALK, Y, truth=X, learn="Q", validation=0.25, patience=2)
    means = by_hand(late.model.Q[0, 0], 1)[0]
    assert_allclose(late.loss, rmse(means[:, :60], X[:, :60]))
    assert_allclose(late.validation_loss, rmse(means[:, 60:], X[:, 60:]))

    def pulled(Q):
        return np.log(rmse(by_hand(Q, 1)[0])) + (np.arcsinh(8 * Q**0.5) - np.arcsinh(8)) ** 2

    near = kf.tune(WALK, Y, truth=X, learn="Q", pull=1)
    assert_allclose(near.model.Q[0, 0], least(pulled)[0], rtol=1e-4)


@slow
def test_a_search_that_fails_gives_the_best_values_so_far():
    with pytest.warns(kf.JaxkfWarning, match="tune did not converge.*best values so far"):
        tuned = kf.tune(WALK, Y, truth=X, learn="Q", method=optax.sgd(60.0), max_iterations=4)
    assert not tuned.converged and tuned.loss == np.nanmin(tuned.history) < tuned.history[-1]
    assert_allclose(tuned.loss, rmse(by_hand(tuned.model.Q[0, 0], 1)[0]))


@slow
def test_named_states_and_weights_of_a_diffuse_model():
    model = kf.models.constant_velocity(acceleration_intensity=1, noise_variance=1)
    speed = np.zeros_like(X)
    weights = {"position": 1, "velocity": 9}
    options = dict(learn=["acceleration_intensity"], weights=weights)
    tuned = kf.tune(model, Y, truth={"position": X, "velocity": speed + 0.1}, **options)
    errors = np.array(kf.filter(tuned.model, Y).means) - np.concatenate([X, speed + 0.1], -1)
    squares = np.sum(errors[..., 0] ** 2) + 9 * np.sum(errors[:, 1:, 1] ** 2)
    assert_allclose(tuned.loss, np.sqrt(squares / (6 * 80 + 9 * 6 * 79)))
    assert tuned.converged and tuned.loss < 0.7 * tuned.history[0]


@slow
def test_an_attitude_is_scored_on_its_manifold():
    rng = np.random.default_rng(0)
    space = kf.manifolds.SO3()
    truth = np.array(space.exp(np.outer(np.ones(200), [0.5, -1, 2])))
    y = space.retract(truth, 0.1 * rng.normal(size=(200, 3)))
    still = dict(f=lambda x, u, t: x, h=lambda x, u, t: x, manifold=space, obs_manifold=space)
    model = kf.NonlinearGaussian(**still, Q=0.01, R=0.01, P0=0.01, m0=truth[0])
    tuned = kf.tune(model, y, truth=truth * rng.choice([-1, 1], (200, 1)), learn={"Q": "scale"})
    errors = space.local(kf.filter(tuned.model, y).means, truth)
    assert_allclose(tuned.loss, np.sqrt(np.mean(errors**2)))
    assert tuned.loss < 0.3 * tuned.history[0]
    with pytest.raises(ValueError, match=r"truth.*manifold|truth.*SO3"):
        kf.tune(model, y, truth=2 * truth)


def noisy_in_places():
    rng = np.random.default_rng(1)
    x, features = rng.normal(size=(40, 100)).cumsum(axis=1), rng.uniform(-1, 1, (40, 100))
    y = x + np.exp(0.5 + features) * rng.normal(size=x.shape)
    y[:, 5] = features[:, 5] = np.nan
    return x[..., None], y[..., None], features[..., None]


@slow
def test_a_formula_for_the_noise_is_fitted_and_serves_other_data():
    _, y, features = noisy_in_places()
    fit = kf.fit(WALK, y, learn={"Q": "full", "R": kf.Varying(features)})
    found, errors = fit.params["R"], fit.standard_errors["R"]
    assert abs(found["offset"] - 0.5) < 3 * errors["offset"] < 0.1
    assert abs(found["slopes"][0] - 1) < 3 * errors["slopes"][0] < 0.15
    assert fit.converged and "slopes" in fit.summary()
    R = kf.Varying([0.0, 1.0], params=found).times(WALK.R).values
    assert_allclose(R[:, 0, 0], np.exp(2 * (found["offset"] + found["slopes"] * np.arange(2))))


@slow
@pytest.mark.parametrize("verb", ["fit", "tune"])
def test_a_network_for_the_noise_is_learned_from_minibatches(verb):
    x, y, features = noisy_in_places()
    network = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    options = dict(method=optax.adam(0.02), batch_size=8, max_iterations=300)
    options |= dict(truth=x, loss="nll") if verb == "tune" else {}
    found = getattr(kf, verb)(WALK, y, learn={"R": kf.Varying(features, network)}, **options)
    grid = np.linspace(-0.8, 0.8, 5)
    R = kf.Varying(grid, network, found.params["R"]).times(WALK.R).values
    assert_allclose(np.log(R[:, 0, 0]) / 2, 0.5 + grid, atol=0.2)


def test_withheld_readings_and_the_rest_make_up_the_whole():
    kept, withheld = kf.withhold(Y, [10, 75], 8)
    assert_array_equal(np.flatnonzero(np.isnan(kept[0])), [*range(10, 18), *range(75, 80)])
    assert_array_equal(np.isnan(kept), ~np.isnan(withheld))
    assert_array_equal(np.nan_to_num(kept) + np.nan_to_num(withheld), Y)
    with pytest.raises(ValueError, match="searchsorted"):
        kf.withhold(Y, [2.5], 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(truth=X * np.nan), "truth is NaN throughout"),
        (dict(truth=X[:, 1:]), r"truth must have shape \(..., 80, 1\)"),
        (dict(truth=X[:4]), "truth"),
        (dict(truth={"speed": X}), "Each key of truth must be .* x0"),
        (dict(loss="mse"), "loss must be"),
        (dict(weights=[-1]), "none may be negative"),
        (dict(loss="nll", weights=[1]), "pass states="),
        (dict(validation=2), "share between 0 and 1"),
        (dict(validation={"y": Y}), 'needs a "truth"'),
        (dict(method="em"), "maximizes a likelihood"),
        (dict(learn={"A": kf.Varying(X)}), "for Q or R"),
        (dict(learn={"R": kf.Varying(X[:, 1:])}), "a row for each of the 80 steps"),
        (dict(learn={"Q": kf.Varying(X * np.nan)}), "features of Q are not finite"),
        (dict(learn={"R": kf.Varying(X)}, pool=False), "one pooled fit"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.tune(WALK, Y, **({"truth": X} | options))


@slow
def test_whole_searches_in_one_kernel_end_where_those_of_a_batch_do(caplog):
    model = WALK.replace(P0=None)
    y = np.where(np.arange(80)[None, :, None] < np.array([[[80]], [[40]]] * 3), Y, np.nan)
    together = kf.fit(model, y, pool=False)
    assert "over_members" not in caplog.text
    with kf.backend("fused"):
        apart = kf.fit(model, y, pool=False)
    assert "over_members" in caplog.text
    assert_allclose(apart.log_likelihood, together.log_likelihood, rtol=1e-12)
    assert_allclose(apart.history[:, :5], together.history[:, :5], rtol=1e-9)


def test_diagnose_names_the_worst_column_and_a_remedy_for_the_kind_of_model():
    v = np.stack([np.random.default_rng(2).normal(size=80), X[0, :, 0]], axis=1)
    result = kf.Filtered(v, None, v, None, v, np.tile(np.eye(2), (80, 1, 1)), 0.0, True)
    tracker, series = kf.models.constant_velocity(2), kf.models.local_level()
    assert kf.diagnose(result).worst == (1,)
    for model, words in ((tracker, "coloured"), (series, "a trend"), (None, "For a track")):
        last = kf.diagnose(result, model=model).summary().splitlines()[-1]
        assert last.startswith("The worst is y[1]: autocorrelated") and words in last
