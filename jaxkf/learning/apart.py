"""Run each member's steps of a search in one kernel, if the fits have nothing to add up together.

The engine's member is then a whole fit. It takes the same steps as a batch does, as a batch of one.
"""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine import backends
from jaxkf.engine.batch import over_batch, suits_a_kernel
from jaxkf.engine.devices import map_devices
from jaxkf.engine.each import is_on_cpu
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.learning.objective import Objective


def pays(objective: Objective) -> bool:
    """A GPU would launch a hundred kernels in each step of a batch. A CPU pays little for those,
    and gains more by packing the unfinished members into its lanes anew at each step."""
    series = objective.data.series().values()
    own = jnp.broadcast_shapes(objective.batch, *(stack.batch_shape for stack in series))
    model = getattr(objective.build, "model", None)
    is_separate = own == objective.batch and math.prod(own) > 1 and objective.loss is None
    is_wanted = backends.current() == "fused" or (backends.current() == "auto" and not is_on_cpu())
    return is_wanted and is_separate and not getattr(model, "batch_shape", ())


def over_members(
    steps: Callable[[Objective, PyTree], PyTree],
    objective: Objective,
    arguments: PyTree,
    where: Bool[Array, " members"],
    otherwise: PyTree,
) -> PyTree | None:
    """`steps(objective, arguments)`, or None if no kernel would serve it. Members come first."""
    data, build = objective.data, objective.build

    def flattened(stack: Stack) -> Array:
        whole = jnp.broadcast_to(stack.value, objective.batch + stack.core_shape)
        return whole.reshape(-1, *stack.core_shape)

    series = map_stacks(flattened, data.series())
    blank = data.with_series(dict.fromkeys([*series, *data.options.keys() & {"devices"}]))
    build = dataclasses.replace(build, rank=0) if hasattr(build, "rank") else build  # type: ignore[type-var]
    common, rest = eqx.partition((blank, build, objective.penalty), eqx.is_array)

    def search(given: tuple) -> PyTree:
        (series, *own), common = given
        blank, build, penalty = eqx.combine(common, rest)
        space, readings, arguments = jax.tree.map(lambda array: array[None], own)
        one = Objective(space, build, blank.with_series(series), readings, (), penalty)
        with backends.inline():
            return jax.tree.map(lambda array: array[0], steps(one, arguments))

    def here(stacks: tuple) -> PyTree:
        where, otherwise = map_stacks(lambda stack: stack.value, stacks[1])
        return over_batch(search, stacks[0], where=where, otherwise=otherwise)

    own, marks = jax.tree.map(
        lambda array: Stack(array, array.ndim - 1),
        ((series, objective.space, objective.readings, arguments), (where, otherwise)),
    )
    stacks = own, jax.tree.map(lambda array: Stack(jnp.asarray(array), array.ndim), common)
    if not suits_a_kernel(search, stacks, "cpu" if is_on_cpu() else "cuda"):
        return None
    return map_devices(here, (stacks, marks), data.options.get("devices"))
