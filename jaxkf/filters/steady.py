"""Skip the steps of a recursion that has reached its steady state, until its inputs change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxkf.linalg.matrices import Flag, Matrix, diagonal, epsilon, outer

# A state must stay within round-off of one value for so many steps. A slow drift adds up over them.
_QUIET_STEPS = 6
# A state that has moved is not looked at again for so many steps.
_PAUSE = 12

Step = Callable[..., tuple[Any, Any]]


class Recursion(NamedTuple):
    """The state of a recursion and, if it may skip steps, what that takes."""

    state: Any
    result: Any = None
    anchor: Any = None
    quiet: Int[Array, ""] | None = None
    """For how many steps the state has stayed at the anchor. It is negative during a pause."""

    @classmethod
    def start(cls, state: Any, skips: bool, step: Step, *sequences: Any) -> "Recursion":
        """`step(state, *inputs)` gives the next state and a result. `sequences` give the shapes."""
        if not skips:
            return cls(state)
        shapes = jax.eval_shape(step, state, *sequences)[1]
        result = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return cls(state, result, state, jnp.zeros((), jnp.int32))

    def advance(
        self, step: Step, is_same: Callable[[Any, Any], Flag], repeats: Flag, *inputs: Any
    ) -> tuple["Recursion", Any, Flag]:
        """One step, its result, and whether it was skipped. It `repeats` the inputs of the last."""
        if (quiet := self.quiet) is None:
            state, result = step(self.state, *inputs)
            return Recursion(state), result, jnp.zeros((), bool)

        def look(state: Any, anchor: Any, longer: Array) -> tuple[Any, Array]:
            stays = repeats & (quiet >= 0) & is_same(anchor, state)
            anchor = jax.tree.map(lambda old, new: lax.select(stays, old, new), anchor, state)
            return anchor, jnp.where(stays | (quiet < 0), longer, -_PAUSE)

        skipped = repeats & (quiet >= _QUIET_STEPS)
        state, result = lax.cond(skipped, lambda: self[:2], lambda: step(self.state, *inputs))
        watch = state, self.anchor, jnp.minimum(quiet + 1, _QUIET_STEPS)
        watch = lax.cond(~skipped & (quiet >= -1), look, lambda *same: same[1:], *watch)
        return Recursion(state, result, *watch), result, skipped


def tolerance(array: Array) -> float:
    return 4 * epsilon(array)


def is_same_cov(old: Matrix, new: Matrix) -> Flag:
    """Whether two semidefinite matrices differ by round-off only, whatever their units."""
    scale = jnp.sqrt(tolerance(new) * lax.abs(diagonal(new)))
    return jnp.all(lax.abs(new - old) <= outer(scale, scale))
