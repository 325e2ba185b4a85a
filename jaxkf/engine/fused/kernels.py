"""What the CPU and the CUDA kernel of a member function have in common."""

import contextvars
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, jaxprs, keys, tracing
from jaxkf.engine.fused.graph import Graph
from jaxkf.engine.fused.layout import Layout
from jaxkf.engine.fused.positions import Shape


@dataclasses.dataclass(frozen=True)
class Workload:
    """A member function and the batch that it runs over.

    The kernel's buffers are the operands, the results and the scratch memory. If it is `masked`,
    a boolean for each member comes before them, and members whose boolean is False are left out.
    If it also `overwrites`, the operands end with earlier results, which those members keep.
    """

    jaxpr: Any
    batch: Shape
    batches: tuple[Shape, ...]
    """The batch shape of each operand."""
    masked: bool = False
    overwrites: bool = False
    tables: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    """The large constants of the jaxpr, which are also its last operands."""

    def with_tables(self) -> "Workload":
        """As code, a table would take longer to compile the larger it is."""
        jaxpr, tables = _with_tables(self.jaxpr)
        batches = self.batches + ((),) * len(tables)
        return dataclasses.replace(self, jaxpr=jaxpr, batches=batches, tables=tables)

    @property
    def members(self) -> int:
        return math.prod(self.batch)

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        """As they lie in memory, so a key has its two words."""
        return [
            jax.ShapeDtypeStruct((*self.batch, *a.shape, 2), np.uint32)
            if keys.is_key(a.dtype)
            else jax.ShapeDtypeStruct((*self.batch, *a.shape), a.dtype)
            for a in self.jaxpr.out_avals
        ]

    @property
    def operand_bytes(self) -> int:
        avals = (var.aval for var in jaxprs.opened(self.jaxpr)[0].invars)
        pairs = zip(self.batches, avals, strict=True)
        return sum(math.prod(batch) * aval.size * aval.dtype.itemsize for batch, aval in pairs)

    @property
    def result_bytes(self) -> int:
        return sum(result.size * result.dtype.itemsize for result in self.results)

    @property
    def all_batches(self) -> list[Shape]:
        """Of the operands and the results."""
        return [*self.batches, *[self.batch] * len(self.results)]

    def layout(self, width: int = 1, team: int | None = None, replays: bool = False) -> Layout:
        """The graph with its memory: for a vector of members, or for a `team` of GPU threads."""
        if team and team > 1:
            small = arrays.Smallness(*limits.TEAM_SCALARS)
        else:
            square = 0 if team else jaxprs.largest_square(self.jaxpr)
            small = arrays.Smallness(
                limits.scalar_entries(jaxprs.widest_product(self.jaxpr), square)
            )
        own = contextvars.copy_context()
        own.run(arrays.SMALL.set, small)
        graph = Graph(replays, self.members, jaxprs.steps(self.jaxpr), team)
        counts = list(map(math.prod, self.batches))
        own.run(tracing.build, graph, self.jaxpr, counts, width > 1, self.tables)
        return Layout(graph, width)


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _with_tables(jaxpr: Any) -> tuple[Any, tuple[Any, ...]]:
    if not (found := jaxprs.tables(jaxpr)):
        return jaxpr, ()
    values, avals = zip(*found.values(), strict=True)
    plain, consts = jaxprs.opened(jaxpr)
    operands = [*plain.invars, *map(core.Var, avals)]
    info = plain.debug_info.with_unknown_names()
    return core.ClosedJaxpr(plain.replace(invars=operands, debug_info=info), consts), values
