"""XLA's GPU compiler and ptxas, on the calls that users make. See `make test-gpu`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from benchmarks import gpu, gpu_compiler, gpu_scale, gpu_sizes
from benchmarks.workloads import filtering
from jaxkf.engine import agreement
from jaxkf.engine.batch import over_batch
from jaxkf.engine.stacks import Stack

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True, scope="module")
def without_the_compilation_cache():
    """A program for a device that is not there cannot be read back."""
    jax.config.update("jax_enable_compilation_cache", False)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize("verb", gpu.VERBS)
@pytest.mark.parametrize("batch", gpu.BATCHES)
def test_a_call_is_a_few_launches_of_kernels_that_assemble(batch, verb, prior):
    with gpu_compiler.kernels_written() as kernels:
        found = gpu.work(gpu.ours(verb, prior), gpu.BATCHES[batch])
    assert 0 < found.launches <= gpu.MOST.launches and found.waits <= gpu.MOST.waits
    assert len(kernels) == {"systems": 2, "runs": 6}[batch]
    # ptxas is slow, so the variants of a kernel take the architectures in turn.
    names = gpu_compiler.ARCHITECTURES
    is_plain = batch == "systems" and prior
    pairs = itertools.product(kernels, names) if is_plain else zip(itertools.cycle(kernels), names)
    assert all(gpu_compiler.assemble(kernel.ptx, name).registers > 0 for kernel, name in pairs)


def test_launches_do_not_grow_with_the_length_or_the_batch():
    sizes = filtering.Size(64, 64, 600), filtering.Size(200_000, 200_000, 10)
    for size in sizes:
        found = gpu.work(gpu.ours("gradient"), size)
        assert found.launches <= gpu.MOST.launches and found.waits <= gpu.MOST.waits


@pytest.mark.parametrize("states", [2, 8, 12, 16, 32])
@pytest.mark.parametrize("name", gpu_scale.CALLS)
def test_launches_threads_and_temporaries_at_every_size(name, states):
    found = gpu_scale.scale(gpu_scale.CALLS[name], gpu_scale.size_of(name, states))
    assert 0 < found.work.launches <= gpu.MOST.launches and found.work.waits == 0
    assert max(found.threads) >= gpu_scale.FEWEST_THREADS
    assert found.temporary_bytes + found.result_bytes < 40 << 30
    if name != "study":
        assert len(found.threads) == 2, "the fallback is a kernel too"
    if name in ("filter", "smoother"):
        assert found.temporaries <= gpu_scale.MOST_TEMPORARIES


def smoothed_means(p):
    return kf.smooth(filtering.model_of(p), p.y, covariances=False)


@pytest.mark.parametrize(
    ("name", "members", "steps"),
    [("study", 10**8, 1000), ("smoother", 100_000, 5000), ("gradient", 20_000, 50_000)],
)
def test_long_series_keep_their_threads(name, members, steps):
    call = smoothed_means if name == "smoother" else gpu_scale.CALLS[name]
    size = gpu_scale.size_of(name, 4, members, steps)
    found = gpu_scale.scale(call, size)
    assert max(found.threads) >= gpu_scale.FEWEST_THREADS and found.temporary_bytes < 16 << 30
    assert name != "smoother" or found.temporaries <= gpu_scale.MOST_TEMPORARIES


def test_series_of_one_model_write_their_results_in_place():
    size = gpu_scale.size_of("smoother", 4)._replace(models=None)
    found = gpu_scale.scale(gpu_scale.CALLS["smoother"], size)
    assert found.temporaries <= gpu_scale.MOST_TEMPORARIES and found.work.waits == 0


def test_a_nonlinear_filter_of_15_states_its_gradient_and_its_study_are_a_few_launches():
    def model(p):
        f, h = (lambda x, u, t: x + jnp.sin(x[::-1]) / 9), (lambda x, u, t: x[:4] ** 2)
        return kf.NonlinearGaussian(f=f, h=h, Q=p.Q, R=p.R, m0=np.ones(15), P0=1)

    for call in (
        filtering.score_of(lambda p: kf.log_likelihood(model(p), p.y)),
        lambda p: kf.monte_carlo(jax.random.key(0), model(p), 20, 20_000),
    ):
        found = gpu_scale.scale(call, gpu_scale.size_of("study", 15, steps=20))
        assert found.work.launches <= gpu.MOST.launches
        assert max(found.threads) >= gpu_scale.FEWEST_THREADS


@pytest.mark.parametrize("name", gpu.OTHERS)
def test_studies_equations_and_nonlinear_filters_are_a_few_launches(name):
    with gpu_compiler.kernels_written() as kernels:
        found = gpu.count(gpu.OTHERS[name]())
    assert 0 < found.launches <= gpu.MOST.launches and found.waits <= gpu.MOST.waits
    assert kernels and all(
        gpu_compiler.assemble(kernel.ptx, "sm_80").registers > 0 for kernel in kernels
    )


def test_whole_fits_take_few_launches_at_any_length():
    short, long = (gpu.count(gpu.fits(steps)) for steps in (100, 1000))
    assert abs(long.launches - short.launches) < 10 and long.waits == short.waits == 0
    assert long.launches <= 200


def test_the_standard_likelihood_spills_nothing():
    with gpu_compiler.kernels_written() as kernels:
        gpu.work(gpu.ours("likelihood"), filtering.SYSTEMS)
    for architecture in gpu_compiler.ARCHITECTURES:
        assert gpu_compiler.assemble(kernels[0].ptx, architecture).spilled_bytes == 0


@pytest.mark.parametrize("states", [9, 15, 24, 32])
def test_a_team_spills_nothing_and_leaves_global_memory_alone(states):
    kernel = gpu_sizes.kernel_of(filtering.Size(4096, 4096, gpu_sizes.STEPS, states, 4))
    assert kernel.team > 1 and gpu_sizes.traffic(kernel) <= 500
    for architecture in ("sm_75", "sm_90"):
        assert gpu_compiler.assemble(kernel.ptx, architecture).spilled_bytes == 0


def test_the_scan_back_end_takes_few_launches_a_step():
    assert 1 <= gpu.launches_a_step_on_scan() <= gpu.MOST_A_STEP_ON_SCAN


def test_the_other_kernels_compile_and_assemble():
    def calls(y):
        model = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=1)
        belief = kf.predict(model, kf.update(model, model.prior, y[:, 0]))
        paths = kf.sample_posterior(jax.random.key(0), model, y)
        A = Stack(y[:, :9, 0].reshape(-1, 3, 3), 2)
        probe = over_batch(agreement.member, {"A": A, "same": A, "y": Stack(jnp.tile(y, 3), 2)})
        return belief, paths, probe, kf.filter(model, y), kf.smooth(model, y, lag=2)

    with jax.enable_x64(False), gpu_compiler.kernels_written() as kernels:
        gpu_compiler.compiled_text(calls, np.zeros((5, 30, 1), np.float32))
    assert len(kernels) == 8
    assert all(gpu_compiler.assemble(kernel.ptx, "sm_90").registers > 0 for kernel in kernels)


def test_the_count_sees_every_turn_of_a_loop_and_each_wait():
    def program(x):
        x = jax.lax.scan(lambda x, _: (jnp.sin(x[::-1]), None), x, length=50)[0]
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: x + 1, x)

    found = gpu_compiler.count(gpu_compiler.compiled_text(program, np.zeros(1000)))
    assert 50 <= found.launches < 250 and found.waits == 1


def test_ptxas_refuses_what_is_not_ptx():
    with pytest.raises(RuntimeError, match="refuses"):
        gpu_compiler.assemble("kernel", "sm_90")
