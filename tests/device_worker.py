"""Compare work shared between two devices with the same work on one. Run by `test_devices`.

Without arguments this process has both devices. With `PORT INDEX` it is one of two processes.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxkf as kf
from tests import conftest  # noqa: F401

same = functools.partial(np.testing.assert_allclose, rtol=1e-11)
KEY = functools.partial(jax.random.key, 0)
Y = np.random.default_rng(0).normal(size=(6, 9, 1))


def model(Q=1.0):
    return kf.LinearGaussian(A=0.9, B=1.0, C=1.0, Q=Q, R=2.0, P0=3.0)


def likelihood(Q, y, **options):
    return kf.log_likelihood(model(Q).replace(B=None), y, form="standard", **options)


def sine(x, u, t):
    return jnp.sin(x)


def policy(x, t):
    return -0.5 * x


def study(Q, runs, **options):
    cost = kf.QuadraticCost(state=1, input=1)
    found = kf.monte_carlo(KEY(), model(Q), 5, runs, controller=policy, cost=cost, **options)
    return found.nees, found.rmse, found.cost, found.cost_error, found.paths


def pooled_slope(y, **options):
    return jax.grad(lambda Q: likelihood(Q, y, **options).sum())(1.0)


def two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    scales = np.reshape([1.0, 2.0, 3.0], (3, 1, 1))
    for Q, runs in ((1.0, 131), (scales, 2)):  # the runs are split, and then the models
        jax.tree.map(same, study(Q, runs, paths=True, devices=2), study(Q, runs, paths=True))

    gaps, batch = np.where(Y > 1, np.nan, Y)[:5], model(scales[:, None]).replace(B=None)
    ahead = functools.partial(kf.forecast, batch, gaps, steps=3, form="standard")
    np.testing.assert_allclose(ahead(devices=2).obs_covs, ahead().obs_covs, rtol=1e-12)
    filtered = functools.partial(kf.filter, batch, gaps, form="standard")
    jax.tree.map(same, filtered(devices="all"), filtered())

    expected = likelihood(1.0, Y)
    sharded = jax.device_put(Y, NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x")))
    found = likelihood(1.0, sharded)
    assert [shard.data.shape for shard in found.addressable_shards] == [(3,), (3,)]
    same(found, expected)
    same(jax.jit(likelihood)(1.0, sharded), expected)
    split = dict(mesh=sharded.sharding.mesh, in_specs=PartitionSpec("x"))
    own = jax.shard_map(lambda y: likelihood(1.0, y), **split, out_specs=PartitionSpec("x"))
    same(jax.jit(own)(sharded), expected)
    slope = jax.shard_map(pooled_slope, **split, out_specs=PartitionSpec())
    same(jax.jit(slope)(sharded), pooled_slope(Y))
    curved = kf.NonlinearGaussian(f=sine, h=sine, Q=1.0, R=1.0, P0=1.0)
    expected = kf.log_likelihood(curved, Y)
    with jax.set_mesh(sharded.sharding.mesh):
        same(kf.log_likelihood(curved, sharded), expected)
    same(pooled_slope(Y[:5], devices=jax.devices()), pooled_slope(Y[:5]))


def two_processes(port, index):
    from jaxlib import _jax

    # Gloo would listen on the address of the host's name, and JAX has no option to change that.
    gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    _jax.make_gloo_tcp_collectives = gloo
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    jax.tree.map(same, study(1.0, 131, devices="all"), study(1.0, 131))

    own = Y[3 * index :][:3]
    sharding = NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x"))
    sharded = jax.make_array_from_process_local_data(sharding, own)
    same(likelihood(1.0, sharded).addressable_data(0), likelihood(1.0, own))
    same(pooled_slope(sharded), pooled_slope(Y))
    jax.distributed.shutdown()


if __name__ == "__main__":
    two_processes(*map(int, sys.argv[1:])) if sys.argv[1:] else two_devices()
