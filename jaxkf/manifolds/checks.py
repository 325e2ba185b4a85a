"""The checks of what users give as manifolds, and as points on them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.manifolds.base import Manifold
from jaxkf.support.inputs import as_array, common_precision, locate
from jaxkf.support.tracing import is_readable

# A quaternion that was written with three decimals passes.
_MOST_DISTANCE = 2e-3
_VERIFIED: set[Manifold] = set()


def check_manifold(name: str, manifold: Any) -> None:
    if not isinstance(manifold, Manifold):
        raise TypeError(
            f"{name} must be a manifold, such as kf.manifolds.SO3() with the parentheses, but is "
            f"{manifold!r}."
        )
    size, dim = (getattr(manifold, each, None) for each in ("size", "dim"))
    if not (isinstance(size, int) and isinstance(dim, int) and 0 < dim <= size):
        raise TypeError(
            f"{name}, {manifold!r}, needs the attributes size and dim: the numbers of entries of a "
            "point and of an error, with 0 < dim <= size."
        )


def check_points(name: str, manifold: Manifold, points: Any) -> None:
    """A part of a point may be missing, as NaN, but only as a whole."""
    if manifold._is_flat or not is_readable(points):
        return
    array = np.asarray(as_array(name, points), common_precision(points))
    rows = array.reshape(-1, manifold.size)
    is_known = ~np.isnan(rows)
    is_partial = (manifold._entries(manifold._observed(is_known)) != is_known).any(axis=1)
    if is_partial.any():
        raise ValueError(
            f"{name} has only some entries of a point of {manifold!r}"
            f"{locate(is_partial.reshape(array.shape[:-1]))}. Give them all, or make them all NaN."
        )
    distances = np.zeros(len(rows))
    if (is_given := is_known.any(axis=1)).any():
        distances[is_given] = manifold._distances(rows[is_given])
    if (is_off := ~(distances <= _MOST_DISTANCE)).any():
        raise ValueError(
            f"{name} is off its manifold, {manifold!r}, by {distances[is_off][0]:.3g}"
            f"{locate(is_off.reshape(array.shape[:-1]))}. A quaternion (w, x, y, z) must have "
            "length one: check the order of the entries, or pass manifold.project(...)."
        )


def check_methods(manifold: Manifold, x: Any) -> None:
    """That `local` undoes `retract` near the point `x`, for the parts that a user has written."""
    if manifold in _VERIFIED or not is_readable(x):
        return
    x = np.asarray(x, common_precision(x)).reshape(-1, manifold.size)[0]
    if type(manifold).__module__.startswith("jaxkf."):
        for part, entries, _ in getattr(manifold, "_places", list)():
            check_methods(part, x[entries])
        return
    with jax.ensure_compile_time_eval():
        zero = jnp.zeros(manifold.dim, x.dtype)
        moved = functools.partial(manifold.retract, jnp.asarray(x))
        shapes = jnp.shape(moved(zero)), jnp.shape(manifold.local(moved(zero), moved(zero)))
        if shapes != (x.shape, zero.shape):
            raise ValueError(
                f"retract and local of {manifold!r} must return the shapes {x.shape} and "
                f"{zero.shape}, but return {shapes[0]} and {shapes[1]}."
            )
        slope = jax.jacfwd(lambda d: manifold.local(moved(zero), moved(d)))(zero)
    if not np.isfinite(slope).all():
        raise ValueError(
            f"retract or local of {manifold!r} has no derivative at d = 0. A norm has none there: "
            "use a series for small d, and guard the argument of the other branch with jnp.where."
        )
    if not np.allclose(slope, np.eye(manifold.dim), atol=1e-2):
        raise ValueError(f"local(x, retract(x, d)) of {manifold!r} must be d, but is not at m0.")
    _VERIFIED.add(manifold)
