"""The system of a linear model, or the linearization of any other at one step.

x[t+1] = A x[t] + B u[t] + state_offset + w[t]
y[t]   = C x[t] + D u[t] + obs_offset + v[t]
"""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.factors import Factors
from jaxkf.linalg.matrices import Matrix, Vector, diagonal, diagonal_matrix
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum, two_sum
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import Verb, row_of_stack
from jaxkf.models.systems.draws import Draws
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.maps import Affine
from jaxkf.models.systems.timed import Timed, unmarked


class LinearSystem(GaussianSystem):
    A: Matrix = None  # type: ignore[assignment]
    C: Matrix = None  # type: ignore[assignment]
    B: Matrix | None = None
    D: Matrix | None = None
    state_offset: Vector | None = None
    obs_offset: Vector | None = None
    noise_factors: Factors | None = None
    """Those of `[[Q, S], [S', R]]`, if the factored form has found them once for all steps."""

    FIELDS_OF: ClassVar[dict[Verb, tuple[str, ...]]] = {
        "start": ("m0", "P0"),
        "update": ("C", "R", "D", "obs_offset", "S"),
        "predict": ("A", "Q", "B", "state_offset"),
    }

    def next_state(self, x: Vector) -> Vector:
        return self._driven(matmul(self.A, x), self.B, self.state_offset)

    def reading(self, x: Vector) -> Vector:
        return self._driven(matmul(self.C, x), self.D, self.obs_offset)

    def moved(self, x: Sum, push: Vector) -> Sum:
        """`next_state` plus `push`. In float32 a step's motion may be below a large state's last
        digit, as on a map, so it is found by itself and added without loss."""
        if x.remainder is None:
            return Sum(self.next_state(x.value) + push, None)
        stays = diagonal(self.A) > 0.5
        motion = self.replace(A=self.A - diagonal_matrix(stays.astype(push.dtype)))
        moved = two_sum(jnp.where(stays, x.value, 0), motion.next_state(x.value))
        return two_sum(moved.value, moved.rest + matmul(self.A, x.remainder) + push)

    def residual(self, x: Sum) -> Vector:
        """The reading less its prediction from `x`, and zero where it is missing."""
        difference = self.y - self.reading(x.value)
        if x.remainder is not None:
            difference -= matmul(self.C, x.remainder)
        if self.y_remainder is not None:
            difference += self.y_remainder
        return jnp.where(self.observed, difference, 0)

    def motion(self, variances: Vector) -> Affine:
        return Affine(function=self.next_state, slope=self.A, noise=self.Q)

    def sensor(self) -> Affine:
        return Affine(function=self.reading, slope=self.C, noise=self.R)

    def varies(self, names: str = "ACQRS") -> bool:
        return any(timed.is_timed(getattr(self, name)) for name in names)

    def reading_uses_input(self) -> bool:
        return self.D is not None

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        system = super().prepared(steps, gaps)
        if self.S is not None and timed.is_timed(self.Q) and timed.count_steps(self.Q) != steps:
            # The last Q is padding, and nothing can be correlated with a noise of zero.
            S = timed.derived(lambda S, is_last: jnp.where(is_last, 0, S), system.S, system.is_last)
            return system.replace(S=S)
        return system

    def for_one_step(self, verb: Verb, t: Int[Array, ""] | int) -> Self:
        system = super().for_one_step(verb, t)
        if self.S is None or verb != "update":
            return system.replace(S=None)
        # An update with S reads Q too. The last one has no use for either.
        stacks = self.stacks
        Q, S = (
            row_of_stack(stacks[name], t, 0) if self.varies(name) else stacks[name] for name in "QS"
        )
        if self.varies("Q"):
            S = Stack(jnp.where(t < stacks["Q"].core_shape[0], S.value, 0), 2)
        return system.replace(Q=Q, S=S)

    def widened(self, m0: Vector, P0: Matrix) -> Self:
        offset = jnp.zeros_like(self.m0) if self.state_offset is None else self.state_offset
        return GaussianSystem.widened(self.replace(state_offset=offset), m0, P0)

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        level = self.reading(x.value)
        if x.remainder is None:
            return Sum(self.obs_manifold.retract(level, self._draw_v(draws)), None)
        return two_sum(level, self._draw_v(draws) + matmul(self.C, x.remainder))

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        moved = self.moved(x, self._draw_w(draws))
        return moved._replace(value=self.manifold.project(moved.value))

    def _filled_inputs(self, steps: int) -> Matrix:
        u = unmarked(self.u)
        u = jnp.pad(u, [(0, steps - len(u)), (0, 0)])
        return jnp.where(self._is_padding(u), 0, u)

    def _driven(self, value: Vector, loading: Matrix | None, offset: Vector | None) -> Vector:
        if loading is not None and self.u is not None:
            value = value + matmul(loading, self.u)
        return value if offset is None else value + offset


def with_regressors(C: PyTree, u: PyTree, states: tuple[int, ...]) -> PyTree:
    """The stack `C` with the stack of inputs added to the columns of these states."""
    fixed = unmarked(C)
    inputs = unmarked(u).value
    if timed.is_timed(u) and not timed.is_timed(C):
        fixed = Stack(fixed.value[..., None, :, :], 3)
    elif timed.is_timed(C) and not timed.is_timed(u):
        inputs = inputs[..., None, :]
    added = jnp.zeros((*inputs.shape[:-1], *fixed.core_shape[-2:]), inputs.dtype)
    # Inputs that pad a series are NaN. Any others still show through D.
    added = added.at[..., 0, jnp.array(states)].set(jnp.nan_to_num(inputs))
    value = lax.add(*jnp.broadcast_arrays(fixed.value.astype(added.dtype), added))
    return Timed(Stack(value, 3)) if fixed.core == 3 else Stack(value, 2)
