"""A linear controller given by its matrices, and the state that any controller carries."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxkf.control.loop import Feedback, Realization
from jaxkf.control.problem import per_step_lengths
from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.models.dense import as_dense
from jaxkf.models.fields import AXES, Field, as_stack, check_fields
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, joined, product
from jaxkf.support.inputs import as_array, common_precision
from jaxkf.support.tracing import is_concrete

# A controller is a system from y to u, so its fields are checked as these fields of a model.
_AS_MODEL = {name: name for name in ("A", "B", "C", "D", "state_offset")} | {
    "input_offset": "obs_offset",
    "initial": "m0",
}


class ControllerState(NamedTuple):
    """What a controller remembers: a vector, which for `lqg` predicts `x[t]`, and the step `t`."""

    mean: Float[Array, "*batch states"]
    t: Int[Array, ""]


class LinearController(Feedback):
    """A linear controller given by its matrices, for `expected_cost`, `closed_loop` or `step`.

        z[t+1] or dz/dt = A z + B y + state_offset        z starts at `initial`, by default zero
        u               = C z + D y + input_offset

    It is discrete or continuous as the model that it is used with is. Give `D` alone for a static
    gain, and mind its sign: `u = -K y` is `D=-K`. With `information="state"` it reads `x` in place
    of `y`. Leading axes are batch axes, and all fields but `initial` may be `PerStep`.
    """

    A: Field | None
    B: Field | None
    C: Field | None
    D: Field | None
    state_offset: Field | None
    input_offset: Field | None
    initial: Float[Array, "*batch states"] | None
    information: Literal["current", "state"] = eqx.field(static=True)

    def __init__(
        self,
        *,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        state_offset: Any = None,
        input_offset: Any = None,
        initial: Any = None,
        information: Literal["current", "state"] = "current",
    ) -> None:
        if information not in ("current", "state"):
            raise ValueError(f"information must be 'current' or 'state', but is {information!r}.")
        dynamic = any(field is not None for field in (A, B, C, state_offset, initial))
        if any(field is None for field in ((A, B, C) if dynamic else (D,))):
            raise ValueError("Give D for a static gain, or all of A, B and C for a dynamic one.")
        given = zip(
            _AS_MODEL.values(), (A, B, C, D, state_offset, input_offset, initial), strict=True
        )
        try:
            fields = check_fields({name: field for name, field in given if field is not None})
        except ValueError as error:
            message = str(error).replace("obs_offset", "input_offset").replace("m0", "initial")
            message = message.replace("readings,", "rows,").replace("inputs,", "columns,")
            raise ValueError(f"In the controller, {message}") from None
        for name, alias in _AS_MODEL.items():
            setattr(self, name, fields.get(alias))
        self.information = information

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self._stacks())

    def start(self, shape: tuple[int, ...] = ()) -> ControllerState:
        """The controller's state before the first reading, for a batch of runs of this `shape`."""
        dtype = common_precision(*jax.tree.leaves(self))
        return starting_state(
            self._realize(None, len(self.batch_shape), dtype).initial[..., 0], self, shape
        )

    def step(self, state: ControllerState, y: Any) -> tuple[ControllerState, Array]:
        """The next state and `u[t]`, given the reading `y[t]`. A NaN in `y` counts as zero."""
        steps = min(self._lengths().values(), default=None)
        check_time(state.t, steps)
        return _step(self, state, as_vector("y", y, self._sizes()["k"]))

    def _stacks(self) -> dict[str, Stack]:
        fields = ((alias, getattr(self, name)) for name, alias in _AS_MODEL.items())
        return {alias: as_stack(alias, field) for alias, field in fields if field is not None}

    def _sizes(self) -> dict[str, int]:
        sizes = {"n": 0}
        for name, stack in self._stacks().items():
            sizes.update(zip(AXES[name][::-1], stack.core_shape[::-1], strict=False))
        return sizes

    def _lengths(self, model: StateSpace | None = None) -> dict[str, int]:
        lengths = per_step_lengths(self, tuple(_AS_MODEL))
        return {f"The controller's {name}": length for name, length in lengths.items()}

    def _realize(self, steps: int | None, rank: int, dtype: np.dtype) -> Realization:
        stacks, sizes = self._stacks(), self._sizes()

        def part(name: str) -> Matrices:
            axes = AXES[name]
            absent = Stack(jnp.zeros([sizes[axis] for axis in axes], dtype), len(axes))
            return as_dense(stacks.get(name, absent), len(axes), steps, rank, dtype)

        motion = joined([[part("A"), part("state_offset"), part("B")]])
        input = joined([[part("C"), part("obs_offset"), part("D")]])
        return Realization(motion, input, None, part("m0"), self.information == "state")


def starting_state(mean: Array, controller: Feedback, shape: tuple[int, ...]) -> ControllerState:
    batch = jnp.broadcast_shapes(controller.batch_shape, shape)
    return ControllerState(jnp.broadcast_to(mean, (*batch, mean.shape[-1])), jnp.zeros((), int))


def as_vector(name: str, value: Any, size: int) -> Any:
    vector = as_array(name, value)
    vector = vector if vector.ndim else vector[None]
    if vector.shape[-1] != size:
        raise ValueError(f"{name} must have shape (..., {size}), but has shape {np.shape(value)}.")
    return vector


def check_time(t: Any, steps: int | None) -> None:
    if steps is not None and is_concrete(t) and not 0 <= np.asarray(t) < steps:
        raise ValueError(
            f"The controller has gains for {steps} steps, so none for step {t}. Design it for a "
            "longer or an infinite horizon."
        )


def at_step(tree: PyTree, t: Array, steps: int | None) -> PyTree:
    """Entry `t` of matrices in the layout of `dense`. Beyond the horizon they are NaN."""
    if steps is None:
        return tree
    inside = (t >= 0) & (t < steps)
    return jax.tree.map(lambda a: jnp.where(inside, jnp.take(a, t, -3, mode="clip"), jnp.nan), tree)


@jax.jit
def _step(
    controller: LinearController, state: ControllerState, y: Array
) -> tuple[ControllerState, Array]:
    steps, dtype = min(controller._lengths().values(), default=None), state.mean.dtype
    law = controller._realize(steps, len(controller.batch_shape), dtype)
    motion, input = at_step((law.motion, law.input), state.t, steps)
    y = jnp.where(jnp.isnan(y), 0, y).astype(dtype)
    seen = joined([[state.mean[..., None]], [jnp.ones((1, 1), dtype)], [y[..., None]]])
    return ControllerState(product(motion, seen)[..., 0], state.t + 1), product(input, seen)[..., 0]
