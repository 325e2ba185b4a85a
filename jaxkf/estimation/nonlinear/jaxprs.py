"""Look into a traced function, and make it fit for a loop over tiles."""

import functools
import operator
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from jaxkf.kernels.algebra import UNROLL_LIMIT
from jaxkf.kernels.entrywise import ELEMENTWISE

_LINEAR = frozenset(
    {"add", "broadcast_in_dim", "concatenate", "copy", "neg", "reduce_sum", "reshape", "rev"}
    | {"slice", "split", "squeeze", "stack", "sub", "transpose", "unstack"}
)
# Loops are inlined only around these, since XLA cannot inline everything that a user may call.
_PLAIN = (
    ELEMENTWISE
    | _LINEAR
    | {"custom_jvp_call", "dynamic_slice", "iota", "jit", "pad", "stop_gradient"}
)


def is_plain(jaxpr: Jaxpr) -> bool:
    """Whether the function is made of elementwise arithmetic and rearrangements alone."""
    return _PLAIN.issuperset(_primitives(jaxpr))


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


def without_library_calls(jaxpr: Jaxpr) -> Jaxpr:
    """Turn bearings and small matrix products, such as `A @ x`, into vector arithmetic.

    A library call for each would cost more than the rest of a filter's step.
    """
    return jaxpr.replace(eqns=[_as_arithmetic(equation) for equation in jaxpr.eqns])


@jax.custom_jvp
def arctan2(y: Array, x: Array) -> Array:
    """`jnp.arctan2` by way of `arctan`, which XLA vectorizes."""
    one = jnp.where(jnp.signbit(x) == jnp.signbit(y), 1, -1)
    ratio = jnp.where(y == 0, y, jnp.where(jnp.abs(x) == jnp.abs(y), one, y / x))
    angle = jnp.arctan(jnp.where(jnp.isnan(x), x, ratio))
    return jnp.where(jnp.signbit(x), angle + jnp.where(jnp.signbit(y), -jnp.pi, jnp.pi), angle)


@arctan2.defjvp
def _arctan2_jvp(point: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    (y, x), (dy, dx) = point, change
    return arctan2(y, x), (x * dy - y * dx) / (x * x + y * y)


def _as_call(equation: JaxprEqn, function: Callable[[Array, Array], Array]) -> JaxprEqn:
    """The equation, with `function` in place of its primitive."""
    (call,) = jax.make_jaxpr(lambda a, b: jax.jit(function)(a, b))(
        *(atom.aval for atom in equation.invars)
    ).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _as_arithmetic(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name == "atan2":
        return _as_call(equation, arctan2)
    if equation.primitive.name != "dot_general":
        return equation
    (left, right), batch = equation.params["dimension_numbers"]
    avals: list = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    is_small = all(0 < size <= UNROLL_LIMIT for aval in avals for size in aval.shape)
    if not is_small or len(left) != 1 or len(batch[0]):
        return equation

    def product(a: Array, b: Array) -> Array:
        a, b = (jnp.moveaxis(m, k[0], 0).astype(avals[2].dtype) for m, k in ((a, left), (b, right)))
        rows, columns = range(a.ndim - 1), range(a.ndim - 1, a.ndim + b.ndim - 2)
        terms = (
            jnp.expand_dims(a[k], columns) * jnp.expand_dims(b[k], rows) for k in range(len(a))
        )
        return functools.reduce(operator.add, terms)

    return _as_call(equation, product)


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner := getattr(parameter, "jaxpr", parameter), Jaxpr):
                yield from _primitives(inner)
