"""From the jaxpr of one member, which `coverage` has passed, to a graph of scalars."""

import collections
import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jax.extend import core

from jaxkf.engine import limits
from jaxkf.engine.fused import (
    arrays,
    definitions,
    elementary,
    jaxprs,
    keys,
    results,
    rules,
    tiles,
    writing_out,
)
from jaxkf.engine.fused.arrays import Cost, Value
from jaxkf.engine.fused.graph import Buffer, Column, Graph
from jaxkf.engine.fused.loops import CONTROL, cond
from jaxkf.engine.fused.reductions import REDUCTIONS
from jaxkf.engine.fused.results import Home
from jaxkf.engine.fused.scans import scan

_RULES = rules.VIEWS | rules.FORMULAS


def build(
    graph: Graph,
    jaxpr: Any,
    counts: Sequence[int],
    side_by_side: bool,
    tables: Sequence[Any] = (),
) -> None:
    """Make the graph read the operands and write the results, which are the kernel's buffers.

    `counts` has the members of each operand. One that differs and is read in every step is first
    copied to scratch memory, where a vector's lanes, or a GPU's threads, lie next to each other.
    A scan stacks its rows in the results that they become, and not in scratch memory.
    The last operands hold these `tables`, which the jaxpr has as constants.
    """
    plain = jaxprs.opened(jaxpr)[0]

    def column(position: int, aval: Any, count: int, is_scattered: bool) -> Column:
        buffer = Buffer(keys.stored_as(aval), math.prod(aval.shape), is_scattered and side_by_side)
        buffer.position = position
        buffer.is_scattered = is_scattered
        buffer.is_whole_batch = 1 < count == graph.members
        return Column(buffer)

    operands = [
        tiles.operand(graph, column(k, var.aval, count, count > 1), var.aval.shape)
        for k, (var, count) in enumerate(zip(plain.invars, counts, strict=True))
    ]
    graph.tables.update(zip(map(id, reversed(tables)), reversed(operands), strict=False))
    outputs = enumerate(plain.outvars, len(operands))
    columns = [column(k, var.aval, graph.members, side_by_side) for k, var in outputs]
    homes = results.homes(plain, columns)
    found = evaluate(graph, jaxpr, [_settled(graph, value, 1) for value in operands], homes=homes)
    stacked = {home.column for home in homes.values()}
    graph.has_stacked_results = bool(stacked)
    for place, value in zip(columns, found, strict=True):
        (results.finish if place in stacked else arrays.write)(graph, place, value)


def evaluate(
    graph: Graph,
    jaxpr: Any,
    operands: Sequence[Value],
    spare: Collection[Column] = (),
    homes: Mapping[Any, Home] | None = None,
) -> list[Value]:
    """The caller has no more use for the `spare` memory, which may be overwritten."""
    jaxpr, consts = jaxprs.opened(jaxpr)
    atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars] + list(jaxpr.outvars)
    uses = collections.Counter(atom for atom in atoms if not isinstance(atom, core.Literal))
    peeks = collections.Counter(eqn.invars[0] for eqn in jaxpr.eqns if _is_a_peek(eqn))
    values, left, owned = dict[Any, Value](), uses.copy(), set(spare)

    def read(atom: Any) -> Value:
        return (
            _literal(graph, atom.val, atom.aval) if isinstance(atom, core.Literal) else values[atom]
        )

    def define(variables: Sequence[Any], found: Sequence[Value]) -> None:
        for var, value in zip(variables, found, strict=True):
            if uses[var]:
                values[var] = _settled(graph, value, uses[var] - peeks[var])

    pairs = zip(consts, jaxpr.constvars, strict=True)
    define(jaxpr.constvars, [_literal(graph, const, var.aval) for const, var in pairs])
    define(jaxpr.invars, operands)
    for eqn in jaxpr.eqns:
        args, idle = list(map(read, eqn.invars)), set[Column]()
        left.subtract(atom for atom in eqn.invars if not isinstance(atom, core.Literal))
        sources = arrays.reads(args)
        if eqn.primitive.name in (*jaxprs.CALLS, "cond") and (idle := owned & sources):
            idle -= arrays.reads(value for var, value in values.items() if left[var])
        found = _apply(graph, eqn, args, idle, homes or {})
        define(
            eqn.outvars,
            [a if a.reads is not None else dataclasses.replace(a, reads=sources) for a in found],
        )
        made = (values[var].contents for var in eqn.outvars if uses[var])
        owned.update(each.column for each in made if each and each.column not in sources)
    return list(map(read, jaxpr.outvars))


