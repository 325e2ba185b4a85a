"""`jax.random` in a kernel, with the bits that JAX's default generator gives.

A key is one 64-bit number, which lies in memory as the two words of its `key_data` do.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32, UInt64

from jaxkf.support.random import Words, threefry

Keys = UInt64[Array, "*keys"]


def is_key(dtype: Any) -> bool:
    return str(dtype) == "key<fry>"


def stored_as(aval: Any) -> np.dtype:
    """The type that a kernel gives these values."""
    return np.dtype(np.uint64) if is_key(aval.dtype) else aval.dtype


def as_words(array: Array) -> Array:
    """For any array on its way into a kernel."""
    return jax.random.key_data(array) if is_key(array.dtype) else array


def from_words(array: Array, aval: Any) -> Array:
    return jax.random.wrap_key_data(array, impl="threefry2x32") if is_key(aval.dtype) else array


def as_numbers(value: Any) -> np.ndarray:
    """For any constant, as a kernel holds it."""
    if not is_key(getattr(value, "dtype", None)):
        return np.asarray(value)
    with jax.ensure_compile_time_eval():
        return np.array(jax.random.key_data(value)).view(np.uint64)[..., 0]


def refusal(eqn: Any) -> str | None:
    if eqn.primitive.name not in ("random_split", "random_bits"):
        return None
    if not jax.threefry_partitionable.value:
        return "jax.random with jax_threefry_partitionable off"
    if eqn.params.get("num_streams", 1) != 1 or eqn.params.get("order") is not None:
        return "random bits in another order"
    return None


def _joined(first: Words, second: Words) -> Keys:
    return first.astype(np.uint64) | (second.astype(np.uint64) << 32)


def _words(keys: Keys) -> tuple[Words, Words]:
    return keys.astype(np.uint32), (keys >> 32).astype(np.uint32)


def _blocks(keys: Keys, shape: tuple[int, ...]) -> tuple[Words, Words]:
    """For each key, the block at each position of an array."""
    positions = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    seed = _words(keys.reshape(keys.shape + (1,) * len(shape)))
    return threefry(seed, jnp.zeros_like(positions), positions)  # type: ignore[arg-type]


def _seed(seeds: Array, **_: Any) -> Keys:
    high = (seeds >> 32).astype(np.uint32) if seeds.dtype.itemsize == 8 else jnp.zeros_like(seeds)
    return _joined(high, seeds.astype(np.uint32))


def _bits(keys: Keys, *, bit_width: int, shape: tuple[int, ...], **_: Any) -> Array:
    first, second = _blocks(keys, shape)
    return _joined(second, first) if bit_width == 64 else first ^ second


def _fold_in(keys: Keys, data: UInt32[Array, "*keys"], **_: Any) -> Keys:
    return _joined(*threefry(_words(keys), jnp.zeros_like(data), data))  # type: ignore[arg-type]


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "random_seed": _seed,
    "random_wrap": lambda words, **_: _joined(words[..., 0], words[..., 1]),
    "random_unwrap": lambda keys: jnp.stack(_words(keys), axis=-1),
    "random_clone": lambda keys: keys,
    "random_split": lambda keys, shape, **_: _joined(*_blocks(keys, shape)),
    "random_fold_in": _fold_in,
    "random_bits": _bits,
}
