"""Look into a traced function, and make it fit for a loop over tiles."""

import functools
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from jaxkf.kernels.algebra import UNROLL_LIMIT

# Loops are inlined only around these, since XLA cannot inline everything that a user may call.
_PLAIN = frozenset(
    {"abs", "acos", "add", "add_any", "and", "asin", "atan", "atan2", "broadcast_in_dim", "clamp"}
    | {"concatenate", "convert_element_type", "copy", "cos", "cosh", "custom_jvp_call", "div"}
    | {"dynamic_slice", "eq", "exp", "expm1", "floor", "ge", "gt", "integer_pow", "iota", "jit"}
    | {"is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not"}
    | {"or", "pad", "pow", "reduce_sum", "rem", "reshape", "rev", "round", "rsqrt", "select_n"}
    | {"sign", "sin", "sinh", "slice", "split", "sqrt", "square", "squeeze", "stack", "sub", "tan"}
    | {"stop_gradient", "tanh", "transpose", "unstack"}
)


def is_plain(jaxpr: Jaxpr) -> bool:
    """Whether the function is made of elementwise arithmetic and rearrangements alone."""
    return _PLAIN.issuperset(_primitives(jaxpr))


def uses(jaxpr: Jaxpr, position: int) -> bool:
    """Whether the function looks at this argument."""
    read = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
    return any(atom is jaxpr.invars[position] for atom in read)


def with_products_written_out(jaxpr: Jaxpr) -> Jaxpr:
    """Turn each small matrix product, such as the usual `A @ x`, into multiply-adds.

    A library call for each would cost more than the rest of a filter's step.
    """
    return jaxpr.replace(eqns=[_written_out(equation) for equation in jaxpr.eqns])


def _written_out(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name != "dot_general":
        return equation
    (left, right), batch = equation.params["dimension_numbers"]
    avals: list = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    is_small = all(0 < size <= UNROLL_LIMIT for aval in avals for size in aval.shape)
    if not is_small or len(left) != 1 or len(batch[0]):
        return equation

    @jax.jit
    def product(a: Array, b: Array) -> Array:
        a, b = (jnp.moveaxis(m, k[0], 0).astype(avals[2].dtype) for m, k in ((a, left), (b, right)))
        rows, columns = range(a.ndim - 1), range(a.ndim - 1, a.ndim + b.ndim - 2)
        terms = (
            jnp.expand_dims(a[k], columns) * jnp.expand_dims(b[k], rows) for k in range(len(a))
        )
        return functools.reduce(operator.add, terms)

    (call,) = jax.make_jaxpr(lambda a, b: product(a, b))(*avals[:2]).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner := getattr(parameter, "jaxpr", parameter), Jaxpr):
                yield from _primitives(inner)
