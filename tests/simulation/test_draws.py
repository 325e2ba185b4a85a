"""A key means the same runs in every release. The expected values are those of release 0.1.0."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

EXPECTED = json.loads((Path(__file__).parents[1] / "data" / "draws.json").read_text())
KEY, U, COST = jax.random.key(3), np.sin(np.arange(12.0)), kf.QuadraticCost(state=1, input=0.5)
MODEL = kf.LinearGaussian(
    A=[[0.9, 0.2], [-0.1, 0.7]],
    B=[[0], [1]],
    C=[[1, 0], [0.3, 1]],
    Q=[[0.5, 0.1], [0.1, 0.3]],
    R=np.diag([0.2, 0.4]),
    P0=np.diag([1, 2]),
    m0=[1, 0],
)
PENDULUM = kf.NonlinearGaussian(
    f=lambda x, u, t: jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0])]),
    h=lambda x, u, t: jnp.sin(x[:1]),
    Q=0.01,
    R=0.1,
    m0=[1, 0],
    P0=0.1,
)


def study(model, **options):
    return kf.monte_carlo(KEY, model, 12, 300, paths=True, **options)


CALLS = {
    "open loop": lambda: study(MODEL, u=U),
    "lqg": lambda: study(MODEL, controller=kf.lqg(MODEL, COST), cost=COST),
    "policy and dropout": lambda: study(
        MODEL, controller=lambda x, t: -jnp.tanh(x[1:]), cost=COST, dropout=0.2
    ),
    "diffuse": lambda: study(MODEL.replace(P0=None, C=[[1, 0]], R=0.3), u=U),
    "sampler": lambda: study(MODEL, u=U, noise=lambda k, s: jax.random.laplace(k, s) / 2**0.5),
    "nonlinear": lambda: study(PENDULUM),
    "simulate": lambda: kf.simulate(KEY, MODEL, 12, U, runs=9),
    "simulate nonlinear": lambda: kf.simulate(KEY, PENDULUM, 12, runs=9),
}
QUICK = "open loop", "simulate"


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_a_key_gives_the_runs_that_it_always_has(name):
    found, expected = CALLS[name](), dict(EXPECTED[name])
    observations = np.asarray(getattr(found, "paths", found).observations)
    np.testing.assert_allclose(observations[2, -1], expected.pop("observation"), rtol=1e-12)
    for statistic, values in expected.items():
        np.testing.assert_allclose(
            np.asarray(getattr(found, statistic))[[0, 2, -1]], values, rtol=1e-12
        )
