import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import analysis
from tests.analysis.systems import (
    assert_same_readings,
    fields_of,
    joint_readings,
    random_fields,
    spectrum,
    stationary,
    transfer,
)

F, G = random_fields(0), random_fields(1, n=2)
U = np.random.default_rng(0).normal(size=(4, 2))
POINTS = np.exp(1j * np.array([0.1, 1.0, 2.5]))


def test_series_feeds_readings_into_inputs():
    joined = fields_of(analysis.series(kf.LinearGaussian(**F), kf.LinearGaussian(**G)))
    middle, middle_cov = joint_readings(F, U)
    mean, cov = joint_readings(G, middle.reshape(4, 2))
    rest = joint_readings(G, 0 * U)[0]
    gain = np.array([joint_readings(G, e.reshape(4, 2))[0] - rest for e in np.eye(8)]).T
    found = joint_readings(joined, U)
    assert_allclose(found[0], mean)
    assert_allclose(found[1], cov + gain @ middle_cov @ gain.T)


def test_parallel_adds_readings():
    joined = fields_of(analysis.parallel(kf.LinearGaussian(**F), kf.LinearGaussian(**G)))
    for found, *parts in zip(*(joint_readings(f, U) for f in (joined, F, G)), strict=True):
        assert_allclose(found, sum(parts))


def test_shaping_filters_colour_the_noise():
    silent = {"B": None, "D": None}
    state, reading = random_fields(2, n=1, m=3), random_fields(3, n=2)
    model = analysis.with_shaping_filters(
        kf.LinearGaussian(**F),
        state=kf.LinearGaussian(**state | silent),
        observation=kf.LinearGaussian(**reading | silent),
    )
    f, H = fields_of(model), transfer(F["A"], np.eye(3), F["C"], 0, POINTS)
    coloured = H @ spectrum(state, POINTS) @ H.conj().mT + spectrum(reading, POINTS)
    assert_allclose(spectrum(f, POINTS), spectrum(F, POINTS) + coloured)
    assert_allclose(f["A"][:3, :3], F["A"])
    assert_allclose(*(transfer(*(g[name] for name in "ABCD"), POINTS) for g in (f, F)))


def test_connections_refuse_what_does_not_fit():
    model = kf.LinearGaussian(**F)
    with pytest.raises(ValueError, match="2 readings, but second has 0 inputs"):
        analysis.series(model, model.replace(B=None, D=None))
    with pytest.raises(ValueError, match="both be discrete"):
        analysis.parallel(model, kf.ContinuousLinearGaussian(**F))


@pytest.mark.parametrize("singular", [False, True])
def test_backward_model_gives_the_reversed_readings(singular):
    f = dict(F)
    if singular:
        keep = np.array([1, 1, 0])
        f |= {
            "A": np.triu(f["A"]) / 2,
            "Q": f["Q"] * np.outer(keep, keep),
            "S": f["S"] * keep[:, None],
        }
    model = analysis.backward(kf.LinearGaussian(**f | {"B": None, "D": None}))
    mean, cov = joint_readings(stationary(f), 0 * U)
    found, reverse = (
        joint_readings(fields_of(model), U[:, :0]),
        np.arange(8).reshape(4, 2)[::-1].ravel(),
    )
    assert_allclose(found[0], mean[reverse])
    assert_allclose(found[1], cov[np.ix_(reverse, reverse)])
    model.replace()


@pytest.mark.slow
def test_derivative_of_a_backward_model_with_singular_noise():
    def summary(a):
        model = kf.LinearGaussian(A=[[a, 1], [0, 0.2]], C=[[1, 0]], Q=np.diag([0, 1]), R=1)
        reverse = analysis.backward(model)
        return reverse.A.sum() + reverse.Q.sum() + reverse.S.sum()

    both = jax.jit(jax.value_and_grad(summary))
    assert_allclose(both(0.5)[1], (both(0.5 + 1e-6)[0] - both(0.5 - 1e-6)[0]) / 2e-6, rtol=1e-6)


def test_continuous_backward_model_transposes_the_spectrum():
    f = random_fields(4, continuous=True)
    model = analysis.backward(kf.ContinuousLinearGaussian(**f | {"B": None, "D": None}))
    points = 1j * np.array([0.1, 2])
    assert_allclose(spectrum(fields_of(model), points), spectrum(f, points).mT)


@pytest.mark.parametrize(
    ("kind", "shift"), [(kf.LinearGaussian, 0), (kf.ContinuousLinearGaussian, 1)]
)
def test_only_rotation_breaks_reversibility(kind, shift):
    A = np.array([[[0.5, 0.2], [0.2, 0.1]], *[[[0.5, 0.2], [-0.2, 0.1]]] * 2]) - shift * np.eye(2)
    model = kind(A=A, C=[np.eye(2), np.eye(2), [[1, 0], [2, 0]]], Q=1, R=1)
    assert analysis.is_time_reversible(model).tolist() == [True, False, True]
    if not shift:
        assert analysis.is_time_reversible(model, of="states").tolist() == [True, False, False]


def test_innovation_form_has_the_same_readings_and_no_estimation_error():
    f = stationary(F)
    form = analysis.innovation_form(kf.LinearGaussian(**f))
    assert_same_readings(fields_of(form.model), f)
    assert_allclose(form.model.Q, form.predictor_gain @ form.innovation_cov @ form.predictor_gain.T)
    assert np.abs(np.linalg.eigvals(f["A"] - form.predictor_gain @ f["C"])).max() < 1


def test_stochastic_structure():
    # Minimal; a state that is not seen; an all-pass filter, whose output is white; a silent state.
    A, all_pass = np.diag([0.5, 0.2]), [[-0.5 * 4 / 3], [0]]
    model = kf.LinearGaussian(
        A=A,
        C=[[[1, 1]], [[1, 0]], [[1, 0]], [[1, 1]]],
        Q=[np.eye(2), np.eye(2), np.diag([1, 0]), np.diag([1, 0])],
        S=[np.zeros((2, 1)), np.zeros((2, 1)), all_pass, np.zeros((2, 1))],
        R=4 / 9,
    )
    found = analysis.stochastic_structure(model)
    assert found.observable.tolist() == [True, False, True, True]
    assert found.reconstructible.tolist() == [True, False, False, True]
    assert found.minimal.tolist() == [True, False, False, False]
    assert found.order.tolist() == [2, 1, 0, 1]
