"""Run a function of one member over a batch. The meaning is that of `jax.vmap`.

The call is one primitive, whose back end is chosen when it is lowered for a platform. Its
derivatives are calls of the same kind, which run the member again instead of keeping its steps.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, mlir
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine import backends, choice, limits, lowering, members, probe
from jaxkf.engine.call import Call, name_of
from jaxkf.engine.fused import coverage, jaxprs
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.manual import on_each_device
from jaxkf.engine.members import Pullback, Tangent, Traced
from jaxkf.engine.stacks import Stack, batch_shape, is_stack
from jaxkf.support.tracing import define_vmap

Member = Callable[[PyTree], PyTree]


def over_batch(
    member: Member,
    stacks: PyTree[Stack],
    *,
    shared: PyTree[Stack] = (),
    where: Bool[Array, "*batch"] | None = None,
    otherwise: PyTree = None,
    in_sequence: bool = True,
    fallback_for: Member | None = None,
    rare: bool = False,
    remember: bool = True,
) -> PyTree:
    """`member` of a tree with each member's arrays in place of the stacks. Every result has the
    broadcast batch axes first.

    To `remember` its trace, `member` must be hashable. `shared` holds some of the stacks: what is
    computed from those alone is not repeated along the axes that all of them are broadcast along.
    Members that `where` leaves out cost nothing, and get the results `otherwise`, or zeros.
    A member that is not `in_sequence` is parallel work itself, which one thread must not do alone.
    A `fallback_for` another member function is a kernel wherever that one would be.
    A `rare` call may never have work to do, so a CPU compiles it only when it has.
    """
    leaves, structure = jax.tree.flatten(stacks, is_leaf=is_stack)
    kinds = tuple((stack.core_shape, stack.value.dtype) for stack in leaves)
    common = set(map(id, jax.tree.leaves(shared, is_leaf=is_stack)))

    def traced(member: Member) -> tuple[Call, list[Any], PyTree]:
        trace = _remembered if remember else _traced
        jaxpr, consts, results = trace(member, structure, kinds, jax.enable_x64.value)
        call = Call(
            name=name_of(member),
            function=Traced(jaxpr),
            shared=(bool(common),) * len(consts) + tuple(id(stack) in common for stack in leaves),
            masked=where is not None,
            backend=backends.current(),
            in_sequence=in_sequence,
            rare=rare,
        )
        return call, consts, results

    call, consts, results = traced(member)
    operands = [*consts, *(stack.value for stack in leaves)]
    if fallback_for is not None:
        call = dataclasses.replace(
            call, origin=dataclasses.replace(traced(fallback_for)[0], masked=False)
        )
    if where is not None:
        batch = jnp.broadcast_shapes(batch_shape(stacks), where.shape)
        if otherwise is None:
            otherwise = jax.tree.map(lambda a: jnp.zeros((*batch, *a.shape), a.dtype), results)
        operands += [jnp.broadcast_to(where, batch), *jax.tree.leaves(otherwise)]
    if call.backend == backends.INLINE:
        found = lowering.on_scan(call, *operands)
    else:
        found = on_each_device(lambda own: _batch_p.bind(*own, call=call), operands)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def suits_a_kernel(member: Member, stacks: PyTree[Stack], platform: str) -> bool:
    """Whether `over_batch` would make one, for a caller that has a better way than `scan`."""
    leaves, structure = jax.tree.flatten(stacks, is_leaf=is_stack)
    kinds = tuple((stack.core_shape, stack.value.dtype) for stack in leaves)
    jaxpr = _remembered(member, structure, kinds, jax.enable_x64.value)[0]
    if coverage.refusal(jaxpr) or (platform == "cuda" and probe.fault()):
        return False
    workload = Workload(jaxpr, batch_shape(stacks), (), False)
    return choice.by_size(workload, jaxpr, platform, backends.current()).is_fused


def _traced(
    member: Member, structure: Any, kinds: tuple, x64: bool
) -> tuple[Any, list[Any], PyTree]:
    shapes = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    return members.trace(lambda arrays: member(jax.tree.unflatten(structure, arrays)), shapes)


_remembered = functools.lru_cache(maxsize=limits.REMEMBERED)(_traced)


def _execute(*operands: Array, call: Call) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(call)(*operands)


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _compiled(call: Call) -> Callable[..., list[Array]]:
    return jax.jit(lambda *operands: _batch_p.bind(*operands, call=call))


def _shapes(*avals: Any, call: Call) -> list[Any]:
    batch = call.batch(avals)
    return [jax.core.ShapedArray((*batch, *a.shape), a.dtype) for a in call.function.outputs]


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, call: Call) -> tuple:
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    if reason := _derivative_refusal(call, primals, moving):
        backends.refuse(f"the derivative of {call.name}", call.backend, reason)
        results, changes = _derivative_on_scan(call, primals, moving)
    else:
        tangent, results = Tangent(call.function, tuple(moving)), _batch_p.bind(*primals, call=call)
        found = _batch_p.bind(*primals, *moving.values(), call=call.derived(tangent))
        changes = dict(zip(tangent.results, found, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [changes.get(k, zero) for k, zero in enumerate(zeros)]


def _derivative_refusal(call: Call, operands: Sequence[Array], moving: dict) -> str | None:
    """Why the derivative is better taken of the whole batch than of each member, if it is."""
    if call.masked or not isinstance(call.function, Traced):
        return "it compiles only the first derivative of a whole batch"
    count, inputs = math.prod(call.batch(operands)), call.function.inputs
    if (
        call.groups(operands) is not None
        and count * jaxprs.work(call.function.jaxpr).operations > limits.REPEATED_OPERATIONS
    ):
        return "its derivative would repeat the work that the members share"
    copies = sum(count * inputs[k].size - operands[k].size for k in moving)
    if 8 * copies > limits.GRADIENT_BYTES:
        return "each member would hold a derivative of the large arrays that they share"
    return None


def _derivative_on_scan(call: Call, primals: Sequence[Array], moving: dict) -> tuple[list, dict]:
    def of_moving(values: dict[int, Array]) -> list[Array]:
        return lowering.on_scan(call, *(values.get(k, primal) for k, primal in enumerate(primals)))

    results, changes = jax.jvp(of_moving, ({k: primals[k] for k in moving},), (moving,))
    return results, {k: t for k, t in enumerate(changes) if t.dtype != jax.dtypes.float0}


def _transpose(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Any]:
    tangent = call.function
    assert isinstance(tangent, Tangent)
    count, pairs = len(tangent.base.inputs), zip(tangent.results, cotangents, strict=True)
    weights = {k: weight for k, weight in pairs if not isinstance(weight, ad.Zero)}
    pullback = call.derived(Pullback(tangent, tuple(weights)))
    found = _batch_p.bind(*operands[:count], *weights.values(), call=pullback)

    def summed(slope: Array, shape: tuple[int, ...]) -> Array:
        sizes = (1,) * (slope.ndim - len(shape)) + shape
        return jnp.sum(slope, [k for k, size in enumerate(sizes) if size == 1]).reshape(shape)

    return [None] * count + [
        summed(slope, change.aval.shape) if ad.is_undefined_primal(change) else None
        for slope, change in zip(found, operands[count:], strict=True)
    ]


def _map(operands: Sequence[Array], axes: Sequence[int | None], *, call: Call) -> tuple:
    """A caller's `vmap` is one more batch axis, in front."""
    triples = list(zip(operands, axes, call.cores, strict=True))
    rank = max(a.ndim - (axis is not None) - core for a, axis, core in triples)
    moved = [
        a
        if axis is None
        else jnp.expand_dims(jnp.moveaxis(a, axis, 0), range(1, 2 + rank + core - a.ndim))
        for a, axis, core in triples
    ]
    batch, count = call.batch(moved), len(call.shared)
    for k in range(count, len(moved)):
        moved[k] = jnp.broadcast_to(
            moved[k], batch + moved[k].shape[moved[k].ndim - call.cores[k] :]
        )
    results = _batch_p.bind(*moved, call=call)
    return results, [0] * len(results)


_batch_p = core.Primitive("over_batch")
_batch_p.multiple_results = True
_batch_p.def_impl(_execute)
_batch_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_batch_p] = _differentiate
ad.primitive_transposes[_batch_p] = _transpose
define_vmap(_batch_p, _map)
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_batch_p, functools.partial(lowering.lower, _platform), _platform)
