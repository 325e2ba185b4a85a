import itertools

import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import stats
from scipy.special import logsumexp

import jaxkf as kf
from tests.dense import random_case
from tests.estimation.nonlinear.problems import Affine, assert_same

KEY = jax.random.key(0)
T = np.array([[0.9, 0.1], [0.3, 0.7]])
MODES = [random_case(seed, n=2, timed=False, full=False).model() for seed in (0, 1)]
MODEL = kf.Switching(MODES, T, [0.2, 0.8])
Y = 2 * np.random.default_rng(0).normal(size=(12, 2))
PRIOR = dict(m0=[1000, 500, 20, 0], P0=np.diag([25.0, 25, 1, 1]))


def turning(**options):
    options = dict(acceleration_intensity=0.02, noise_variance=25) | PRIOR | options
    modes = [kf.models.coordinated_turn(turn_rate=rate, **options) for rate in (0, 0.12, -0.12)]
    return kf.Switching(modes, [[0.94, 0.03, 0.03], [0.08, 0.92, 0], [0.08, 0, 0.92]])


def enumerated(model, y):
    """The exact answers, from the Kalman filter and smoother of every sequence of modes."""
    paths = np.array(list(itertools.product(range(len(model.models)), repeat=len(y))))
    fields = {
        k: np.stack([getattr(m, k) for m in model.models]) for k in ("A", "C", "Q", "R", "m0", "P0")
    }
    each = kf.LinearGaussian(
        **{k: kf.PerStep(fields[k][paths[:, 1:]]) for k in "AQ"},
        **{k: kf.PerStep(fields[k][paths]) for k in "CR"},
        **{k: fields[k][paths[:, 0]] for k in ("m0", "P0")},
    )
    found = kf.smooth(each, y[None])
    prior = np.asarray(model.transitions)[paths[:, :-1], paths[:, 1:]].prod(1)
    logs = np.log(prior * np.asarray(model.initial)[paths[:, 0]]) + found.log_likelihood
    weights = np.exp(logs - logsumexp(logs))
    mean = np.einsum("p,ptn->tn", weights, found.means)
    apart = np.asarray(found.means) - mean[None]
    cov = np.einsum(
        "p,ptij->tij", weights, np.asarray(found.covs) + apart[..., None] * apart[..., None, :]
    )
    return (
        mean,
        cov,
        np.einsum("p,ptj->tj", weights, np.eye(len(model.models))[paths]),
        logsumexp(logs),
    )


@pytest.mark.parametrize("form", ["auto", "factored"])
def test_it_agrees_with_filterpy(form):
    filters = []
    for mode in MODES:
        filters.append(own := KalmanFilter(2, 2))
        own.F, own.H, own.Q, own.R, own.x, own.P = (
            np.array(getattr(mode, k)) for k in ("A", "C", "Q", "R", "m0", "P0")
        )
    peer, found, total = (
        IMMEstimator(filters, np.array([0.2, 0.8]), T),
        kf.filter(MODEL, Y, form=form),
        0,
    )
    peer.cbar = peer.mu.copy()  # it would take a step of the chain before the first reading
    for t, y in enumerate(Y):
        before = peer.cbar.copy()
        peer.update(y)
        total += np.log(before @ peer.likelihood)
        assert_same(
            (found.means[t], found.covs[t], found.probabilities[t]), (peer.x, peer.P, peer.mu)
        )
        peer.predict()
    np.testing.assert_allclose(found.log_likelihood, total, rtol=1e-10)


@pytest.mark.slow
def test_short_series_are_close_to_the_enumeration_of_their_modes():
    quiet = kf.LinearGaussian(A=0.9, C=1, Q=0.1, R=0.5, P0=1)
    model = kf.Switching([quiet, quiet.replace(A=-0.5, Q=2)], T)
    y = np.array(kf.simulate(KEY, model, 9).observations)
    y[4] = np.nan
    (means, covs, probabilities, value), found = enumerated(model, y), kf.smooth(model, y)
    assert_same((found.means, found.covs, found.probabilities), (means, covs, probabilities), 0.04)
    assert abs(found.log_likelihood - value) < 0.05
    assert np.abs(kf.filter(model, y).probabilities - probabilities).max() > 0.1


