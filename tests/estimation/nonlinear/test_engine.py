"""A user's functions, in kernels and on the scan back end."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.estimation.nonlinear.problems import RULES, assert_same

Y = np.array([[0.4, 0.1], [np.nan, 0.3], [0.9, -0.2], [0.2, 0.5]])


def drift(x, u, t):
    return jnp.array([x[0], x[1] - 0.1 * jnp.cos(0.1 * t)])


def bearing(x, u, t):
    return jnp.arctan2(x[1], x[0])


@pytest.mark.parametrize("rule", RULES, ids=["extended", "unscented"])
def test_a_bearing_across_the_wrap_and_a_run_that_diverges(rule):
    m0 = np.array([[-2.0, 0.3], [-3.0, 0.2], [1e200, np.finfo(float).max]])
    noise = dict(Q=1e-3, R=1e-2, P0=np.array([0.1, 0.1, 1e308])[:, None, None] * np.eye(2))
    model = kf.NonlinearGaussian(f=drift, h=bearing, m0=m0, obs_angles=[0], **noise)
    y = np.array([3.0, 3.1, np.nan, -3.1, -3.0, -2.9])

    def run():
        with pytest.warns(kf.JaxkfWarning, match="1 of 3 batch members"):
            return kf.filter(model, y, approximation=rule, form="standard")

    with kf.backend("fused"):
        found = run()
    with kf.backend("scan"):
        assert_same(found, run())
    assert (found.means[:2, 0, 1] > 0).all() and (found.means[:2, -1, 1] < 0).all()


class Learned(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, u, t):
        return x.at[1].add(0.1 * self.network(x)[0]) + 0.1 * jnp.where(x > 0, jnp.sin(x), x % 2)


def swapped(x, u, t):
    return jnp.array([[1.0, 0.2], [0, 1]]) @ jnp.hypot(x[jnp.array([1, 0])], 1)


@pytest.mark.slow
def test_a_network_and_indexing_are_fused_with_their_smoother_and_gradient():
    f = Learned(eqx.nn.MLP(2, 1, 8, 1, jax.nn.tanh, key=jax.random.key(0)))

    def model(f):
        return kf.NonlinearGaussian(f=f, h=swapped, Q=0.1, R=0.2 * np.eye(2), m0=[1, -1], P0=1)

    def loss(f):
        return kf.log_likelihood(model(f), np.stack([Y, 2 * Y]), form="standard").sum()

    with kf.backend("fused"):
        smoothed, slope = kf.smooth(model(f), Y), eqx.filter_jit(eqx.filter_grad(loss))(f)
    with kf.backend("scan"):
        assert_same(smoothed, kf.smooth(model(f), Y))
    ends = [
        loss(eqx.apply_updates(f, jax.tree.map(lambda a, s=s: s * a, slope))) for s in (-1e-6, 1e-6)
    ]
    length = sum(np.sum(leaf**2) for leaf in jax.tree.leaves(slope))
    np.testing.assert_allclose(np.diff(ends)[0] / 2e-6, length, rtol=1e-6)


def test_a_function_without_rules_runs_on_scan():
    shared = dict(Q=0.1, R=0.2 * np.eye(2), m0=[0, 9], P0=0.1)
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x, h=lambda x, u, t: jax.lax.top_k(x, 2)[0][::-1], **shared
    )
    y = Y + np.array([[0, 9]])
    assert_same(
        kf.filter(model, y), kf.filter(kf.LinearGaussian(A=np.eye(2), C=np.eye(2), **shared), y)
    )
    with kf.backend("fused"), pytest.raises(NotImplementedError, match="the operation top_k"):
        kf.filter(model, y)
