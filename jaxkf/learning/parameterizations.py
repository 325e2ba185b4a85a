"""Coordinates without units or constraints for the values that a fit may choose.

A standard deviation is `knee * sinh(coordinate)`. Above the knee this is a logarithm, which crosses
orders of magnitude in a few steps. Below it, it is linear, so a variance of zero is an ordinary
point at which an optimizer can arrive. Everything here describes one member of a batch.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxkf.linalg.ldl import cholesky
from jaxkf.linalg.matrices import divide, epsilon, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve

Point = Float[Array, " coordinates"]
Mask = tuple[Any, ...]
# The knee of a variance whose given value is trusted, as a share of that.
NEAR_KNEE = 1 / 64


def as_mask(array: Any) -> Mask:
    """Nested tuples of booleans, which can decide what is compiled."""
    return tuple(as_mask(row) if np.ndim(row) else bool(row) for row in array)


class Parameterization(eqx.Module):
    """A smooth map from coordinates to the value of one field or parameter."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def value(self, point: Point) -> PyTree: ...

    @abc.abstractmethod
    def locate(self, value: PyTree) -> Point: ...

    def roots(self) -> np.ndarray:
        """The coordinates at whose zero a variance vanishes, and with it their gradient."""
        return np.zeros(self.size, bool)

    def free(self, shape: tuple[int, ...]) -> np.ndarray:
        """The entries of a value of this shape that a summary lists."""
        return np.ones(shape, bool)

    def variances(self, shape: tuple[int, ...]) -> np.ndarray:
        """The entries of a value of this shape that are variances."""
        return np.zeros(shape, bool)


class Affine(Parameterization):
    """`origin + unit * coordinates` in the masked entries."""

    origin: Array
    unit: Array
    mask: Mask | bool = eqx.field(static=True, default=True)

    @property
    def size(self) -> int:
        return len(self._index())

    def value(self, point: Point) -> Array:
        change = jnp.zeros(self.origin.size, point.dtype).at[self._index()].set(point)
        return self.origin + self.unit * change.reshape(self.origin.shape)

    def locate(self, value: Array) -> Point:
        return ((value - self.origin) / self.unit).ravel()[self._index()]

    def free(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.array(self.mask), shape)

    def _index(self) -> np.ndarray:
        return np.flatnonzero(self.free(self.origin.shape))


class Leaves(Parameterization):
    """Every floating-point array of a pytree, in units of its own size or of one."""

    tree: PyTree
    relative: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.tree))

    def value(self, point: Point) -> PyTree:
        flat, restore = ravel_pytree(self.tree)
        return restore(point * self._unit(flat))

    def locate(self, value: PyTree) -> Point:
        return ravel_pytree(value)[0] / self._unit(ravel_pytree(self.tree)[0])

    def _unit(self, flat: Array) -> Array | int:
        return jnp.maximum(jnp.abs(flat), 1) if self.relative else 1


class Logarithm(Parameterization):
    """Numbers above `least`."""

    unit: Array
    least: float = eqx.field(static=True, default=0)

    @property
    def size(self) -> int:
        return self.unit.size

    def value(self, point: Point) -> Array:
        return self.least + self.unit * jnp.exp(point).reshape(self.unit.shape)

    def locate(self, value: Array) -> Point:
        return jnp.log((value - self.least) / self.unit).ravel()


class Deviations(Parameterization):
    """Standard deviations: proportional to the coordinates near zero, and exponential beyond."""

    unit: Array

    @property
    def size(self) -> int:
        return self.unit.size

    def value(self, point: Point) -> Array:
        return self.unit * jnp.abs(jnp.sinh(point)).reshape(self.unit.shape)

    def locate(self, value: Array) -> Point:
        return jnp.arcsinh(value / self.unit).ravel()

    def roots(self) -> np.ndarray:
        return np.ones(self.size, bool)


class Fractions(Parameterization):
    """Numbers from zero to below one."""

    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def value(self, point: Point) -> Array:
        return jnp.tanh(point).reshape(self.shape) ** 2

    def locate(self, value: Array) -> Point:
        return jnp.arctanh(jnp.sqrt(jnp.clip(value, 0.01, 0.999))).ravel()


