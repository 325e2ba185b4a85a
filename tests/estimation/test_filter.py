import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Case, Dense, assert_matches, batched, random_case

PARTLY = (True, False, True)


def mixed(**options):
    """Ordinary and singular models, each with gaps of its own."""
    return [random_case(seed, rank=3 if seed % 2 else None, **options) for seed in range(10)]


@pytest.mark.parametrize("form", ["auto", "standard", "joseph", "factored"])
def test_every_matrix_varying_matches_the_dense_gaussian(form):
    cases = mixed()
    result = kf.filter(*batched(cases), form=form)
    assert result.ok.all()
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).filtered(), member=k)


@pytest.mark.parametrize("form", ["auto", "factored"])
def test_gaps_in_the_diffuse_phase(form):
    cases = mixed(diffuse=PARTLY, gaps=0.5)
    cases[0].y[:] = np.nan
    cases[2].y[:4] = np.nan
    result = kf.filter(*batched(cases), form=form)
    for k, case in enumerate(cases):
        assert_matches(result, Dense(case).filtered(), member=k)


def settling_case():
    case = random_case(3, steps=150, timed=False, gaps=0, diffuse=PARTLY)
    case.y[60, 0] = case.y[95:140] = np.nan
    return case


def assert_thaws(result):
    dense = Dense(settling_case())
    for t in (59, 60, 61, 94, 139, 140, 149):
        mean, cov, value = dense.given(dense.states[t], t + 1)
        assert_matches(result, dict(means=mean, covs=cov), 1e-11, member=t)
    assert_matches(result, dict(log_likelihood=value), 1e-12)


@pytest.mark.parametrize("form", ["auto", "factored"])
def test_a_settled_gain_thaws_at_a_gap(form):
    assert_thaws(kf.filter(*settling_case().args, form=form))


@pytest.mark.parametrize("form", ["auto", pytest.param("factored", marks=pytest.mark.slow)])
def test_a_long_series_thaws_too(form):
    """Its means go on without the covariances. Readings that are missing at the end add nothing."""
    case = settling_case()
    y, u = (np.pad(a, [(0, 1000), (0, 0)], constant_values=np.nan) for a in (case.y, case.u))
    assert_thaws(kf.filter(case.model(), y, u, form=form))


@pytest.mark.parametrize("form", ["auto", "factored"])
@pytest.mark.slow
def test_a_slow_drift_or_a_cycle_is_not_taken_for_a_settled_covariance(form):
    """With no readings a variance grows by three roundings a step, or goes round in a circle."""
    step = 3 * np.finfo(np.float32).eps
    for period in (1, 5, 6):
        A = np.eye(6, dtype=np.float32)
        A[:period] = np.roll(A[:period], 1, axis=0)
        P0 = np.diag(np.float32([1, 2, 2, 2, 2, 2]))
        model = kf.LinearGaussian(A=A, C=A[:1], Q=step * (period == 1) * P0, R=1, P0=P0)
        found = kf.filter(model, np.full(1000, np.nan, np.float32), form=form).covs[:, 0, 0]
        t = np.arange(1000)
        expected = 1 + step * t if period == 1 else np.where(t % period, 2, 1)
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("same_gaps", [True, False])
@pytest.mark.slow
def test_batch_axes_broadcast_across_tiles(same_gaps):
    case, rng = random_case(0, timed=False, full=False), np.random.default_rng(0)
    scales = rng.uniform(0.5, 2, size=(70, 1))
    y = case.y + rng.normal(size=(3, *case.y.shape))
    if not same_gaps:
        y[1, 2] = np.nan
    starts = rng.normal(size=(2, 1, 1, 3))
    model = case.model(Q=scales[..., None, None] * case.fields["Q"], m0=starts)
    result = kf.filter(model, y, covariances=False)
    assert result.means.shape == (2, 70, 3, 7, 3) and result.covs is None
    for i, j, k in [(0, 0, 0), (1, 69, 1), (1, 35, 2), (0, 40, 1)]:
        one = case.replace(Q=scales[j, 0] * case.fields["Q"], m0=starts[i, 0, 0], y=y[k])
        expected = {n: v for n, v in Dense(one).filtered().items() if not n.endswith("covs")}
        assert_matches(result, expected, member=(i, j, k))


