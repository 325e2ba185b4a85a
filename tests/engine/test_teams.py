"""Teams of GPU threads and tiles of series, with their real PTX run by `tests/ptx`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxkf as kf
from benchmarks.device import calls
from benchmarks.device.calls import Case
from jaxkf.engine import limits
from jaxkf.engine.cards import Card
from jaxkf.engine.fused import barriers, cuda, effort
from jaxkf.linalg.products import matmul, symmetric_product
from tests.engine.bare import on_emulated_gpu, problem_of
from tests.ptx import emulated_gpu
from tests.ptx.machine import Fault

pytestmark = pytest.mark.usefixtures("on_cpu")
slow = pytest.mark.slow


def filtered(form):
    def call(p):
        result = kf.filter(calls.model_of(p), p.y, form=form)
        return result.means, result.covs, result.log_likelihood

    return call


def unscented(p):
    f, h = (lambda x, u, t: calls.move(p.A[0], x)), (lambda x, u, t: calls.read(p.C[0], x))
    model = kf.NonlinearGaussian(f=f, h=h, Q=p.Q, R=p.R, m0=0 * p.A[0, 0], P0=1)
    return kf.filter(model, p.y, approximation=kf.Unscented(), form="standard").means


CALLS = {form: filtered(form) for form in ("standard", "joseph", "factored")}
CALLS["ukf"] = unscented
CALLS["diffuse"] = lambda p: kf.log_likelihood(
    calls.model_of(p).replace(P0=None), p.y, form="standard"
)


@pytest.mark.parametrize(
    ("kind", "states", "bits"),
    [
        ("standard", 9, 32),
        ("dare", 6, 64),
        *(
            pytest.param(*each, marks=slow)
            for each in [
                ("joseph", 19, 64),
                ("factored", 10, 64),
                ("diffuse", 9, 64),
                ("smoother", 13, 32),
                ("gradient", 32, 64),
                ("ekf", 11, 64),
                ("ukf", 9, 64),
                ("study", 9, 32),
            ]
        ),
    ],
)
def test_a_team_gives_what_scan_does(kind, states, bits, monkeypatch):
    """Teams of 8 and 16 share a warp with members that have other gaps, or need more doublings."""
    monkeypatch.setattr(limits, "team_for", lambda side, *_: 8 if side < 10 else 16)
    case = Case(kind, states, f"float{bits}", members=5, steps=7)
    p = calls.problem(case)
    if kind != "study":
        p = p._replace(y=p.y.at[1, 2].set(jnp.nan).at[2, 4, 0].set(jnp.nan), A=p.A.at[1].mul(0.1))
    call = CALLS.get(kind) or calls.call(case)
    with jax.enable_x64(bits == 64):
        with emulated_gpu(teams=True) as launches:
            found = call(p)
        with kf.backend("scan"):
            expected = call(p)
    assert min(launch.team for launch in launches) > 1
    assert calls.difference(found, expected) < (1e-11 if bits == 64 else 1e-4)


@slow
def test_a_member_fails_and_one_is_repeated_while_the_others_settle_at_their_own_times():
    p = calls.problem(Case("likelihood", 9, "float64", members=5, steps=70), vague=True)
    p = p._replace(A=p.A.at[0].mul(0.1), Q=p.Q.at[3].mul(-1))
    call = jax.jit(lambda p: kf.log_likelihood(calls.model_of(p), p.y))
    with emulated_gpu(teams=True, aliases=False) as launches:
        found = call(p)
    with kf.backend("scan"):
        np.testing.assert_allclose(found, call(p), rtol=1e-9)
    assert np.isnan(found).tolist() == [False, False, False, True, False]
    assert launches[1].team > 1 and launches[1].wanted


def recursion(A, y):
    def step(P, row):
        P = symmetric_product(matmul(A, P), A.T) + jnp.outer(row, row)
        P = lax.while_loop(lambda P: jnp.max(P) > 2, lambda P: P / 2, P)
        return P, P[0]

    return lax.scan(step, matmul(A, A.T), y)


def arrays(members, size, steps):
    rng = np.random.default_rng(size)
    return rng.uniform(-1, 1, (members, size, size)) / size, rng.normal(size=(members, steps, size))


def kernel_for(members, size, **card):
    shapes = (np.broadcast_to(a, (members, *a.shape[1:])) for a in arrays(1, size, 100))
    return cuda.kernel(problem_of(recursion, list(shapes))[0], Card(**card))


def assert_as_vmap(function, *given, **options):
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*given))
    wanted = options.get("mask", slice(None))
    for found, right in zip(on_emulated_gpu(function, *given, **options), expected, strict=True):
        tolerance = 1000 * np.finfo(found.dtype).eps
        np.testing.assert_allclose(found[wanted], right[wanted], tolerance, tolerance)


def test_arrays_that_do_not_fit_in_shared_memory_stay_outside_it():
    layout = kernel_for(3, 60, teams=True).layout
    assert layout.is_crowded and 28_000 < layout.shared_bytes <= 64 << 10
    assert_as_vmap(recursion, *arrays(2, 60, 3), teams=True)


def test_the_rule_follows_the_work_the_batch_and_the_card():
    assert kernel_for(4096, 3).team == kernel_for(10**6, 5).team == 1
    assert kernel_for(4096, 15).team == kernel_for(10**6, 15).team == 16
    assert kernel_for(4096, 24).team == kernel_for(50, 15).team == 32
    assert kernel_for(512, 8).team > 1 and kernel_for(10**6, 15, teams=False).team == 1
    # Every thread of a team repeats the scalars, which a card with few units for float64 feels.
    layout = kernel_for(512, 15).layout
    times = [limits.cycles(effort.of(layout), 10**6, 108, lanes) for lanes in (64, 2)]
    assert times[1] > 2 * times[0]


def test_a_team_without_its_barriers_races(monkeypatch):
    monkeypatch.setattr(barriers, "places", lambda layout: set())
    with pytest.raises(Fault, match="another thread"):
        on_emulated_gpu(recursion, *arrays(2, 9, 3), teams=True)


@pytest.mark.parametrize(
    ("size", "dtype", "reverse"),
    [(1, "f4", False), (3, "f8", True), (5, "f8", False), (6, "f4", True)],
)
def test_series_through_tiles(size, dtype, reverse):
    """The first warp is whole, the second has a member left out, and the third is short. The last
    tile of a series is not full, and a row of squares takes several."""

    def sums(y):
        def step(x, rows):
            return x / 2 + rows[0], (x * rows[1], jnp.outer(x, rows[0]))

        short, squares = lax.scan(step, y[0], (y[1:], y[:-1]), reverse=reverse)[1]
        return short[:-1], squares

    y = np.random.default_rng(0).normal(size=(70, 71, size)).astype(dtype)
    assert cuda.kernel(problem_of(sums, [y])[0], Card(teams=False)).layout.graph.tiles == 4
    assert_as_vmap(sums, y, mask=np.arange(70) != 40)
