"""The interface of a manifold, and what a filter derives from it."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.linalg.matrices import Flag, Matrix, Vector, epsilon
from jaxkf.linalg.patterns import matrix_of
from jaxkf.support.inputs import common_precision

Points = Float[Array, "*batch size"]
Tangents = Float[Array, "*batch dim"]
Linear = Callable[[Vector], Vector]
Marks = TypeVar("Marks", Bool[Array, "... entries"], Bool[np.ndarray, "... entries"])
Method = TypeVar("Method", bound=Callable[..., Any])


class Manifold:
    """The base class of manifolds. Subclass it, and pass an instance as `manifold=`.

    Set `size`, the number of entries of a point, and `dim`, that of an error. Write `retract` and
    `local` with `jax.numpy`, for one point, so that `local(x, retract(x, d))` is `d`. Both must be
    differentiable at `d = 0`. Instances of one class with equal attributes share compiled code.
    """

    size: int
    dim: int

    def retract(self, x: Points, d: Tangents) -> Points:
        """The point that the error `d` leads to from `x`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method retract(x, d).")

    def local(self, x: Points, y: Points) -> Tangents:
        """The error that leads from `x` to `y`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method local(x, y).")

    def project(self, x: Points) -> Points:
        """The point that `x` stands for, with angles wrapped and quaternions of length one."""
        return self.retract(x, jnp.zeros(self.dim, x.dtype))

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and _key(self) == _key(other))

    def __hash__(self) -> int:
        return hash((type(self), _key(self)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    # The rest is for the library, and for one point unless it says otherwise.

    _angles: tuple[int, ...] | None = None
    """For a manifold on which errors simply add, the entries that wrap. None for a curved one."""

    @property
    def _is_flat(self) -> bool:
        return self._angles is not None

    def _plus(self, x: Vector, d: Vector) -> Vector:
        """`retract`, but a flat manifold does not wrap, since its functions may count turns."""
        return self.retract(x, d)

    def _embedding(self, x: Vector) -> Linear:
        """From a small error at `x` to the change in its entries."""
        return jax.linearize(functools.partial(self.retract, x), jnp.zeros(self.dim, x.dtype))[1]

    def _chart(self, x: Vector) -> Linear:
        """The inverse of that. `x` may be slightly off the manifold."""
        centre = self.project(x)
        return jax.linearize(lambda y: self.local(centre, self.project(y)), x)[1]

    def _reset(self, x: Vector, d: Vector) -> tuple[Vector, Matrix]:
        """`y = retract(x, d)`, and `G` such that `retract(x, d + e)` is `retract(y, G e)`."""
        y, push = jax.linearize(functools.partial(self.retract, x), d)
        chart = self._chart(y)
        return y, matrix_of(lambda e: chart(push(e)), d)

    def _sizes(self, x: Vector) -> Vector:
        """For each entry of an error, the size of the numbers that it is a difference of."""
        return jnp.full(self.dim, jnp.max(jnp.abs(x)))

    def _reaches(self, x: Vector, d: Vector) -> Flag:
        """Whether `d` stops short of where the manifold closes in on itself."""
        missed = jnp.abs(self.local(x, self.retract(x, d)) - d)
        return jnp.all(missed <= 0.1 * jnp.max(jnp.abs(d)) + epsilon(d) ** 0.5 * self._sizes(x))

    def _distances(self, points: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        """How far each of many is off the manifold, relative to its size."""
        with jax.ensure_compile_time_eval():
            moved = np.abs(np.asarray(jax.vmap(self.project)(jnp.asarray(points))) - points).max(
                axis=1
            )
        return moved / np.maximum(np.abs(points).max(axis=1), np.finfo(points.dtype).tiny)

    def _blocks(self) -> list[tuple[int, int]]:
        """The `size` and `dim` of each run of entries that is known, or missing, as a whole."""
        return [(self.size, self.dim)]

    def _names(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.size)))

    def _error_names(self, names: Sequence[str], prefix: str = "") -> tuple[str, ...]:
        """Given the `names` of a point's entries."""
        return tuple(f"{prefix}error_{k}" for k in range(self.dim))

    def _attitudes(self) -> dict[str, int]:
        """Where each quaternion starts, by the prefix of its names."""
        return {}

    def _observed(self, known: Marks) -> Marks:
        """From the entries of a point that are known to those of its error."""
        return _by_block(known, self._blocks())

    def _entries(self, observed: Marks) -> Marks:
        """The other way."""
        return _by_block(observed, [block[::-1] for block in self._blocks()])


def over_points(*widths: str | int) -> Callable[[Method], Method]:
    """Let a method for single vectors take leading axes. `widths` may name `size` or `dim`."""

    def decorate(method: Method) -> Any:
        @jax.jit(static_argnums=0)
        def mapped(self: Manifold, *arrays: Array) -> Array:
            lead = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
            function = functools.reduce(lambda f, _: jax.vmap(f), lead, method.__get__(self))
            return function(*(jnp.broadcast_to(a, (*lead, a.shape[-1])) for a in arrays))

        @functools.wraps(method)
        def checked(self: Manifold, *given: Any, **named: Any) -> Array:
            names = method.__code__.co_varnames[1 : 1 + len(widths)]
            given += tuple(named.pop(name) for name in names[len(given) :] if name in named)
            if named or len(given) != len(names):
                raise TypeError(f"{method.__name__} takes {', '.join(names)}.")
            arrays = [jnp.asarray(each, common_precision(*given)) for each in given]
            for name, array, width in zip(names, arrays, widths, strict=True):
                wanted = getattr(self, width) if isinstance(width, str) else width
                if array.shape[-1:] != (wanted,):
                    raise ValueError(
                        f"{name} must have shape (..., {wanted}) for {self!r}.{method.__name__}, "
                        f"but has shape {array.shape}."
                    )
            return mapped(self, *arrays)

        return checked

    return decorate


def _by_block(marks: Any, blocks: list[tuple[int, int]]) -> Any:
    """The first mark of each block, repeated to that block's other width."""
    starts = np.cumsum([0, *(width for width, _ in blocks)])[:-1]
    sources = np.repeat(starts, [width for _, width in blocks]).tolist()
    xp = np if isinstance(marks, np.ndarray) else jnp
    return xp.stack([marks[..., k] for k in sources], axis=-1)


def _key(manifold: object) -> Hashable:
    def hashable(value: Any) -> Hashable:
        if isinstance(value, np.ndarray | jax.Array):
            return value.shape, value.dtype, np.asarray(value).tobytes()
        if isinstance(value, dict):
            return tuple((name, hashable(item)) for name, item in value.items())
        return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value

    return hashable(vars(manifold))
