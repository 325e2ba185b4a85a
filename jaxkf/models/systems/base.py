"""A model with its data, as a filter or a simulation sees it.

The same class serves at three levels. A model makes one whose arrays are stacks. The engine hands
one member's arrays to `prepared`, which fills in what follows from them. A pass through time then
puts each step's row in the place of every field that is `Timed`.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.engine.stacks import Stack, is_stack
from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Scalar, Vector, epsilon
from jaxkf.linalg.sums import Sum
from jaxkf.manifolds import Manifold
from jaxkf.manifolds.flat import PLAIN
from jaxkf.models.programs import Function, Program
from jaxkf.models.systems import timed
from jaxkf.models.systems.draws import Draws, Seeds
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.maps import deviation
from jaxkf.models.systems.timed import Node, Timed, static, unmarked

Verb = Literal["start", "update", "predict"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """How a filter is to compute, and what will be read of it."""

    form: str = "factored"
    differentiable: bool = False
    trial: bool = False
    """Whether a run that is not accurate will be repeated. Exact readings are left to that."""
    is_last_resort: bool = False
    """Whether the run must judge itself, and do all that it can for the sake of its digits."""
    skips: bool = False
    """Whether to skip steps in the steady state, which derivatives reach later than values."""
    skips_unread: bool = False
    """Whether a step without readings skips its update."""
    estimates: bool = True
    """Whether means and covariances are read, or only the likelihood."""
    predicts_only: bool = False
    """Whether only the predictions among them are."""
    links: bool = False
    """Whether a pass backward follows."""
    interim: bool = False
    """Whether a diffuse start is solved at every step, as it is for `estimates`."""


class TracedFunction(Node):
    """One of the user's functions: its code, and the arrays that it reads."""

    program: Program = static()
    arrays: list[Array]
    states: int | None = static(None)
    """If given, the function sees only so many of the first states."""
    rest: Vector | None = None
    """What it gives for the others."""

    def given(self, u: Vector | None) -> Function:
        function = self.program.given(u, self.arrays)
        if self.states is None:
            return function

        def wider(x: Vector, *others: Array) -> Vector:
            value = function(x[: self.states], *others)
            return value if self.rest is None else jnp.concatenate([value, self.rest])

        return wider


