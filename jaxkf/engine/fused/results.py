"""Results that a scan writes row by row, so that they need no copy in scratch memory."""

import collections
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend import core

from jaxkf.engine.fused import arrays, jaxprs
from jaxkf.engine.fused.arrays import Value
from jaxkf.engine.fused.graph import BOOL, Column, Graph


class Home(NamedTuple):
    """The result that some `steps` of a stack become."""

    column: Column
    steps: range


class _Rows(NamedTuple):
    """Some steps of a scan's stack, which one flag may have replaced as a whole."""

    stack: Any
    steps: range
    is_flagged: bool = False


class _Other(enum.Enum):
    UNIFORM = "all entries are the same"
    UNKNOWN = "anything else"


def homes(jaxpr: Any, columns: Sequence[Column]) -> dict[Any, Home]:
    """For each stack of an outermost scan whose only use is to become a result, that result."""
    found = _follow(jaxpr, [_Other.UNKNOWN] * len(jaxpr.invars), is_outermost=True)
    return {
        rows.stack: Home(column, rows.steps)
        for rows, column in zip(found, columns, strict=True)
        if isinstance(rows, _Rows) and column.buffer.rows > arrays.SMALL.get().entries
    }


def finish(graph: Graph, column: Column, value: Value) -> None:
    """Complete a result whose rows are in place. Most often nothing is left to do."""

    def rewrite() -> list:
        arrays.write(graph, column, value)
        return []

    def is_in_place(node: Any) -> bool:
        return node.op == "load" and node.data[0].column is column

    first = value.at((0,) * len(value.shape))
    if first.op == "select" and is_in_place(first.args[1]):
        is_replaced = graph.apply("xor", first.args[0], graph.constant(True, BOOL))
        graph.when(graph.any(is_replaced), [], rewrite)
    elif not is_in_place(first):
        rewrite()


def _follow(jaxpr: Any, operands: Sequence[Any], is_outermost: bool) -> list[_Rows | _Other]:
    atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars] + list(jaxpr.outvars)
    uses = collections.Counter(atom for atom in atoms if not isinstance(atom, core.Literal))
    known = dict(zip(jaxpr.invars, operands, strict=True))

    def read(atom: Any) -> _Rows | _Other:
        if not atom.aval.shape:
            return _Other.UNIFORM
        if isinstance(atom, core.Literal) or (
            isinstance(known.get(atom), _Rows) and uses[atom] > 1
        ):
            return _Other.UNKNOWN
        return known.get(atom, _Other.UNKNOWN)

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        args = list(map(read, eqn.invars))
        if name in jaxprs.CALLS and any(isinstance(arg, _Rows) for arg in args):
            inner = jaxprs.opened(eqn.params[jaxprs.CALLS[name]])[0]
            known.update(zip(eqn.outvars, _follow(inner, args, is_outermost=False), strict=True))
        elif name == "scan" and is_outermost and not jaxprs.is_unrolled(eqn):
            stacks = eqn.outvars[jaxprs.scan_counts(eqn)[1] :]
            known.update({var: _Rows(var, range(eqn.params["length"])) for var in stacks})
        elif eqn.outvars:
            known[eqn.outvars[0]] = _through(eqn, args)
    return list(map(read, jaxpr.outvars))


def _through(eqn: Any, args: Sequence[_Rows | _Other]) -> _Rows | _Other:
    match eqn.primitive.name, args:
        case "broadcast_in_dim", [_Other.UNIFORM]:
            return _Other.UNIFORM
        case "select_n", [_Other.UNIFORM, _Other.UNIFORM, _Rows(is_flagged=False) as rows]:
            return rows._replace(is_flagged=True)
        case "slice", [_Rows() as rows]:
            start, stop = eqn.params["start_indices"][0], eqn.params["limit_indices"][0]
            if eqn.outvars[0].aval.shape == (stop - start, *eqn.invars[0].aval.shape[1:]):
                return rows._replace(steps=rows.steps[start:stop])
    return _Other.UNKNOWN
