"""Run a function of one member over a batch. The meaning is that of `jax.vmap`.

The call is one primitive, whose back end is chosen when it is lowered for a platform. Its
derivatives are calls of the same kind, which run the member again instead of keeping its steps.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine import backends, entrywise, limits, members, probe, scan, sharing
from jaxkf.engine.fused import coverage, cpu, cuda, jaxprs
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Problem
from jaxkf.engine.manual import on_each_device
from jaxkf.engine.members import Function, Pullback, Tangent, Traced
from jaxkf.engine.stacks import Stack, batch_shape

Member = Callable[[dict[str, Array]], PyTree]


@dataclasses.dataclass(frozen=True, repr=False)
class Call:
    """The operands are those of `function` and, if `masked`, a mask and the earlier results."""

    function: Function
    shared: tuple[bool, ...]
    masked: bool
    backend: str
    rare: bool = False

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

    def problem(self, operands: Sequence[Any]) -> Problem:
        batches = self.batches(operands)[: len(self.shared)]
        return Problem(self.jaxpr, self.batch(operands), batches, self.masked)

    def groups(self, operands: Sequence[Any]) -> tuple[int, ...] | None:
        """The batch shape of the shared operands, if enough members share each."""
        common = _partition(self.batches(operands)[: len(self.shared)], self.shared)[0]
        groups, count = jnp.broadcast_shapes(*common), math.prod(self.batch(operands))
        return groups if common and count >= limits.FEWEST_SHARING * math.prod(groups) else None

    def derived(self, function: Function) -> "Call":
        return dataclasses.replace(self, function=function, shared=(False,) * len(function.inputs))


def over_batch(
    member: Member,
    stacks: dict[str, Stack],
    *,
    shared: Collection[str] = (),
    where: Bool[Array, "*batch"] | None = None,
    otherwise: PyTree = None,
    in_sequence: bool = True,
    rare: bool = False,
    remember: bool = True,
) -> PyTree:
    """`member` of each member's arrays, with the broadcast batch axes first in every result.

    To `remember` its trace, `member` must be hashable. What it computes from the `shared` stacks
    alone is not repeated along the axes that all of those are broadcast along.
    Members that `where` leaves out cost nothing, and get the results `otherwise`, or zeros.
    A member that is not `in_sequence` is parallel work itself, which one thread must not do alone.
    A `rare` call may never have work to do, so a CPU compiles it only when it has.
    """
    kinds = tuple((k, s.core_shape, s.value.dtype) for k, s in sorted(stacks.items()))
    jaxpr, consts, results = (_remembered if remember else _traced)(
        member, kinds, jax.enable_x64.value
    )
    operands = [*consts, *(stacks[name].value for name, _, _ in kinds)]
    marks = (bool(shared),) * len(consts) + tuple(name in shared for name, _, _ in kinds)
    call = Call(Traced(jaxpr), marks, where is not None, backends.current(), rare)
    if not in_sequence:
        backends.refuse(
            call.backend, "it would take in sequence the steps that are meant to run in parallel"
        )
        call = dataclasses.replace(call, backend="scan")
    if where is not None:
        batch = jnp.broadcast_shapes(batch_shape(stacks), where.shape)
        if otherwise is None:
            otherwise = jax.tree.map(lambda a: jnp.zeros((*batch, *a.shape), a.dtype), results)
        operands += [jnp.broadcast_to(where, batch), *jax.tree.leaves(otherwise)]
    if call.backend == backends.INLINE:
        found = _on_scan(call, None, *operands)
    else:
        found = on_each_device(lambda own: _batch_p.bind(*own, call=call), operands)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def _traced(member: Member, kinds: tuple, x64: bool) -> tuple[Any, list[Any], PyTree]:
    return members.trace(member, {k: jax.ShapeDtypeStruct(*kind) for k, *kind in kinds})


_remembered = functools.lru_cache(maxsize=limits.REMEMBERED)(_traced)


def _on_scan(call: Call, platform: str | None, *operands: Array) -> list[Array]:
    count = len(call.shared)
    most = limits.SCAN_MEMBERS_CPU if platform == "cpu" else limits.SCAN_MEMBERS
    most = max(
        1, min(most, limits.SCAN_BYTES[platform != "cpu"] // jaxprs.largest_array(call.jaxpr))
    )
    member = core.jaxpr_as_fun(call.function.jaxpr)
    if platform == "cuda":
        member = functools.partial(entrywise.evaluate, call.jaxpr)

    def compute() -> list[Array]:
        results = scan.run(member, call.cores[:count], most, *operands[:count])
        pairs = zip(results, _shapes(*operands, call=call), strict=True)
        return [jnp.broadcast_to(result, like.shape) for result, like in pairs]

    return scan.overwrite(compute, *operands[count:]) if call.masked else compute()


def _on_kernels(call: Call, device: Any, avals: Sequence[Any]) -> Callable[..., list[Array]]:
    """One kernel, or first one for what the members share. Raises `Unservable`."""
    problem, count = call.problem(avals), len(call.shared)
    common, own = _partition(problem.batches, call.shared)
    groups, before = call.groups(avals), None
    if groups is not None:
        first, consts, second = sharing.split(call.jaxpr, call.shared)
        before = device.kernel(Problem(first, groups, (*[()] * len(consts), *common)), call.rare)
        batches = (*[groups] * len(before.problem.results), *own)
        problem = dataclasses.replace(problem, jaxpr=second, batches=batches)
    kernel = device.kernel(problem, call.rare)

    def run(*operands: Array) -> list[Array]:
        operands, mask = operands[:count], operands[count:]

        def prepared() -> list[Array]:
            if before is None:
                return list(operands)
            common, own = _partition(operands, call.shared)
            return [*before([*consts, *common]), *own]

        def launch() -> list[Array]:
            return kernel(prepared(), mask)

        if not mask or (device.OVERWRITES and before is None):
            return launch()
        if device.OVERWRITES:
            return lax.cond(jnp.any(mask[0]), launch, lambda: list(mask[1:]))
        return scan.overwrite(launch, *mask)

    return run


def _partition(items: Sequence[Any], flags: Sequence[bool]) -> tuple[list[Any], list[Any]]:
    pairs = list(zip(items, flags, strict=True))
    return [item for item, flag in pairs if flag], [item for item, flag in pairs if not flag]


def _fused(context: Any, call: Call, platform: str | None) -> Callable[..., list[Array]]:
    if context.module_context.lowering_parameters.for_export:
        raise Unservable("an exported program cannot hold its kernels")
    if platform is None:
        raise Unservable("it has kernels only for CPUs and CUDA")
    device: Any = {"cpu": cpu, "cuda": cuda}[platform]
    if reason := coverage.refusal(call.jaxpr):
        raise Unservable(reason)
    count, width = math.prod(call.batch(context.avals_in)), jaxprs.widest_product(call.jaxpr)
    is_favoured = call.rare or jaxprs.has_pattern(call.jaxpr)
    if call.backend == "auto" and width > device.widest(count, is_favoured):
        raise Unservable("XLA multiplies such large matrices faster")
    if platform == "cuda" and (fault := probe.fault()):
        raise Unservable(fault)
    return _on_kernels(call, device, context.avals_in)


def _lower(platform: str | None, context: Any, *operands: Any, call: Call) -> Any:
    function: Callable[..., list[Array]] = functools.partial(_on_scan, call, platform)
    is_empty = any(0 in batch for batch in call.batches(context.avals_in))
    if call.backend != "scan" and not is_empty:
        try:
            function = _fused(context, call, platform)
        except Unservable as reason:
            backends.refuse(call.backend, str(reason))
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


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
        backends.refuse(call.backend, reason)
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
    if call.groups(operands) is not None:
        return "its derivative would repeat the work that the members share"
    count, inputs = math.prod(call.batch(operands)), call.function.inputs
    copies = sum(count * inputs[k].size - operands[k].size for k in moving)
    if 8 * copies > limits.GRADIENT_BYTES:
        return "each member would hold a derivative of the large arrays that they share"
    return None


def _derivative_on_scan(call: Call, primals: Sequence[Array], moving: dict) -> tuple[list, dict]:
    def of_moving(values: dict[int, Array]) -> list[Array]:
        return _on_scan(call, None, *(values.get(k, primal) for k, primal in enumerate(primals)))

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
batching.primitive_batchers[_batch_p] = _map
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_batch_p, functools.partial(_lower, _platform), platform=_platform)
