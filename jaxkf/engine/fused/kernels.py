"""What the CPU and the CUDA kernel of a member function have in common."""

import contextvars
import dataclasses
import math
from typing import Any

import jax

from jaxkf.engine import limits
from jaxkf.engine.fused import arrays, jaxprs, reductions, tracing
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

    @property
    def members(self) -> int:
        return math.prod(self.batch)

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        avals = (var.aval for var in jaxprs.opened(self.jaxpr)[0].outvars)
        return [jax.ShapeDtypeStruct((*self.batch, *aval.shape), aval.dtype) for aval in avals]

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
        is_busy = (
            width > 1 and jaxprs.has_pattern(self.jaxpr) and self.members >= limits.MANY_MEMBERS
        )
        own.run(arrays.MOST_SCALARS.set, limits.scalar_entries(size, is_busy))
        own.run(arrays.PADS_ROWS.set, not for_gpu)
        own.run(
            reductions.BLOCK.set, limits.CUDA_PRODUCT_BLOCK if for_gpu else limits.PRODUCT_BLOCK
        )
        graph = own.run(tracing.build, self.jaxpr, differs, width > 1, for_gpu, replays)
        batches = [*self.batches, *[self.batch] * len(self.results)]
        return Writer(graph, width, self.batch, batches, general=not for_gpu)
