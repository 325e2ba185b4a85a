"""The user's `f` and `h`, traced once and then run in every lane of a tile.

Tracing tells a function's arrays from its code. The arrays, those it closes over included, travel
with the model's fields, so they can be batched and differentiated without compiling anew.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, PyTree

from jaxkf.engine.stacks import Stack, is_stack, map_stacks
from jaxkf.estimation.nonlinear.jaxprs import is_affine, is_plain, uses, without_library_calls
from jaxkf.kernels import entrywise
from jaxkf.kernels.algebra import UNROLL_LIMIT, Matrix
from jaxkf.kernels.pieces import Tuning
from jaxkf.kernels.tiling import map_tiles
from jaxkf.support.tracing import is_concrete

Parameters = dict[str, list[Any]]
"""The arrays of `f` and of `h`."""


class Signature(NamedTuple):
    """The shapes and types of `x`, `u` and `t`."""

    x: jax.ShapeDtypeStruct
    u: jax.ShapeDtypeStruct | None
    t: jax.ShapeDtypeStruct


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The code of a function. Its arguments are `x`, then `t`, any `u` and its arrays."""

    jaxpr: Jaxpr
    constants: tuple[Any, ...]
    """None where a traced value was closed over. Those come last among the arguments."""
    ranks: tuple[int, ...]
    """Of the arguments after `x`."""
    uses_input: bool
    uses_time: bool
    is_plain: bool
    is_affine: bool

    @functools.cached_property
    def length(self) -> float:
        """The number of operations on single entries, or infinity."""
        return entrywise.length(self.jaxpr, self.constants) if self.is_plain else math.inf

    def __call__(self, x: Float[Array, " n"], arguments: list[Array]) -> Float[Array, " size"]:
        count = len(self.jaxpr.invars) - 1
        closed = iter(arguments[count:])
        constants = [next(closed) if value is None else value for value in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, constants, x, *arguments[:count])[0]


class Bound(NamedTuple):
    """A function of the state alone. An argument either has the two lane axes, or is shared."""

    program: Program
    arguments: list[Array]
    only: tuple[int, ...] | None = None
    """The entries that are needed. The others may be left zero."""

    def __call__(self, points: Matrix) -> Matrix:
        """The image of each column."""

        def entries(x: Array, arguments: list[Array]) -> Array | list[Array]:
            value = self.program(x, arguments)
            if len(value) > UNROLL_LIMIT:
                return value
            # Taken apart, a stacked result need not have its lanes moved first and back again.
            needed = range(len(value)) if self.only is None else self.only
            return [value[k] if k in needed else jnp.zeros((), x.dtype) for k in range(len(value))]

        images = jax.vmap(functools.partial(self.in_lanes, entries, axis=1), 1)(points)
        stacked = jnp.stack(images) if isinstance(images, list) else jnp.moveaxis(images, -1, 0)
        return lax.optimization_barrier(stacked)

    def slope(self, points: Matrix, directions: Matrix) -> Matrix:
        """The derivative at each column of `points` along that of `directions`."""
        return jax.jvp(self.__call__, (jnp.broadcast_to(points, directions.shape),), (directions,))[
            1
        ]

    def in_lanes(
        self, function: Callable[[PyTree, list[Array]], PyTree], arrays: PyTree, axis: int
    ) -> PyTree:
        """`function(arrays, arguments)` in each lane. The lanes start at `axis`, and end first."""
        lanes, ranks = jax.tree.leaves(arrays)[0].shape[axis:], self.program.ranks
        axes = [
            rank if a.ndim > rank else None for a, rank in zip(self.arguments, ranks, strict=True)
        ]
        arguments = [
            array if own is None else jnp.broadcast_to(array, array.shape[:own] + lanes)
            for array, own in zip(self.arguments, axes, strict=True)
        ]
        return jax.vmap(jax.vmap(function, (axis, axes)), (axis, axes))(arrays, arguments)


