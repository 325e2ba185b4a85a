"""Several manifolds side by side."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.linalg.matrices import Flag, Vector
from jaxkf.manifolds.base import Linear, Manifold, Points, Tangents, over_points
from jaxkf.manifolds.checks import check_manifold
from jaxkf.support.inputs import as_array, common_precision


class Product(Manifold):
    """Named `parts`, stored one after another in the order given. So are their errors."""

    parts: dict[str, Manifold]

    def __init__(self, /, **parts: Manifold) -> None:
        if not parts:
            raise ValueError(
                "A Product needs parts, as in Product(attitude=SO3(), bias=Vector(3))."
            )
        for name, part in parts.items():
            check_manifold(f"The part {name}", part)
        self.parts = parts
        self.size = sum(part.size for part in parts.values())
        self.dim = sum(part.dim for part in parts.values())
        if all(part._is_flat for part in parts.values()):
            places = self._places()
            self._angles = tuple(own.start + k for p, own, _ in places for k in p._angles or ())

    def __repr__(self) -> str:
        return f"Product({', '.join(f'{name}={part!r}' for name, part in self.parts.items())})"

    def split(self, x: Any) -> dict[str, Any]:
        """The parts of points `(..., size)`, or of errors `(..., dim)`, by name."""
        x = as_array("x", x)
        if x.shape[-1:] not in ((self.size,), (self.dim,)):
            raise ValueError(
                f"x must have shape (..., {self.size}), or (..., {self.dim}) for an error, but has "
                f"shape {x.shape}."
            )
        is_point = x.shape[-1] == self.size
        pairs = zip(self.parts, self._places(), strict=True)
        return {
            name: x[..., entries if is_point else errors] for name, (_, entries, errors) in pairs
        }

    def join(self, /, **parts: Any) -> Float[Array, "*batch entries"]:
        """The inverse of `split`. Leading axes broadcast, and a scalar fills a `Vector`."""
        if parts.keys() != self.parts.keys():
            raise TypeError(f"join needs {', '.join(self.parts)}, but got {', '.join(parts)}.")
        dtype = common_precision(*parts.values())
        arrays = []
        for name, part in self.parts.items():
            array = jnp.asarray(as_array(name, parts[name]), dtype)
            array = (
                jnp.broadcast_to(array, part.size) if part._is_flat and not array.ndim else array
            )
            if array.shape[-1:] not in ((part.size,), (part.dim,)):
                raise ValueError(
                    f"{name} must have shape (..., {part.size}), but has shape {array.shape}."
                )
            arrays.append(array)
        if sum(array.shape[-1] for array in arrays) not in (self.size, self.dim):
            raise ValueError("join takes points or errors, but got some of each.")
        lead = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        return jnp.concatenate([jnp.broadcast_to(a, (*lead, a.shape[-1])) for a in arrays], -1)

    @over_points("size", "dim")
    def retract(self, x: Points, d: Tangents) -> Points:
        """The point that the error `d` leads to from `x`."""
        return jnp.concatenate([part.retract(x[i], d[j]) for part, i, j in self._places()])

    @over_points("size", "size")
    def local(self, x: Points, y: Points) -> Tangents:
        """The error that leads from `x` to `y`."""
        return jnp.concatenate([part.local(x[i], y[i]) for part, i, _ in self._places()])

    @over_points("size")
    def project(self, x: Points) -> Points:
        """The point that `x` stands for, with angles wrapped and quaternions of length one."""
        return jnp.concatenate([part.project(x[i]) for part, i, _ in self._places()])

    def _places(self) -> Iterator[tuple[Manifold, slice, slice]]:
        """Each part, with its entries in a point and in an error."""
        parts = self.parts.values()
        entries = itertools.accumulate((part.size for part in parts), initial=0)
        errors = itertools.accumulate((part.dim for part in parts), initial=0)
        for part, i, j in zip(parts, entries, errors, strict=False):
            yield part, slice(i, i + part.size), slice(j, j + part.dim)

    def _embedding(self, x: Vector) -> Linear:
        maps = [(part._embedding(x[i]), j) for part, i, j in self._places()]
        return lambda d: jnp.concatenate([each(d[j]) for each, j in maps])

    def _chart(self, x: Vector) -> Linear:
        maps = [(part._chart(x[i]), i) for part, i, _ in self._places()]
        return lambda change: jnp.concatenate([each(change[i]) for each, i in maps])

    def _sizes(self, x: Vector) -> Vector:
        return jnp.concatenate([part._sizes(x[i]) for part, i, _ in self._places()])

    def _reaches(self, x: Vector, d: Vector) -> Flag:
        each = [part._reaches(x[i], d[j]) for part, i, j in self._places()]
        return jax.tree.reduce(jnp.logical_and, each)

    def _distances(self, points: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        found = np.zeros(len(points))
        for part, i, _ in self._places():
            is_given = ~np.isnan(points[:, i]).all(axis=1)
            if is_given.any():
                found[is_given] = np.maximum(found[is_given], part._distances(points[is_given, i]))
        return found

    def _blocks(self) -> list[tuple[int, int]]:
        return [block for part in self.parts.values() for block in part._blocks()]

    def _names(self) -> tuple[str, ...]:
        return tuple(
            name if part.size == 1 else f"{name}_{own}"
            for name, part in self.parts.items()
            for own in part._names()
        )

    def _error_names(self, names: Sequence[str], prefix: str = "") -> tuple[str, ...]:
        pairs = zip(self.parts, self._places(), strict=True)
        each = (part._error_names(names[i], f"{prefix}{name}_") for name, (part, i, _) in pairs)
        return tuple(itertools.chain(*each))

    def _attitudes(self) -> dict[str, int]:
        return {
            f"{name}_{prefix}": entries.start + start
            for name, (part, entries, _) in zip(self.parts, self._places(), strict=True)
            for prefix, start in part._attitudes().items()
        }
