"""Split a member function into what members have in common, and the rest.

`jax.vmap` makes this split by itself. A kernel must be given the two parts, loops and all.
"""

import functools
from typing import Any

import jax
from jax.extend import core, linear_util
from jax.interpreters import partial_eval

from jaxkf.engine import limits
from jaxkf.engine.fused import jaxprs


@functools.lru_cache(maxsize=limits.REMEMBERED)
def split(jaxpr: Any, shared: tuple[bool, ...]) -> tuple[Any, list[Any], Any]:
    """The first part, its constants, and the second part.

    The first takes those and the `shared` operands. The second takes its results, then the others.
    """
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
    return *jaxprs.without_constants(first), jaxprs.without_constants(rests[0])[0]
