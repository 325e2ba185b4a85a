"""Run a function of one member over a batch. The meaning is that of `jax.vmap`.

The call is one primitive, whose back end is chosen when it is lowered for a platform.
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

from jaxkf.engine import backends, entrywise, limits, probe, scan, sharing
from jaxkf.engine.fused import cpu, cuda, jaxprs
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Problem
from jaxkf.engine.stacks import Stack, batch_shape

Member = Callable[[dict[str, Array]], PyTree]


@dataclasses.dataclass(frozen=True, repr=False)
class Call:
    """The operands are those of `jaxpr`, and then, if `masked`, a mask and the earlier results."""

    jaxpr: Any
    shared: tuple[bool, ...]
    masked: bool
    backend: str

    @property
    def cores(self) -> list[int]:
        plain = jaxprs.opened(self.jaxpr)[0]
        mask = [0, *(var.aval.ndim for var in plain.outvars)] if self.masked else []
        return [var.aval.ndim for var in plain.invars] + mask

    def batches(self, operands: Sequence[Any]) -> tuple[tuple[int, ...], ...]:
        return tuple(a.shape[: a.ndim - core] for a, core in zip(operands, self.cores, strict=True))

    def problem(self, operands: Sequence[Any]) -> Problem:
        batches = self.batches(operands)
        batch = jnp.broadcast_shapes(*batches)
        return Problem(self.jaxpr, batch, batches[: len(self.shared)], self.masked)


def over_batch(
    member: Member,
    stacks: dict[str, Stack],
    *,
    shared: Collection[str] = (),
    where: Bool[Array, "*batch"] | None = None,
    otherwise: PyTree = None,
    in_sequence: bool = True,
) -> PyTree:
    """`member` of each member's arrays, with the broadcast batch axes first in every result.

    `member` is traced once for each shape, so it must be hashable. What it computes from the
    `shared` stacks alone is not repeated along the axes that all of those are broadcast along.
    Members that `where` leaves out cost nothing, and get the results `otherwise`, or zeros.
    A member that is not `in_sequence` is parallel work itself, which one thread must not do alone.
    """
    kinds = tuple((k, s.core_shape, s.value.dtype) for k, s in sorted(stacks.items()))
    jaxpr, consts, results = _traced(member, kinds, jax.enable_x64.value)
    operands = [*consts, *(stacks[name].value for name, _, _ in kinds)]
    marks = (True,) * len(consts) + tuple(name in shared for name, _, _ in kinds)
    call = Call(jaxpr, marks, where is not None, backends.current())
    if not in_sequence:
        _refuse(call, "it would take in sequence the steps that are meant to run in parallel")
        call = dataclasses.replace(call, backend="scan")
    if where is not None:
        batch = jnp.broadcast_shapes(batch_shape(stacks), where.shape)
        if otherwise is None:
            otherwise = jax.tree.map(lambda a: jnp.zeros((*batch, *a.shape), a.dtype), results)
        operands += [jnp.broadcast_to(where, batch), *jax.tree.leaves(otherwise)]
    return jax.tree.unflatten(jax.tree.structure(results), _batch_p.bind(*operands, call=call))


@functools.lru_cache(maxsize=256)
def _traced(member: Member, kinds: tuple, x64: bool) -> tuple[Any, list[Any], PyTree]:
    """A jaxpr without dead code that takes its constants first, those, and its results' shapes."""
    arrays = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape, dtype in kinds}
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), jax.disable_jit(False):
        closed, results = jax.make_jaxpr(member, return_shape=True)(arrays)
    return *jaxprs.without_constants(closed), results


def _on_scan(call: Call, platform: str | None, *operands: Array) -> list[Array]:
    count = len(call.shared)
    most = limits.SCAN_MEMBERS_CPU if platform == "cpu" else limits.SCAN_MEMBERS
    member = core.jaxpr_as_fun(call.jaxpr)
    if platform == "cuda":
        member = functools.partial(entrywise.evaluate, call.jaxpr)

    def compute() -> list[Array]:
        results = scan.run(member, call.cores[:count], most, *operands[:count])
        pairs = zip(results, call.problem(operands).results, strict=True)
        return [jnp.broadcast_to(result, like.shape) for result, like in pairs]

    return scan.overwrite(compute, *operands[count:]) if call.masked else compute()


def _on_kernels(call: Call, device: Any, avals: Sequence[Any]) -> Callable[..., list[Array]]:
    """One kernel, or first one for what the members share. Raises `Unservable`."""
    problem, count = call.problem(avals), len(call.shared)
    common, own = _partition(problem.batches, call.shared)
    groups, before = jnp.broadcast_shapes(*common), None
    if common and problem.members >= limits.FEWEST_SHARING * math.prod(groups):
        first, consts, second = sharing.split(call.jaxpr, call.shared)
        before = device.kernel(Problem(first, groups, (*[()] * len(consts), *common)))
        batches = (*[groups] * len(before.problem.results), *own)
        problem = dataclasses.replace(problem, jaxpr=second, batches=batches)
    kernel = device.kernel(problem)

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
    members, width = call.problem(context.avals_in).members, jaxprs.widest_product(call.jaxpr)
    if call.backend == "auto" and width > device.widest(members):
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
            _refuse(call, str(reason))
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _refuse(call: Call, reason: str) -> None:
    if call.backend == "fused":
        raise NotImplementedError(
            f'The "fused" back end cannot serve this call: {reason}. Use "auto" or "scan".'
        )


def _execute(*operands: Array, call: Call) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, call=call)


def _shapes(*avals: Any, call: Call) -> list[Any]:
    return [jax.core.ShapedArray(a.shape, a.dtype) for a in call.problem(avals).results]


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, call: Call) -> tuple:
    _refuse(call, "only the log-likelihood has a first derivative that it can compile")
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        operands = (values.get(k, primal) for k, primal in enumerate(primals))
        return _on_scan(call, None, *operands)

    results, changes = jax.jvp(of_moving, ({k: primals[k] for k in moving},), (moving,))
    return results, [ad.Zero(jax.typeof(t)) if t.dtype == jax.dtypes.float0 else t for t in changes]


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
    batch, count = call.problem(moved).batch, len(call.shared)
    for k in range(count, len(moved)):
        moved[k] = jnp.broadcast_to(
            moved[k], batch + moved[k].shape[moved[k].ndim - call.cores[k] :]
        )
    results = _batch_p.bind(*moved, call=call)
    return results, [0] * len(results)


_batch_p = core.Primitive("over_batch")
_batch_p.multiple_results = True
_compiled = jax.jit(_batch_p.bind, static_argnames="call")
_batch_p.def_impl(_execute)
_batch_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_batch_p] = _differentiate
batching.primitive_batchers[_batch_p] = _map
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_batch_p, functools.partial(_lower, _platform), platform=_platform)
