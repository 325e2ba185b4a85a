"""Whether Python can look at values or JAX is tracing them, and what JAX keeps of a trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching
from jaxtyping import PyTree


def is_concrete(tree: PyTree) -> bool:
    """Whether no leaf is being traced, so that Python can look at the values."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_probe = jax.jit(lambda: jnp.zeros((), bool))


def is_eager(tree: PyTree) -> bool:
    """Whether results computed from `tree` will be concrete. Under `jit` none are."""
    return is_concrete(tree) and is_concrete(_probe())


def define_vmap(primitive: core.Primitive, rule: Callable[..., tuple]) -> None:
    """`rule(operands, axes, **params)` gives the results and their mapped axes.

    JAX asks even when no operand is mapped, which `rule` is spared.
    """

    def mapped(_: Any, operands: tuple, axes: tuple, **params: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **params)
        found = primitive.bind(*operands, **params)
        return found, [None] * len(found) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = mapped


def bounded_jit(
    static_argnums: tuple[int, ...], donate_argnums: tuple[int, ...] = (), most: int = 64
) -> Callable[[Any], Any]:
    """`jax.jit` that keeps the programs of only the `most` latest shapes, not thousands."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.lru_cache(maxsize=most)
        def compiled(*_: Any) -> Any:
            # JAX keeps a program for as long as its function lives, so each gets its own.
            return jax.jit(
                functools.wraps(function)(lambda *args: function(*args)),
                static_argnums=static_argnums,
                donate_argnums=donate_argnums,
            )

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            static = (args[k] for k in static_argnums)
            traced = [a for k, a in enumerate(args) if k not in static_argnums]
            arrays, structure = jax.tree.flatten(traced)
            return compiled(*static, structure, *(array.shape for array in arrays))(*args)

        return call

    return decorate


def is_readable(array: object) -> bool:
    """Whether this process holds all the values."""
    return is_concrete(array) and getattr(array, "is_fully_addressable", True)
