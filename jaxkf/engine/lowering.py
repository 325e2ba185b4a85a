"""Lower a call for a platform: to kernels if it can and should be, or else to XLA's own code."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array

from jaxkf.engine import backends, cards, choice, entrywise, limits, probe, scan, sharing
from jaxkf.engine.call import Call
from jaxkf.engine.fused import cpu, cuda, jaxprs, keys
from jaxkf.engine.fused.graph import Unservable
from jaxkf.engine.fused.kernels import Workload
from jaxkf.engine.garbage import uncollected
from jaxkf.support.memory import require_memory

# From the operands, and perhaps a mask followed by the earlier results, to the results.
Part = Callable[[Sequence[Array], Sequence[Array]], list[Array]]


def lower(platform: str | None, context: Any, *operands: Any, call: Call) -> Any:
    if not context.module_context.lowering_parameters.for_export:
        _require_room(platform, context, call)
    with _as_traced(call), uncollected():
        return _lower(platform, context, operands, call)


def _require_room(platform: str | None, context: Any, call: Call) -> None:
    """XLA may hang when it cannot allocate the results, or the largest array of one member."""
    if call.masked:  # it writes into earlier results
        return
    results = call.workload(context.avals_in).result_bytes
    size = max(results, jaxprs.largest_array(call.function.jaxpr) // 2)
    if size < limits.UNCHECKED_BYTES:
        return
    remedy = (
        "Take fewer series, models or steps at a time. In filter, pass covariances=False or every=."
    )
    room = cards.memory(context.module_context.backend) if platform == "cuda" else None
    require_memory(size, f"A batch of shape {call.batch(context.avals_in)}", remedy, room)


def _as_traced(call: Call) -> contextlib.AbstractContextManager[None]:
    """A member may have enabled float64 for itself."""
    return jax.enable_x64(jax.enable_x64.value or jaxprs.has_float64(call.function.jaxpr))


def _lower(platform: str | None, context: Any, operands: Sequence[Any], call: Call) -> Any:
    def emit(part: Part) -> Any:
        def function(*arrays: Array) -> list[Array]:
            return part(arrays[: len(call.shared)], arrays[len(call.shared) :])

        return mlir.lower_fun(function, multiple_results=True)(context, *operands)

    batch = call.batch(context.avals_in)
    name = f"{call.name} for a batch of shape {batch} on {platform or 'this platform'}"
    if math.prod(batch):
        with backends.unless_it_fails(name, call.backend):
            return emit(_fused(name, call, platform, context))
    if platform == "cuda":
        with backends.unless_it_fails(name, "scan"):
            return emit(functools.partial(_scanned, call.jaxpr, batch, platform, True))
    return emit(functools.partial(_scanned, call.function.jaxpr, batch, platform, False))


def on_scan(call: Call, *operands: Array) -> list[Array]:
    """The call as plain JAX, for any platform."""
    count = len(call.shared)
    batch = call.batch(operands)
    with _as_traced(call):
        return _scanned(call.function.jaxpr, batch, None, False, operands[:count], operands[count:])


def _scanned(
    jaxpr: Any,
    batch: tuple[int, ...],
    platform: str | None,
    by_entries: bool,
    operands: Sequence[Array],
    mask: Sequence[Array],
) -> list[Array]:
    plain = jaxprs.opened(jaxpr)[0]
    most = limits.SCAN_MEMBERS_CPU if platform == "cpu" else limits.SCAN_MEMBERS
    most = max(1, min(most, limits.SCAN_BYTES[platform != "cpu"] // jaxprs.largest_array(jaxpr)))
    member = (
        functools.partial(entrywise.evaluate, jaxpr) if by_entries else core.jaxpr_as_fun(jaxpr)
    )

    def compute() -> list[Array]:
        results = scan.run(member, [var.aval.ndim for var in plain.invars], most, *operands)
        pairs = zip(results, plain.outvars, strict=True)
        return [jnp.broadcast_to(result, (*batch, *var.aval.shape)) for result, var in pairs]

    if not mask:
        return compute()
    blank = (jnp.zeros((*batch, *var.aval.shape), var.aval.dtype) for var in plain.outvars)
    return scan.overwrite(compute, mask[0], *(mask[1:] or blank))


def _fused(name: str, call: Call, platform: str | None, context: Any) -> Part:
    """A kernel for the members' own work, after a part for what they share. Raises `Unservable`."""
    choice.require_rules(call.jaxpr, call.backend)
    if not call.in_sequence:
        raise Unservable("it would take in sequence the steps that are meant to run in parallel")
    if context.module_context.lowering_parameters.for_export:
        raise Unservable("an exported program cannot hold its kernels")
    if platform is None:
        raise Unservable("it has kernels only for CPUs and CUDA")

    def choose(workload: Workload, origin: Any) -> choice.Choice:
        return choice.by_size(workload, origin, platform, call.backend)

    def kernel(name: str, workload: Workload, chosen: choice.Choice) -> Part:
        if not chosen.is_fused:
            raise Unservable(chosen.reason)
        workload = workload.with_tables()
        if platform == "cpu":
            # A kernel that is put off can no longer give way to XLA's code if it fails.
            built: Part = cpu.kernel(workload, call.rare and not backends.has_failed())
        else:
            built = cuda.kernel(
                workload, probe.trusted(cards.described(context.module_context.backend))
            )
        backends.log_choice(name, "fused", chosen.reason)
        return functools.partial(_through_memory, workload, built)

    whole = call.workload(context.avals_in)
    origin = call.origin or call
    groups = call.groups(context.avals_in)
    if groups is None:
        return kernel(name, whole, choose(whole, origin.jaxpr))

    split = sharing.split(call.jaxpr, call.shared, not call.masked)
    model = sharing.split(origin.jaxpr, origin.shared, not origin.masked)
    common_batches, own_batches = call.partition(whole.batches)
    common = Workload(
        split.common, groups, (*[()] * len(split.consts), *common_batches), call.masked
    )
    batches = (*[groups] * len(common.results), *own_batches)
    own = dataclasses.replace(whole, jaxpr=split.own, batches=batches)
    own_part = kernel(name, own, choose(own, model.own))
    name = f"what members share in {name}"
    chosen = choose(common, model.common)
    if chosen.is_fused:
        common_part = kernel(name, common, chosen)
    else:
        backends.log_choice(name, "scan", chosen.reason)
        common_part = functools.partial(
            _scanned, split.common, groups, platform, platform == "cuda"
        )

    def both(operands: Sequence[Array], mask: Sequence[Array]) -> list[Array]:
        shared, others = call.partition(operands)
        wanted = [_for_groups(flags, groups) for flags in mask[:1]]
        prepared = common_part([*split.consts, *shared], wanted)
        found = iter(own_part([*prepared, *others], mask))
        return [
            jnp.broadcast_to(prepared[split.passed[k]], (*whole.batch, *a.shape))
            if k in split.passed
            else next(found)
            for k, a in enumerate(call.function.outputs)
        ]

    return both


def _through_memory(
    workload: Workload, kernel: Part, operands: Sequence[Array], mask: Sequence[Array]
) -> list[Array]:
    """A kernel takes its tables as operands, and knows keys only by their words."""
    operands, mask = jax.tree.map(keys.as_words, ([*operands, *workload.tables], list(mask)))
    return list(map(keys.from_words, kernel(operands, mask), workload.jaxpr.out_avals))


def _for_groups(mask: Array, groups: tuple[int, ...]) -> Array:
    """Whether any member of each group is marked."""
    sizes = (1,) * (mask.ndim - len(groups)) + groups
    return jnp.any(mask, [axis for axis, size in enumerate(sizes) if size == 1]).reshape(groups)
