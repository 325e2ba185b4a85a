"""Split a batch between devices, each of which works through its own share."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxkf.engine.stacks import Stack, batch_shape, map_stacks
from jaxkf.support.tracing import is_concrete

AnyMesh = Mesh | AbstractMesh


def as_mesh(devices: Any) -> AnyMesh | None:
    """The mesh for a `devices=` argument: "all", a count, a list of devices or a mesh."""
    if devices is None:
        return None
    if isinstance(devices, Mesh):
        return _automatic(devices)
    if isinstance(devices, str) and devices == "all":
        devices = jax.devices()
    elif isinstance(devices, int | np.integer) and not isinstance(devices, bool):
        devices = _first_devices(operator.index(devices))
    chosen = np.array(devices, object).ravel()
    if not len(chosen) or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(
            f'devices must be "all", a count, a list of JAX devices or a mesh, but is {devices!r}.'
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices names a device twice: {devices!r}. List each one once.")
    return Mesh(chosen, ("batch",))


def mesh_of(tree: PyTree) -> AnyMesh | None:
    """The mesh of the first array that lives on several devices."""
    for leaf in jax.tree.leaves(tree):
        if (sharding := _sharding(leaf)) is not None and sharding.mesh.size > 1:
            return None if sharding.mesh.manual_axes else _automatic(sharding.mesh)
    return None


def place(tree: PyTree, mesh: AnyMesh | None) -> PyTree:
    """Make the arrays usable together on `mesh`, moving only those that are tied elsewhere."""

    def move(array: Array) -> Array:
        sharding = _sharding(array)
        if sharding is not None and _is_alike(sharding.mesh, mesh):
            if not sharding.mesh.explicit_axes:
                return array
            # Explicit axes would have every reshape of a kernel state its own sharding.
            if isinstance(mesh, Mesh) and not mesh.explicit_axes:
                return jax.device_put(array, NamedSharding(mesh, sharding.spec))
            return replicate(array, _automatic(sharding.mesh))
        tied = sharding is not None or (is_concrete(array) and getattr(array, "committed", False))
        if tied and isinstance(mesh, Mesh):
            return jax.device_put(array, NamedSharding(mesh, PartitionSpec()))
        return array

    return tree if mesh is None else jax.tree.map(move, tree)


def map_devices(
    function: Callable[[PyTree[Stack]], PyTree],
    stacks: PyTree[Stack],
    mesh: AnyMesh | None,
    axis: int | None = None,
) -> PyTree:
    """`function(stacks)`, whose results have the batch axes first, with one of those split.

    Any length will do: the last member is repeated to fill the last share.
    """
    batch = batch_shape(stacks)
    if mesh is None or not batch:
        return function(stacks)
    axis = _best_axis(batch, mesh.size) if axis is None else axis
    size, padding = batch[axis], -batch[axis] % mesh.size

    def own_axis(stack: Stack) -> int | None:
        own = axis - len(batch) + len(stack.batch_shape)
        return own if own >= 0 and stack.batch_shape[own] == size else None

    def pad(stack: Stack) -> Stack:
        if (own := own_axis(stack)) is None or not padding:
            return stack
        widths = [(0, padding * (k == own)) for k in range(stack.value.ndim)]
        return Stack(jnp.pad(stack.value, widths, mode="edge"), stack.core)

    def split(own: int | None) -> PartitionSpec:
        return PartitionSpec() if own is None else PartitionSpec(*[None] * own, mesh.axis_names)

    specs = map_stacks(lambda stack: split(own_axis(stack)), stacks)
    shared = jax.shard_map(
        function, mesh=mesh, in_specs=(specs,), out_specs=split(axis), check_vma=False
    )
    padded = map_stacks(pad, stacks)
    if mesh.explicit_axes:
        padded = map_stacks(
            lambda s, spec: Stack(_constrain(s.value, mesh, spec), s.core), padded, specs
        )
    results = replicate(shared(padded), mesh if mesh.explicit_axes else None)
    return jax.tree.map(lambda array: jax.lax.slice_in_dim(array, 0, size, axis=axis), results)


def replicate(tree: PyTree, mesh: AnyMesh | None) -> PyTree:
    """A copy of the arrays on every device, so that every process can read them."""
    if mesh is None:
        return tree
    return jax.tree.map(lambda array: _constrain(array, mesh, PartitionSpec()), tree)


def _first_devices(count: int) -> list[Any]:
    found = jax.devices()
    if not 1 <= count <= len(found):
        raise ValueError(
            f"devices must be between 1 and the {len(found)} that JAX sees, but is {count}. To "
            "use several CPU cores as devices, set JAX_NUM_CPU_DEVICES before starting Python."
        )
    return found[:count]


def _best_axis(batch: tuple[int, ...], devices: int) -> int:
    """The axis that wastes the least work on padding; the first of equals."""
    return int(np.argmin([(-size % devices) / size for size in batch]))


def _sharding(array: Any) -> NamedSharding | None:
    if not isinstance(array, jax.Array):
        return None
    sharding = array.sharding if is_concrete(array) else jax.typeof(array).sharding
    return sharding if isinstance(sharding, NamedSharding) and not sharding.mesh.empty else None


def _automatic(mesh: AnyMesh) -> AnyMesh:
    """The mesh with automatic axes, unless a trace or `jax.set_mesh` has fixed their kind."""
    fixed = isinstance(mesh, AbstractMesh) or jax.sharding.get_abstract_mesh().explicit_axes
    return mesh if fixed else Mesh(mesh.devices, mesh.axis_names)


def _constrain(array: Array, mesh: AnyMesh, spec: PartitionSpec) -> Array:
    move = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    return move(array, NamedSharding(mesh, spec))


def _is_alike(first: AnyMesh, second: Any) -> bool:
    if isinstance(first, Mesh) and isinstance(second, Mesh):
        return _automatic(first) == second
    return first.shape_tuple == second.shape_tuple
