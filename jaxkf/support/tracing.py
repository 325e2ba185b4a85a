"""Whether Python can look at values, or JAX is tracing them."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def is_concrete(tree: PyTree) -> bool:
    """Whether no leaf is being traced, so that Python can look at the values."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_probe = jax.jit(lambda: jnp.zeros((), bool))


def is_eager(tree: PyTree) -> bool:
    """Whether results computed from `tree` will be concrete. Under `jit` none are."""
    return is_concrete(tree) and is_concrete(_probe())