@pytest.mark.slow
def test_modes_that_never_change_are_exact_and_come_back_from_any_depth():
    narrow = kf.LinearGaussian(A=0.5, C=1, Q=1, R=1, P0=1)
    modes = [narrow, narrow.replace(obs_offset=10)]
    y = np.concatenate([np.zeros(150), np.full(200, 10.0)])
    model = kf.Switching(modes, np.eye(2))
    filtered, found, each = (
        kf.filter(model, y),
        kf.smooth(model, y),
        [kf.smooth(m, y) for m in modes],
    )
    assert filtered.probabilities[149, 1] == 0 and filtered.probabilities[-1, 1] == 1
    assert_same((found.means, found.covs), (each[1].means, each[1].covs))
    assert_same(found.log_likelihood, logsumexp([e.log_likelihood for e in each]) - np.log(2))


@pytest.mark.slow
@pytest.mark.parametrize("lag", [None, 2])
def test_equal_modes_give_the_kalman_smoother_even_if_one_is_nonlinear(lag):
    case = random_case(4, rank=2)
    fields = {k: case.fields[k][0] for k in "ABCD"} | dict(
        m0=case.fields["m0"], P0=case.fields["P0"]
    )
    fields |= dict(Q=kf.PerStep(case.fields["Q"]), R=np.eye(2))
    linear, (A, B, C, D) = kf.LinearGaussian(**fields), map(fields.pop, "ABCD")
    curved = kf.NonlinearGaussian(f=Affine(A, B), h=Affine(C, D), **fields)
    model, options = kf.Switching([linear, curved], T), dict(approximation=kf.Unscented(), lag=lag)
    found, expected = (
        kf.smooth(model, case.y, case.u, **options),
        kf.smooth(linear, case.y, case.u, lag=lag),
    )
    names = "means", "covs", "lag_one_covs", "log_likelihood"
    assert_same(*([getattr(each, name) for name in names] for each in (found, expected)), 1e-7)
    chain = [np.array([0.5, 0.5]) @ np.linalg.matrix_power(T, t) for t in range(len(case.y))]
    assert_same(found.probabilities, np.array(chain), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_on_a_turning_target_the_smoother_beats_the_filter_and_both_know_their_errors(dtype):
    truth, model = kf.simulate(KEY, turning(), 60, runs=300), turning(P0=1e6)
    errors = []
    for verb in (kf.filter, kf.smooth):
        found = verb(
            jax.tree.map(lambda a: a.astype(dtype), model), truth.observations.astype(dtype)
        )
        e = np.asarray(found.means - truth.states)
        nees = np.einsum("rti,rtij,rtj->rt", e, np.linalg.inv(found.covs), e)
        assert 0.8 < nees.mean() / 4 < 1.2 and found.covs.dtype == dtype
        errors.append(
            [np.mean(e[..., :2] ** 2), np.mean(found.probabilities.argmax(-1) != truth.modes)]
        )
    assert errors[1][0] < 0.4 * errors[0][0] and errors[1][1] < 0.5 * errors[0][1]


@pytest.mark.parametrize("size", [1e4, 1e30])
def test_it_stays_finite_where_every_mode_finds_a_reading_absurd(size):
    y = Y.copy()
    y[5] = size
    found = kf.filter(MODEL, y)
    assert found.ok and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    np.testing.assert_allclose(found.probabilities.sum(-1), 1, rtol=1e-12)


def test_forecasts_and_gaps_move_the_probabilities_along_the_chain():
    last, found = kf.filter(MODEL, Y).probabilities[-1], kf.forecast(MODEL, Y, steps=2)
    assert_same(found.probabilities, np.array([last @ T, last @ T @ T]))


@pytest.mark.slow
def test_a_reading_outside_the_gates_of_all_modes_is_missing():
    y = np.array(kf.simulate(KEY, MODEL, 12).observations)
    y[5] = 300
    found = kf.filter(MODEL, y, outliers=kf.Gate())
    y[5] = np.nan
    expected = kf.filter(MODEL, y)
    assert np.flatnonzero(found.weights == 0).tolist() == [5]
    assert_same(*((each.means, each.covs, each.probabilities) for each in (found, expected)))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["auto", "factored"])
