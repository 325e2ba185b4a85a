"""Arrays that know which of their axes are batch axes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """An array whose last `core` axes belong to one member and whose others are batch axes."""

    value: Array
    core: int = dataclasses.field(metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.value.shape[: self.value.ndim - self.core]

    @property
    def core_shape(self) -> tuple[int, ...]:
        return self.value.shape[self.value.ndim - self.core :]


def is_stack(node: object) -> bool:
    return isinstance(node, Stack)


def map_stacks(function: Callable[..., Any], tree: PyTree[Stack], *rest: PyTree) -> PyTree:
    return jax.tree.map(function, tree, *rest, is_leaf=is_stack)


def batch_shape(tree: PyTree[Stack]) -> tuple[int, ...]:
    """The broadcast batch shape of all stacks in a tree."""
    shapes = {stack.batch_shape for stack in jax.tree.leaves(tree, is_leaf=is_stack)} - {()}
    return shapes.pop() if len(shapes) == 1 else jnp.broadcast_shapes(*shapes)
