"""What crosses the engine: a system, its filter, and whatever else the call brings."""

import math
from typing import Self

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf.engine.stacks import Stack, is_stack
from jaxkf.filters.base import Filter
from jaxkf.filters.correlated import CorrelatedKalman
from jaxkf.filters.saved import Saved, restored
from jaxkf.models.beliefs import Distribution
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.systems.base import System
from jaxkf.models.systems.timed import Node


class Problem(Node):
    """Its arrays are stacks, or within the engine those of one member."""

    system: System
    filter: Filter
    prior: Distribution | None = None
    """In place of the model's."""
    extra: PyTree = None
    """A task's own arrays."""
    wanted: Stack | None = None
    """Booleans. Members that they leave out may be skipped, and get any result."""

    @property
    def y(self) -> Stack:
        return self.system.y.rows  # type: ignore[attr-defined]

    @property
    def steps(self) -> int:
        return self.y.core_shape[0]

    def astype(self, dtype: np.dtype) -> Self:
        """With strong types."""
        filter, prior = jax.tree.map(
            lambda array: array.astype(dtype) if array.dtype.kind == "f" else array,
            (self.filter, self.prior),
        )
        return self.replace(system=self.system.astype(dtype), filter=filter, prior=prior)

    def saved_prior(self) -> Saved | None:
        """For one member."""
        if self.prior is None:
            return None
        takes_noise = isinstance(self.filter, CorrelatedKalman)
        return restored(self.prior, any(self.system.diffuse), takes_noise)


def batch_of(tree: PyTree, what: str = "the arguments") -> tuple[int, ...]:
    """The batch shape of the stacks in a tree, or an error that names those which do not fit."""
    shapes = {stack.batch_shape for stack in jax.tree.leaves(tree, is_stack)} - {()}
    if len(shapes) > 1:
        named = jax.tree.leaves_with_path(tree, is_stack)
        batches = {_name(path): stack.batch_shape for path, stack in named}
        batch = broadcast_batches(dict(sorted(batches.items())))
    else:
        batch = shapes.pop() if shapes else ()
    if not math.prod(batch):
        raise ValueError(f"The batch is empty: {what} broadcast to the shape {batch}.")
    return batch


def _name(path: tuple) -> str:
    parts = jax.tree_util.keystr(path, simple=True, separator=" ").split()
    hidden = ("system", "filter", "extra", "rows", "_factors", "_state")
    return " ".join(part for part in parts if part not in hidden).replace("prior mean", "prior")
