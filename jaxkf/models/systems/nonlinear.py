"""The system of a nonlinear model with Gaussian noise, in discrete or continuous time."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.linalg.matrices import Matrix, Scalar, Vector
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import TracedFunction, Verb
from jaxkf.models.systems.draws import Draws, noise_root
from jaxkf.models.systems.drift import Drift
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.maps import Direct, Map, Perturbed, wrap


class NonlinearSystem(GaussianSystem):
    """A live step traces only the function that it calls, and the other is None."""

    dynamics: TracedFunction = None  # type: ignore[assignment]
    measurement: TracedFunction = None  # type: ignore[assignment]
    window: Scalar | None = None
    """The time over which a reading is averaged, if the model's `R` is an intensity."""

    FIELDS_OF: ClassVar[dict[Verb, tuple[str, ...]]] = {
        "start": ("m0", "P0"),
        "update": ("measurement", "R"),
        "predict": ("dynamics", "Q"),
    }

    def motion(self, variances: Vector) -> Map:
        if self.dt is None:
            return self._map(self.dynamics, self.Q, self.state_angles)
        return Drift(
            function=self.dynamics.given(self.u),
            t=self.t,
            Q=self.Q,
            dt=self.dt,
            variances=variances,
            differentiable=self.plan.differentiable,
        )

    def sensor(self) -> Direct | Perturbed:
        return self._map(self.measurement, self.R, self.obs_angles)

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        system = super().prepared(steps, gaps)
        if system.window is None:
            return system
        return system.replace(R=timed.derived(jnp.divide, system.R, system.window), window=None)

    def widened(self, m0: Vector, P0: Matrix) -> Self:
        own = len(self.m0)
        return (
            super()
            .widened(m0, P0)
            .replace(
                dynamics=self.dynamics and self.dynamics.replace(states=own, rest=m0[own:]),
                measurement=self.measurement and self.measurement.replace(states=own),
            )
        )

    def with_sources(self, draws: Draws) -> Draws:
        return super().with_sources(draws) if self.dt is None else draws

    def draw_first(self, draws: Draws) -> Sum:
        return Sum(wrap(super().draw_first(draws).value, self.state_angles), None)

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        sensor = self.sensor()
        v = self._draw_v(draws if self.dt is None else _in_part(draws, 0))
        y = sensor(x.value, v) if isinstance(sensor, Perturbed) else sensor(x.value) + v
        return Sum(wrap(y, self.obs_angles), None)

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        motion = self.motion(jnp.zeros_like(x.value))
        if isinstance(motion, Drift):
            moved = self._draw_flow(motion, x.value, draws)
        elif isinstance(motion, Perturbed):
            moved = motion(x.value, self._draw_w(draws))
        else:
            moved = motion(x.value) + self._draw_w(draws)  # type: ignore[operator]
        return Sum(wrap(moved, self.state_angles), None)

    def _draw_flow(self, drift: Drift, x: Vector, draws: Draws) -> Vector:
        """Part by part: the exact flow, plus the noise that its linearization gathers."""
        parts = draws.substeps

        def advance(k: Array, x: Vector) -> Vector:
            part = drift._replace(t=drift.t + k * drift.dt / parts, dt=drift.dt / parts)
            x, _, noise = part.around(x, x[None][:0])
            sources = _in_part(draws, k).disturbances(len(x), self._noises)
            return x + matmul(noise_root(noise, draws.sampler is not None), sources)

        return lax.fori_loop(0, parts, advance, x)

    def _map(
        self, traced: TracedFunction, noise: Matrix, angles: tuple[int, ...]
    ) -> Direct | Perturbed:
        function = traced.given(self.u)
        if traced.program.has_extra:
            return Perturbed(function=function, t=self.t, noise=noise, angles=angles)
        is_affine = traced.program.is_affine
        return Direct(function=function, t=self.t, noise=noise, angles=angles, is_affine=is_affine)


def _in_part(draws: Draws, part: Array | int) -> Draws:
    return draws.replace(step=draws.step * draws.substeps + part)
