"""Inside a caller's `shard_map`, JAX types each array by the mesh axes along which it varies.

Kernels are traced without those types. So their operands are all made to vary alike, the type is
taken off, and it is put back on the results. A derivative is then summed over the right devices.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree


def on_each_device(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """`function(arrays)`, which must not communicate between devices."""
    axes = frozenset().union(*map(_varying, jax.tree.leaves(arrays)))
    if not axes:
        return function(arrays)

    def untyped(array: Array) -> Array:
        varying = lax.pcast(array, tuple(axes - _varying(array)), to="varying")
        return _retype_p.bind(varying, axes=frozenset())

    results = function(jax.tree.map(untyped, arrays))
    return jax.tree.map(lambda array: _retype_p.bind(array, axes=axes), results)


def _varying(array: Any) -> frozenset:
    return jax.typeof(array).manual_axis_type.varying


def _retyped(aval: Any, *, axes: frozenset) -> Any:
    kind = aval.manual_axis_type.update(varying=axes)
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec(*[None] * aval.ndim))
    return aval.update(sharding=whole, manual_axis_type=kind)


def _transpose(cotangent: Array, operand: Any, *, axes: frozenset) -> list[Array]:
    return [_retype_p.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


_retype_p = core.Primitive("retype")
_retype_p.def_impl(lambda array, axes: array)
_retype_p.def_abstract_eval(_retyped)
ad.deflinear2(_retype_p, _transpose)
batching.defvectorized(_retype_p)
mlir.register_lowering(_retype_p, lambda context, array, axes: [array])
