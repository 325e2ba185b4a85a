"""Filter a linear model of float32 numbers in float64, whether or not JAX has that enabled.

No form keeps its digits in float32 for a trend in calendar years, or a sensor far more precise than
the prior. The inputs and the results stay in float32.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxkf.filters.base import Pass, innermost
from jaxkf.filters.saved import Moments
from jaxkf.linalg.matrices import Flag, rounded_inputs

_SHORT = np.finfo(np.float32)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    with jax.enable_x64(True), rounded_inputs(float(_SHORT.eps)):
        yield


def widened(tree: PyTree) -> PyTree:
    def widen(node: Moments | Array) -> Moments | Array:
        wide = _cast(node, np.float64)
        if isinstance(wide, Moments):
            return wide._replace(mean=wide.mean + wide.remainder, remainder=0 * wide.remainder)
        return wide

    return jax.tree.map(widen, tree, is_leaf=_is_moments)


def narrowed(tree: PyTree) -> PyTree:
    def narrow(node: Moments | Array) -> Moments | Array:
        short = _cast(node, np.float32)
        if isinstance(node, Moments):
            return short._replace(remainder=_cast(node.mean - widened(short.mean), np.float32))
        return short

    return jax.tree.map(narrow, tree, is_leaf=_is_moments)


def fits(run: Pass) -> Flag:
    """Whether float32 can hold the end of a pass."""
    parts = run.log_likelihood, *innermost(run.end).moments()
    return jnp.all(jnp.array([jnp.all(jnp.abs(part) <= _SHORT.max) for part in parts]))


def _cast(tree: PyTree, dtype: type) -> PyTree:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def _is_moments(node: object) -> bool:
    return isinstance(node, Moments)
