"""A tile of models and data, and the plan for working through it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxkf.estimation.step import Mask, System
from jaxkf.kernels.algebra import Matrix, matmul, plus, symmetrize
from jaxkf.kernels.loops import Style
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.recursion import each_step, is_timed

VECTORS = ("y", "u", "m0", "state_offset", "obs_offset", "observed", "normals")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about one run of a kernel that decides what is compiled."""

    form: str
    diffuse: tuple[bool, ...]
    platform: Platform
    differentiable: bool
    trial: bool
    """Whether a run that loses accuracy will be repeated in the factored form."""
    entrywise: bool = False
    """Whether the loops are written out entry by entry."""

    @property
    def careful(self) -> "Plan":
        """The plan that needs no second try."""
        return dataclasses.replace(self, form="factored", trial=False)

    @property
    def style(self) -> Style:
        style = self.platform.style(self.differentiable)
        return Style.ENTRYWISE if self.entrywise and style.inlines else style

    def may_write_out(self, size: int, steps: int) -> bool:
        """Whether `entrywise` pays for so many steps. The factored form's would be too long."""
        if self.form == "factored" or not self.style.inlines:
            return False
        return self.platform.entrywise.pays(size, steps)

    @property
    def skips(self) -> bool:
        """Whether loops may skip steps."""
        return self.platform.open_loops and not self.differentiable


class Models(NamedTuple):
    """The part of a tile that its series share."""

    system: System
    P0: Matrix
    observed: Mask

    @property
    def steps(self) -> int:
        return len(self.observed)


class Drive(NamedTuple):
    """What is added to the state and to the readings."""

    u: Matrix | None
    B: Matrix | None
    D: Matrix | None
    state_offset: Matrix | None
    obs_offset: Matrix | None

    def next_state(self, A: Matrix, x: Matrix) -> Matrix:
        return plus(matmul(A, x), self._times_input(self.B), self.state_offset)

    def reading(self, C: Matrix, x: Matrix) -> Matrix:
        return plus(matmul(C, x), self._times_input(self.D), self.obs_offset)

    def _times_input(self, loading: Matrix | None) -> Matrix | None:
        return None if loading is None or self.u is None else matmul(loading, self.u)


class Series(NamedTuple):
    """The part of a tile that only the means depend on."""

    y: Matrix
    m0: Matrix
    drive: Drive
    normals: Matrix | None


def as_matrices(arrays: dict[str, Array], steps: int) -> dict[str, Array]:
    """Make columns of the vectors, and give every array that changes with time `steps` rows."""

    def convert(name: str, array: Array) -> Array:
        array = jnp.expand_dims(array, -3) if name in VECTORS else array
        if is_timed(array) and len(array) < steps:
            return jnp.pad(array, [(0, 1)] + [(0, 0)] * (array.ndim - 1))
        return array

    return {name: convert(name, array) for name, array in arrays.items()}


def as_system(arrays: dict[str, Array], steps: int) -> System:
    Q, R, S = arrays["Q"], arrays["R"], arrays.get("S")
    if S is not None and any(map(is_timed, (Q, R, S))):
        # Nothing depends on the last step's S, and its Q may be padding.
        last = (jnp.arange(steps) == steps - 1).reshape(-1, 1, 1, 1, 1)
        S = jnp.where(last, 0, S if is_timed(S) else S[None])
    return System(arrays["A"], arrays["C"], each_step(symmetrize, Q), each_step(symmetrize, R), S)


def as_models(arrays: dict[str, Array]) -> Models:
    steps = len(arrays["observed"])
    arrays = as_matrices(arrays, steps)
    system = as_system(arrays, steps)
    P0 = arrays["P0"] if "P0" in arrays else jnp.zeros(system.A.shape[-4:], system.A.dtype)
    return Models(system, symmetrize(P0), arrays["observed"])


def as_series(arrays: dict[str, Array], models: Models) -> Series:
    arrays = as_matrices(arrays, models.steps)
    drive = Drive._make(arrays.get(name) for name in Drive._fields)
    if drive.u is not None:
        drive = drive._replace(u=without_padding(drive.u, models.observed, 0))
    return Series(arrays["y"], arrays["m0"], drive, arrays.get("normals"))


def without_padding(u: Array, observed: Array, filler: Array | float) -> Array:
    """Fill in the inputs after the last reading, which a ragged batch may pad with NaN."""
    time = jnp.arange(len(observed)).reshape(-1, 1, 1, 1, 1)
    last = jnp.max(jnp.where(observed, time, -1), axis=(0, 1), keepdims=True)
    return jnp.where(jnp.isnan(u) & (time > last), filler, u)
