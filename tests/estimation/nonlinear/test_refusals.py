import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.estimation.nonlinear.problems import pendulum, twins

MODEL, Y = pendulum()
LINEAR, DRIVEN, READINGS, U = twins()
FLOWING = kf.ContinuousNonlinearGaussian(**MODEL.arguments())
KEY = jax.random.key(0)

CASES = [
    (
        r"f must return shape \(2,\).*\(1,\)",
        lambda: kf.filter(MODEL.replace(f=lambda x, u, t: x[:1]), Y),
    ),
    (
        r"h must return shape \(2,\).*\(2, 1\)",
        lambda: kf.smooth(MODEL.replace(h=lambda x, u, t: x[:, None]), Y),
    ),
    ("h must return.*NoneType", lambda: kf.simulate(KEY, MODEL.replace(h=lambda x, u, t: None), 3)),
    ("f must be a function", lambda: MODEL.replace(f=np.eye(2))),
    ("P0 is needed", lambda: MODEL.replace(P0=None)),
    ("Q must have shape.*since m0", lambda: MODEL.replace(Q=np.eye(3))),
    ("R must be positive semidefinite", lambda: MODEL.replace(R=-1)),
    ("state_angles must list indices below 2", lambda: MODEL.replace(state_angles=[2])),
    ("the 2 readings of the model", lambda: kf.filter(MODEL, Y[:, :1])),
    ("u is missing", lambda: kf.filter(DRIVEN, READINGS)),
    ("u has 11 steps, but needs 12", lambda: kf.filter(DRIVEN, READINGS, U[1:])),
    ("with the parentheses", lambda: kf.filter(MODEL, Y, approximation=kf.Unscented)),
    ("kappa must exceed", lambda: kf.filter(MODEL, Y, approximation=kf.Unscented(kappa=-2))),
    ("beta must be at least", lambda: kf.filter(MODEL, Y, approximation=kf.Unscented(1, 0, -1))),
    ("alpha must be positive", lambda: kf.Unscented(alpha=0)),
    ("iterations must be", lambda: kf.Extended(0)),
    ("parallel=True needs a linear", lambda: kf.filter(MODEL, Y, parallel=True)),
    ("need a ContinuousNonlinear", lambda: kf.filter(MODEL, Y, dt=1)),
    ("need a ContinuousLinear", lambda: kf.filter(LINEAR, READINGS, U, dt=1)),
    ("for a nonlinear model", lambda: kf.filter(LINEAR, READINGS, U, approximation=kf.Extended())),
    ("either dt= .* or times=", lambda: kf.filter(FLOWING, Y)),
    ("times has 3 steps", lambda: kf.filter(FLOWING, Y, times=[0, 1, 2])),
    ("times must increase", lambda: kf.filter(FLOWING, Y, times=-np.arange(len(Y)))),
    ("pass t=", lambda: kf.predict(MODEL, MODEL.prior)),
    ("needs dt=", lambda: kf.predict(FLOWING, MODEL.prior, t=0)),
    ("belief is diffuse", lambda: kf.update(MODEL, kf.Gaussian([0, 0]), Y[0])),
    ("needs a linear model", lambda: kf.sample_posterior(KEY, MODEL, Y)),
    ("assumed must be a model", lambda: kf.monte_carlo(KEY, MODEL, 3, 3, assumed=LINEAR.A)),
    ("no option rule=", lambda: kf.fit(MODEL, Y, rule=None)),
    ("discrete LinearGaussian", lambda: kf.fit(MODEL, Y, method="em")),
]


@pytest.mark.parametrize(("words", "call"), CASES, ids=[words for words, _ in CASES])
def test_bad_input_is_named(words, call):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_an_error_inside_a_function_says_where_it_is():
    with pytest.raises(TypeError, match=r"the model's f\(x, u, t\)"):
        kf.filter(MODEL.replace(f=lambda x, u, t: jnp.ones((3, 3)) @ x), Y)


def test_a_scalar_covariance_takes_its_size_from_the_function():
    model = MODEL.replace(Q=2, R=3, obs_angles=[False, True], state_angles=-1)
    assert np.array_equal(model.Q, 2 * np.eye(2)) and np.array_equal(model.R, 3 * np.eye(2))
    assert model.obs_angles == model.state_angles == (1,)