class Variances(Parameterization):
    """An array of separate variances. `knee` is a variance too."""

    knee: Array

    @property
    def size(self) -> int:
        return self.knee.size

    def value(self, point: Point) -> Array:
        return self.knee * jnp.sinh(point).reshape(self.knee.shape) ** 2

    def locate(self, value: Array) -> Point:
        return jnp.arcsinh(safe_sqrt(value / self.knee)).ravel()

    def roots(self) -> np.ndarray:
        return np.ones(self.size, bool)

    def variances(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ones(shape, bool)


class Multiple(Parameterization):
    """A multiple of `base`. With a `knee`, `base` is a covariance and the factor a variance."""

    base: Array
    knee: Array | None
    timed: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 1

    def value(self, point: Point) -> Array:
        return self.base * (point[0] if self.knee is None else Variances(self.knee).value(point))

    def locate(self, value: Array) -> Point:
        factor = divide(jnp.sum(value * jnp.sign(self.base)), jnp.sum(jnp.abs(self.base)))
        return factor[None] if self.knee is None else Variances(self.knee).locate(factor)

    def roots(self) -> np.ndarray:
        return np.array([self.knee is not None])

    def free(self, shape: tuple[int, ...]) -> np.ndarray:
        listed = np.ones(shape, bool) if self.knee is None else self.variances(shape).copy()
        if self.timed:
            listed[1:] = False
        return listed

    def variances(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self.knee is not None and np.eye(shape[-1], dtype=bool), shape)


class Covariance(Parameterization):
    """A covariance that is free in the masked entries and `held` in the others.

    Where the mask consists of whole blocks, the coordinates are those of a Cholesky factor with
    each row stretched from length `r` to `sinh(r)`, so every point is semidefinite. Otherwise they
    give variances and correlations, and the likelihood refuses the points that are indefinite.
    """

    held: Float[Array, "n n"]
    knee: Float[Array, " n"]
    mask: Mask = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self._index()[0])

    @property
    def has_blocks(self) -> bool:
        mask = np.array(self.mask)
        return bool(np.array_equal(mask @ mask, mask))

    def value(self, point: Point) -> Float[Array, "n n"]:
        mask, eye = np.array(self.mask), np.eye(len(self.mask), dtype=bool)
        lower = jnp.zeros_like(self.held).at[self._index()].set(point)
        if self.has_blocks:
            length = _row_lengths(lower)
            root = lower * (jnp.sinh(length) / length) * jnp.sqrt(self.knee)[:, None]
            return jnp.where(mask, matmul(root, root.T), self.held)
        own = jnp.sqrt(self.knee) * jnp.sinh(jnp.diagonal(lower))
        deviations = jnp.where(mask.diagonal(), own, jnp.sqrt(jnp.diagonal(self.held)))
        correlations = jnp.where(eye, 1, jnp.sin(lower + lower.T))
        return jnp.where(mask, correlations * jnp.outer(deviations, deviations), self.held)

    def locate(self, value: Float[Array, "n n"]) -> Point:
        if self.has_blocks:
            root = cholesky(jnp.where(np.array(self.mask), value, 0)).factor
            root = root / jnp.sqrt(self.knee)[:, None]
            length = _row_lengths(root)
            return (root * (jnp.arcsinh(length) / length))[self._index()]
        deviations = safe_sqrt(jnp.diagonal(value))
        angles = jnp.arcsin(jnp.clip(divide(value, jnp.outer(deviations, deviations)), -1, 1))
        own = jnp.diag(jnp.arcsinh(deviations / jnp.sqrt(self.knee)))
        return jnp.where(np.eye(len(value), dtype=bool), own, angles)[self._index()]

    def roots(self) -> np.ndarray:
        return np.equal(*self._index())

    def free(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.triu(self.mask)

    def variances(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.eye(shape[-1], dtype=bool)

    def _index(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(np.tril(self.mask))


class Coupling(Parameterization):
    """`S = chol(Q) K chol(R)'` with `K = 2 W (I + W'W)^-1`, whose norm is at most one.

    These are exactly the `S` for which `[[Q, S], [S', R]]` is semidefinite.
    """

    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]

    @property
    def size(self) -> int:
        return self.Q.shape[-1] * self.R.shape[-1]

    def given(self, values: dict[str, Array]) -> "Coupling":
        return Coupling(values.get("Q", self.Q), values.get("R", self.R))

    def value(self, point: Point) -> Float[Array, "n m"]:
        W = point.reshape(len(self.Q), len(self.R)) / 4
        K = 2 * solve(jnp.eye(len(self.R), dtype=W.dtype) + matmul(W.T, W), W.T).T
        return matmul(cholesky(self.Q).factor, K, cholesky(self.R).factor.T)

    def locate(self, value: Float[Array, "n m"]) -> Point:
        def invertible(matrix: Array) -> Array:
            root = cholesky(matrix).factor
            return root + jnp.diag(jnp.diagonal(root) == 0).astype(root.dtype)

        K = solve(invertible(self.R), solve(invertible(self.Q), value).T).T
        left, sizes, right = jnp.linalg.svd(K, full_matrices=False)
        sizes = jnp.minimum(sizes, 1)
        return 4 * matmul(left * (sizes / (1 + jnp.sqrt(1 - sizes**2)))[None], right).ravel()


class Space(eqx.Module):
    """The parameterizations of everything that is learned, side by side."""

    parameterizations: tuple[Parameterization, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    roots: Mask = eqx.field(static=True)

    def __init__(self, parameterizations: dict[str, Parameterization]) -> None:
        self.names, self.parameterizations = (
            tuple(parameterizations),
            tuple(parameterizations.values()),
        )
        self.sizes = tuple(parameterization.size for parameterization in self.parameterizations)
        self.roots = tuple(
            np.concatenate(
                [parameterization.roots() for parameterization in self.parameterizations]
            ).tolist()
        )

    def values(self, point: Point) -> dict[str, PyTree]:
        values: dict[str, PyTree] = {}
        parts = jnp.split(point, np.cumsum(self.sizes)[:-1])
        for name, parameterization, part in zip(
            self.names, self.parameterizations, parts, strict=True
        ):
            values[name] = _given(parameterization, values).value(part)
        return values

    def locate(self, values: dict[str, PyTree]) -> Point:
        pairs = zip(self.names, self.parameterizations, strict=True)
        return jnp.concatenate(
            [_given(parameterization, values).locate(values[k]) for k, parameterization in pairs]
        )

    def start(self, values: dict[str, PyTree]) -> Point:
        """`locate`, moved off the saddle points at which a variance is zero."""
        point = self.locate(values)
        return jnp.where(np.array(self.roots), jnp.maximum(point, 0.5), point)


def _given(parameterization: Parameterization, values: dict[str, PyTree]) -> Parameterization:
    return (
        parameterization.given(values)
        if isinstance(parameterization, Coupling)
        else parameterization
    )


def _row_lengths(matrix: Array) -> Array:
    return jnp.sqrt(jnp.sum(matrix**2, axis=1, keepdims=True) + epsilon(matrix) ** 2)
