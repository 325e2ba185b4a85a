"""A truth that differs from run to run: the user's `draw`, as code for the study's kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jaxkf.engine import backends
from jaxkf.engine.stacks import Stack, is_stack
from jaxkf.models import fingerprints, lifting
from jaxkf.models.systems.base import System
from jaxkf.models.systems.draws import Draws
from jaxkf.models.systems.timed import Node, static

Parameters = dict[str, Array]
# The samplers of a `NonGaussian` count their uses of a run's keys from zero.
_USE: Any = np.uint32(2**32 - 1)


@dataclasses.dataclass(frozen=True)
class Routine:
    """From the data of a key to the arrays of a system, and then to the parameters."""

    fingerprint: str
    code: lifting.Code = dataclasses.field(compare=False, repr=False)
    moving: tuple[tuple[tuple, int], ...]
    """The place in the system of each array that depends on the key, and its number."""
    parameters: tuple[tuple[str, int], ...]


class Drawn(Node):
    routine: Routine = static()
    arrays: list[Array]
    """What `draw` closes over."""

    @classmethod
    def of(
        cls, draw: Callable[[PRNGKeyArray], tuple[System, Parameters]], dtype: np.dtype
    ) -> tuple["Drawn", System]:
        """For a batch. It also gives the system, with zeros for what each run draws."""
        # The run is itself a member of the engine, so any batch within it is plain code.
        with jax.default_matmul_precision("highest"), backends.inline():
            traced, (system, parameters) = jax.make_jaxpr(
                lambda data: draw(as_key(data)), return_shape=True
            )(jax.ShapeDtypeStruct((2,), np.uint32))
        code, arrays = lifting.lifted(traced, dtype)
        moves = code.depends_on_last()
        places, structure = jax.tree.flatten_with_path(system, is_leaf=is_stack)
        for (path, stack), is_moving in zip(places, moves, strict=False):
            if is_moving and stack.batch_shape:
                raise ValueError(
                    f"draw(key) must give the model of one run, but its {_field(path)} has the "
                    f"batch axes {stack.batch_shape}. Put batch axes in assumed, or use jax.vmap."
                )
        named = enumerate(sorted(parameters), len(places))
        routine = Routine(
            fingerprint=fingerprints.of_code(code.jaxpr, code.constants),
            code=code,
            moving=tuple((path, k) for k, (path, _) in enumerate(places) if moves[k]),
            parameters=tuple((name, k) for k, name in named if moves[k]),
        )
        pairs = zip(_fixed(routine, arrays), places, strict=False)
        system = jax.tree.unflatten(structure, [Stack(a, stack.core) for a, (_, stack) in pairs])
        return cls(routine=routine, arrays=[Stack(a, a.ndim) for a in arrays]), system  # type: ignore[misc]

    def varies(self, *fields: str) -> bool:
        return any(_field(path) in fields for path, _ in self.routine.moving)

    @property
    def parameter_entries(self) -> int:
        results = self.routine.code.jaxpr.outvars
        return sum(results[k].aval.size for _, k in self.routine.parameters)  # type: ignore[attr-defined]

    def in_run(self, system: System, draws: Draws) -> tuple[System, Parameters]:
        """For one member: the system with this run's arrays, and the parameters that it drew."""
        found = self.routine.code.results(self.arrays, draws.key_data(_USE))
        moving = dict(self.routine.moving)

        def own(path: tuple, array: Array) -> Array:
            return found[moving[path]].astype(array.dtype) if path in moving else array

        parameters = {name: found[k] for name, k in self.routine.parameters}
        return jax.tree.map_with_path(own, system), parameters


def as_key(data: UInt32[Array, "2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


@jax.jit(static_argnums=0)
def _fixed(routine: Routine, arrays: list[Array]) -> list[PyTree]:
    found = routine.code.results(arrays, jnp.zeros(2, np.uint32))
    pairs = zip(found, routine.code.depends_on_last(), strict=True)
    return [jnp.zeros_like(array) if is_moving else array for array, is_moving in pairs]


def _field(path: tuple[Any, ...]) -> str:
    return path[0].name
