"""The user's functions, traced once for each model. Equal traces share their compiled code.

Tracing tells a function's numbers from its code. The numbers, those it closes over included, travel
with the model's fields, so they can be changed and differentiated without compiling anew.
"""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float

from jaxkf.models import fingerprints, lifting
from jaxkf.support.tracing import is_concrete

# From a state, a time and any further argument.
Function = Callable[..., Float[Array, " size"]]
Sizes = int | tuple[int, int]
# The arguments of each function. Noise that is not additive comes last.
ARGUMENTS = dict.fromkeys("fh", ("x", "u", "t")) | {
    "initial": ("key",),
    "draw": ("key",),
    "observed": ("x", "t"),
    "transition": ("key", "x", "u", "t"),
    "observation": ("key", "x", "u", "t"),
    "log_density": ("y", "x", "u", "t"),
    "transition_log_density": ("next_x", "x", "u", "t"),
}
_LINEAR = frozenset(
    {"add", "broadcast_in_dim", "concatenate", "copy", "neg", "reduce_sum", "reshape", "rev"}
    | {"slice", "split", "squeeze", "stack", "sub", "transpose", "unstack"}
)
_NO_MESH = jax.sharding.AbstractMesh((), ())
# By the identity of a function, which each model wraps anew, for as long as that lives.
_TRACED: dict[tuple, tuple["Program", list[Array]]] = {}


class Signature(NamedTuple):
    """The shapes and types of `x`, `u`, `t` and any further argument."""

    x: jax.ShapeDtypeStruct
    u: jax.ShapeDtypeStruct | None
    t: jax.ShapeDtypeStruct
    extra: jax.ShapeDtypeStruct | None = None


@dataclasses.dataclass(frozen=True)
class Program:
    """The code of a function. Its arguments are `x`, `t`, any `u`, its arrays and any extra."""

    fingerprint: str
    code: lifting.Code = dataclasses.field(compare=False, repr=False)
    numbers: str = dataclasses.field(compare=False, repr=False)
    """The fingerprint of what it closes over, for a caller that compiles those in."""
    uses_input: bool
    uses_time: bool
    is_affine: bool
    has_extra: bool

    def given(self, u: Array | None, arrays: list[Array]) -> Function:
        count = len(arrays) - self.code.arrays
        own = ([] if u is None else [u]) + arrays[:count]
        return lambda x, t, *extra: self.code(arrays[count:], x, t, *own, *extra)


def as_pytree(name: str, function: Any) -> Any:
    """A plain function as a pytree without leaves, so that the model can be passed to `jit`."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}({', '.join(ARGUMENTS[name])}), but is a "
            f"{type(function).__name__}."
            + " For a matrix M, pass lambda x, u, t: M @ x."
            * (name in ("f", "h"))
        )
    if not jax.tree_util.all_leaves([function]):
        return jax.tree.map(lambda leaf: leaf, function)  # a copy, so that it is traced anew
    return jax.tree_util.Partial(function if isinstance(function, Hashable) else function.__call__)


def trace(
    name: str, function: Any, size: Sizes, signature: Signature
) -> tuple[Program, list[Array]]:
    """The code and the arrays of a function that must return `size` numbers, or either of two.

    A density may return their sum instead.
    """
    key = id(function), name, size, signature
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(function) if eqx.is_array(leaf)]
    program, closed = _TRACED.get(key) or _trace(name, function, size, signature, arrays)
    if key not in _TRACED and is_concrete(closed):
        with contextlib.suppress(TypeError):  # not every pytree has weak references
            weakref.finalize(function, _TRACED.pop, key, None)
            _TRACED[key] = program, closed
    return program, [*arrays, *closed]


def uses(jaxpr: Jaxpr, position: int) -> bool:
    """Whether the function looks at this argument."""
    read = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
    return any(atom is jaxpr.invars[position] for atom in read)


def is_affine(jaxpr: Jaxpr) -> bool:
    """Whether the operations prove the function affine in its first argument."""
    moving = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        name, moves = equation.primitive.name, [id(atom) in moving for atom in equation.invars]
        if not any(moves):
            continue
        is_scaling = name in ("mul", "dot_general") or (name == "div" and moves[0])
        if not (name in _LINEAR or (is_scaling and sum(moves) == 1)):
            return False
        moving.update(map(id, equation.outvars))
    return True


def _trace(
    name: str, function: Any, size: Sizes, signature: Signature, arrays: list[Array]
) -> tuple[Program, list[Array]]:
    """Also gives the arrays that the function closes over."""
    leaves, structure = jax.tree.flatten(function)

    def call(x: Array, t: Array, u: Array | None, arrays: list[Array], extra: Any) -> Array:
        given = iter(arrays)
        own = [next(given) if eqx.is_array(leaf) else leaf for leaf in leaves]
        return _checked_call(name, jax.tree.unflatten(structure, own), size, x, u, t, extra)

    shapes = [
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in arrays
    ]
    # The code is run within each device's share, where a caller's mesh does not apply.
    with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(_NO_MESH):
        traced = jax.make_jaxpr(call)(
            signature.x, signature.t, signature.u, shapes, signature.extra
        )
        code, closed = lifting.lifted(traced, signature.x.dtype)
        fingerprint = fingerprints.of_code(code.jaxpr, code.constants)
    jaxpr = traced.jaxpr
    program = Program(
        fingerprint=fingerprint,
        code=code,
        numbers=fingerprints.of_numbers(closed),
        uses_input=signature.u is not None and uses(jaxpr, 2),
        uses_time=uses(jaxpr, 1),
        is_affine=is_affine(jaxpr),
        has_extra=signature.extra is not None,
    )
    return program, closed


def _checked_call(
    name: str, function: Any, size: Sizes, x: Array, u: Any, t: Array, extra: Any
) -> Array:
    names, known = ARGUMENTS[name], {"x": x, "u": u, "t": t}
    if "key" in names:
        known["key"] = jax.random.wrap_key_data(extra, impl="threefry2x32")
    elif extra is not None and name in ("f", "h"):
        names += ("w" if name == "f" else "v",)
    call = f"{name}({', '.join(names)})"
    try:
        result = function(*(known.get(each, extra) for each in names))
    except Exception as error:
        if "u" in names and u is None and "None" in str(error):
            raise ValueError(
                f"u is missing: {call} failed on u=None ({error}). Pass the inputs."
            ) from error
        whose = "" if name == "observed" else "the model's "
        error.add_note(
            f"This happened in {whose}{call}, which must be written with jax.numpy. "
            f"It got x of shape {x.shape}, u {'= None' if u is None else f'of shape {u.shape}'} "
            "and a scalar t."
        )
        raise
    each = (
        "row of R"
        if name == "h"
        else "reading"
        if name in ("observation", "log_density")
        else "state"
    )
    size, other = size if isinstance(size, tuple) else (size, size)
    each += f", or ({other},) for its error" * (other != size)
    wanted = f"{name} must return shape ({size},), one real number for each {each}, but returned"
    try:
        value = jnp.asarray(result)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted} a {type(result).__name__} that is no such array.") from None
    sizes = {size, 1} if name.endswith("density") else {size, other}
    if value.ndim > 1 or value.size not in sizes or jnp.iscomplexobj(value):
        raise ValueError(f"{wanted} shape {value.shape} of {value.dtype}.")
    return value.reshape(-1).astype(x.dtype)
