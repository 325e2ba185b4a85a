"""Users' code in a kernel and in XLA: tables, solvers, draws and random programs."""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax, random

import jaxkf as kf
from jaxkf.engine.fused import definitions, jaxprs
from tests.engine.bare import fused, on_emulated_gpu
from tests.engine.test_rules import assert_same, looked_up

KEY = random.key(7)


def factoring(a, k):
    square = a[:, :3] - 1
    cov = square @ square.T + (k - 0.5) * jnp.eye(3)  # indefinite for some k
    triangular = [
        lax.linalg.triangular_solve(
            a[:, :3],
            a**2 if left else a.T**2,
            left_side=left,
            lower=lower,
            transpose_a=flip,
            unit_diagonal=unit,
        )
        for left, lower, flip, unit in np.ndindex(2, 2, 2, 2)
        for left, lower, flip, unit in [map(bool, (left, lower, flip, unit))]
    ]
    slope = jax.grad(lambda m: jnp.linalg.solve(m, a[0, :3]).sum())(square)
    others = jnp.linalg.inv(jnp.stack([square, cov])), jnp.linalg.slogdet(a.T @ a + jnp.eye(4))
    return jnp.linalg.cholesky(cov), lax.linalg.lu(a), lax.linalg.lu(a.T), triangular, slope, others


def sorting(a, k):
    ties = jnp.round(a * 2).at[0, 1].set(jnp.nan).at[1, :2].set(jnp.array([0.0, -0.0]))
    pairs = lax.sort((ties[2], -a[2]), num_keys=2)
    return jnp.sort(ties), jnp.argsort(ties, axis=0), pairs, jnp.median(a), jnp.sort(a > k)


def running(a, k):
    long = jnp.cos(a[:2, :1] * jnp.arange(70.0)[None])
    extremes = lax.cummax(long[0], reverse=True), lax.cummin(long.T)
    return jnp.cumsum(long, 1), jnp.cumprod(1 + long[0] / 9), extremes


def drawing(a, k):
    key = random.fold_in(random.key(k), 3)
    first, second, third = random.split(key, 3)
    walk = lax.scan(lambda key, _: (random.split(key)[0], random.uniform(key)), first, None, 5)[1]
    draws = [f(second, (3,), t) for f in (random.normal, random.uniform) for t in ("f4", "f8")]
    others = random.normal(random.PRNGKey(k.astype("i4"))), random.randint(third, (2, 2), 0, 9)
    return walk, draws, others, random.key_data(key), random.bits(random.fold_in(KEY, k), (70,))


@pytest.mark.parametrize("function", [looked_up, factoring, sorting, running, drawing])
def test_a_kernel_gives_jax_own_values(function):
    a = np.random.default_rng(0).uniform(0.5, 2, (7, 3, 4))
    k = np.array([0, 1, 2, 5, -3, 1, 2**40])
    expected = jax.jit(jax.vmap(function))(a, k)
    assert_same(fused(function, a, k), expected, rtol=1e-10)
    if function is not drawing:  # the bare kernel takes no key
        assert_same(on_emulated_gpu(function, a, k), expected, rtol=1e-10)


def test_every_definition_is_reached_by_these_tests():
    traced = (jax.make_jaxpr(f)(np.ones((3, 4)), 1) for f in (factoring, sorting, running, drawing))
    reached = {eqn.primitive.name for jaxpr in traced for eqn in jaxprs.equations(jaxpr)}
    assert definitions.FUNCTIONS.keys() - reached == {"random_clone"}


def test_the_sign_of_a_zero_and_a_huge_unsigned_index():
    def function(a, b, k):
        extremes = lax.min(a, b), lax.max(a, b), jnp.clip(a, 0, 1), jnp.minimum(a, 0)
        table = jnp.arange(7.0)
        return jnp.signbit(jnp.stack(extremes)), table[k], table.at[k[None]].get(mode="clip")

    arrays = np.array([0.0, 0, -0.0, -0.0]), np.array([0.0, -0.0, 0, -0.0])
    k = np.array([3, 2**63, 2**64 - 1, 9], np.uint64)
    assert_same(
        fused(function, *arrays, k),
        jax.tree.map(lambda *a: np.stack(a), *map(jax.jit(function), *arrays, k)),
    )


