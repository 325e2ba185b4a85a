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
from jaxkf.engine.fused import arrays, jaxprs, keys, reductions, tracing
from jaxkf.engine.fused.graph import Graph
from jaxkf.engine.fused.llvm import Shape, Writer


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

    def writer(self, width: int, for_gpu: bool = False, replays: bool = False) -> Writer:
        differs = [math.prod(batch) > 1 for batch in self.batches]
        own, size = contextvars.copy_context(), jaxprs.widest_product(self.jaxpr)
        square = 0 if for_gpu else jaxprs.largest_square(self.jaxpr)
        own.run(arrays.MOST_SCALARS.set, limits.scalar_entries(size, square))
        own.run(arrays.PADS_ROWS.set, not for_gpu)
        own.run(
            reductions.BLOCKS.set, limits.CUDA_PRODUCT_BLOCKS if for_gpu else limits.PRODUCT_BLOCKS
        )
        graph = Graph(replays, self.members)
        own.run(tracing.build, graph, self.jaxpr, differs, width > 1, self.tables)
        batches = [*self.batches, *[self.batch] * len(self.results)]
        return Writer(graph, width, self.batch, batches, general=not for_gpu)


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _with_tables(jaxpr: Any) -> tuple[Any, tuple[Any, ...]]:
    if not (found := jaxprs.tables(jaxpr)):
        return jaxpr, ()
    values, avals = zip(*found.values(), strict=True)
    plain, consts = jaxprs.opened(jaxpr)
    operands = [*plain.invars, *map(core.Var, avals)]
    info = plain.debug_info.with_unknown_names()
    return core.ClosedJaxpr(plain.replace(invars=operands, debug_info=info), consts), values
