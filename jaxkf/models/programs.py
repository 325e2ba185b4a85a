"""The user's functions, traced once for each model. Equal traces share their compiled code.

Tracing tells a function's arrays from its code. The arrays, those it closes over included, travel
with the model's fields, so they can be batched and differentiated without compiling anew.
"""

import contextlib
import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, Float

from jaxkf.engine.fused.jaxprs import equations
from jaxkf.support.tracing import is_concrete

# From a state, a time and any further argument.
Function = Callable[..., Float[Array, " size"]]
# The arguments of each function. Noise that is not additive comes last.
ARGUMENTS = dict.fromkeys("fh", ("x", "u", "t")) | {
    "initial": ("key",),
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
_TRACED: dict[tuple, "Program"] = {}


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
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    constants: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    """None where a traced value was closed over. Those come last among the arguments."""
    uses_input: bool
    uses_time: bool
    is_affine: bool
    has_extra: bool

    def given(self, u: Array | None, arrays: list[Array]) -> Function:
        arguments = ([] if u is None else [u]) + arrays
        count = len(self.jaxpr.invars) - 2 - self.has_extra
        closed, own = iter(arguments[count:]), arguments[:count]
        constants = [next(closed) if value is None else value for value in self.constants]
        return lambda x, t, *extra: jax.core.eval_jaxpr(self.jaxpr, constants, x, t, *own, *extra)[
            0
        ]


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


def trace(name: str, function: Any, size: int, signature: Signature) -> tuple[Program, list[Array]]:
    """The code and the arrays of a function that must return `size` numbers.

    A density may return their sum instead.
    """
    key = id(function), name, size, signature
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(function) if eqx.is_array(leaf)]
    if key in _TRACED:
        return _TRACED[key], arrays
    program, closed = _trace(name, function, size, signature, arrays)
    if not closed:
        with contextlib.suppress(TypeError):  # not every pytree has weak references
            weakref.finalize(function, _TRACED.pop, key, None)
            _TRACED[key] = program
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
    name: str, function: Any, size: int, signature: Signature, arrays: list[Array]
) -> tuple[Program, list[Array]]:
    """Also gives the traced values that the function closes over."""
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
    jaxpr = traced.jaxpr
    constants = tuple(_kept(value) for value in traced.consts)
    program = Program(
        _fingerprint(traced),
        jaxpr,
        constants,
        uses_input=signature.u is not None and uses(jaxpr, 2),
        uses_time=uses(jaxpr, 1),
        is_affine=is_affine(jaxpr),
        has_extra=signature.extra is not None,
    )
    return program, [value for value in traced.consts if not is_concrete(value)]


def _kept(value: Any) -> Any:
    """The user may change a NumPy array later."""
    return value.copy() if isinstance(value, np.ndarray) else value if is_concrete(value) else None


def _fingerprint(traced: Any) -> str:
    """Of the operations, and of every number among them. The printed form leaves some out."""
    digest, values = hashlib.sha256(str(traced).encode()), list(traced.consts)
    for equation in equations(traced):
        values += [atom.val for atom in equation.invars if isinstance(atom, Literal)]
        for parameter in jax.tree.leaves(list(equation.params.values())):
            values += getattr(parameter, "consts", ())
            digest.update(str(id(parameter)).encode() * ("callback" in equation.primitive.name))
    for value in values:
        if is_concrete(value) and jax.dtypes.issubdtype(
            jnp.result_type(value), jax.dtypes.prng_key
        ):
            value = jax.random.key_data(value)
        digest.update(np.asarray(value).tobytes() if is_concrete(value) else b"traced")
    return digest.hexdigest()


def _checked_call(
    name: str, function: Any, size: int, x: Array, u: Any, t: Array, extra: Any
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
        if u is None and "None" in str(error):
            raise ValueError(
                f"u is missing: {call} failed on u=None ({error}). Pass the inputs."
            ) from error
        error.add_note(
            f"This happened in the model's {call}, which must be written with jax.numpy. "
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
    wanted = f"{name} must return shape ({size},), one real number for each {each}, but returned"
    try:
        value = jnp.asarray(result)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted} a {type(result).__name__} that is no such array.") from None
    sizes = {size, 1} if name.endswith("density") else {size}
    if value.ndim > 1 or value.size not in sizes or jnp.iscomplexobj(value):
        raise ValueError(f"{wanted} shape {value.shape} of {value.dtype}.")
    return value.reshape(-1).astype(x.dtype)
