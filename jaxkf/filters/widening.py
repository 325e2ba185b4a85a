"""Modes with fewer states than others, as when flight is straight or turns at an unknown rate.

Such a mode has the first states of the largest. While it is in force the others act on nothing, and
are drawn anew at each step from their prior in the largest mode. So a turn begins at an unknown
rate, not at a rate of zero (Granstrom, Willett and Bar-Shalom, 2015).
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxkf.models.fields import AXES
from jaxkf.models.programs import Function, Program

# It sorts after the names of the function's own arrays.
_REST = "f rest"


def widened_arrays(modes: list[dict[str, Array]]) -> list[dict[str, Array]]:
    """The arrays of each mode, for as many states as the largest has."""
    largest = max(modes, key=lambda arrays: len(arrays["m0"]))
    return [_widened(arrays, largest["m0"], largest["P0"]) for arrays in modes]


def _widened(arrays: dict[str, Array], m0: Array, P0: Array) -> dict[str, Array]:
    own = len(arrays["m0"])
    if not (more := len(m0) - own):
        return arrays

    def padded(name: str, array: Array) -> Array:
        axes = AXES.get(name, "").rjust(array.ndim)
        return jnp.pad(array, [(0, more * (axis == "n")) for axis in axes])

    found = {name: padded(name, array) if name in AXES else array for name, array in arrays.items()}
    mean, cov = jnp.pad(m0[own:], (own, 0)), jnp.pad(P0[own:, own:], (own, 0))
    for name, added in {"m0": mean, "P0": cov, "Q": cov, "state_offset": mean}.items():
        found[name] = jnp.add(*jnp.broadcast_arrays(found[name], added)) if name in found else added
    return found | {_REST: m0[own:]}


@dataclasses.dataclass(frozen=True)
class Widened(Program):
    """The `f` or the `h` of such a mode."""

    states: int = 0
    moves: bool = False

    @classmethod
    def of(cls, program: Program | None, states: int, moves: bool) -> Program | None:
        return program and cls(**vars(program), states=states, moves=moves)

    def given(self, u: Array | None, arrays: list[Array]) -> Function:
        function = super().given(u, arrays[:-1] if self.moves else arrays)

        def wider(x: Array, *others: Any) -> Array:
            value = function(x[: self.states], *others)
            return jnp.concatenate([value, arrays[-1]]) if self.moves else value

        return wider
