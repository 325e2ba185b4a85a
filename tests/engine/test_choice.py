"""Which back end a call gets, what the log says of it, and what follows if a kernel fails."""

import logging
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.engine import backends, direct, limits, sharing
from jaxkf.engine.batch import over_batch
from jaxkf.engine.each import over_each
from jaxkf.engine.fused import cpu, cuda, tracing
from jaxkf.engine.stacks import Stack
from tests.dense import Dense, random_case


@pytest.fixture
def choices(caplog):
    """The back ends of a function, as it is lowered, with the log's words for each."""

    def of(function, *arguments, platform="cpu"):
        caplog.clear()
        with caplog.at_level(logging.INFO, "jaxkf"):
            jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))
        return [message.split('"')[1] for message in caplog.messages], caplog.messages

    return of


@pytest.fixture
def unwritten(monkeypatch):
    """Where only the choice matters, no kernel is written."""

    def kernel(problem, _):
        return lambda operands, mask: [jnp.zeros(a.shape, a.dtype) for a in problem.results]

    for device in (cpu, cuda):
        monkeypatch.setattr(device, "kernel", kernel)


def dense(n, m=4):
    def likelihood(s, y, **options):
        eye = s[..., None, None] * jnp.expand_dims(jnp.eye(max(n, m)), range(s.ndim))
        Q = eye[..., :n, :n]
        return kf.log_likelihood(
            kf.LinearGaussian(A=Q, C=eye[..., :m, :n], Q=Q, R=1, P0=1), y, **options
        )

    return likelihood


def test_one_long_sum_does_not_send_a_gradient_to_xla(choices, unwritten):
    def likelihood(Q):
        model = kf.NonlinearGaussian(
            f=lambda x, u, t: x + jnp.sin(x[::-1]) / 9,
            h=lambda x, u, t: x[:3] * (jnp.cos(jnp.tile(x, 3)) @ jnp.ones(45)),
            **dict(Q=Q, R=1, m0=np.ones(15), P0=1),
        )
        return kf.log_likelihood(model, np.zeros((51, 3)), form="standard")

    for platform in ("cpu", "cuda"):
        names, messages = choices(jax.grad(likelihood), np.eye(15), platform=platform)
        assert set(names) == {"fused"} and any("derivative" in each for each in messages)


@pytest.mark.parametrize(
    ("platform", "states", "members", "expected"),
    [
        ("cuda", 32, 5, "fused"),
        ("cuda", 96, 5, "scan"),
        ("cpu", 20, 1, "fused"),
        ("cpu", 48, 1, "scan"),
        ("cpu", 64, 5, "fused"),
        ("cpu", 200, 5, "scan"),
    ],
)
def test_the_fallback_goes_where_the_first_attempt_does(
    platform, states, members, expected, choices, unwritten
):
    y = np.zeros((members, 11, 4))
    names, messages = choices(dense(states), np.ones(members), y, platform=platform)
    assert names == [expected] * 2
    assert "standard form" in messages[0] and "factored form" in messages[1]
    assert f"({members},) on {platform}" in messages[0] and "operations for each" in messages[0]


def test_a_fallback_that_is_far_larger_than_the_first_attempt_is_left_to_xla(choices, unwritten):
    def names(m):
        model = kf.LinearGaussian(A=0.5, C=np.ones((m, 1)), Q=1, R=np.eye(m), P0=1)
        y = np.zeros((9, m))
        return choices(lambda y: kf.log_likelihood(model, y), y, platform="cuda")[0]

    assert names(60) == ["fused", "fused"] and names(400) == ["fused", "scan"]


@pytest.mark.slow
def test_large_shared_work_goes_to_xla_and_the_rest_stays_a_kernel(choices):
    case = random_case(0, n=36, m=2, steps=4, timed=False, full=False, gaps=0)
    model = case.model()
    y = case.y + np.arange(9)[:, None, None] / 9
    names, messages = choices(lambda y: kf.log_likelihood(model, y, form="standard"), y)
    assert names[:2] == ["fused", "scan"] and "members share" in messages[1]
    y[5, 2, 0] = np.nan
    found = kf.log_likelihood(model, y, form="standard")
    for k in (0, 5, 8):
        np.testing.assert_allclose(found[k], Dense(case.replace(y=y[k])).log_likelihood(), 1e-10)


