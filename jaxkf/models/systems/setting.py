"""What a system is made for, and the checks of a model's fields and inputs against that."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.models.fields import AXES, TRANSITION, check_length
from jaxkf.models.programs import Signature, Sizes, trace
from jaxkf.models.systems.base import TracedFunction
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import AnyArray, as_array, common_precision, on_device
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete


class Clock(NamedTuple):
    """When the readings of a continuous model are taken, as the user gave it."""

    times: Any = None
    dt: Any = None
    origin: Any = 0
    """The time from which `times` are counted."""

    @property
    def is_given(self) -> bool:
        return self.times is not None or self.dt is not None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setting:
    steps: int | None
    """None for one live step, whose driver picks the rows of the fields and casts them."""
    u: Any = None
    like: Any = None
    """The arrays are at least as precise as this."""
    clock: Clock = dataclasses.field(default_factory=Clock)
    start: int | Int[Array, ""] | None = None
    """For a piece of a longer log, the number of its first step."""
    why: str = ""
    """Words that explain the number of steps."""
    functions: str = "fh"
    """Whether the dynamics, the readings or both are needed."""
    compact: bool = False
    """Whether a `Diagonal` may stay one."""

    def replace(self, **fields: Any) -> "Setting":
        return dataclasses.replace(self, **fields)

    def precision(self, stacks: dict[str, Stack]) -> np.dtype:
        return common_precision(*(stack.value for stack in stacks.values()), self.u, self.like)

    def fields(self, stacks: dict[str, Stack], dtype: np.dtype) -> dict[str, PyTree]:
        """A model's stacks, with those that have rows marked."""
        fields = {}
        for name, stack in stacks.items():
            if stack.value.dtype != dtype and self.steps is not None:
                stack = Stack(stack.value.astype(dtype), stack.core)
            has_rows = stack.core > len(AXES[name])
            fields[name] = Timed(self.rows(name, stack)) if has_rows else stack
        return fields

    def rows(self, name: str, stack: Stack) -> Stack:
        """A `PerStep` field covers these steps. For a piece it may also cover the whole log."""
        if self.steps is None:
            return stack
        length = stack.core_shape[0]
        may_be_short = name in TRANSITION
        if self.start is None or length <= self.steps:
            check_length(name, length, self.steps, may_be_short, self.why)
            if (
                may_be_short
                and length == self.steps
                and is_concrete(self.start)
                and self.start == 1
            ):
                warn(
                    f"{name} has {length} steps, which are taken to be those of this piece. If "
                    "they are those of the whole log, leave out the first."
                )
            return stack
        if is_concrete(self.start):
            end = int(self.start) + self.steps
            if length < end - may_be_short:
                raise ValueError(
                    f"{name} has {length} steps, but needs the {self.steps} of this piece, or at "
                    f"least {end} to cover the log from its beginning."
                )
            numbers: AnyArray = np.arange(int(self.start), min(end, length))
        else:
            numbers = self.start + jnp.arange(self.steps)
        return Stack(jnp.take(stack.value, numbers, axis=-stack.core, mode="fill"), stack.core)

    def first_step(self) -> Stack | None:
        if self.start is None:
            return None
        return Stack(on_device(as_array("start", self.start), jnp.result_type(int)), 0)

    def inputs(self, dtype: np.dtype, size: int | None = None) -> PyTree:
        """`u` as a stack. Without a `size`, the model takes any number of inputs."""
        if self.u is None:
            return None
        if self.steps is None:
            return Stack(as_vector("u", self.u, size or (np.shape(self.u) or (1,))[-1], dtype), 1)
        if size is not None:
            return Timed(Stack(on_device(as_series("u", self.u, size, _COLUMNS), dtype), 2))
        array = as_array("u", self.u)
        if not array.ndim:
            raise ValueError(f"u must have shape (..., {self.steps}, k), but is a scalar.")
        return Timed(Stack(on_device(array[:, None] if array.ndim == 1 else array, dtype), 2))

    def check_inputs(self, u: PyTree, is_read: bool) -> None:
        """Unless the last reading `is_read` with an input, that row is not needed."""
        if u is not None and self.steps is not None:
            check_length("u", u.rows.core_shape[0], self.steps, not is_read, self.why)


_COLUMNS = "columns of B or D"


def signature_of(states: int, u: PyTree, dtype: np.dtype, counts_steps: bool = True) -> Signature:
    inputs = [jax.ShapeDtypeStruct(array.shape[-1:], dtype) for array in jax.tree.leaves(u)]
    return Signature(
        x=jax.ShapeDtypeStruct((states,), dtype),
        u=inputs[0] if inputs else None,
        t=jax.ShapeDtypeStruct((), jnp.result_type(int) if counts_steps else dtype),
    )


def traced(name: str, function: Any, size: Sizes, signature: Signature) -> TracedFunction:
    program, arrays = trace(name, function, size, signature)
    return TracedFunction(program=program, arrays=[Stack(a, a.ndim) for a in arrays])  # type: ignore[misc]


def as_series(name: str, value: Any, width: int, source: str = "rows of C") -> AnyArray:
    """An array `(..., T, width)`. A 1-D array is one scalar series."""
    array = as_array(name, value)
    given = array.shape
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim and array.shape[-2] == 0 and name == "y":
        raise ValueError(f"y is empty, with shape {given}. It needs at least one step.")
    if not array.ndim or array.shape[-1] != width:
        if width == 1 and array.ndim:
            remedy = f"For a batch of scalar series pass {name}[..., None]."
        elif len(given) > 1 and given[-2] == width:
            remedy = "Time comes first: transpose it."
        else:
            remedy = "Mark readings that are absent with NaN." if name == "y" else ""
        raise ValueError(
            f"{name} must have shape (..., T, {width}), to match the {width} {source}, but has "
            f"shape {given}. {remedy}".strip()
        )
    return array


def as_vector(name: str, value: Any, size: int, dtype: np.dtype) -> Array:
    """An array `(..., size)` for one step. It stays on the host if it is there."""
    array = as_array(name, value)
    if (array.shape or (1,))[-1] != size:
        remedy = f"For a batch of scalars pass {name}[..., None]." if size == 1 else ""
        raise ValueError(
            f"{name} must have shape (..., {size}) for one step, but has shape {array.shape}. "
            + remedy
        )
    array = array if array.ndim else array.reshape(1)
    return array if array.dtype == dtype else array.astype(dtype)  # type: ignore[return-value]
