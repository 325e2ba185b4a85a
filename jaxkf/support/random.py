"""Random numbers addressed by a run and a position, cheap enough to draw inside a loop.

The bits are those of Threefry-2x32 with 20 rounds, JAX's own generator. `jax.random.normal` spends
one block of it and an inverse error function on each float64 number. Here a block gives two numbers
by the Box-Muller transform. The series below are part of what a key means: others would change the
last digits of every study.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

Seed = UInt32[Array, "2"]
Word = UInt32[Array, ""]
Words = UInt32[Array, "..."]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# These series are good to 1e-11, well within the spacing of the 32-bit uniforms they transform.
_ARTANH = tuple(1 / (2 * k + 1) for k in range(7))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))


def seed_of(key: PRNGKeyArray, stream: Array | int) -> Seed:
    """One of the independent streams of a JAX key of any kind."""
    return jax.random.bits(jax.random.fold_in(key, stream), (2,), jnp.uint32)


def normals(
    seed: Seed,
    run: Word,
    step: Array | int,
    count: int,
    dtype: np.dtype,
    stride: int | None = None,
) -> Float[Array, " count"]:
    """The first `count` of the `stride` standard normals that a run has at this step."""
    return _interleave(*_normal_pair(*_blocks(seed, run, step, count, stride or count), dtype))[
        :count
    ]


def uniforms(
    seed: Seed, run: Word, step: Array | int, count: int, dtype: np.dtype
) -> Float[Array, " count"]:
    """`count` numbers in [0, 1) for a run at this step, the same in either precision."""
    words = _interleave(*_blocks(seed, run, step, count, count))[:count]
    return (words >> 8).astype(dtype) * 2.0**-24


def threefry(seed: Seed, first: Words, second: Words) -> tuple[Words, Words]:
    """The block at the counter `(first, second)` (Salmon, Moraes, Dror and Shaw, 2011)."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    a, b = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def _blocks(
    seed: Seed, run: Word, step: Array | int, count: int, stride: int
) -> tuple[Words, Words]:
    first = jnp.asarray(step, jnp.uint32) * np.uint32(-(-stride // 2))
    positions = first + jnp.arange(-(-count // 2), dtype=jnp.uint32)
    return threefry(seed, jnp.full_like(positions, run), positions)


def _interleave(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], axis=1).ravel()


def _normal_pair(first: Words, second: Words, dtype: np.dtype) -> tuple[Array, Array]:
    """Two independent normals. The largest radius is 6.76."""
    radius = jnp.sqrt(-2 * _log((first.astype(dtype) + 0.5) * 2.0**-32))
    angle = (lax.bitcast_convert_type(second, jnp.int32).astype(dtype) + 0.5) * (math.pi * 2.0**-33)
    cosine, sine = _series(_COSINE, angle * angle), angle * _series(_SINE, angle * angle)
    for _ in range(2):  # from a quarter of the circle to all of it
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
    return radius * cosine, radius * sine


def _log(x: Array) -> Array:
    """The logarithm of a positive normal number."""
    integer, digits = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(integer)) >> digits
    near_one = lax.bitcast_convert_type(bits - (exponent << digits), x.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    whole = exponent.astype(jnp.int32).astype(x.dtype)
    return whole * math.log(2) + 2 * ratio * _series(_ARTANH, ratio * ratio)


def _series(coefficients: tuple[float, ...], x: Array) -> Array:
    start = jnp.full_like(x, coefficients[-1])
    return functools.reduce(lambda value, c: value * x + c, coefficients[-2::-1], start)
