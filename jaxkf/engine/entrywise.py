"""Write the steps of a `lax.scan` entry by entry, for the scan back end on a GPU.

XLA launches a kernel for every few operations on small matrices, but joins long chains of
arithmetic on vectors over the batch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, coverage, jaxprs, keys, tracing
from jaxkf.engine.fused.graph import COMPARISONS, Graph, Node

_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{op: getattr(lax, op) for op in ("add", "sub", "mul", "div", "rem", *COMPARISONS)},
    **{op: getattr(lax, op) for op in ("neg", "abs", "sqrt", "floor", "ceil", "select")},
    **{op: getattr(lax, f"bitwise_{op}") for op in ("and", "or", "xor")},
    "shl": lax.shift_left,
    "shr": lax.shift_right_logical,
    "sar": lax.shift_right_arithmetic,
    "rint": jnp.rint,
}
_CASTS = {"convert": lax.convert_element_type, "bitcast": lax.bitcast_convert_type}


def evaluate(jaxpr: Any, *operands: Array) -> list[Array]:
    """Run a member's jaxpr. A scan whose step has loops or large arrays runs as it is."""
    jaxpr, consts = jaxprs.opened(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        name, args = eqn.primitive.name, list(map(read, eqn.invars))
        if name in jaxprs.CALLS:
            found = evaluate(eqn.params[jaxprs.CALLS[name]], *args)
        elif name == "scan" and (step := _written_out(eqn.params["jaxpr"])):
            found = _scan(eqn, step, args)
        else:
            found = eqn.primitive.bind(*args, **eqn.params)
        values.update(
            zip(eqn.outvars, found if eqn.primitive.multiple_results else [found], strict=True)
        )
    return list(map(read, jaxpr.outvars))


def _written_out(body: Any) -> Callable[[Sequence[Array]], list[list[Array]]] | None:
    """A function from the entries of all operands to those of each result."""
    graph, plain = Graph(), jaxprs.opened(body)[0]
    sizes = (var.aval.size for var in (*plain.invars, *plain.outvars))
    if max(sizes, default=0) > limits.SCALAR_ENTRIES or coverage.refusal(body):
        return None
    # A graph holds keys in 64 bits, which XLA may not have, and tables as code.
    uses_keys = any(eqn.primitive.name in keys.FUNCTIONS for eqn in jaxprs.equations(body))
    uses_keys |= any(keys.is_key(var.aval.dtype) for var in plain.invars)
    if uses_keys or jaxprs.tables(body):
        return None
    avals = [var.aval for var in plain.invars]
    inputs = [[graph.given(np.dtype(aval.dtype)) for _ in range(aval.size)] for aval in avals]
    pairs = zip(inputs, avals, strict=True)
    operands = [arrays.of_scalars(graph, nodes, a.shape, a.dtype) for nodes, a in pairs]
    results = [value.scalars() for value in tracing.evaluate(graph, body, operands)]
    if any(node.op not in (*_OPERATIONS, *_CASTS) for node in graph.root.nodes):
        return None

    def step(entries: Sequence[Array]) -> list[list[Array]]:
        known = dict(zip((node for nodes in inputs for node in nodes), entries, strict=True))

        def value(node: Node) -> Any:
            return node.data if node.op == "constant" else known[node]

        for node in graph.root.nodes:
            dtype = jax.dtypes.canonicalize_dtype(node.dtype)  # indices have 64 bits in a graph
            cast = node.op in _CASTS and functools.partial(_CASTS[node.op], new_dtype=dtype)
            known[node] = (cast or _OPERATIONS[node.op])(*map(value, node.args))
        return [[jnp.asarray(value(node)) for node in nodes] for nodes in results]

    return step


def _scan(eqn: Any, step: Callable[..., list[list[Array]]], args: list[Array]) -> list[Array]:
    fixed, count = jaxprs.scan_counts(eqn)
    avals = [var.aval for var in jaxprs.opened(eqn.params["jaxpr"])[0].outvars]

    def entries(arrays: Sequence[Array]) -> list[list[Array]]:
        return [[jnp.asarray(a)[where] for where in np.ndindex(jnp.shape(a))] for a in arrays]

    def whole(parts: Sequence[list[Array]], avals: Sequence[Any]) -> list[Array]:
        return [jnp.array(p, a.dtype).reshape(a.shape) for p, a in zip(parts, avals, strict=True)]

    def body(carried: list[list[Array]], rows: list[Array]) -> tuple:
        found = step(jax.tree.leaves([entries(args[:fixed]), carried, entries(rows)]))
        return found[:count], whole(found[count:], avals[count:])

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    stacked: list[Array]
    carried, stacked = lax.scan(
        body, entries(args[fixed:][:count]), args[fixed + count :], **options
    )
    return whole(carried, avals[:count]) + stacked
