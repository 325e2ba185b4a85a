"""A public call compiles nothing when it is repeated with new values of the same shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

ONE = np.ones((1, 1))


def readings(s):
    return s * np.array([1.0, 2.5, np.nan, 4.5, 3.0, 1.5])


def inputs(s):
    return np.full(6, s)


def key(s):
    return jax.random.key(round(100 * s))


def model(s, kind=kf.LinearGaussian):
    return kind(A=s, B=1, C=1, Q=s, R=s, P0=s)


def flow(s):
    return model(s, kf.ContinuousLinearGaussian)


def cost(s):
    return kf.QuadraticCost(state=s, input=1)


def sine(x, u, t):
    return jnp.sin(x)


def curved(s):
    return kf.NonlinearGaussian(f=sine, h=sine, Q=s, R=s, m0=[s], P0=s)


def level(variance):
    return kf.LinearGaussian(A=1, C=1, Q=jnp.exp(variance), R=1, P0=1)


def on_data(verb, **options):
    return lambda s: verb(model(s), readings(s), inputs(s), **options)


def chain(s):
    return np.full((3, 2, 3), 1 / 3), s * np.eye(3, 2), s


CALLS = {
    "filter": on_data(kf.filter),
    "smooth": on_data(kf.smooth),
    "log_likelihood": on_data(kf.log_likelihood),
    "gradient": lambda s: jax.grad(kf.log_likelihood)(model(s), readings(s), inputs(s)),
    "forecast": lambda s: kf.forecast(model(s), readings(s)[:4], inputs(s), steps=2),
    "sample_posterior": lambda s: kf.sample_posterior(key(s), model(s), readings(s), inputs(s)),
    "fixed_gain_filter": on_data(kf.fixed_gain_filter),
    "live": lambda s: kf.predict(model(s), kf.update(model(s), model(s).prior, s), s),
    "nonlinear": lambda s: kf.filter(curved(s), readings(s), approximation=kf.Unscented()),
    "fit": on_data(kf.fit, learn={"R": "full"}),
    "fit_parameters": lambda s: kf.fit_parameters(level, s, readings(s)),
    "simulate": lambda s: kf.simulate(key(s), model(s), 6, inputs(s), runs=4),
    "monte_carlo": lambda s: kf.monte_carlo(
        key(s), model(s), 6, 64, controller=kf.lqg(model(s), cost(s)), cost=cost(s)
    ),
    "dare": lambda s: kf.dare(s, 1, s, 1),
    "care": lambda s: kf.care(s, 1, s, 1),
    "dlyap": lambda s: kf.dlyap(s, s),
    "lyap": lambda s: kf.lyap(-s, s),
    "steady_state": lambda s: kf.steady_state(model(s)),
    "lqr": lambda s: kf.lqr(model(s), cost(s), horizon=4),
    "discretize": lambda s: kf.discretize(flow(s), dt=s),
    "kalman_bucy": lambda s: kf.kalman_bucy(flow(s), inputs(s), inputs(s), times=s * np.arange(6)),
    "sde": lambda s: kf.sde.simulate(key(s), sine, s, s, s * np.arange(6)),
    "value_iteration": lambda s: kf.dp.value_iteration(*chain(s)),
    "policy_iteration": lambda s: kf.dp.policy_iteration(*chain(s)),
}


@pytest.fixture
def compilations():
    found = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            found.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_new_function_is_seen_to_compile(compilations):
    jax.jit(lambda a: a + 1)(ONE)
    assert len(compilations) == 1


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
@pytest.mark.versions
def test_a_second_call_compiles_nothing(name, compilations):
    CALLS[name](0.5)
    compilations.clear()
    CALLS[name](0.6)
    assert not compilations
