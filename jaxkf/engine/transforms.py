"""Make a natively batched kernel behave well under the caller's `vmap` and derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxkf.engine.manual import on_each_device
from jaxkf.engine.stacks import Stack, is_stack, map_stacks
from jaxkf.support.tracing import is_concrete


def call_batched(kernel: Callable[[PyTree[Stack], bool], PyTree], stacks: PyTree[Stack]) -> PyTree:
    """Call `kernel(stacks, differentiable)`, whose results all have the stacks' batch axes first.

    A caller's `vmap` becomes one more batch axis of the stacks, so it is tiled like any other and
    the kernel's `lax.cond`s stay branches. `differentiable` is True only when derivatives are being
    taken; otherwise the kernel may take shortcuts that autodiff cannot follow.
    """
    if is_concrete(stacks):
        return kernel(stacks, False)

    @jax.custom_jvp
    def call(stacks: PyTree[Stack]) -> PyTree:
        return _fold_vmap(lambda stacks: kernel(stacks, False), stacks)

    def derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = dict(enumerate(jax.tree.leaves(tangents[0])))
        changes = {k: change for k, change in changes.items() if is_perturbed(change)}

        def of_moving(moving: dict[int, Any]) -> PyTree:
            merged = [moving.get(k, leaf) for k, leaf in enumerate(leaves)]
            return kernel(jax.tree.unflatten(structure, merged), True)

        return jax.jvp(of_moving, ({k: leaves[k] for k in changes},), (changes,))

    call.defjvp(derivative, symbolic_zeros=True)
    return on_each_device(call, stacks)


def branch(condition: bool | Array, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`then()` if the condition holds for all of a caller's `vmap`, or else `otherwise()`.

    When the condition is known, only the branch taken is compiled.
    """
    if is_concrete(condition):
        return then() if condition else otherwise()
    return lax.cond(~most_in_vmap(~condition), then, otherwise)


@custom_vmap
def most_in_vmap(value: Array) -> Array:
    """The maximum of an integer or a boolean over the axes of every enclosing `vmap`.

    A `lax.cond` on a mapped value runs both branches, and inside a `custom_jvp` rule it cannot be
    transposed.
    """
    return value


@most_in_vmap.def_vmap
def _most_in_vmap(_: int, mapped: list[bool], value: Array) -> tuple[Array, bool]:
    return most_in_vmap(jnp.max(value, axis=0) if mapped[0] else value), False


def is_perturbed(tangent: Any) -> bool:
    """Whether a tangent given to a `custom_jvp` rule with symbolic zeros can be nonzero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _fold_vmap(kernel: Callable[[PyTree[Stack]], PyTree], stacks: PyTree[Stack]) -> PyTree:
    if is_concrete(stacks):
        return kernel(stacks)
    call = custom_vmap(kernel)

    @call.def_vmap
    def rule(_: int, mapped: list[PyTree], stacks: PyTree[Stack]) -> tuple[PyTree, PyTree]:
        ranks = map_stacks(lambda s, flag: len(s.batch_shape) - flag.value, stacks, mapped[0])
        rank = max(jax.tree.leaves(ranks, is_leaf=is_stack))

        def align(stack: Stack, flag: Stack, own: int) -> Stack:
            if not flag.value:
                return stack
            return Stack(jnp.expand_dims(stack.value, range(1, 1 + rank - own)), stack.core)

        result = _fold_vmap(kernel, map_stacks(align, stacks, mapped[0], ranks))
        return result, jax.tree.map(lambda _: True, result)

    return call(stacks)