def trace(name: str, function: Any, size: int, signature: Signature) -> tuple[Program, list[Stack]]:
    """The code and the arrays of a function that must return `size` numbers."""
    leaves, structure = jax.tree.flatten(function)
    arrays = [jnp.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
    rest = tuple(_ARRAY if eqx.is_array(leaf) else leaf for leaf in leaves)
    shapes = tuple(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in arrays
    )
    try:
        program, closed = _remembered(name, size, signature, structure, rest, shapes)
    except _ClosesOverTracers as found:
        program, closed = found.args
    return program, [Stack(array, array.ndim) for array in (*arrays, *closed)]


def map_lanes(
    function: Callable[[PyTree, Parameters], PyTree],
    stacks: tuple[PyTree[Stack], Parameters],
    tile: int,
    *,
    heavy: bool = False,
) -> PyTree:
    """`map_tiles`, but the functions' arrays get lanes only if they have batch axes."""
    own, shared = eqx.partition(stacks[1], lambda stack: bool(stack.batch_shape), is_leaf=is_stack)
    shared = map_stacks(lambda stack: stack.value, shared)
    return map_tiles(
        lambda arrays: function(arrays[0], eqx.combine(arrays[1], shared)),
        (stacks[0], own),
        tile,
        Tuning(heavy=heavy),
    )


_ARRAY = object()
_NO_MESH = jax.sharding.AbstractMesh((), ())


class _ClosesOverTracers(Exception):
    """Carries a result past the cache, which must not keep tracers alive."""


@functools.lru_cache(maxsize=256)
def _remembered(
    name: str, size: int, signature: Signature, structure: Any, rest: tuple, shapes: tuple
) -> tuple[Program, list[Array]]:
    def call(x: Array, t: Array, u: Array | None, arrays: tuple[Array, ...]) -> Array:
        given = iter(arrays)
        function = jax.tree.unflatten(structure, [next(given) if a is _ARRAY else a for a in rest])
        return _checked_call(name, function, size, x, u, t)

    # The code is run within each device's share, where a caller's mesh does not apply.
    with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(_NO_MESH):
        traced = jax.make_jaxpr(call)(signature.x, signature.t, signature.u, shapes)
    jaxpr = without_library_calls(traced.jaxpr)
    closed = [value for value in traced.consts if not is_concrete(value)]
    program = Program(
        jaxpr,
        tuple(value if is_concrete(value) else None for value in traced.consts),
        tuple(a.ndim for a in jax.tree.leaves((signature.t, signature.u, shapes, closed))),
        uses_input=signature.u is not None and uses(jaxpr, 2),
        uses_time=uses(jaxpr, 1),
        is_plain=is_plain(jaxpr),
        is_affine=is_affine(traced.jaxpr),
    )
    if closed:
        raise _ClosesOverTracers(program, closed)
    return program, []


def _checked_call(name: str, function: Any, size: int, x: Array, u: Any, t: Array) -> Array:
    try:
        result = function(x, u, t)
    except Exception as error:
        if u is None and "None" in str(error):
            raise ValueError(
                f"u is missing: {name}(x, u, t) failed on u=None ({error}). Pass the inputs."
            ) from error
        error.add_note(
            f"This happened in the model's {name}(x, u, t), which must be written with jax.numpy. "
            f"It got x of shape {x.shape}, u {'= None' if u is None else f'of shape {u.shape}'} "
            "and a scalar t."
        )
        raise
    each = "state" if name == "f" else "row of R"
    wanted = f"{name} must return shape ({size},), one real number for each {each}, but returned"
    try:
        value = jnp.asarray(result)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted} a {type(result).__name__} that is no such array.") from None
    if (value.shape or (1,)) != (size,) or jnp.iscomplexobj(value):
        raise ValueError(f"{wanted} shape {value.shape} of {value.dtype}.")
    return value.reshape(size).astype(x.dtype)
