"""Whether the generator has a rule for everything in a jaxpr. If so, it cannot fail."""

import functools
from typing import Any

import numpy as np

from jaxkf.engine import limits
from jaxkf.engine.fused import definitions, indexing, jaxprs, keys, loops, reductions, rules

_TYPES = frozenset(map(np.dtype, ("bool", "i4", "i8", "u4", "u8", "f4", "f8")))
_NAMES = {*rules.VIEWS, *rules.FORMULAS, *reductions.REDUCTIONS, *loops.CONTROL, *jaxprs.CALLS}
_NAMES |= definitions.FUNCTIONS.keys()


@functools.lru_cache(maxsize=limits.REMEMBERED)
def refusal(jaxpr: Any) -> str | None:
    """Why the jaxpr cannot become a kernel, if it cannot."""
    plain = jaxprs.opened(jaxpr)[0]
    types = {keys.stored_as(atom.aval) for atom in (*plain.invars, *plain.outvars)}
    for eqn in jaxprs.equations(jaxpr):
        if (name := eqn.primitive.name) not in _NAMES:
            return f"it has no rule for the operation {name}"
        if detail := _unusual(name, eqn):
            return f"it has no rule for {detail}"
        types.update(keys.stored_as(atom.aval) for atom in (*eqn.invars, *eqn.outvars))
    for dtype in types:
        if not isinstance(dtype, np.dtype) or dtype not in _TYPES:
            return f"it has no rules for numbers of type {dtype}"
    return None


def _unusual(name: str, eqn: Any) -> str | None:
    operands = [atom.aval for atom in eqn.invars]
    if name == "dot_general" and operands[0].dtype == bool:
        return f"{name} of booleans"
    if name == "platform_index" and None not in eqn.params["platforms"]:
        return "code that is only for some platforms"
    if name == "reshape" and eqn.params["dimensions"] is not None:
        return "a reshape that also transposes"
    if name == "bitcast_convert_type" and operands[0].shape != eqn.outvars[0].aval.shape:
        return "a bitcast to another width"
    if name in indexing.SCATTERS and operands[2].size > limits.SCALAR_ENTRIES:
        return f"more than {limits.SCALAR_ENTRIES} writes at once by an array of indices"
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return "a scatter with a function of its own"
    if name == "gather" and keys.is_key(operands[0].dtype) and eqn.params["fill_value"] is not None:
        return "picking keys with a fill value"
    return definitions.refusal(eqn)