GRID = np.linspace(-2, 2, 9)
UNARY = [
    *(
        jnp.sin,
        jnp.tanh,
        jnp.sinc,
        jnp.abs,
        jnp.arctan,
        jsp.special.erf,
        jsp.special.ndtr,
        jnp.sort,
    ),
    *(jnp.cumsum, jnp.flip, jax.nn.softplus, jax.nn.softmax, jax.nn.gelu, jnp.negative),
    lambda x: jnp.interp(x, GRID, np.cos(GRID)),
    lambda x: jnp.polyval(x[:3], x) / 4,
    lambda x: jnp.roll(x, jnp.argmax(x)),
    lambda x: x.at[jnp.searchsorted(GRID, x[0]) % 4].mul(0.5),
    lambda x: lax.fori_loop(0, 3, lambda k, x: jnp.cos(x + k), x),
    lambda x: x + random.normal(random.fold_in(KEY, jnp.argmin(x)), x.shape),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.hypot, jnp.logaddexp),
    lambda x, y: jnp.select([x > 0.3, y > 0.3], [x, y], x * y),
    lambda x, y: lax.cond(x[0] > 0.123, jnp.sin, lambda _: y, x),
    lambda x, y: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(4), y),
    lambda x, y: jnp.linalg.cholesky(jnp.outer(y, y) + jnp.eye(4)) @ x,
]


def program(seed):
    def function(x):
        rng = np.random.default_rng(seed)
        values = [x, x[::-1] / 2]
        for _ in range(12):
            kind = [UNARY, BINARY][rng.integers(2)]
            operands = rng.choice(range(len(values))[-4:], 1 + (kind is BINARY), replace=False)
            values.append(kind[rng.integers(len(kind))](*(values[k] for k in operands)))
        return jnp.stack(values)

    return lambda x: (function(x), jax.grad(lambda x: function(x)[-1].sum())(x))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 12))]
)
def test_random_programs_and_their_gradients(seed):
    x = np.random.default_rng(seed).normal(size=(9, 4))
    for found, expected in zip(
        fused(program(seed), x), jax.jit(jax.vmap(program(seed)))(x), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_a_table_in_a_jitted_helper_is_an_operand():
    table = np.random.default_rng(0).normal(size=(300, 300))
    look_up = jax.jit(lambda k: jnp.asarray(table)[k, 2 * k])
    k = np.arange(5)
    np.testing.assert_array_equal(
        fused(lambda k: lax.map(look_up, k), k[:, None])[:, 0], table[k, 2 * k]
    )


@pytest.mark.slow
def test_a_model_with_a_table_and_a_key_is_fused_in_every_driver():
    terrain = jnp.asarray(np.random.default_rng(0).normal(size=(200, 200)))
    height = jax.jit(lambda x: jsp.ndimage.map_coordinates(terrain, [x[0], x[1]], 1))
    model = kf.NonlinearGaussian(
        f=lambda x, u, t: x + random.normal(random.fold_in(KEY, t), (2,)),
        h=lambda x, u, t: lax.cond(t >= 0, height, lambda x: x[0], x),
        Q=0.1,
        R=1,
        m0=[90.3, 90.6],
        P0=1,
    )
    y = np.ones(6)
    with kf.backend("scan"):
        expected = kf.filter(model, y)
    with kf.backend("fused"):
        np.testing.assert_allclose(kf.filter(model, y).means, expected.means, rtol=1e-10)
        live = kf.LiveFilter(model, tracks=3)
        for reading in y:
            live.update(np.full((3, 1), reading))
            live.predict()
    np.testing.assert_allclose(live.log_likelihood, expected.log_likelihood, rtol=1e-10)
