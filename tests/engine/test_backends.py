"""Choosing a back end, and the two against each other and the dense Gaussian."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxkf as kf
from jaxkf.engine.batch import over_batch
from jaxkf.engine.fused import native, toolchain
from jaxkf.engine.stacks import Stack
from tests.dense import Dense, assert_matches, batched, random_case

CASE = random_case(0, n=2, timed=False, full=False)


def likelihood(Q, y=CASE.y):
    return kf.log_likelihood(CASE.model(Q=Q), y)


def is_fused(function, *args):
    return "jaxkf_" in jax.jit(function).lower(*args).as_text()


@st.composite
def batches(draw):
    n, m = draw(st.sampled_from([1, 2, 3, 5, 9])), draw(st.integers(1, 3))
    options = dict(
        n=n, m=m, steps=draw(st.integers(2, 9)), gaps=draw(st.sampled_from([0.3, 0, 0.7]))
    )
    options |= dict(timed=draw(st.booleans()), full=draw(st.booleans()))
    options["rank"] = draw(st.sampled_from([None, n + m - 1 if n > 1 else None]))
    options["diffuse"] = draw(st.none() | st.tuples(*[st.booleans()] * n))
    first, count = draw(st.integers(0, 999)), draw(st.sampled_from([5, 1, 2, 9, 19]))
    return [random_case(first + k, **options) for k in range(count)]


def assert_all_agree(cases, verb, dtype):
    arguments = jax.tree.map(lambda a: np.asarray(a, dtype), batched(cases))
    tolerance = {np.float64: 1e-8, np.float32: 3e-3}[dtype]
    with kf.backend("fused"):
        found = getattr(kf, verb)(*arguments)
    with kf.backend("scan"):
        reference = getattr(kf, verb)(*arguments)
    assert found.means.dtype == dtype
    for k, case in enumerate(cases):
        expected = Dense(case).filtered() if verb == "filter" else Dense(case).smoothed()
        assert_matches(found, expected, tolerance, member=k)
        assert_matches(found, {n: getattr(reference, n)[k] for n in expected}, tolerance, member=k)


# Each example compiles, so one that fails is not shrunk.
SEEDED = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])
CALLS = batches(), st.sampled_from(["smooth", "filter"]), st.sampled_from([np.float64, np.float32])


@settings(SEEDED, max_examples=2)
@given(*CALLS)
def test_fused_scan_and_dense_agree(cases, verb, dtype):
    assert_all_agree(cases, verb, dtype)


@pytest.mark.slow
@settings(SEEDED, max_examples=5)
@given(*CALLS)
def test_fused_scan_and_dense_agree_at_length(cases, verb, dtype):
    assert_all_agree(cases, verb, dtype)


@pytest.mark.parametrize("name", ["fused", "scan"])
def test_an_empty_batch(name):
    with kf.backend(name):
        assert over_batch(
            lambda a: a["x"].sum(0), {"x": Stack(jnp.ones((3, 0, 4, 2)), 2)}
        ).shape == (3, 0, 2)
        assert jax.vmap(likelihood)(np.ones((0, 2, 2))).shape == (0,)


@pytest.mark.parametrize("name", ["fused", "scan"])
def test_broadcasting_sharing_and_a_mask(name):
    rng = np.random.default_rng(0)
    a, x, mask = rng.normal(size=(2, 1, 3)), rng.normal(size=(301, 3)), rng.random((2, 301)) < 0.3

    def member(own):
        return jax.lax.scan(
            lambda c, r: ((c[0] + r[0], c[1] + c[0] * r[1]), None), (0.0, 0.0), (own["a"], own["x"])
        )[0][1]

    stacks = {"a": Stack(jnp.asarray(a), 1), "x": Stack(jnp.asarray(x), 1)}
    with kf.backend(name):
        found = over_batch(
            member, stacks, shared=stacks["a"], where=mask, otherwise=-jnp.ones((2, 301))
        )
    np.testing.assert_allclose(
        found, np.where(mask, ((a.cumsum(-1) - a) * x[None]).sum(-1), -1), atol=1e-14
    )


@pytest.mark.parametrize("diffuse", [None, pytest.param((True, False), marks=pytest.mark.slow)])
def test_series_that_share_covariances_and_some_that_cannot(diffuse):
    """One model is vague, and needs the factored form. One series has a gap of its own."""
    case = CASE.replace(diffuse=diffuse)
    P0 = np.array([1, 1e9])[:, None, None, None] * np.eye(2)
    y = case.y + np.random.default_rng(0).normal(size=(11, *case.y.shape))
    y[7, -2] = np.nan

    def results(R):
        model = case.model(P0=P0, R=R)
        return kf.smooth(model, y), jax.grad(
            lambda R: kf.log_likelihood(model.replace(R=R), y).sum()
        )(R)

    with kf.backend("fused"):
        found, slope = jax.jit(results)(case.fields["R"])

    def dense(k, j, scale=1):
        return Dense(case.replace(P0=P0[k, 0], y=y[j], R=scale * case.fields["R"]))

    for k, j in [(0, 0), (0, 7), (1, 3), (1, 7)]:
        assert_matches(found, dense(k, j).smoothed(), 1e-5 if k else 1e-10, member=(k, j))
    ends = [sum(dense(*at, s).log_likelihood() for at in np.ndindex(2, 11)) for s in (0.99, 1.01)]
    np.testing.assert_allclose(np.sum(slope * case.fields["R"]), np.diff(ends)[0] / 0.02, rtol=1e-3)


def test_the_choice_reaches_a_function_that_is_compiled_already(monkeypatch):
    function, Q = jax.jit(likelihood), CASE.fields["Q"]
    assert is_fused(function, Q)
    with kf.backend("scan"):
        assert not is_fused(function, Q)
    monkeypatch.setenv("JAXKF_BACKEND", "scan")
    assert not is_fused(likelihood, Q, CASE.y[:3])
    with kf.backend("auto"):
        assert is_fused(function, Q)
    monkeypatch.setenv("JAXKF_BACKEND", "quick")
    with pytest.raises(ValueError, match="JAXKF_BACKEND must be one of 'auto'"):
        likelihood(Q, CASE.y[:4])
    with pytest.raises(ValueError, match="name must be one of"):
        kf.backend("gpu")


def test_what_fused_cannot_serve_runs_on_scan_or_says_why(monkeypatch):
    monkeypatch.setattr("jaxkf.engine.limits.REPEATED_OPERATIONS", 0)

    def member(own):
        return jax.lax.top_k(own["x"], 2)[0][::-1]

    stacks, Q = {"x": Stack(jnp.array([[3.0, 1], [0, 2]]), 1)}, CASE.fields["Q"]
    np.testing.assert_array_equal(over_batch(member, stacks), [[1, 3], [0, 2]])
    refused = {
        "no rule for the operation": lambda: over_batch(member, stacks),
        "exported": lambda: jax.export.export(jax.jit(likelihood))(Q),
        "derivative": lambda: jax.grad(
            lambda Q: kf.filter(CASE.model(Q=Q), np.stack([CASE.y] * 8)).means.sum()
        )(Q),
        "parallel": lambda: kf.log_likelihood(*CASE.args, parallel=True),
    }
    for reason, call in refused.items():
        with kf.backend("fused"), pytest.raises(NotImplementedError, match=reason):
            call()


@pytest.mark.slow
def test_the_small_matrix_loops_and_their_gradients_are_all_fused():
    def calls(a):
        flow = kf.ContinuousLinearGaussian(A=a, C=1, Q=1, R=1, P0=1)
        histories = (
            kf.riccati_ode(a, 1, 1, 1, times=[0, 1]),
            kf.riccati_recursion(a, 1, 1, 1, steps=2),
        )
        roots = (solve(a, 1, 1, 1) for solve in (kf.dare, kf.care))
        means = kf.fixed_gain_filter(
            kf.discretize(flow, dt=0.1), CASE.y[:, :1], filter_gain=0.5
        ).means
        return means.sum() + sum(each.X.sum() for each in (*histories, *roots))

    with kf.backend("fused"):
        assert is_fused(jax.value_and_grad(calls), -0.5)


def test_a_call_with_jit_disabled():
    with jax.disable_jit():
        found = kf.log_likelihood(*CASE.args)
    np.testing.assert_allclose(found, Dense(CASE).log_likelihood(), rtol=1e-12)


def test_without_llvmlite_the_scan_back_end_serves(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    toolchain.binding.cache_clear()
    native.host.cache_clear()
    y = CASE.y[:5]
    assert not is_fused(likelihood, CASE.fields["Q"], y)
    np.testing.assert_allclose(
        likelihood(CASE.fields["Q"], y), Dense(CASE.replace(y=y)).log_likelihood()
    )


@pytest.mark.slow
def test_export_and_checkpoint():
    Q = CASE.fields["Q"]
    both = jax.jit(jax.value_and_grad(likelihood))
    exported = jax.export.export(both, platforms=("cpu", "cuda", "tpu"))(Q)
    assert "custom_call" not in exported.mlir_module()
    for value, slope in (exported.call(Q), jax.value_and_grad(jax.checkpoint(likelihood))(Q)):
        np.testing.assert_allclose(value, Dense(CASE).log_likelihood(), rtol=1e-12)
        np.testing.assert_allclose(slope, both(Q)[1], rtol=1e-10)


def test_memory_beyond_the_results_is_flat_in_the_batch(on_cpu):
    def temporary(count):
        shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(count, 2, 2), (count, 200, 2)])
        compiled = jax.jit(jax.grad(lambda Q, y: likelihood(Q, y).sum())).lower(*shapes).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert (temporary(101_000) - temporary(1000)) / 100_000 < 200  # less than a byte a step
