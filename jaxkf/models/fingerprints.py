"""Tell whether two traced functions are the same, in their values and in their derivatives."""

import hashlib
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from jaxkf.engine.fused.jaxprs import equations, opened
from jaxkf.support.tracing import is_concrete

# The Hessian of an extended filter's likelihood takes derivatives of this order.
_HIGHEST_ORDER = 3


def of_code(jaxpr: Any, constants: Sequence[Any], order: int = 0) -> str:
    """Of the operations, and of every number among them. The printed form leaves some out.

    It leaves out the rules of `custom_jvp` and `custom_vjp` too, so those are traced.
    """
    parts = [str(jaxpr)]
    values = list(constants)
    for equation in equations(jaxpr):
        values += [atom.val for atom in equation.invars if isinstance(atom, Literal)]
        for parameter in jax.tree.leaves(list(equation.params.values())):
            values += getattr(parameter, "consts", ())
            parts += [str(id(parameter))] * ("callback" in equation.primitive.name)
    names = {equation.primitive.name for equation in equations(jaxpr)}
    if order < _HIGHEST_ORDER and names & {"custom_jvp_call", "custom_vjp_call"}:
        parts.append(_of_derivative(jaxpr, "custom_vjp_call" in names, order + 1))
    return hashlib.sha256("".join([*parts, of_numbers(values)]).encode()).hexdigest()


def of_numbers(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if value is None or not is_concrete(value):
            digest.update(b"traced")
            continue
        is_key = jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def _of_derivative(jaxpr: Any, in_reverse: bool, order: int) -> str:
    count = len(jaxpr.constvars)
    avals = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]

    def derivative(*operands: Array) -> Any:
        floats = {k: a for k, a in enumerate(operands) if jnp.issubdtype(a.dtype, jnp.floating)}

        def function(moved: dict[int, Array]) -> list[Array]:
            merged = [moved.get(k, a) for k, a in enumerate(operands)]
            return jax.core.eval_jaxpr(jaxpr, merged[:count], *merged[count:])

        if not in_reverse:
            return jax.jvp(function, (floats,), (floats,))[1]
        results, pull = jax.vjp(function, floats)
        return pull(results)

    try:
        return of_code(*opened(jax.make_jaxpr(derivative)(*avals)), order)
    except Exception:
        # A rule may refuse to be traced so. Without any derivative to go by, nothing is shared.
        return uuid.uuid4().hex if order == 1 else ""
