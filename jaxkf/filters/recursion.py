"""Skip the steps of a recursion that has reached its steady state, until its inputs change."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.linalg.matrices import Flag, Matrix, diagonal, epsilon, outer

# A state must stay within round-off of one value for so many steps. A slow drift adds up over them.
_QUIET_STEPS = 6
# A state that has moved is not looked at again for so many steps.
_PAUSE = 12

Step = Callable[..., tuple[PyTree, PyTree]]


class Recursion(NamedTuple):
    """The state of a recursion and, if it may skip steps, what that takes."""

    state: PyTree
    result: PyTree = None
    anchor: PyTree = None
    quiet: Int[Array, ""] | None = None
    """For how many steps the state has stayed at the anchor. It is negative during a pause."""

    @classmethod
    def start(cls, state: PyTree, skips: bool, step: Step, *sequences: PyTree) -> "Recursion":
        """`step(state, *inputs)` gives the next state and a result. `sequences` give the shapes."""
        if not skips:
            return cls(state)
        shapes = jax.eval_shape(step, state, *sequences)[1]
        result = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return cls(state, result, state, jnp.zeros((), jnp.int32))

    def advance(
        self, step: Step, is_same: Callable[[PyTree, PyTree], Flag], repeats: Flag, *inputs: PyTree
    ) -> tuple["Recursion", PyTree, Flag]:
        """One step, its result, and whether it was skipped. It `repeats` the inputs of the last."""
        quiet = self.quiet
        if quiet is None:
            state, result = step(self.state, *inputs)
            return Recursion(state), result, jnp.zeros((), bool)

        def look(state: PyTree, anchor: PyTree, longer: Array) -> tuple[PyTree, Array]:
            stays = repeats & (quiet >= 0) & is_same(anchor, state)
            anchor = jax.tree.map(lambda old, new: lax.select(stays, old, new), anchor, state)
            return anchor, jnp.where(stays | (quiet < 0), longer, -_PAUSE)

        skipped = repeats & (quiet >= _QUIET_STEPS)
        state, result = lax.cond(skipped, lambda: self[:2], lambda: step(self.state, *inputs))
        quietness = state, self.anchor, jnp.minimum(quiet + 1, _QUIET_STEPS)
        quietness = lax.cond(~skipped & (quiet >= -1), look, lambda *same: same[1:], *quietness)
        return Recursion(state, result, *quietness), result, skipped


def tolerance(array: Array) -> float:
    return 4 * epsilon(array)


def is_same_cov(old: Matrix, new: Matrix) -> Flag:
    """Whether two semidefinite matrices differ by round-off only, whatever their units."""
    scale = jnp.sqrt(tolerance(new) * lax.abs(diagonal(new)))
    return jnp.all(lax.abs(new - old) <= outer(scale, scale))
