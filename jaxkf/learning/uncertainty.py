"""Standard errors from the Hessian, with variances at zero and flat directions told apart.

The Hessian is a central difference of the exact gradient, in the coordinates of the search. That
reuses the code compiled for the fit, where a second derivative would take many times as long to
compile. The delta method then carries it to the user's units.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.filters.particles import Particles
from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.optimizers import probe
from jaxkf.learning.parameterizations import Space
from jaxkf.support.inputs import normal_reach

# A coordinate with less curvature than this has a standard error of ten natural units.
_LEAST_CURVATURE = 1e-2


class Layout(NamedTuple):
    """How the entries of everything that was learned lie in one row for each member."""

    structure: Any
    shapes: list[tuple[int, ...]]
    batch: tuple[int, ...]
    labels: list[str]
    listed: list[int]
    """The entries that a summary shows, in the order of the model."""
    variances: np.ndarray

    def restore(self, flat: np.ndarray) -> dict[str, PyTree]:
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=1)
        arrays = (p.reshape(self.batch + s) for p, s in zip(parts, self.shapes, strict=True))
        return jax.tree.unflatten(self.structure, map(jax.device_put, arrays))


class Uncertainty(NamedTuple):
    """Arrays `(members, entries)`."""

    layout: Layout
    estimates: np.ndarray
    errors: np.ndarray
    at_boundary: np.ndarray
    identified: np.ndarray

    def intervals(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Wald intervals; for a variance, of its cube root, whose likelihood is nearly normal."""
        z, value = normal_reach(level), self.estimates
        skewed = self.layout.variances & (value > 0)
        reach = z * self.errors
        share = np.where(skewed, reach, 0) / np.where(skewed, 3 * value, 1)
        lower = np.where(skewed, value * (1 - share) ** 3, value - reach)
        upper = np.where(skewed, value * (1 + share) ** 3, value + reach)
        lower = np.where(self.layout.variances, np.maximum(lower, 0), lower)
        return lower, np.where(self.at_boundary, z * reach, upper)


def assess(objective: Objective, points: Points) -> Uncertainty:
    eps = float(np.finfo(points.dtype).eps)
    is_noisy = isinstance(objective.data.options.get("approximation"), Particles)
    find = _noisy_derivatives if is_noisy else _derivatives
    gradient, hessian = find(objective, np.asarray(points), eps)
    values, slopes, bends = (np.asarray(a, float) for a in _expand(objective.space, points))
    known = np.isfinite(hessian).all(axis=(1, 2))
    hessian = np.where(known[:, None, None], hessian, 0)

    curvature = np.maximum(np.abs(np.diagonal(hessian, axis1=1, axis2=2)), _LEAST_CURVATURE)
    scale = np.sqrt(curvature)
    sizes, axes = np.linalg.eigh(hessian / (scale[:, :, None] * scale[:, None]))
    # What is left of the gradient bends a flat ridge by about this much.
    doubt = np.minimum(4 * np.max(np.abs(gradient) / curvature, axis=1), 1e-2)
    threshold = np.fmax(eps**0.45, doubt)[:, None]
    flat = sizes <= threshold
    weights = np.where(flat, 0, 1 / np.where(flat, 1, sizes))[:, None]
    shares = ((slopes / scale[:, None]) @ axes) ** 2
    errors = np.sqrt(np.sum(shares * weights, axis=2))
    identified = np.sum(shares * flat[:, None], axis=2) <= threshold * np.sum(shares, axis=2)

    layout = _layout(objective, points)
    at_boundary = layout.variances & (values == 0) & (bends > 0).any(axis=2)
    own = np.diagonal(hessian, axis1=1, axis2=2)[:, None]
    rise = np.max(bends / 2 / np.where(own > 0, own, np.inf), axis=2)
    errors = np.where(at_boundary, rise, errors)
    identified &= ~at_boundary | (rise > 0)
    errors = np.where(np.isnan(values), np.nan, np.where(identified, errors, np.inf))
    dtype = points.dtype
    return Uncertainty(layout, values.astype(dtype), errors.astype(dtype), at_boundary, identified)