def test_the_log_has_the_other_reasons(choices, caplog):
    def unusual(x):
        return over_each(jax.lax.lgamma, Stack(x, 1))

    x = np.ones((2, 3))
    assert "no rule for the operation lgamma" in choices(unusual, x)[1][0]
    assert "only for CPUs and CUDA" in choices(lambda x: kf.dlyap(x, x), 0.5, platform="tpu")[1][0]
    for name in ("scan", "fused"):
        with kf.backend(name):
            (message,) = choices(lambda x: over_each(jnp.sin, Stack(x, 1)), x)[1]
        assert message.endswith(f'"{name}", since that was asked for')
    with caplog.at_level(logging.INFO, "jaxkf"):
        direct.Direct("a step", lambda x: x + 1, x)
    assert caplog.messages[-1].startswith('a step: "fused", since')


@pytest.fixture
def breaking(monkeypatch, failed_kernels):
    def broken(*_, **__):
        raise AttributeError("JAX has moved something")

    monkeypatch.setattr(backends, "_errors", set())
    yield lambda owner, name: monkeypatch.setattr(owner, name, broken)
    assert failed_kernels
    failed_kernels.clear()


@pytest.mark.parametrize(
    ("owner", "name", "steps"),
    [(tracing, "build", 3), (sharing, "split", 4), (jax.ffi, "ffi_call", 5)],
)
def test_an_unexpected_error_gives_one_warning_and_the_right_numbers(owner, name, steps, breaking):
    case = random_case(0, n=1, m=1, steps=steps, timed=False, full=False)
    y = np.stack([case.y] * 13)
    breaking(owner, name)
    # The tests make this warning an error.
    with pytest.raises(kf.JaxkfWarning, match="has moved something"):
        kf.log_likelihood(case.model(), y)
    with pytest.warns(kf.JaxkfWarning, match="AttributeError: JAX has moved something") as caught:
        found = kf.log_likelihood(case.model(), y), kf.filter(case.model(), y).log_likelihood
    assert len(caught) == 1
    np.testing.assert_allclose(found, Dense(case).log_likelihood(), rtol=1e-12)
    with kf.backend("fused"), pytest.raises(AttributeError, match="has moved"):
        kf.log_likelihood(case.model(), y)


def test_a_live_filter_outlives_an_unexpected_error(breaking):
    breaking(tracing, "build")
    with pytest.warns(kf.JaxkfWarning, match="has moved") as caught:
        step = direct.Direct("a step", lambda x: x + 1, np.ones(2))
    step.bound([np.ones(2)], [found := np.zeros(2)])()
    assert len(caught) == 1 and found.tolist() == [2, 2]


def test_the_scan_back_end_of_a_gpu_does_not_need_the_generator(breaking):
    breaking(tracing, "evaluate")
    with pytest.warns(kf.JaxkfWarning, match="has moved") as caught:
        traced = jax.jit(dense(1, 1)).trace(1.0, np.zeros((13, 1)))
        assert "while" in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert len(caught) == 1


def test_an_interrupt_is_not_taken_for_a_failure(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tracing, "build", interrupted)
    with pytest.raises(KeyboardInterrupt):
        over_each(jnp.tan, Stack(jnp.ones((2, 5)), 1))


def test_the_library_does_without_the_tables_that_jax_means_to_delete():
    program = """
import equinox, jax, jax.numpy as jnp  # equinox has its own use of them
from jax.interpreters import batching
vars(batching).pop("primitive_batchers", None), vars(batching).pop("axis_primitive_batchers", None)
import jaxkf as kf
from jaxkf.engine.batch import over_batch
from jaxkf.engine import limits
model = kf.LinearGaussian(A=0, C=1, Q=1, R=1, P0=1)
found = jax.vmap(lambda y: kf.filter(model, y, form="standard").means)(jnp.ones((2, 3, 1)))
assert (found == 0.5).all()
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


@pytest.mark.parametrize("most", [0, limits.REPEATED_OPERATIONS])
def test_a_derivative_repeats_shared_work_in_a_kernel_if_that_is_little(monkeypatch, most):
    monkeypatch.setattr(limits, "REPEATED_OPERATIONS", most)
    x = np.arange(9.0) + bool(most)

    def total(a):
        common = Stack(a, 0)
        with kf.backend("fused"):
            found = over_batch(
                lambda own: jnp.sin(own[0]) * own[1], (common, Stack(x, 0)), shared=common
            )
        return found.sum()

    if most:
        assert np.isclose(jax.grad(total)(jnp.array(0.3)), np.cos(0.3) * x.sum(), rtol=1e-14)
    else:
        with pytest.raises(NotImplementedError, match="members share"):
            jax.grad(total)(jnp.array(0.3))
