"""What CUDA kernels do to save memory: results in place, and steps that are taken twice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxkf.engine import limits
from jaxkf.engine.cards import Card
from jaxkf.engine.fused import cuda
from jaxkf.linalg.products import matmul
from tests.engine.bare import on_emulated_gpu, problem_of


def kernel_of(function, *arrays, memory=limits.CUDA_MEMORY, masked=False):
    return cuda.kernel(problem_of(function, arrays, masked)[0], Card(memory, teams=False))


def assert_as_vmap(function, *arrays):
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*arrays))
    for teams in (False, True):
        results = on_emulated_gpu(function, *arrays, teams=teams)
        for found, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-13)


def sums(y, reverse=False):
    return lax.scan(lambda x, row: (x + row, jnp.outer(x, row)), y[0], y, reverse=reverse)


def flagged(y):
    last, rows = sums(y)
    return jnp.where(last[0] > 0, rows, jnp.nan)


IN_PLACE = {
    "whole": lambda y: sums(y)[1],
    "flagged": flagged,
    "all but the last": lambda y: jnp.where(y[0, 0] > 0, sums(y, True)[1][:-1], 7.0),
    "the last few": lambda y: flagged(y)[-20:],
}
COPIED = {
    "twice": lambda y: (rows := sums(y)[1], jnp.where(y[0, 0] > 0, rows, 0)),
    "entry by entry": lambda y: jnp.where(y[:, :, None] > 0, sums(y)[1], 0),
    "flagged twice": lambda y: jnp.where(y[0, 0] > 0, flagged(y), 1),
    "every other": lambda y: lax.slice_in_dim(sums(y)[1], 0, 30, 2),
    "columns": lambda y: sums(y)[1][:, 1:],
}


@pytest.mark.parametrize("size", [2, 9])
@pytest.mark.parametrize("name", IN_PLACE | COPIED)
def test_a_stack_that_only_becomes_a_result_takes_no_scratch(name, size):
    function = (IN_PLACE | COPIED)[name]
    y = np.random.default_rng(0).normal(size=(6 + 32 * (size == 2), 37, size))
    assert_as_vmap(function, y)
    rows_of_scratch = kernel_of(function, y).layout.scratch.size / (8 * size * size)
    assert (rows_of_scratch < 5) == (name in IN_PLACE)


def there_and_back(A, y):
    def forward(P, row):
        following = lax.cond(row[0] > 1, lambda: P, lambda: matmul(A, P) + row[None])
        return following, (P, row[0] * 2, A[0])

    def backward(r, rows):
        (P, scale, constant), row = rows
        return matmul(A.T, r) + matmul(P, row) * scale + constant, r

    end, kept = lax.scan(forward, A, y)
    first = lax.cond(y[0, 0] > 0, lambda end: end + 1, lambda end: end, end)
    return lax.scan(backward, kept[0][-1, 0] + first[0], (kept, y), reverse=True)


@pytest.fixture
def short_of_memory(monkeypatch):
    monkeypatch.setattr(limits, "SMALL_SCRATCH", 0)


@pytest.mark.parametrize(("size", "steps"), [(2, 99), (2, 100), (3, 111), (10, 90)])
def test_a_pass_backward_replays_segments(size, steps, short_of_memory):
    """The last segment is short, is whole, or has one step. Large arrays are not scalars."""
    rng = np.random.default_rng(0)
    arrays = rng.uniform(-1, 1, (5, size, size)) / size, rng.normal(size=(5, steps, size))
    assert_as_vmap(there_and_back, *arrays)
    assert kernel_of(there_and_back, *arrays).layout.scratch.size < 0.45 * 8 * steps * size**2


def test_a_replay_rounds_as_the_first_pass_did(short_of_memory):
    """Otherwise a rank or a gate could be decided in two ways. This map magnifies any difference,
    and its product has a second use in the first pass alone."""

    def chaos(rate, x):
        def forward(carry, _):
            x, total = carry
            product = rate * x * x
            return (1 - product, total + product), (x, 1 - product)

        def backward(later, rows):
            return rows[0], rows[1] - later

        (last, total), kept = lax.scan(forward, (x, 0.0), length=400)
        return total, lax.scan(backward, last, kept, reverse=True)[1]

    arrays = np.linspace(1.8, 1.99, 7), np.linspace(0.1, 0.7, 7)
    assert kernel_of(chaos, *arrays).layout.graph.replays
    assert not on_emulated_gpu(chaos, *arrays)[1].any()


def test_threads_follow_the_memory_of_the_device():
    def total(y):
        rows = lax.scan(lambda x, row: (x + row, jnp.outer(x, row)), y[0], y)[1]
        return jnp.sum(rows * rows[::-1])

    y = np.broadcast_to(0.0, (200_000, 500, 4))
    threads = {}
    for gibibytes in (4, 8, 40, 160):
        kernel = kernel_of(total, y, memory=gibibytes << 30)
        assert kernel.scratch_bytes <= ((gibibytes << 30) - y.nbytes) / 2
        threads[gibibytes] = kernel.threads
    assert 4096 < threads[4] < threads[8] == 16_384 < threads[40] < threads[160] == 65_536
