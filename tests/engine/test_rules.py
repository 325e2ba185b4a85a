"""Every rule of the fused back end against JAX, on small arrays and on ones that need loops."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxkf.engine.fused import jaxprs, loops, reductions, rules
from jaxkf.linalg.patterns import Pattern, symmetric
from jaxkf.linalg.products import matmul, symmetric_product
from tests.engine.bare import fused, on_emulated_gpu, written_out
from tests.engine.test_elementary import FUNCTIONS


def arithmetic(a, b):
    comparisons = a < b, a <= b, a > b, a >= b, a == b, a != b
    extremes = lax.max(a, b), lax.min(a, b), lax.clamp(-b, a, b)
    powers = lax.square(a), a**3, lax.integer_pow(a, 0)
    others = lax.stop_gradient(a), jnp.copy(a)
    return a + b, a - b, a * b, -a, abs(a), a * 0, *comparisons, *extremes, *powers, *others


def real(a, b):
    whole = (a.astype(kind) for kind in (jnp.int32, jnp.int64, bool, jnp.float32, jnp.float64))
    slope = jax.jvp(lambda x: x * x, (a,), (jnp.ones_like(a),))[1]
    rounded = jnp.floor(a), jnp.ceil(a), jnp.round(a), lax.round(a), jnp.sign(a), lax.rem(a, b)
    roots = a**-2, jnp.sqrt(a), lax.rsqrt(a), a.astype(jnp.uint32), jnp.signbit(a)
    return *arithmetic(a, b), a / b, *roots, *rounded, lax.is_finite(a), slope, *whole


def integer(a, b):
    flag, other = a > 0, b > 0
    logic = flag & other, flag | other, flag ^ other, ~flag, flag < other, lax.max(flag, other)
    casts = a.astype(float), a.astype(jnp.int32), a.astype(jnp.int64), flag.astype(float), flag * a
    chosen = lax.select_n(jnp.clip(a, 0, 2).astype(jnp.int32), a, b, -b)
    plain = a + b, a - b, a * b, -a, abs(a), a < b, a >= b, a == b, lax.min(a, b), a & b, ~a
    shifts = lax.shift_left(a, b), lax.shift_right_logical(a, b), lax.shift_right_arithmetic(a, b)
    ratios = [f(a, c) for f in (lax.div, lax.rem) for c in (b, a.dtype.type(7))]
    return *plain, *ratios, *shifts, *logic, *casts, chosen, lax.sign(a), a.astype(jnp.uint32)


def assert_same(found, expected, rtol=1e-12):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for k, (a, b) in enumerate(pairs):
        assert a.dtype == b.dtype
        tolerance = max(rtol, 4e-7) if a.dtype == np.float32 else rtol
        if a.dtype.kind == "f":  # XLA flushes subnormal numbers to zero, and a bare kernel does not
            np.testing.assert_allclose(a, b, tolerance, np.finfo(a.dtype).tiny, err_msg=str(k))
        else:
            np.testing.assert_array_equal(a, b, err_msg=str(k))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32, np.int64, np.uint32])
def test_elementwise_rules_on_awkward_numbers(dtype):
    if np.dtype(dtype).kind == "f":
        huge, function = np.finfo(dtype).max, real
        values = [0, -0.0, 1, -2.5, 1e-9, 3e9, 1e19, huge, -huge, np.inf, -np.inf, np.nan]
    else:
        values, function = (
            [0, 1, 2, -1, -9, 15, 40, np.iinfo(dtype).max, np.iinfo(dtype).min],
            integer,
        )
    a, b = np.array(list(itertools.product(values, repeat=2))).astype(dtype).T
    expected = jax.jit(jax.vmap(function))(a, b)
    assert_same(fused(function, a, b), expected)
    assert_same(on_emulated_gpu(function, a, b), expected)


def structure(a, k):
    n = len(a)
    views = a.T, a[1:, ::2], a[::-1], a.reshape(-1), a.reshape(n + 1, n), a[None], a[1], *a[:2]
    moved = (
        lax.dynamic_slice(a, (k, k - 1), (2, 2)),
        lax.dynamic_update_slice(a, -a[:2, :1], (k, k)),
    )
    joined = jnp.concatenate([a, 2 * a[:1]]), jnp.stack([a, -a], 1), *jnp.split(a, [1], axis=1)
    padded = lax.pad(a, 7.0, [(1, 2, 0), (-1, 1, 0)]), jnp.broadcast_to(a[0], (3, n + 1))
    return (
        *views,
        *moved,
        *joined,
        *padded,
        jnp.eye(n),
        jnp.where(k > 99, lax.empty((2,), a.dtype), 0),
        a[:0],
    )


def indexed(a, k):
    rows = jnp.stack([k, 1, -1])
    read = (
        a[rows],
        a[rows, rows],
        a[:, rows],
        jnp.diagonal(a[:, 1:]),
        jnp.take(a, rows, 1),
        jnp.tile(a[0], 2),
    )
    written = a.at[k, 1].set(3.0), a.at[rows, 0].add(1.0), a.at[0, 1:3].multiply(a[1, :2])
    strided = jax.vjp(lambda a: lax.slice(a, (0, 1), a.shape, (2, 3)), a)
    return (
        *read,
        *written,
        a.at[k].subtract(a[0], mode="clip"),
        strided[1](strided[0]),
        jnp.take_along_axis(a[:3], rows[:, None], 1),
    )


def reducing(a, k):
    holes = jnp.where(a > 1.9, jnp.nan, jnp.where(a < 0.52, -jnp.inf, a))
    each = (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
    found = [f(x, axis=axis) for f in each for x, axis in ((a, None), (holes, 0), (holes, 1))]
    running = jnp.cumsum(a, 1), lax.cumprod(a[0], reverse=True), lax.cummax(a[0]), lax.cummin(a[0])
    products = a @ a.T, a.T @ a[:, 0], jnp.einsum("ij,ij->i", a, a), matmul(a.T, a)
    return (
        *found,
        *products,
        *running,
        jnp.all(a > 0.6, 1),
        jnp.any(a > 1.9, 0),
        jax.vmap(matmul, (None, 0))(a, a),
    )


def looping(a, k):
    def step(carry, row):
        first, second, count = carry
        second = lax.cond(row[0] > 1, lambda: second * 0.5 + row[None], lambda: second)
        return (second, first, count + 1), (first, count, a[0])

    def halve(carry):
        return carry[0] / 2 + carry[1], carry[0] / 8, carry[2] + 1

    there = lax.scan(step, (a, -a, 0), a)
    back = lax.scan(lambda c, x: (c / 2 + x, c), a[0], there[1][0][:, 1], reverse=True)
    unrolled = lax.scan(lambda c, x: (c * x, c), a[0], a[:3], unroll=True)
    settled = lax.while_loop(lambda c: c[2] < k, halve, (a, a, 0))
    picked = lax.switch(k, [lambda: a + 1, lambda: a * a, lambda: jax.checkpoint(jnp.abs)(-a)])
    return (
        there,
        back,
        unrolled,
        settled,
        picked,
        lax.custom_linear_solve(lambda x: a[0] * x, a[1], lambda _, b: b / a[0], symmetric=True),
        lax.fori_loop(0, 4, lambda i, x: x + a[i % 2], a[0]),
    )


def overwriting(a, k):
    """A branch may work in the memory of what it replaces, unless something still reads that."""

    def step(carry, row):
        x, y = carry
        view = x[::-1]
        x = lax.cond(row[0] > 1, lambda x: x / 2 + x[::-1] * row[None], lambda x: x, x)
        x, y = lax.cond(row[1] > 1, lambda x, y: (y + 1, x / 8 + y), lambda *same: same, x, y)
        y = lax.cond(row[2] > 1, lambda y: y * y[:1] / 4, lambda y: y, y)
        return (x + view / 4, y / 2), view[0]

    last, rows = lax.scan(lambda x, _: (2 * x,) * 2, a, None, 2, unroll=True)
    return (
        lax.scan(step, (a, a / 8), a[:5]),
        lax.cond(k > 1, jnp.negative, lambda x: x, last),
        rows + 1,
    )


def looked_up(a, k):
    grid = np.linspace(0.6, 1.9, 100)
    x = a[0].at[0].set(grid[50]).at[1].set(jnp.where(k > 1, jnp.nan, -0.0))
    places = [jnp.searchsorted(grid, x, side=side) for side in ("left", "right")]
    chosen = jnp.select([a > 1.5, a > 1], [a, -a], k)
    special = lax.erf(a), lax.erfc(a), lax.erf_inv(a - 1.2), jnp.sinc(a), jnp.polyval(a[0], a)
    return (
        jnp.interp(x, grid, grid**2),
        jnp.interp(a, grid[::20], grid[:5]),
        places,
        chosen,
        special,
    )


def patterned(a, k):
    layout = np.eye(*a.shape, k=-1)
    layout[0], layout[-1, -1] = -1, np.nan
    known = Pattern.of(layout).assume(jnp.where(np.isnan(layout), a, layout))
    products = (
        matmul(known, a.T),
        matmul(a, known.T),
        matmul(known.T, known),
        matmul(known**2, a[0]),
        symmetric_product(known, known.T),
        symmetric(symmetric_product(a, a.T)),
    )
    return *products, known[k] + 2, lax.fori_loop(0, 3, lambda _, x: matmul(known[:, 1:], x), a)


@pytest.mark.parametrize("size", [3, 15, 23])
@pytest.mark.parametrize(
    "function", [structure, indexed, reducing, looping, overwriting, patterned]
)
def test_array_rules(function, size):
    rng = np.random.default_rng(size)
    a, k = rng.uniform(0.5, 2, (7, size, size + 1)), np.array([0, 1, 2, 5, -3, 1, 40])
    # On a GPU, XLA's argmax may take any NaN of several.
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.jit(jax.vmap(function))(a, k)
    assert_same(fused(function, a, k), expected)
    assert_same(on_emulated_gpu(function, a, k), expected)
    assert_same(on_emulated_gpu(function, a, k, teams=True), expected)


def test_steps_that_are_written_out_for_a_gpu():
    def function(a, y):
        def step(carry, row):
            x = jnp.where(row > 1, matmul(a, carry[0]), jnp.log(carry[0] + row))
            return (x + 1, carry[1] & jnp.all(x > 0.4)), jnp.outer(x, row)

        return lax.scan(step, (a[0], True), y, reverse=True), looping(a, 2)

    rng = np.random.default_rng(0)
    a, y = rng.uniform(0.5, 2, (5, 3, 3)), rng.uniform(0.5, 2, (5, 9, 3))
    assert_same(written_out(function, a, y), jax.jit(jax.vmap(function))(a, y))


def test_every_rule_is_reached_by_these_tests():
    a, k = np.ones((3, 4)), np.int64(1)
    cases = [
        (real, 1.0, 1.0),
        (integer, k, k),
        *((f, a, k) for f in (structure, indexed, reducing, looping, patterned, looked_up)),
        *((f, 1.0) for f in FUNCTIONS.values()),
        *((f, 1.0, 1.0) for f in (lax.pow, lax.atan2)),
    ]
    traced = (jax.make_jaxpr(function)(*args) for function, *args in cases)
    reached = {
        eqn.primitive.name for jaxpr in traced for eqn in jaxprs.equations(jaxprs.expanded(jaxpr))
    }
    named = {*rules.VIEWS, *rules.FORMULAS, *reductions.REDUCTIONS, *loops.CONTROL}
    # Not every version of JAX has these.
    assert named - reached <= {
        "empty",
        "empty2",
        "unstack",
        "stack",
        "tile",
        "one_minus_square",
        "log2",
        "polynomial",
        "eq_to",
    }
