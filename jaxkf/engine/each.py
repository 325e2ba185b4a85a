"""The short ways to run a member function that takes its arrays, or trees of them, in order."""

import dataclasses
import inspect
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.engine import backends, limits, scan
from jaxkf.engine.batch import over_batch
from jaxkf.engine.call import name_of
from jaxkf.engine.devices import map_devices, mesh_of, place
from jaxkf.engine.stacks import Stack, is_stack


def over_each(member: Callable[..., PyTree], *stacks: PyTree[Stack], shared: int = 0) -> PyTree:
    """`over_trees`, on the devices that hold the arrays."""
    mesh = mesh_of(stacks)
    return map_devices(
        lambda own: over_trees(member, *own, shared=shared), place(stacks, mesh), mesh
    )


def over_trees(member: Callable[..., PyTree], *stacks: PyTree[Stack], shared: int = 0) -> PyTree:
    """`over_batch`, where so many of the first arguments are `shared`."""
    # Anything but a plain function may hold traced values, which must not outlive their trace.
    is_plain = inspect.isfunction(member) and not member.__closure__
    return over_batch(_InOrder(member), stacks, shared=stacks[:shared], remember=is_plain)


def over_first_axis(member: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(member)(*trees)`, as one kernel if it can be and the members are small.

    XLA would compile, and a GPU launch, a kernel for every few operations.
    """
    stacks = jax.tree.map(lambda array: Stack(jnp.asarray(array), jnp.ndim(array) - 1), trees)
    if max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(stacks)) > limits.SMALL_MEMBER:
        return jax.vmap(member)(*trees)
    with backends.without_insisting():
        return over_trees(member, *stacks)


@dataclasses.dataclass(frozen=True)
class _InOrder:
    member: Callable[..., PyTree]

    @property
    def name(self) -> str:
        return name_of(self.member)

    def __call__(self, arguments: tuple) -> PyTree:
        return self.member(*arguments)


def over_large(member: Callable[[PyTree], PyTree], stacks: PyTree[Stack], most: int) -> PyTree:
    """The scan back end, `most` members at a time, for those that are large arrays themselves."""
    leaves, structure = jax.tree.flatten(stacks, is_leaf=is_stack)
    cores, arrays = [stack.core for stack in leaves], [stack.value for stack in leaves]
    with jax.default_matmul_precision("highest"):  # for the user's own products
        return scan.run(
            lambda *own: member(jax.tree.unflatten(structure, own)), cores, most, *arrays
        )


def over_indices(member: Callable[[Array], PyTree], count: int, most: int) -> PyTree:
    """Stack `member(i)` for `i < count`."""
    return over_large(member, Stack(jnp.arange(count), 0), most)


def members_at_once(bytes_per_member: int) -> int:
    """How many large members to work on at once: a cache full on a CPU, all that fit on a GPU."""
    return max(1, limits.WORKING_BYTES[not is_on_cpu()] // max(1, bytes_per_member))


def is_on_cpu() -> bool:
    """Whether JAX's default device is one."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"
