"""A truth that is a record of states, readings and inputs, which a run plays back."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Vector
from jaxkf.linalg.sums import Sum
from jaxkf.models.base import Model
from jaxkf.models.linear import check_names, check_not_drifting
from jaxkf.models.sensors import side_by_side
from jaxkf.models.switching import Switching
from jaxkf.models.systems.base import System
from jaxkf.models.systems.draws import Draws
from jaxkf.models.systems.setting import Setting
from jaxkf.models.systems.timed import Timed, unmarked
from jaxkf.simulation.claims import placed
from jaxkf.simulation.observing import thinned
from jaxkf.support.inputs import as_array


class Recorded(System):
    """`m0` is the first state."""

    following: Vector
    inputs: Vector | None
    guess: Vector | None
    """The filter's first estimate."""

    @property
    def has_schedule(self) -> bool:
        return True

    def draw_first(self, draws: Draws) -> Sum:
        return Sum(self.m0, None)

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        return Sum(self.y, None)

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        return Sum(self.following, None)

    def handed_to(self, assumed: System, pairs: tuple[tuple[int, int], ...]) -> System:
        """The filter's prepared system, with this record's gaps, inputs and first estimate."""
        assumed = thinned(assumed, ~jnp.isnan(unmarked(self.y)))
        if self.guess is not None:
            assumed = assumed.replace(m0=placed(self.guess, assumed.m0, pairs))
        return assumed if self.inputs is None else assumed.replace(u=self.inputs)


class Recording(Model):
    """One run of a `Scenario`."""

    states: Float[Array, "time n"]
    y: Float[Array, "time m"]
    u: Float[Array, "time k"] | None
    guess: Float[Array, " n"] | None
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    input_size = 0

    @classmethod
    def of(
        cls, states: Any, y: Any, u: Any, guess: Any, names: Any, assumed: Model, steps: int
    ) -> "Recording":
        """From the results of `draw`, checked against the filter's model."""
        states = _rows("states", states, (steps,), None, "")
        y = _rows("y", side_by_side(assumed, y), (steps,), assumed.obs_size, "readings")
        if u is not None:
            check_not_drifting(assumed)
            u = _rows("u", u, (steps, steps - 1), getattr(assumed, "input_size", 0), "inputs")
            u = jnp.pad(u, [(0, steps - len(u)), (0, 0)], "edge")
        if guess is not None and isinstance(assumed, Switching):
            raise ValueError('A Switching filter starts from its modes\' priors. Leave "m0" out.')
        if guess is not None and guess.shape != states.shape[1:]:
            raise ValueError(
                f'The "m0" from draw(key) must have the shape of a state, {states.shape[1:]}, but '
                f"has shape {guess.shape}."
            )
        return cls(states, y, u, guess, check_names(names, states.shape[1]))  # type: ignore[call-arg]

    @property
    def state_size(self) -> int:
        return self.states.shape[-1]

    @property
    def obs_size(self) -> int:
        return self.y.shape[-1]

    def _arrays(self) -> list[Array]:
        return [self.states, self.y]

    def _system(self, setting: Setting) -> Recorded:
        dtype = setting.like.dtype

        def rows(array: Array) -> Any:
            return Timed(Stack(array.astype(dtype), 2))

        def vector(array: Array) -> Any:
            return Stack(array.astype(dtype), 1)

        return Recorded(
            m0=vector(self.states[0]),
            following=rows(jnp.concatenate([self.states[1:], self.states[-1:]])),
            y=rows(self.y),
            inputs=None if self.u is None else rows(self.u),
            guess=None if self.guess is None else vector(self.guess),
            obs_size=self.obs_size,
        )


def _rows(
    name: str, given: Any, steps: tuple[int, ...], width: int | None, what: str
) -> Float[Array, "time width"]:
    array = jnp.asarray(as_array(f"{name} from draw(key)", given))
    shape = array.shape
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) not in steps or (width and array.shape[1] != width):
        columns = f" and a column for each of the filter's {what}" if width else ""
        raise ValueError(
            f"{name} from draw(key) must have shape ({steps[0]}, {width or 'n'}), with a row for "
            f"each of the study's steps{columns}, but has shape {shape}."
        )
    return array