def test_gradients_match_differences_even_at_a_transition_of_zero(form):
    def value(p):
        transitions = jax.numpy.array([[1 - p[0], p[0]], [p[1], 1 - p[1]]])
        modes = [MODES[0].replace(Q=p[2] * MODES[0].Q), MODES[1]]
        return kf.log_likelihood(kf.Switching(modes, transitions), Y[:6], form=form)

    p = np.array([0.1, 0.0, 1.0])
    differences = [(value(p + 1e-8 * axis) - value(p)) / 1e-8 for axis in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(p), differences, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_batches_of_transitions_and_of_series_cross():
    stays = np.array([0.5, 0.99])[:, None, None, None]
    found = kf.log_likelihood(
        kf.Switching(MODES, stays * np.eye(2) + (1 - stays) * (1 - np.eye(2))), np.stack([Y, -Y])
    )
    expected = [
        [kf.filter(kf.Switching(MODES, p), y).log_likelihood for y in (Y, -Y)] for p in (0.5, 0.99)
    ]
    assert_same(found, np.array(expected))


@pytest.mark.slow
def test_a_fit_finds_the_transitions_and_noises_that_hamiltons_filter_finds():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    calm = kf.LinearGaussian(A=0, C=0, Q=0, R=1, P0=0)
    y = np.asarray(kf.simulate(KEY, kf.Switching([calm, calm.replace(R=16)], T), 2000).observations)
    peer = MarkovRegression(y, 2, trend="n", switching_variance=True)
    peer.initialize_known(np.array([0.75, 0.25]))
    best = peer.fit(start_params=[0.9, 0.3, 1, 16], disp=False)
    start = kf.Switching([calm.replace(R=2), calm.replace(R=5)], 0.6, [0.75, 0.25])
    found = kf.fit(start, y, learn=["transitions", "R"])
    for ours, theirs in [(found.params, best.params), (found.standard_errors, best.bse)]:
        values = [*ours["transitions"][:, 0], ours["R[0]"].item(), ours["R[1]"].item()]
        np.testing.assert_allclose(values, theirs, rtol=0.02)
    assert found.converged and "transitions[0, 1]" in str(found.summary())
    assert_same(found.model.transitions, found.params["transitions"])


@pytest.mark.slow
def test_a_fit_keeps_impossible_transitions_impossible():
    chain = np.array([[0.9, 0.05, 0.05], [0.2, 0.8, 0], [0.1, 0, 0.9]])
    modes = [
        kf.LinearGaussian(A=0, C=1, Q=1, R=1, P0=1, obs_offset=level) for level in (0, 30, -30)
    ]
    truth = kf.simulate(KEY, kf.Switching(modes, chain), 100, runs=20)
    counts = np.zeros((3, 3))
    np.add.at(counts, (truth.modes[:, :-1], truth.modes[:, 1:]), 1)
    start = kf.Switching(modes, (chain > 0) / (chain > 0).sum(1, keepdims=True))
    found = kf.fit(start, truth.observations)
    assert found.converged and found.model.transitions[1, 2] == 0
    assert_same(found.model.transitions, counts / counts.sum(1, keepdims=True), 1e-5)
    y = kf.simulate(
        KEY, kf.Switching([mode.replace(R=400) for mode in modes], 0.5), 50
    ).observations
    assert jax.jit(lambda model: kf.fit(model, y).model.transitions)(start)[1, 2] == 0


@pytest.mark.slow
@pytest.mark.parametrize("radar", [False, True])
def test_a_mode_with_fewer_states_keeps_the_others_at_their_prior(radar):
    noise = dict(acceleration_intensity=0.02, noise_variance=25)
    straight = kf.models.coordinated_turn(turn_rate=0, **noise, **PRIOR)
    prior = dict(m0=[*PRIOR["m0"], 0.05], P0=np.diag([25.0, 25, 1, 1, 0.01]))
    turn = kf.models.coordinated_turn(turn_intensity=1e-5, **noise, **prior)
    fields = dict(
        A=np.pad(straight.A, (0, 1)), Q=np.pad(straight.Q, (0, 1)) + np.diag([0, 0, 0, 0, 0.01])
    )
    wide = kf.LinearGaussian(C=np.eye(2, 5), R=25, **fields, **prior)
    wide = wide.replace(state_offset=[0, 0, 0, 0, 0.05])
    models = [kf.Switching([mode, turn], T) for mode in (straight, wide)]
    if radar:
        models = [
            kf.models.range_bearing(m, range_variance=25, bearing_variance=1e-5) for m in models
        ]
    y = kf.simulate(KEY, models[0], 20).observations
    assert_same(kf.filter(models[0], y), kf.filter(models[1], y), 1e-8)


def test_a_simulation_follows_the_chain():
    modes = np.asarray(kf.simulate(KEY, MODEL, 3, runs=4000).modes)
    assert stats.binomtest(int(modes[:, 0].sum()), 4000, 0.8).pvalue > 1e-3
    for mode in (0, 1):
        later = modes[modes[:, 1] == mode, 2]
        assert stats.binomtest(int(later.sum()), len(later), T[mode, 1]).pvalue > 1e-3


@pytest.mark.slow
def test_the_live_filter_gives_the_numbers_of_the_batch_filter():
    y, times = Y.copy(), np.cumsum(np.linspace(0.1, 1, len(Y)))
    y[3], y[6, 0] = 50, np.nan
    flows = [kf.ContinuousLinearGaussian(**m.arguments(), obs_noise="variance") for m in MODES]
    model, gate = kf.Switching(flows, T), kf.Gate()
    expected, live = (
        kf.filter(model, y, times=times, outliers=gate),
        kf.LiveFilter(model, outliers=gate),
    )
    for t, reading in enumerate(y):
        if t:
            live.predict(dt=times[t] - times[t - 1])
        live.update(reading)
        found = live.mean, live.cov, live.probabilities
        assert_same(found, (expected.means[t], expected.covs[t], expected.probabilities[t]), 1e-8)
    np.testing.assert_allclose(live.log_likelihood, expected.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("transpose it", lambda: kf.Switching(MODES, T.T)),
        (r"shape \(2, 2\)", lambda: kf.Switching(MODES, np.eye(3))),
        ("initial must add up", lambda: kf.Switching(MODES, T, [1, 1])),
        ("probabilities, from 0 to 1", lambda: kf.Switching(MODES, 95)),
        ("must be a list", lambda: kf.Switching(MODES[0], T)),
        ("proper prior", lambda: kf.Switching([m.replace(P0=None) for m in MODES], T)),
        ("same readings", lambda: kf.Switching([MODES[0], MODES[1].replace(C=[[1, 0]], R=1)], T)),
        ("its own filter", lambda: kf.filter(MODEL, Y, approximation=kf.Particles(KEY, 9))),
        ("for a nonlinear model", lambda: kf.filter(MODEL, Y, approximation=kf.Extended())),
        ("another kind of filter", lambda: kf.update(MODES[0], MODEL.prior, Y[0])),
        (
            "first of the largest",
            lambda: kf.Switching(
                [
                    m.replace(state_names=n)
                    for m, n in zip(MODES, (["x", "turn"], ["x", "pull"]), strict=True)
                ],
                T,
            ),
        ),
        ("none to learn", lambda: kf.fit(kf.Switching(MODES, 1.0), Y)),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
