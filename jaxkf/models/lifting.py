"""Take the numbers out of a traced function, so that one compiled program serves all their values.

Otherwise a sweep over a constant would compile, and keep, a program for each value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array

from jaxkf.engine.fused.jaxprs import opened
from jaxkf.support.tracing import is_concrete

# These stay in the code, where they save work. They are seldom what a sweep is about.
_PLAIN = 0, 1, -1, 2, 0.5


class Code(NamedTuple):
    """The constants of the jaxpr are its arrays, and then its `scalars`."""

    jaxpr: Jaxpr
    constants: tuple[Any, ...]
    """None for an array that was taken out."""
    scalars: int

    @property
    def arrays(self) -> int:
        """The number of those that were taken out. The last holds any scalars."""
        return sum(value is None for value in self.constants) + bool(self.scalars)

    def __call__(self, arrays: Sequence[Array], *arguments: Array) -> Array:
        return self.results(arrays, *arguments)[0]

    def results(self, arrays: Sequence[Array], *arguments: Array) -> list[Array]:
        each = iter(arrays)
        constants = [next(each) if value is None else value for value in self.constants]
        scalars = jnp.unstack(next(each)) if self.scalars else ()
        return jax.core.eval_jaxpr(self.jaxpr, [*constants, *scalars], *arguments)

    def depends_on_last(self) -> list[bool]:
        """For each result, whether the last argument reaches it."""
        reached = {id(self.jaxpr.invars[-1])}
        for equation in self.jaxpr.eqns:
            if any(id(atom) in reached for atom in equation.invars):
                reached.update(map(id, equation.outvars))
        return [id(atom) in reached for atom in self.jaxpr.outvars]


def lifted(traced: Any, dtype: np.dtype) -> tuple[Code, list[Array]]:
    """The code without its arrays of floats, its traced values and its scalars of this type."""
    equations = []
    arrays = dict[Any, Any]()
    scalars = dict[float, Var]()

    def inline(closed: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr, consts = opened(closed)
        names = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            arrays[names.setdefault(var, Var(var.aval))] = value

        def read(atom: Any) -> Any:
            aval = atom.aval
            if not isinstance(atom, Literal):
                return names[atom]
            if aval.shape or aval.dtype != dtype:
                return atom
            value = float(atom.val)
            if value in _PLAIN or not np.isfinite(value):
                return atom
            return scalars.setdefault(value, Var(atom.aval.update(weak_type=False)))

        for eqn in jaxpr.eqns:
            inputs = list(map(read, eqn.invars))
            if eqn.primitive.name == "jit":
                outputs = inline(eqn.params["jaxpr"], inputs)
            else:
                outputs = [Var(var.aval) for var in eqn.outvars]
                equations.append(eqn.replace(invars=inputs, outvars=outputs))
            names.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    outer = opened(traced)[0]
    outputs = inline(traced, outer.invars)
    jaxpr = Jaxpr(
        [*arrays, *scalars.values()],
        outer.invars,
        outputs,
        equations,
        outer.effects,
        outer.debug_info,
    )
    is_taken = [
        not is_concrete(a) or jnp.issubdtype(var.aval.dtype, jnp.floating)
        for var, a in arrays.items()
    ]
    pairs = list(zip(arrays.values(), is_taken, strict=True))
    # The user may change a NumPy array later, so each is copied.
    with jax.ensure_compile_time_eval():
        taken = [a if isinstance(a, jax.Array) else jnp.array(a) for a, flag in pairs if flag]
        taken += [jnp.asarray(np.array(list(scalars), dtype))] if scalars else []
    kept = (None if flag else a.copy() if isinstance(a, np.ndarray) else a for a, flag in pairs)
    return Code(jaxpr, tuple(kept), len(scalars)), taken
