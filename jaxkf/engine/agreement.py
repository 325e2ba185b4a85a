"""Compare the two back ends on the default device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.engine.backends import backend
from jaxkf.engine.batch import over_batch
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.products import matmul

# On a GPU, a member of the first size gets a thread, and one of the second a team.
THREAD_STATES, TEAM_STATES = 3, 13
# More than a card has multiprocessors, so that teams share warps.
_MEMBERS = 210


def member(arrays: dict[str, Array]) -> tuple[Array, Array, Array]:
    """A little of everything: products, a logarithm, a branch, and a sweep there and back."""

    def forward(x: Array, y: Array) -> tuple[Array, Array]:
        x = matmul(arrays["A"] * jnp.tanh(x[None]), arrays["A"], x)
        return lax.cond(jnp.isnan(y[0]), lambda: x, lambda: x + jnp.log(1 + y * y)), x

    def backward(r: Array, x: Array) -> tuple[Array, Array]:
        return matmul(arrays["same"].T, r) + x, r

    last, path = lax.scan(forward, arrays["y"][0, ::-1] * 0 + 1, arrays["y"][1:])
    return last, jnp.max(last) > 1, lax.scan(backward, last, path, reverse=True)[1]


def check(states: int = THREAD_STATES) -> None:
    """Raise `AssertionError` unless they agree, with an operand that is given twice, and with a
    mask whose members are written into earlier results."""
    rng = np.random.default_rng(0)
    A = Stack(jnp.asarray(rng.uniform(-1, 1, (_MEMBERS, states, states)) / states, float), 2)
    y = rng.normal(size=(_MEMBERS, 40, states))
    y[::3, 5::4] = np.nan

    @jax.jit
    def twice(A: Stack, y: Array) -> tuple[Array, Array, Array]:
        stacks = {"A": A, "same": A, "y": Stack(y, 2)}
        earlier = over_batch(member, stacks | {"y": Stack(2 * y, 2)})
        return over_batch(member, stacks, where=jnp.arange(_MEMBERS) % 50 < 45, otherwise=earlier)

    compare(lambda: twice(A, jnp.asarray(y, float)))


def compare(call: Callable[[], PyTree]) -> None:
    results = []
    for name in ("scan", "fused"):
        with backend(name):
            results.append(jax.tree.leaves(call()))
    for expected, found in zip(*results, strict=True):
        tolerance = 1000 * np.finfo(jnp.result_type(float)).eps
        if not np.allclose(found, expected, rtol=tolerance, atol=tolerance):
            raise AssertionError("the fused and the scan back end give different numbers")
