"""Steps written out entry by entry, against NumPy and against JAX's own evaluation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxkf.kernels import entrywise
from jaxkf.kernels.algebra import matmul, mirror, sandwich, transpose
from jaxkf.kernels.loops import INLINING_WORKS, Style
from jaxkf.kernels.recursion import sweep

pytestmark = pytest.mark.skipif(not INLINING_WORKS, reason="this JAX never writes loops out")
KEY = jax.random.key(0)


def running_sums(a):
    def step(total, k):
        total = 2 * total + lax.dynamic_index_in_dim(a, k, keepdims=False)
        return total, total

    return lax.scan(step, jnp.zeros_like(a[0]), jnp.arange(3), reverse=True)[1]


FUNCTIONS = {
    "rearrange": lambda a: jnp.concatenate([a.T[::-1], a.reshape(4, 3)[::2]]),
    "reshape by columns": lambda a: lax.reshape(a, (2, 6), (1, 0)),
    "pad": lambda a: jnp.pad(a, [(1, 0), (0, 2)], constant_values=7),
    "split and stack": lambda a: jnp.stack(jnp.split(a, 2, axis=1)[::-1], axis=1),
    "unstack": lambda a: jnp.stack([x * k for k, x in enumerate(jnp.unstack(a, axis=1))]),
    "reduce": lambda a: a.sum(0) * a.max() - a.min(1).sum() + (a > 0).any(0) - (a > -1).all(0),
    "masks": lambda a: jnp.where(jnp.tri(3, 4, dtype=bool) | (a > 1), a, 0 - a / 4),
    "zeros and ones": lambda a: a * np.eye(3, 4) + (0 * a - 0) / 1 + jnp.where(a > 0, a, a),
    "functions": lambda a: jnp.tanh(a) ** 2 + jnp.tanh(a) ** 3 - jnp.sqrt(jnp.abs(a)) % 0.3,
    "integers": lambda a: (10 * a).astype(int) // 3 + jnp.arange(4)[None] // 2,
    "broadcast that transposes": lambda a: lax.broadcast_in_dim(a, (4, 2, 3), (2, 0)),
    "sign of zero": lambda a: jnp.arctan2(0 - (a - a), -1.0),
}
# Under vmap a dynamic slice becomes a gather, so these are written for the lanes.
ON_LANES = {"past the end": lambda a: lax.dynamic_slice_in_dim(a, 2, 2), "scan": running_sums}


def in_lanes(function):
    return jax.vmap(jax.vmap(function, -1, -1), -1, -1)


def length(function, *shapes):
    traced = jax.make_jaxpr(function)(*map(np.ones, shapes))
    return entrywise.length(traced.jaxpr, traced.consts)


def test_every_rule_gives_what_jax_computes():
    a = np.random.default_rng(0).normal(size=(3, 4, 1, 2))

    def step(carry, a):
        functions = ON_LANES | {name: in_lanes(function) for name, function in FUNCTIONS.items()}
        return carry, {name: function(a) for name, function in functions.items()}

    @jax.jit
    def both(a):
        body = entrywise.written_out(step, (), a)
        assert body.step is not step
        return body.step(body.pack(()), a)[1], step((), a)[1]

    found, expected = both(a)
    for name in FUNCTIONS | ON_LANES:
        assert found[name].dtype == expected[name].dtype
        np.testing.assert_allclose(found[name], expected[name], atol=1e-15, err_msg=name)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_loop_with_shared_changing_and_closed_over_arrays(reverse):
    rng = np.random.default_rng(0)
    A, pushes = rng.normal(size=(2, 2, 1, 3)), rng.normal(size=(4, 2, 1, 2, 3))

    @jax.jit
    def run(A, pushes, weights):
        def step(carry, inputs):
            (P, count), (A, push) = carry, inputs
            P = mirror(sandwich(A, mirror(P)) + weights[1] * count * push * transpose(push))
            return (P, count + 1), P

        start = jnp.zeros((2, 2, 2, 3)), jnp.ones((), int)
        return sweep(step, start, (A, pushes), reverse=reverse, style=Style.ENTRYWISE)

    (last, count), records = run(A, pushes, np.array([0.0, 0.5]))
    P, A = np.zeros((2, 3, 2, 2)), np.moveaxis(A, (0, 1), (2, 3))
    for number, t in enumerate(range(4)[:: -1 if reverse else 1], 1):
        push = np.moveaxis(pushes[t], (0, 1), (2, 3))
        P = A @ P @ A.mT + 0.5 * number * push @ push.mT
        np.testing.assert_allclose(records[t], np.moveaxis(P, (2, 3), (0, 1)), rtol=1e-13)
    np.testing.assert_array_equal(last, records[0 if reverse else -1])
    assert count == 5


def test_known_and_repeated_entries_cost_nothing():
    assert length(matmul, (3, 3), (3, 3)) == 27 + 18
    assert length(lambda a: matmul(a, a.T), (3, 3)) == 18 + 12
    assert length(lambda a: matmul(jnp.eye(3), a) + jnp.zeros((3, 3)), (3, 3)) == 0


def test_a_function_that_could_lose_a_nan_is_refused():
    assert length(lambda x: jnp.sum(np.array([1.0, 0]) * x), (2,)) == 0
    assert length(lambda x: jnp.sum(np.array([1.0, 0]) * jnp.sqrt(x)), (2,)) == math.inf


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda a: lax.bitcast_convert_type(a, jnp.int16),
        lambda a: jax.jit(lambda a, key: a)(a, KEY) * jax.random.key_data(KEY)[0],
        lambda a: a[a[0].astype(int)],
        lambda a: jnp.sum(a[:, None] * jnp.arange(10_000.0)[None]),
        lambda a: lax.while_loop(lambda a: a[0] < 9, lambda a: a + 1, a),
    ],
)
def test_what_cannot_be_written_out_is_left_as_given(function):
    def step(carry, _):
        return carry, in_lanes(function)(carry)

    assert length(function, (3,)) == math.inf
    assert entrywise.written_out(step, jnp.ones((3, 1, 2)), None).step is step
