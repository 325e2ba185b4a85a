"""The elementary functions of the fused back end, against mpmath and NumPy."""

import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from tests.engine.bare import fused, on_emulated_gpu

NAMES = "log log1p exp exp2 expm1 logistic sinh cosh tanh asinh atanh sin cos tan asin acos atan"
NAMES += " acosh cbrt"
FUNCTIONS = {name: getattr(lax, name) for name in NAMES.split()} | {"log2": jnp.log2}
EXACT = {
    "log2": lambda x: mpmath.log(x, 2),
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
    "exp2": lambda x: 2**x,
    "logistic": lambda x: 1 / (1 + mpmath.exp(-x)),
}
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def arguments(dtype):
    """Of every size, near one, and as near as numbers get to multiples of a quarter turn."""
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    spread = 2.0 ** rng.uniform(info.minexp, info.maxexp - 1, 100)
    near_one = 1 + rng.normal(size=40) * 10.0 ** rng.uniform(-7, -1, 40)
    quarters = np.pi / 2 * np.round(10 ** rng.uniform(0, 9, 60))
    worst = [6381956970095103 * 2.0**797] if dtype == np.float64 else [16367173 * 2.0**72]
    edges = [info.max, info.smallest_normal, 0.5**0.5, 2**0.5, np.log(info.max) * 0.9999, *worst]
    x = np.concatenate([spread, near_one, quarters, 10 ** rng.uniform(-2, 2.8, 150), edges])
    return (x * rng.choice([1, 1, -1], len(x))).astype(dtype)


def exactly(function, dtype, *arrays):
    def value(*point):
        with mpmath.workdps(40):
            found = function(*(mpmath.mpf(float(x)) for x in point))
        return np.nan if isinstance(found, mpmath.mpc) else float(found)

    with np.errstate(over="ignore"):
        return np.array(list(map(value, *arrays))).astype(dtype)


def on_both(function, *arrays):
    return fused(function, *arrays), on_emulated_gpu(function, *arrays)


@PRECISIONS
def test_functions_are_good_to_three_units_in_the_last_place(dtype):
    x, info = arguments(dtype), np.finfo(dtype)
    bounded = {
        name: name in ("exp", "exp2", "expm1", "logistic", "sinh", "cosh", "tanh")
        for name in FUNCTIONS
    }
    runs = on_both(lambda x: [function(x) for function in FUNCTIONS.values()], x)
    for name, *found in zip(FUNCTIONS, *runs, strict=True):
        # These have overflowed, vanished or levelled off long before 1e4.
        at = np.clip(x, -1e4, 1e4) if bounded[name] else x
        expected = exactly(EXACT.get(name) or getattr(mpmath, name), dtype, at)
        for each in found:
            np.testing.assert_allclose(each, expected, 3 * info.eps, info.tiny, err_msg=name)


@PRECISIONS
def test_functions_of_two_arguments(dtype):
    x, info, rng = arguments(dtype), np.finfo(dtype), np.random.default_rng(1)
    y, exponents = (
        x * rng.normal(size=len(x)).clip(-1, 1).astype(dtype),
        rng.uniform(-4, 4, len(x)).astype(dtype),
    )
    y[::2] = x[::-1][::2]
    y[abs(y) < info.tiny] = 1
    expected = exactly(mpmath.atan2, dtype, y, x), exactly(mpmath.power, dtype, x, exponents)
    for found in on_both(lambda x, y, z: (lax.atan2(y, x), lax.pow(x, z)), x, y, exponents):
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, 3 * info.eps, info.tiny)


@PRECISIONS
def test_zeros_infinities_and_nan(dtype):
    special = [0.0, -0.0, 1, -1, 0.5, -2, 3, np.inf, -np.inf, np.nan, np.finfo(dtype).max]
    x, y = np.array(list(itertools.product(special, repeat=2)), dtype).T
    with np.errstate(all="ignore"):
        expected = [
            1 / (1 + np.exp(-x)) if k == "logistic" else getattr(np, k)(x) for k in FUNCTIONS
        ]
        expected += [np.arctan2(x, y), np.power(x, y)]

    def everything(x, y):
        return *(function(x) for function in FUNCTIONS.values()), lax.atan2(x, y), lax.pow(x, y)

    for found in on_both(everything, x, y):
        for name, a, b in zip([*FUNCTIONS, "atan2", "pow"], found, expected, strict=True):
            np.testing.assert_allclose(
                a, b, 4 * np.finfo(dtype).eps, np.finfo(dtype).tiny, err_msg=name
            )
            assert (np.signbit(a) == np.signbit(b))[~np.isnan(b)].all(), name


@PRECISIONS
def test_the_error_function_its_complement_and_its_inverse(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    x = np.r_[
        rng.uniform(-6, 9, 200), 10 ** rng.uniform(-9, 1.4, 100), 0, 1, np.inf, -np.inf, np.nan
    ]
    x = x.astype(dtype)
    near_one = 1 - 10 ** rng.uniform(np.log10(info.eps), 0, len(x)) * (rng.random(len(x)) > 0.02)
    p = (near_one * rng.choice([-1, 1, 1, 1, 2], len(x))).astype(dtype)
    for erf, erfc, inverse in on_both(lambda x, p: (lax.erf(x), lax.erfc(x), lax.erf_inv(p)), x, p):
        np.testing.assert_allclose(erf, exactly(mpmath.erf, dtype, x), 4 * info.eps)
        # The tail magnifies the rounding of x^2.
        tail = exactly(mpmath.erfc, dtype, x)
        bound = (6 + np.minimum(x * x, 1e3)) * info.eps * tail + info.tiny
        assert (np.abs(erfc - tail) <= bound)[:-1].all() and np.isnan(erfc[-1])
        inside = np.abs(p) <= 1
        expected = exactly(mpmath.erfinv, dtype, p[inside])
        np.testing.assert_allclose(inverse[inside], expected, 8 * info.eps)
        assert np.isnan(inverse[~inside]).all()
