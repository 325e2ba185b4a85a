"""Split a member function into what members have in common, and the rest.

`jax.vmap` makes this split by itself. A kernel must be given the two parts, loops and all.
"""

import functools
from typing import Any, NamedTuple

import jax
from jax.extend import core, linear_util
from jax.interpreters import partial_eval

from jaxkf.engine import limits
from jaxkf.engine.fused import jaxprs


class Split(NamedTuple):
    common: Any
    """The jaxpr that takes `consts` and the shared operands."""
    consts: list[Any]
    own: Any
    """The jaxpr that takes its results, and then the other operands."""
    passed: dict[int, int]
    """The results that `own` leaves out, each with its place among those of `common`."""


@functools.lru_cache(maxsize=limits.REMEMBERED)
def split(jaxpr: Any, shared: tuple[bool, ...], passes: bool) -> Split:
    """If it `passes` on the results that are the same for all, no member has to write a copy."""
    plain, rests = jaxprs.opened(jaxpr)[0], []
    avals = [var.aval for var in plain.invars]
    whole = linear_util.wrap_init(core.jaxpr_as_fun(jaxpr), debug_info=plain.debug_info)

    def common(*operands: Any) -> list[Any]:
        given, kinds = iter(operands), partial_eval.PartialVal
        values = [
            kinds.known(next(given)) if s else kinds.unknown(a)
            for a, s in zip(avals, shared, strict=True)
        ]
        rest, _, results = partial_eval.trace_to_jaxpr_nounits(whole, values, instantiate=True)
        rests.append(rest)
        return list(results)

    first = jax.make_jaxpr(common)(*(a for a, s in zip(avals, shared, strict=True) if s))
    first, consts = jaxprs.without_constants(first)
    own = jaxprs.opened(jaxprs.without_constants(rests[0])[0])[0]
    places = {var: k for k, var in enumerate(own.invars[: len(first.out_avals) * passes])}
    passed = {
        k: places[atom]
        for k, atom in enumerate(own.outvars)
        if not isinstance(atom, core.Literal) and atom in places
    }
    wanted = [k not in passed for k in range(len(own.outvars))]
    return Split(first, consts, jaxprs.without_constants(own, wanted)[0], passed)


def split_between_calls(jaxpr: Any, shared: tuple[bool, ...]) -> Split:
    """A `split` that opens no loop, branch or call, for members that take only one step.

    Each value that is passed on costs such a member a load, and is no longer known when compiling.
    """
    plain = jaxprs.opened(jaxpr)[0]
    common = [var for var, mark in zip(plain.invars, shared, strict=True) if mark]
    own = [var for var, mark in zip(plain.invars, shared, strict=True) if not mark]
    of_common = set(common)
    of_own = set(own)
    first = []
    second = []
    for eqn in plain.eqns:
        operands = {atom for atom in eqn.invars if not isinstance(atom, core.Literal)}
        if operands & of_own:
            of_own.update(eqn.outvars)
        elif operands & of_common:
            of_common.update(eqn.outvars)
        first += [eqn] * (not operands & of_own)
        second += [eqn] * bool(operands & of_own or not operands & of_common)
    read = [*(atom for eqn in second for atom in eqn.invars), *plain.outvars]
    between = list({a: 0 for a in read if not isinstance(a, core.Literal) and a in of_common})

    def part(**fields: Any) -> Any:
        info = plain.debug_info.with_unknown_names()
        return jaxprs.without_constants(plain.replace(**fields, debug_info=info))[0]

    return Split(
        common=part(invars=common, eqns=first, outvars=between),
        consts=[],
        own=part(invars=between + own, eqns=second),
        passed={},
    )
