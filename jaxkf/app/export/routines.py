"""What is exported: a state, and routines that read it and make the next, as functions of JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf.engine import backends, members
from jaxkf.engine.direct import Direct
from jaxkf.engine.fused import c
from jaxkf.engine.fused.graph import Unservable


class Routine(NamedTuple):
    """A function from arrays by name to arrays by name. The one called `state` is a tree."""

    function: Callable[[dict[str, PyTree]], dict[str, PyTree]]
    example: dict[str, PyTree]


@dataclasses.dataclass(frozen=True)
class Written:
    """A routine in C, with the names of its operands and its results, in their order."""

    function: c.Function
    operands: list[str]
    results: list[str]

    def reads(self, name: str) -> bool:
        return name in self.operands


def labels(arrays: dict[str, PyTree], state: str) -> list[str]:
    """The parts of the state are numbered. A result without entries is not written."""
    return [
        f"{state}{k}" if name == "state" else name
        for name, tree in sorted(arrays.items())
        for k in range(len(jax.tree.leaves(tree)))
    ]


def written(name: str, verb: str, routine: Routine, dtype: np.dtype) -> Written:
    with backends.inline():
        jaxpr, consts, results = members.trace(routine.function, routine.example)
    operands, made = labels(routine.example, "old"), labels(results, "new")
    try:
        function = c.function(name, jaxpr, consts, operands + made, dtype == np.float32)
    except Unservable as reason:
        raise NotImplementedError(
            f"The {verb} step cannot be written as C: {reason}. Write that part of the model with "
            "arithmetic and elementary functions. Nothing was written."
        ) from None
    if dtype == np.float32 and "double" in function.text:
        raise NotImplementedError(
            f"The {verb} step computes in float64, which float32 code may not. Take that out of "
            'the model, or pass precision="float64". Nothing was written.'
        )
    sizes = (leaf.size for leaf in jax.tree.leaves(results))
    return Written(
        function=function,
        operands=[label for label, read in zip(operands, function.reads, strict=True) if read],
        results=[label for label, size in zip(made, sizes, strict=True) if size],
    )


def runner(routine: Routine) -> Callable[..., dict[str, Any]]:
    """The routine as the engine runs it here, on NumPy arrays."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), routine.example)
    direct = Direct("a step of an exported filter", routine.function, shapes)

    def run(**arrays: PyTree) -> dict[str, Any]:
        given = jax.tree.map(
            lambda like, a: np.array(a, like.dtype), shapes, {k: arrays[k] for k in shapes}
        )
        found = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), direct.results)
        direct.bound(given, found)()
        return found

    return run
