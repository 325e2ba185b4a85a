"""What can be known about a GPU without one: the program it would get, and its branches."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

KEY = jax.random.key(0)
A = np.array([[0.9, 0.2], [-0.1, 0.7]])
B, EYE = np.array([[0.0], [1.0]]), np.eye(2)
Y, U, TIMES = np.zeros((20, 1)), np.zeros((20, 1)), np.linspace(0, 1, 20)
COST = kf.QuadraticCost(state=1, input=1)
TRANSITIONS = np.full((3, 2, 3), 1 / 3)
LIBRARIES = re.compile("solver|lapack|blas|magma|cholesky|triangular_solve")


def model(s, kind=kf.LinearGaussian):
    return kind(A=s * A, B=B, C=B.T, Q=s * EYE, R=s, P0=EYE)


def flow(s):
    return model(s, kf.ContinuousLinearGaussian)


def large(s):
    """Large enough for real matrix products."""
    eye = np.eye(32)
    return kf.LinearGaussian(A=s * eye / 2, C=eye[:1], Q=s * eye, R=s, P0=eye)


def live_step(s):
    return kf.predict(model(s), kf.update(model(s), model(s).prior, Y[0]), U[0]).mean


def closed_loop(s):
    options = dict(controller=lambda x, t: -s * x[:1], cost=COST, dropout=0.1)
    return kf.monte_carlo(KEY, model(s), 20, 64, **options).cost


def on_a_grid(s):
    grid, f = kf.dp.Grid(-2, 2, 9), lambda x, u, t, w: s * x + u + w
    return kf.dp.solve_grid(f, lambda x, u, t: x**2 + u**2, grid, grid, noise=1, horizon=3).value


def swing(s, approximation):
    f, h = lambda x, u, t: s * jnp.sin(x), lambda x, u, t: x[:1] * x[1:]
    curved = kf.NonlinearGaussian(f=f, h=h, Q=s * EYE, R=s, m0=np.ones(2), P0=EYE)
    return kf.smooth(curved, Y, approximation=approximation).means


KERNELS = {
    "extended": lambda s: swing(s, kf.Extended()),
    "unscented": lambda s: swing(s, kf.Unscented()),
    "gate": lambda s: kf.filter(model(s), Y, U, outliers=kf.Gate(), form="standard").means,
    "switching": lambda s: (
        kf.filter(kf.Switching([model(s)] * 2, 0.9), Y, U, form="standard").means
    ),
    "particles": lambda s: kf.filter(model(s), Y, U, approximation=kf.Particles(KEY, 99)).means,
    "ensemble": lambda s: kf.filter(model(s), Y, U, approximation=kf.Ensemble(KEY, 99)).means,
    "filter": lambda s: kf.filter(model(s), Y, U).means,
    "smooth": lambda s: kf.smooth(model(s).replace(P0=None), Y, U).covs,
    "log_likelihood": lambda s: kf.log_likelihood(model(s), Y, U),
    "large": lambda s: kf.log_likelihood(large(s), Y, form="standard"),
    "parallel": lambda s: kf.smooth(model(s), Y, U, parallel=True).means,
    "sample_posterior": lambda s: kf.sample_posterior(KEY, model(s), Y, U),
    "live": live_step,
    "fixed_gain_filter": lambda s: kf.fixed_gain_filter(model(s), Y, U).means,
    "simulate": lambda s: kf.simulate(KEY, model(s), 20, U, runs=8).states,
    "monte_carlo": closed_loop,
    "dare": lambda s: kf.dare(s * A, B, EYE, 1).X,
    "care": lambda s: kf.care(s * A, B, EYE, 1).X,
    "dlyap": lambda s: kf.dlyap(s * A, EYE).X,
    "lyap": lambda s: kf.lyap(-s * A, EYE).X,
    "lqg": lambda s: kf.lqg(model(s), COST).expected_cost,
    "lqg over a horizon": lambda s: kf.lqg(model(s), COST, horizon=5).expected_cost,
    "discretize": lambda s: kf.discretize(flow(s), dt=0.1).Q,
    "kalman_bucy": lambda s: kf.kalman_bucy(flow(s), Y, U, times=TIMES).means,
    "solve_grid": on_a_grid,
    "sde": lambda s: kf.sde.simulate(KEY, lambda x, u, t: -s * x, 1, 1, TIMES).states,
}


def assert_ready(function, small=True):
    text = jax.jit(function).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)|stablehlo\.(cholesky|triangular_solve)", text))
    calls = {"".join(call) for call in calls}
    assert not [call for call in calls if "callback" in call], "host callback"
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", text), "host callback"
    assert not (small and [call for call in calls if LIBRARIES.search(call)]), "solver library"
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert all(product.count("HIGHEST") == 2 for product in products), "precision"
    return len(products)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_kernel_and_gradient_lower_for_cuda(name):
    kernel = KERNELS[name]
    # The large model is there for the matrix products, which only XLA has.
    with kf.backend("scan" if name == "large" else "auto"):
        products = assert_ready(lambda s: (kernel(s), jax.grad(lambda s: jnp.sum(kernel(s)))(s)))
    assert products or name != "large"


def test_products_in_a_users_own_functions_ask_for_the_highest_precision():
    def calls(s):
        M, grid = jnp.full((1, 1), s), kf.dp.Grid(-2, 2, 9)
        policy = kf.monte_carlo(KEY, model(s), 5, 8, controller=lambda x, t: jnp.sort(x) @ B).nees
        f, cost = lambda x, u, t, w: M @ x + u + w, lambda x, u, t: x @ M @ x
        return policy, kf.dp.solve_grid(f, cost, grid, grid, noise=1, horizon=3).value

    assert assert_ready(calls) >= 3


def test_value_iteration_lowers_for_cuda():
    def value(s):
        return kf.dp.value_iteration(TRANSITIONS, s * np.ones((3, 2)), 0.9).value.sum()

    assert_ready(value)
    assert_ready(jax.grad(value), small=False)  # a linear system with a row for each state


@pytest.mark.parametrize("method", ["lbfgs", "em"])
@pytest.mark.slow
def test_fitting_lowers_for_cuda(method):
    options = dict(learn={"Q": "full"}, method=method)
    assert_ready(lambda s: kf.fit(model(1.0), s + Y, U, **options).model.Q)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda s: jax.debug.print("{}", s), "host callback|different from the lowering platform"),
        (lambda s: jnp.linalg.solve(s * A, B), "solver library"),
        (lambda s: (s * A) @ A, "precision"),
    ],
)
def test_the_check_finds_each_kind_of_fault(fault, message):
    with pytest.raises((AssertionError, ValueError), match=message):
        assert_ready(fault)