@pytest.mark.slow
def test_one_gap_deep_in_a_batch_of_complete_series():
    case = random_case(0, n=1, m=1, timed=False, full=False, gaps=0)
    y = np.tile(case.y, (300, 1, 1))
    complete = kf.log_likelihood(case.model(), y)
    np.testing.assert_allclose(complete, Dense(case).log_likelihood(), rtol=1e-12)
    y[250, -1] = np.nan
    expected = complete.at[250].set(Dense(case.replace(y=y[250])).log_likelihood())
    np.testing.assert_allclose(kf.log_likelihood(case.model(), y), expected, rtol=1e-12)


def test_a_users_vmap_and_jit_give_the_native_batch():
    cases = [random_case(seed, timed=False, full=False) for seed in range(3)]
    ys = np.stack([case.y for case in cases])

    def one(fields, y):
        return kf.log_likelihood(kf.LinearGaussian(**fields), y)

    fields = jax.tree.map(lambda *parts: np.stack(parts), *(case.fields for case in cases))
    found = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(fields, ys)
    expected = [[Dense(case.replace(y=y)).log_likelihood() for y in ys] for case in cases]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_transition_fields_and_inputs_may_lack_the_last_step():
    case = random_case(4)
    del case.fields["D"]
    short = {name: case.fields[name][:-1] for name in ("A", "B", "Q", "state_offset")}
    result = kf.filter(*case.replace(**short, u=case.u[:-1]).args)
    assert_matches(result, Dense(case).filtered())


def test_a_ragged_batch_may_pad_its_inputs():
    cases = mixed()
    model, y, u = batched(cases)
    y[0, 4:] = u[0, 4:] = np.nan
    expected = Dense(cases[0].replace(y=y[0])).log_likelihood()
    np.testing.assert_allclose(kf.filter(model, y, u).log_likelihood[0], expected, rtol=1e-11)
    u[0, 1] = np.nan
    with pytest.raises(ValueError, match=r"u must be finite.*\[0, 1, 0\]"):
        kf.filter(model, y, u)


@pytest.mark.slow
def test_large_matrices():
    case = random_case(1, n=14, m=6, steps=5, timed=False, diffuse=(True,) * 7 + (False,) * 7)
    assert_matches(kf.filter(*case.args), Dense(case).filtered())


@pytest.mark.slow
def test_a_constant_is_estimated_by_the_running_mean():
    y = np.array([3, 1, 4, 1, 5, 9, 2])
    result = kf.filter(kf.LinearGaussian(A=1, C=1, Q=0, R=2), y)
    counts = np.arange(1, 8)
    assert_matches(
        result, dict(means=(y.cumsum() / counts)[:, None], covs=2 / counts[:, None, None])
    )


@pytest.mark.parametrize("form", ["auto", "standard"])
@pytest.mark.slow
def test_an_exact_reading_is_skipped_if_it_agrees_and_fails_alone_if_not(form):
    model = kf.LinearGaussian(A=1, C=[[0.3]], Q=0, R=0, P0=7)
    y = np.array([[0.6, 0.6, 0.6], [0.6, 0.6, 0.7]])[..., None]
    with pytest.warns(kf.JaxkfWarning, match="1 of 2 batch members.*contradicts"):
        result = kf.filter(model, y, form=form)
    assert result.ok.tolist() == [True, False] and np.isnan(result.means[1]).all()
    first = -(np.log(2 * np.pi * 0.63) + 0.36 / 0.63) / 2
    assert_matches(result, dict(means=np.full((3, 1), 2), log_likelihood=first), member=0)


