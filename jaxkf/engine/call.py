"""A function of one member with the options of its batch: the parameter of `over_batch`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from jaxkf.engine import limits
from jaxkf.engine.fused import jaxprs
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.members import Function


@dataclasses.dataclass(frozen=True, repr=False)
class Call:
    """The operands are those of `function` and, if `masked`, a mask and the earlier results."""

    name: str
    function: Function
    shared: tuple[bool, ...]
    masked: bool
    backend: str
    in_sequence: bool
    rare: bool
    origin: "Call | None" = None
    """The call that this is the fallback or a derivative of. Its size decides the back end."""

    @property
    def jaxpr(self) -> Any:
        return jaxprs.expanded(self.function.jaxpr)

    @property
    def cores(self) -> list[int]:
        mask = [0, *(aval.ndim for aval in self.function.outputs)] if self.masked else []
        return [aval.ndim for aval in self.function.inputs] + mask

    def batches(self, operands: Sequence[Any]) -> tuple[tuple[int, ...], ...]:
        return tuple(a.shape[: a.ndim - core] for a, core in zip(operands, self.cores, strict=True))

    def batch(self, operands: Sequence[Any]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*self.batches(operands))

    def workload(self, operands: Sequence[Any]) -> Workload:
        batches = self.batches(operands)[: len(self.shared)]
        return Workload(self.jaxpr, self.batch(operands), batches, self.masked, self.masked)

    def groups(self, operands: Sequence[Any]) -> tuple[int, ...] | None:
        """The batch shape of the shared operands, if enough members share each."""
        common = self.partition(self.batches(operands))[0]
        groups = jnp.broadcast_shapes(*common)
        count = math.prod(self.batch(operands))
        return groups if common and count >= limits.FEWEST_SHARING * math.prod(groups) else None

    def partition(self, items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Of an item for each operand, those of the shared ones and those of a member's own."""
        pairs = list(zip(items, self.shared, strict=False))
        return [item for item, flag in pairs if flag], [item for item, flag in pairs if not flag]

    def derived(self, function: Function) -> "Call":
        origin = self.origin or self
        return dataclasses.replace(
            self,
            name=f"the derivative of {self.name.removeprefix('the derivative of ')}",
            function=function,
            shared=(False,) * len(function.inputs),
            origin=origin,
        )


def name_of(member: Callable[..., Any]) -> str:
    """What the log calls a member function."""
    if isinstance(member, functools.partial):
        return name_of(member.func)
    if hasattr(member, "__qualname__"):
        return f"{member.__module__}.{member.__qualname__.partition('.<locals>')[0]}"
    return getattr(member, "name", type(member).__name__)