class System(Node):
    """What every kind of model has. A subclass adds its own fields, and how to draw from it."""

    m0: Vector
    P0: Matrix = None  # type: ignore[assignment]
    y: Vector = None  # type: ignore[assignment]
    """NaN where it is missing."""
    y_remainder: Vector | None = None
    """What float32 has rounded off a simulated reading."""
    observed: Mask = None  # type: ignore[assignment]
    """For each entry of the innovation."""
    u: Vector | None = None
    t: Scalar = None  # type: ignore[assignment]
    """The number of the step, or its time if there is a `dt`."""
    dt: Scalar | None = None
    """The time to the next step, for dynamics that are integrated."""
    start: Int[Array, ""] | None = None
    """The number of the first step, if it is not zero."""
    is_last: Flag = None  # type: ignore[assignment]
    seeds: Seeds = None  # type: ignore[assignment]
    """For a filter that draws random numbers."""
    obs_size: int = static(0)
    diffuse: tuple[bool, ...] = static(())
    manifold: Manifold = static(PLAIN)
    obs_manifold: Manifold = static(PLAIN)
    plan: Plan = static(Plan())

    # The fields that only one half of a step reads.
    FIELDS_OF: ClassVar[dict[Verb, tuple[str, ...]]] = {"start": ("m0", "P0")}

    def innovation(self, expected: Vector, cov: Matrix) -> Innovation:
        """The step's reading, compared with a prediction of this mean and covariance."""
        slack = epsilon(self.y) ** 0.5 * jnp.where(
            self.observed, self.obs_manifold._sizes(expected), 0
        )
        return self.compared(expected, cov, lax.stop_gradient(slack))

    def compared(self, expected: Vector, cov: Matrix, slack: Vector | None = None) -> Innovation:
        """`slack` is as in `ChiSquare.of`."""
        v = self.deviation(expected)
        chi_square = ChiSquare.of(v, cov, self.observed, slack)
        return Innovation(
            value=v,
            observed=self.observed,
            expected=self.obs_manifold.project(expected),
            cov=cov,
            chi_square=chi_square,
            log_likelihood=chi_square.log_likelihood,
        )

    def deviation(self, expected: Vector) -> Vector:
        """The reading less `expected`, and zero where it is missing."""
        return deviation(self.obs_manifold, expected, self.y, self.observed)

    def with_gaps(self, y: Vector) -> Vector:
        """A reading with NaN for what is not observed."""
        return jnp.where(self.obs_manifold._entries(self.observed), y, jnp.nan)

    def known_in(self, y: Array) -> Mask:
        """The `observed` of readings that have such gaps."""
        return self.obs_manifold._observed(~jnp.isnan(y))

    def planned(self, **changes: Any) -> Self:
        return self.replace(plan=dataclasses.replace(self.plan, **changes))

    # For a batch.

    @property
    def stacks(self) -> dict[str, Stack]:
        """The fields that are arrays, by name."""
        fields = ((name, unmarked(field)) for name, field in vars(self).items())
        return {name: field for name, field in fields if is_stack(field)}

    @property
    def dtype(self) -> np.dtype:
        return self.stacks["m0"].value.dtype

    @property
    def parts(self) -> tuple["System", ...]:
        """The modes of a switching system. Any other is its own single mode."""
        return (self,)

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {name: f for name, f in vars(self).items() if isinstance(f, TracedFunction)}

    @property
    def identity(self) -> Hashable:
        """It differs if the code of a function does, or any number that it closes over."""
        numbers = (f.program.numbers for part in self.parts for f in part.functions.values())
        return jax.tree.structure(self), *numbers

    @property
    def has_schedule(self) -> bool:
        """Whether a simulation leaves out some readings."""
        return False

    def reading_uses_input(self) -> bool:
        own = (f for name, f in self.functions.items() if name in self.FIELDS_OF["update"])
        return any(f.program.uses_input for f in own)

    def short_field(self, steps: int) -> str | None:
        """One that lacks the row which leads from the last of so many steps to the next state."""
        for part in (self, *self.parts):
            for name, field in vars(part).items():
                if timed.is_timed(field) and field.rows.core_shape[0] < steps:
                    return "times" if name == "dt" else name
        return None

    def astype(self, dtype: np.dtype) -> Self:
        """With strong types. The arrays of a function keep those that it was traced with."""

        def cast(leaf: PyTree) -> PyTree:
            is_float = not isinstance(leaf, TracedFunction) and leaf.dtype.kind == "f"
            return leaf.astype(dtype) if is_float else leaf

        return jax.tree.map(cast, self, is_leaf=lambda node: isinstance(node, TracedFunction))

    def for_one_step(self, verb: Verb, t: Int[Array, ""] | int) -> Self:
        """With row `t` of the fields that `verb` reads, or NaN past their end.

        The other fields only give a diffuse state its scale, so one entry of each will do.
        """
        unread = [k for half, names in self.FIELDS_OF.items() if half != verb for k in names]
        fields = {}
        for name, stack in self.stacks.items():
            has_rows = timed.is_timed(getattr(self, name))
            core = stack.core - has_rows
            if name in unread:
                entry = stack.value[(0,) * (stack.value.ndim - core)]
                fields[name] = Stack(lax.stop_gradient(entry), core)
            elif has_rows:
                fields[name] = row_of_stack(stack, t, jnp.nan)
        return self.replace(**fields)

    # For one member.

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        """Ready for a series of `steps`, or without them for one live step.

        A reading is missing where `y` is NaN, or `gaps` if that is given.
        """
        y = jnp.zeros(self.obs_size, self.m0.dtype) if self.y is None else self.y
        observed = jax.tree.map(self.known_in, y if gaps is None else Timed(gaps))
        system = self.replace(y=y, observed=observed, is_last=jnp.zeros((), bool))
        if steps is None:
            return system
        if timed.is_timed(self.u):
            system = system.replace(u=Timed(system._filled_inputs(steps)))
        # What only leads to the next state may lack its last row.
        system = timed.map_rows(lambda rows: _padded(rows, steps, "constant"), system)
        is_last = Timed(lax.iota(jnp.int32, steps) == steps - 1)
        return system.replace(t=self.t or Timed(self._times(steps)), is_last=is_last)

    def is_valid(self) -> Flag:
        """The check of the covariances that a model built inside a trace could not be given."""
        return jnp.ones((), bool) if self.P0 is None else is_semidefinite(self.P0)

    def with_loadings(self, in_order: bool = False) -> Self:
        """Ready to be drawn from. `in_order` is as in `noise_root`."""
        return self

    def with_sources(self, draws: Draws) -> Draws:
        """The step's draws, with what its reading and its move share drawn once."""
        return draws

    def draw_first(self, draws: Draws) -> Sum:
        raise NotImplementedError

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        raise NotImplementedError

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        raise NotImplementedError

    def _times(self, steps: int) -> Array:
        numbers = jnp.arange(steps) if self.start is None else self.start + jnp.arange(steps)
        return numbers if self.dt is None else self.dt * numbers.astype(self.m0.dtype)

    def _filled_inputs(self, steps: int) -> Matrix:
        """Zero may be outside the domain of `f`, whose unused derivatives must still be finite."""
        u = unmarked(self.u)
        u = _padded(u, steps, "edge" if len(u) else "constant")
        return jnp.where(self._is_padding(u), jnp.nan_to_num(u[:1]), u)

    def _is_padding(self, u: Matrix) -> Bool[Array, "time k"]:
        """A ragged batch may pad the inputs after a series' last reading with NaN."""
        time = lax.iota(jnp.int32, len(u))[:, None]
        observed = jnp.atleast_2d(unmarked(self.observed))
        return jnp.isnan(u) & (time > jnp.max(jnp.where(observed, time, -1)))


def row_of_stack(stack: Stack, t: Int[Array, ""] | int, fill: float) -> Stack:
    value = jnp.take(stack.value, t, axis=-stack.core, mode="fill", fill_value=fill)
    return Stack(value, stack.core - 1)


def _padded(rows: Array, steps: int, mode: str) -> Array:
    if len(rows) == steps:
        return rows
    return jnp.pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1), mode)
