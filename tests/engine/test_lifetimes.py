"""When kernels are compiled, how many stay, and that a process can end while one is wanted."""

import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.engine import limits
from jaxkf.engine.batch import over_batch
from jaxkf.engine.each import over_each
from jaxkf.engine.fused import arrays, cpu, deferred, native, writing_out
from jaxkf.engine.fused.graph import Graph
from jaxkf.engine.stacks import Stack

pytestmark = pytest.mark.usefixtures("on_cpu")
X = jnp.arange(6.0)


def rarely(x, mask):
    return over_batch(
        lambda own: own["x"] + 1, {"x": Stack(x, 0)}, where=mask, otherwise=-x, rare=True
    )


@pytest.fixture
def written(monkeypatch):
    found, write = [], cpu.write
    monkeypatch.setattr(deferred, "_WAITING", {})
    monkeypatch.setattr(cpu, "write", lambda *args: found.append(args) or write(*args))
    return found


def test_a_rare_kernel_is_compiled_once_and_only_when_it_has_work(written):
    call = jax.jit(lambda mask: rarely(X, mask))
    np.testing.assert_array_equal(call(X < 0), -X)
    assert not written
    for _ in range(2):
        np.testing.assert_array_equal(call(X > 3), [0, -1, -2, -3, 5, 6])
    assert len(written) == 1


def test_a_failure_to_compile_is_an_error_and_is_tried_again(written, monkeypatch):
    call = jax.jit(lambda mask: rarely(X, mask))
    with (
        monkeypatch.context() as patch,
        pytest.raises(jax.errors.JaxRuntimeError, match="could not compile"),
    ):
        patch.setattr(cpu, "write", lambda *_: 1 / 0)
        jax.block_until_ready(call(X > 3))
    assert call(X > 3)[-1] == 6


def test_a_brief_kernel_is_optimized_once_it_is_busy_and_gives_the_same_bits(monkeypatch):
    loaded, load = [], native.load
    monkeypatch.setattr(native, "load", lambda source: loaded.append(source) or load(source))
    call = jax.jit(lambda x: over_each(lambda x: jnp.tanh(0.3 * x + 0.7) * x - 1 / 3, Stack(x, 0)))
    first = np.asarray(call(X))
    assert loaded and all(source.startswith(native.QUICKLY) for source in loaded)
    for _ in range(limits.BUSY_CALLS):
        call(X).block_until_ready()
    for thread in threading.enumerate():
        if "optimize" in thread.name:
            thread.join()
    assert not loaded[-1].startswith(native.QUICKLY)
    np.testing.assert_array_equal(call(X), first)


def test_a_process_ends_while_a_rare_kernel_is_still_to_come():
    program = """
import jax, jax.numpy as jnp
from jaxkf.engine.batch import over_batch
from jaxkf.engine.stacks import Stack
def late(x):
    x = jax.lax.fori_loop(0, 3000, lambda _, x: jnp.sin(x), x)
    return over_batch(lambda a: a["x"] + 1, {"x": Stack(x, 0)}, where=x > 0, rare=True)
result = jax.jit(late)(jnp.ones(100_000))
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=100).returncode == 0


def test_other_lengths_and_batches_share_their_kernel():
    model = kf.LinearGaussian(A=0, C=1, Q=1, R=1, P0=1)
    y, counts = np.random.default_rng(0).normal(size=(7, 400, 1)), []
    for series, steps in [(7, 100), (5, 203), (6, 150), (5, 123)]:
        own = y[:series, :steps]
        found = kf.smooth(model, own)
        np.testing.assert_allclose(found.means, own / 2)
        expected = -np.sum(own**2 / 4 + np.log(4 * np.pi) / 2, axis=(1, 2))
        np.testing.assert_allclose(found.log_likelihood, expected)
        counts.append(len(native._LOADED))
    assert len(set(counts)) == 1


def test_scalars_are_stored_in_the_padded_rows_from_which_they_are_loaded():
    graph, dtype = Graph(), np.dtype(float)
    scalars = [graph.constant(k, dtype) for k in range(32)]
    stored = writing_out._stored(graph, arrays.of_scalars(graph, scalars, (2, 16), dtype))
    written = {node.data[1]: node.args[1] for node in graph.root.nodes if node.op == "store"}
    assert [written[node.data[1]] for node in stored.scalars()] == scalars
