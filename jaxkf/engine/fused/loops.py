"""`while_loop` and `cond` for members that run side by side.

A branch or a turn is taken if any of them needs it, and the others keep their values.
"""

from collections.abc import Collection, Sequence
from typing import Any

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, jaxprs, keys, rules
from jaxkf.engine.fused.arrays import Cost, Value
from jaxkf.engine.fused.graph import BOOL, Column, Graph, Node
from jaxkf.engine.fused.positions import Where
from jaxkf.engine.fused.scans import Evaluate, scan
from jaxkf.engine.fused.variables import Variables, fills


def while_loop(graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value]) -> list[Value]:
    tested, first = eqn.params["cond_nconsts"], len(args) - len(eqn.outvars)
    consts = [arrays.cheap(graph, value) for value in args[:first]]
    varying = jaxprs.varying_outputs(eqn, [value.varying for value in args])
    variables = Variables(graph, args[first:], varying)

    def goes_on(scalars: list[Node]) -> Node:
        operands = consts[:tested] + variables.read(scalars)
        return evaluate(graph, eqn.params["cond_jaxpr"], operands)[0].at(())

    def turn(scalars: list[Node]) -> tuple[list[Node], Node]:
        running, old = scalars[0], variables.read(scalars[1:])
        new = evaluate(graph, eqn.params["body_jaxpr"], consts[tested:] + old)
        scalars = variables.assign(_chosen(graph, running, variables.detached(new), old))
        return [running := goes_on(scalars), *scalars], graph.any(running)

    def run() -> list[Node]:
        return graph.repeat([running, *variables.starts], [differs, *variables.varying], turn)[1:]

    running = goes_on(variables.starts)
    operands = [value.varying for value in consts[:tested]] + varying
    differs = jaxprs.varying_results(eqn.params["cond_jaxpr"], operands)[0]
    return variables.read(graph.when(graph.any(running), variables.starts, run))


def cond(
    graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value], spare: Collection[Column] = ()
) -> list[Value]:
    which, operands, branches = args[0].at(()), args[1:], dict(enumerate(eqn.params["branches"]))
    if which.op == "constant":
        return evaluate(graph, branches[int(which.data)], operands)
    # A branch that only passes values on is always taken, and the others overwrite its results.
    idle = [number for number, branch in branches.items() if _is_idle(branch)]
    if idle:
        defaults = evaluate(graph, branches.pop(idle[0]), operands)
    else:
        defaults = [_zeros(graph, var.aval) for var in eqn.outvars]
    varying = jaxprs.varying_outputs(eqn, [a.varying for a in args])
    variables = Variables(graph, defaults, varying, spare if len(branches) == 1 else ())
    scalars = variables.starts
    for order, (number, branch) in enumerate(branches.items()):
        taken = _equals(graph, which, number)

        def arm(branch: Any = branch, taken: Node = taken, old: list[Node] = scalars) -> list[Node]:
            new = variables.detached(evaluate(graph, branch, operands))
            if not (idle or order):  # noqa: B023
                return variables.assign(new)
            if not taken.varying or len(old) <= limits.SCALAR_ENTRIES or any(variables.columns):
                return variables.assign(_chosen(graph, taken, new, variables.read(old)))
            # Mostly all members take the same side, and then so many choices are not worth making.
            mixed = graph.any(graph.apply("xor", taken, graph.constant(True, BOOL)))
            return graph.when(
                mixed,
                variables.assign(new),
                lambda: variables.assign(_chosen(graph, taken, new, variables.read(old))),
            )

        scalars = graph.when(graph.any(taken), scalars, arm)
    return variables.read(scalars)


def _equals(graph: Graph, which: Node, number: int) -> Node:
    """JAX makes the index of a two-way branch from a boolean, which is quicker to test."""
    if which.op == "convert" and (flag := which.args[0]).dtype == BOOL and number < 2:
        return graph.apply("xor", flag, graph.constant(not number, BOOL))
    return graph.apply("eq", which, graph.constant(number, which.dtype))


def _is_idle(branch: Any) -> bool:
    return all(eqn.primitive.name in rules.VIEWS for eqn in jaxprs.equations(branch))


def _chosen(graph: Graph, flag: Node, new: Sequence[Value], old: Sequence[Value]) -> list[Value]:
    """The new values for the members that are flagged, given that some are."""

    def choose(a: Value, b: Value) -> Value:
        if b.contents is not None and fills(a, b.contents.column):
            return a

        def at(where: Where) -> Node:
            return graph.apply("select", flag, a.at(where), b.at(where))

        return Value(a.shape, a.dtype, True, at)

    return list(map(choose, new, old)) if flag.varying else list(new)


def _zeros(graph: Graph, aval: Any) -> Value:
    zero = graph.constant(0, keys.stored_as(aval))
    return Value(aval.shape, zero.dtype, False, lambda _: zero, Cost.FREE)


def linear_solve(graph: Graph, evaluate: Evaluate, eqn: Any, args: list[Value]) -> list[Value]:
    """Of the functions of a `lax.custom_linear_solve`, only the solver runs."""
    counts = eqn.params["const_lengths"]
    own = args[counts.matvec + counts.vecmat :][: counts.solve]
    return evaluate(graph, eqn.params["jaxprs"].solve, own + args[sum(counts) :])


CONTROL = {"scan": scan, "while": while_loop, "cond": cond, "custom_linear_solve": linear_solve}