def _apply(
    graph: Graph, eqn: Any, args: list[Value], spare: set[Column], homes: Mapping[Any, Home]
) -> list[Value]:
    name = eqn.primitive.name
    kinds = [(var.aval.shape, keys.stored_as(var.aval)) for var in eqn.outvars]
    if definitions.has_one(eqn):
        return evaluate(graph, definitions.jaxpr_of(eqn), args)
    if name in jaxprs.CALLS:
        inner = eqn.params[jaxprs.CALLS[name]]
        if jaxprs.is_jacobian(eqn):
            return writing_out.tangents(graph, inner, lambda: evaluate(graph, inner, args))
        return evaluate(graph, inner, args, spare)
    if name == "cond":
        return cond(graph, _in_branch, eqn, args, spare)
    if name == "scan":
        return writing_out.loop(graph, eqn, args, lambda: scan(graph, evaluate, eqn, args, homes))
    if name in CONTROL:
        return CONTROL[name](graph, evaluate, eqn, args)
    if name in REDUCTIONS:
        return [REDUCTIONS[name](graph, *kinds[0], *args, **eqn.params)]
    found = _RULES[name](graph, *kinds[0], *args, **eqn.params)
    varying, cost = any(arg.varying for arg in args), rules.cost_of(name, args)
    entries = found if isinstance(found, list) else [found]
    is_sparse = bool(args) and all(arg.is_sparse for arg in args)
    is_sparse |= name == "select_n" and any(arg.is_sparse for arg in args)
    pairs, reads = zip(kinds, entries, strict=True), arrays.reads(args)
    shuffles = None
    if name in elementary.FUNCTIONS:
        each = (arrays.shuffles(a) if a.shape == kinds[0][0] else arrays.reads([a]) for a in args)
        shuffles = frozenset[Column]().union(*each)
    return [Value(*kind, varying, at, cost, None, is_sparse, reads, shuffles) for kind, at in pairs]


def _in_branch(graph: Graph, jaxpr: Any, operands: Sequence[Value]) -> list[Value]:
    return writing_out.branch(graph, jaxpr, operands, lambda own: evaluate(graph, jaxpr, own))


def _is_a_peek(eqn: Any) -> bool:
    """Whether it takes a few entries of an array, which is no reason to store all the others."""
    is_slice = eqn.primitive.name == "slice" and not isinstance(eqn.invars[0], core.Literal)
    return is_slice and eqn.outvars[0].aval.size <= min(
        arrays.SMALL.get().entries, eqn.invars[0].aval.size // limits.TURN_ENTRIES
    )


def _settled(graph: Graph, value: Value, uses: int) -> Value:
    """A large formula that is used once is left to its user, which saves a pass through memory."""
    if value.is_small:
        return arrays.cheap(graph, value)
    return arrays.evaluated(graph, value) if value.cost == Cost.FORMULA and uses > 1 else value


def _literal(graph: Graph, value: Any, aval: Any) -> Value:
    if id(value) in graph.tables:
        return graph.tables[id(value)]
    dtype = keys.stored_as(aval)
    scalars = [graph.constant(entry, dtype) for entry in keys.as_numbers(value).ravel()]
    return arrays.of_scalars(graph, scalars, aval.shape, dtype)