@pytest.mark.slow
def test_an_invalid_model_in_a_trace_fails_alone():
    case = random_case(0, timed=False, full=False)
    Q = np.stack([case.fields["Q"], np.diag([1, 1, -1e-3]), np.full((3, 3), np.nan)])
    found = jax.jit(lambda Q: kf.log_likelihood(case.model(Q=Q), case.y))(Q)
    np.testing.assert_allclose(found, [Dense(case).log_likelihood(), np.nan, np.nan], rtol=1e-11)


def test_forecast_continues_the_series():
    case = random_case(5)
    case.y[4:] = np.nan
    expected, dense = Dense(case).filtered(), Dense(case)
    readings = [dense.given(rows, 4)[0] for rows in dense.readings[4:]]
    result = kf.forecast(case.model(), case.y[:4], case.u, steps=3)
    wanted = dict(means=expected["means"][4:], covs=expected["covs"][4:], obs_means=readings)
    assert_matches(result, wanted | dict(obs_covs=expected["innovation_covs"][4:]))


def test_units_of_each_state_and_reading_only_rescale_the_answer():
    cases = mixed()
    x, z = np.array([1e-9, 1, 1e7]), np.array([1e8, 1e-6])
    left = dict(A=x, C=z, Q=x, R=z, S=x, B=x, D=z, P0=x)
    right = dict(A=1 / x, C=1 / x, Q=x, R=z, S=z, B=1, D=1, P0=x)

    def rescaled(case):
        fields = {k: left[k][:, None] * case.fields[k] * right[k] for k in left}
        fields |= {
            k: case.fields[k] * s for k, s in dict(m0=x, state_offset=x, obs_offset=z).items()
        }
        return Case(fields, case.y * z, case.u)

    for form in ("auto", "factored"):
        result = kf.filter(*batched([rescaled(case) for case in cases]), form=form)
        for k, case in enumerate(cases):
            expected = Dense(case).filtered()
            np.testing.assert_allclose(result.means[k] / x[None], expected["means"], atol=1e-9)
            np.testing.assert_allclose(
                result.covs[k] / np.outer(x, x)[None], expected["covs"], atol=1e-9
            )
            shift = np.sum(~np.isnan(case.y) * np.log(z))
            np.testing.assert_allclose(result.log_likelihood[k] + shift, expected["log_likelihood"])


def test_a_failing_member_spoils_no_other():
    ones = np.ones((5, 1, 1))
    A, Q, R = ones * 0.5, ones.copy(), ones.copy()
    y = np.array([1.0, 1.0, np.nan, 1.0])[:, None] * ones
    Q[1], A[2] = -0.01, 1e200
    A[3:], Q[3:], R[3:], y[4, -1] = 1, 0, 0, 2  # an exact reading, repeated or contradicted

    @jax.jit
    def run(A, Q, R):
        return kf.log_likelihood(kf.LinearGaussian(A=A, C=1, Q=Q, R=R, P0=1), y, form="standard")

    case = random_case(0, n=1, m=1, timed=False, full=False)
    case = case.replace(A=A[0], C=ones[0], Q=Q[0], R=R[0], P0=ones[0], m0=np.zeros(1), y=y[0])
    exact = -(1 + np.log(2 * np.pi)) / 2
    np.testing.assert_allclose(
        run(A, Q, R), [Dense(case).log_likelihood(), np.nan, np.nan, exact, np.nan], rtol=1e-12
    )


def test_a_vague_prior_in_one_member_turns_to_the_factored_form():
    P0 = np.float32([1, 1, 1, 1e12])[:, None, None]
    y = np.float32([3, 5])
    found = kf.filter(kf.LinearGaussian(A=1, C=1, Q=0, R=1, P0=P0), y)
    np.testing.assert_allclose(found.means[:, -1, 0], [8 / 3] * 3 + [4], rtol=1e-6)
    np.testing.assert_allclose(found.covs[:, -1, 0, 0], [1 / 3] * 3 + [1 / 2], rtol=1e-6)
