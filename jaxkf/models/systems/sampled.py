"""The system of a model that is given by samplers and densities."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import Matrix, Scalar, Vector
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import System, TracedFunction, Verb
from jaxkf.models.systems.draws import Draws


class SampledSystem(System):
    initial: TracedFunction
    transition: TracedFunction | None = None
    transition_log_density: TracedFunction | None = None
    reading_log_density: TracedFunction | None = None
    observation: TracedFunction | None = None
    filler: Vector = None  # type: ignore[assignment]
    """A reading that the density can take. It fills a gap, which is then left out of the sum."""

    FIELDS_OF: ClassVar[dict[Verb, tuple[str, ...]]] = {
        "update": ("reading_log_density", "observation"),
        "predict": ("transition", "transition_log_density"),
    }

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        filler = jnp.ones(self.obs_size, self.m0.dtype)
        if timed.is_timed(self.y):
            y = lax.stop_gradient(timed.unmarked(self.y))
            most = jnp.max(jnp.where(jnp.isnan(y), -jnp.inf, y), axis=0)
            filler = jnp.where(jnp.isinf(most), filler, most)
        return super().prepared(steps, gaps).replace(filler=filler)

    def draw_first(self, draws: Draws) -> Sum:
        return Sum(self._call(self.initial, self.m0, draws.key_data(0)), None)

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        return Sum(self._call(self.observation, x.value, draws.key_data(2 * draws.step + 1)), None)

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        return Sum(self._call(self.transition, x.value, draws.key_data(2 * draws.step + 2)), None)

    def reading_moments(self, x: Vector, draws: Draws) -> tuple[Vector, None]:
        if self.observation is None:
            return jnp.full_like(self.y, jnp.nan), None
        return self.draw_reading(Sum(x, None), draws).value, None

    def log_density(self, x: Vector) -> Scalar:
        observed = self.observed
        terms = self._call(self.reading_log_density, x, jnp.where(observed, self.y, self.filler))
        if len(terms) == len(observed):
            return jnp.sum(jnp.where(observed, terms, 0))
        return jnp.where(jnp.all(observed), terms[0], jnp.where(jnp.any(observed), jnp.nan, 0))

    def log_transition(self, following: Vector, x: Vector) -> Scalar | None:
        if self.transition_log_density is None:
            return None
        return jnp.sum(self._call(self.transition_log_density, x, following))

    def has_smooth_density(self, points: Matrix) -> bool:
        return self.transition_log_density is not None

    def _call(self, function: TracedFunction | None, x: Vector, first: Array) -> Vector:
        assert function is not None
        return function.given(self.u)(x, self.t, first)