def _derivatives(objective: Objective, points: np.ndarray, eps: float) -> tuple[Any, np.ndarray]:
    def gradient_at(where: np.ndarray) -> np.ndarray:
        found = probe(objective, jax.device_put(where.astype(points.dtype)))
        return np.where(np.isfinite(found.loss)[:, None], np.asarray(found.gradient, float), np.nan)

    def difference(axis: np.ndarray, step: np.ndarray) -> np.ndarray:
        up, down = ((points + s * step[:, None] * axis).astype(points.dtype) for s in (1, -1))
        width = np.sum((up - down) * axis, axis=1, keepdims=True)
        above, below = gradient_at(up), gradient_at(down)
        one_sided = 2 * np.where(np.isnan(above), centre - below, above - centre)
        return np.where(np.isnan(above - below), one_sided, above - below) / width

    centre, columns, fraction = gradient_at(points), [], eps ** (1 / 3)
    for k, axis in enumerate(np.eye(points.shape[1])):
        step = np.full(len(points), 4 * fraction)
        for _ in range(4):
            column = difference(axis, step)
            # A step must be a small part of a standard error, which only the result can tell.
            spread = 1 / np.sqrt(np.fmax(np.abs(column[:, k]), 1e-30))
            lost = np.isnan(column[:, k]) & np.isfinite(centre[:, k])
            shorter = np.where(lost, step / 100, np.minimum(step, 10 * fraction * spread))
            shorter = np.fmax(shorter, 64 * eps * np.abs(points[:, k]))
            if not (shorter < step / 10).any():
                break
            step = shorter
        columns.append(column)
    hessian = np.stack(columns, axis=1)
    return centre, (hessian + hessian.mT) / 2


def _noisy_derivatives(
    objective: Objective, points: np.ndarray, eps: float
) -> tuple[Any, np.ndarray]:
    """For particles: differences over about two standard errors, which dwarf the noise."""

    def column(k: int, step: np.ndarray) -> np.ndarray:
        ends = (points + s * step[:, None] * np.eye(points.shape[1])[k] for s in (1, -1))
        above, below = (probe(objective, jax.device_put(end.astype(points.dtype))) for end in ends)
        return np.asarray(above.gradient - below.gradient, float) / (2 * step[:, None])

    columns = []
    for k in range(points.shape[1]):
        step = np.full(len(points), 0.2)
        for _ in range(2):
            step = np.fmin(1.5 / np.sqrt(np.abs(column(k, step)[:, k])), 0.5)
        columns.append(np.mean([column(k, share * step) for share in (0.8, 0.9, 1, 1.1)], axis=0))
    hessian = np.stack(columns, axis=1)
    return np.zeros_like(points), (hessian + hessian.mT) / 2


@jax.jit
def _expand(space: Space, points: Points) -> tuple[Array, Array, Array]:
    """Every entry's value, its slope along each coordinate and its curvature along each root."""

    def member(space: Space, point: Array) -> tuple[Array, Array, Array]:
        def entries(point: Array) -> Array:
            return ravel_pytree(space.values(point))[0]

        def along(k: Array) -> tuple[Array, Array]:
            axis = (jnp.arange(len(point)) == k).astype(point.dtype)
            return jax.jvp(lambda x: jax.jvp(entries, (x,), (axis,))[1], (point,), (axis,))

        slopes, bends = jax.lax.map(along, jnp.arange(len(point)))
        return entries(point), slopes.T, jnp.where(np.array([space.roots]), bends.T, 0)

    return over_first_axis(member, space, points)


def _layout(objective: Objective, points: Points) -> Layout:
    space = objective.space
    values = eqx.filter_eval_shape(jax.vmap(Space.values), space, points)
    leaves, structure = jax.tree.flatten_with_path(values)
    parameterizations = dict(zip(space.names, space.parameterizations, strict=True))
    shapes, labels, free, variances, ranks = [], [], [], [], []
    for path, leaf in leaves:
        parameterization, shape = parameterizations[path[0].key], leaf.shape[1:]
        ranks += [space.names.index(path[0].key)] * math.prod(shape)
        path = path[1:] if path[0].key == "params" and len(path) > 1 else path
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        single = math.prod(shape) == 1
        labels += [name if single else f"{name}{list(index)}" for index in np.ndindex(shape)]
        shapes.append(shape)
        free.append(parameterization.free(shape).ravel())
        variances.append(parameterization.variances(shape).ravel())
    listed = sorted(np.flatnonzero(np.concatenate(free)).tolist(), key=ranks.__getitem__)
    return Layout(structure, shapes, objective.batch, labels, listed, np.concatenate(variances))
