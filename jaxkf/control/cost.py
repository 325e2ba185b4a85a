"""The quadratic cost of a control problem."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.models.fields import Field, PerStep, broadcast_batches, store, values_of
from jaxkf.models.members import aligned, product
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_covariance,
    check_finite,
    common_precision,
    stated_precision,
)
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

_AXES = {"state": "nn", "input": "kk", "cross": "nk", "terminal": "nn", "discount": ""}


class QuadraticCost(Result):
    """The cost `x' state x + 2 x' cross u + u' input u` of each step, or of each unit of time.

    `state`, `input` and `cross` are the Q, R and N of LQR textbooks. The joint weight
    `[[state, cross], [cross', input]]` must be positive semidefinite. A finite horizon `T` adds
    `x[T]' terminal x[T]`, zero by default. The cost at time `t`, the terminal one included, is
    multiplied by `discount ** t`. For a continuous discount rate `rho`, pass `discount=exp(-rho)`.

    A scalar `state`, `input` or `terminal` is a multiple of the identity. Leading axes are batch
    axes. `state`, `input` and `cross` may be `PerStep`, with one entry for each step of the
    horizon.
    """

    state: Field
    input: Field
    cross: Field | None
    terminal: Float[Array, "..."] | None
    discount: Float[Array, "*batch"] | None

    def __init__(
        self,
        *,
        state: Any,
        input: Any,
        cross: Any = None,
        terminal: Any = None,
        discount: Any = None,
    ) -> None:
        optional = {"cross": cross, "terminal": terminal, "discount": discount}
        given = {"state": state, "input": input}
        given |= {name: value for name, value in optional.items() if value is not None}
        raw = [values_of(value) for value in given.values()]
        dtype, weak = common_precision(*raw), all(stated_precision(v) is None for v in raw)
        for name in _AXES:
            field: Field | None = None
            if name in given:
                field = store(_checked(name, given[name]), dtype, weak)
                field = PerStep(field) if isinstance(given[name], PerStep) else field
            setattr(self, name, field)
        broadcast_batches({name: stack.batch_shape for name, stack in self._given().items()})
        if self.cross is not None and is_concrete(self):
            self._check_joint_weight()

    def replace(self, **fields: Any) -> Self:
        """A copy with the given fields changed, validated like a new cost."""
        return type(self)(**({name: getattr(self, name) for name in _AXES} | fields))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self._given())

    def _stacks(self, states: int, inputs: int) -> dict[str, Stack]:
        """All five fields at full size, with defaults filled in. `PerStep` ones have core 3."""
        sizes, given = {"n": states, "k": inputs}, self._given()
        dtype, stacks = given["state"].value.dtype, {}
        for name, axes in _AXES.items():
            shape = tuple(sizes[axis] for axis in axes)
            if name not in given:
                stacks[name] = Stack(jnp.full(shape, name == "discount", dtype), len(shape))
                continue
            array, timed = given[name].value, isinstance(getattr(self, name), PerStep)
            if axes and array.ndim == timed and (name != "cross" or shape == (1, 1)):
                array = jnp.multiply(
                    *aligned(array[..., None, None], jnp.eye(shape[0], dtype=dtype))
                )
            if axes and (array.ndim == timed or array.shape[-2:] != shape):
                raise ValueError(
                    f"The cost's {name} must have shape (..., {shape[0]}, {shape[1]}) for {states} "
                    f"states and {inputs} inputs, but has shape {array.shape}."
                )
            stacks[name] = Stack(array, len(shape) + timed)
        return stacks

    def stage(
        self, x: Float[ArrayLike, "*batch n"], u: Float[ArrayLike, "*batch k"], t: ArrayLike = 0
    ) -> Float[Array, "*batch"]:
        """The discounted cost of applying `u` in the state `x` at step `t`."""
        x, u = jnp.atleast_1d(jnp.asarray(x)), jnp.atleast_1d(jnp.asarray(u))
        stacks = self._stacks(x.shape[-1], u.shape[-1])
        state, input, cross = (
            stacks[name].value[..., t, :, :] if stacks[name].core == 3 else stacks[name].value
            for name in ("state", "input", "cross")
        )
        terms = aligned(_form(x, state, x), 2 * _form(x, cross, u), _form(u, input, u))
        return self._discounted(terms[0] + terms[1] + terms[2], t)

    def final(self, x: Float[ArrayLike, "*batch n"], t: ArrayLike = 0) -> Float[Array, "*batch"]:
        """The discounted terminal cost `x' terminal x` of ending at step `t`."""
        x = jnp.atleast_1d(jnp.asarray(x))
        inputs = values_of(self.input if self.cross is None else self.cross)
        size = inputs.shape[-1] if inputs.ndim > 1 else 1
        return self._discounted(_form(x, self._stacks(x.shape[-1], size)["terminal"].value, x), t)

    def _discounted(self, cost: Array, t: ArrayLike) -> Array:
        return cost if self.discount is None else jnp.multiply(*aligned(cost, self.discount**t))

    def _given(self) -> dict[str, Stack]:
        fields = {name: getattr(self, name) for name in _AXES if getattr(self, name) is not None}
        return {
            name: Stack(
                values_of(field),
                min(values_of(field).ndim, len(_AXES[name]) + isinstance(field, PerStep)),
            )
            for name, field in fields.items()
        }

    def _check_joint_weight(self) -> None:
        cross = values_of(self.cross)
        stacks = self._stacks(*(cross.shape[-2:] if cross.ndim > 1 else (1, 1)))
        parts = [stacks[name] for name in ("state", "cross", "input")]
        if not is_concrete(parts):
            return
        if len(lengths := {part.core_shape[0] for part in parts if part.core == 3}) > 1:
            raise ValueError(f"The PerStep weights disagree on the number of steps: {lengths}.")
        arrays = [np.expand_dims(p.value, -3 if lengths and p.core == 2 else ()) for p in parts]
        lead = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
        state, cross, input = (np.broadcast_to(a, lead + a.shape[-2:]) for a in arrays)
        check_covariance(
            "The joint weight [[state, cross], [cross', input]]",
            np.block([[state, cross], [cross.mT, input]]),
            "Reduce cross, or the cost can be negative.",
        )


def _form(left: Array, weight: Array, right: Array) -> Array:
    return product(left[..., None, :], weight, right[..., None])[..., 0, 0]


def _checked(name: str, given: Any) -> AnyArray:
    timed, array = isinstance(given, PerStep), as_array(name, values_of(given))
    check_finite(name, array)
    if timed and (name in ("terminal", "discount") or array.ndim == 0):
        raise ValueError(f"PerStep suits state, input and cross, with an entry a step; not {name}.")
    if name == "discount":
        if is_concrete(array) and not np.all((np.asarray(array) > 0) & (np.asarray(array) <= 1)):
            raise ValueError(
                f"discount must be in (0, 1], but is {array}. For a rate rho, pass exp(-rho)."
            )
        return array
    if array.shape == (1,) and not timed:
        array = array[0]
    square = array.ndim == timed or name == "cross" or array.shape[-2:] == array.shape[-1:] * 2
    if array.ndim == timed + 1 or not square:
        raise ValueError(
            f"{name} must be a scalar or a {'' if name == 'cross' else 'square '}matrix, but has "
            f"shape {array.shape}. Use np.diag({name}) for a diagonal matrix, or "
            f"{name}[..., None, None] for many 1x1 matrices."
        )
    if name != "cross":
        try:
            check_covariance(name, array[..., None, None] if array.ndim == timed else array)
        except ValueError as error:
            raise ValueError("The cost's " + str(error).replace("variance", "weight")) from None
    return array
