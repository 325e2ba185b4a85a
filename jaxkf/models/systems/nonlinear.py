"""The system of a nonlinear model with Gaussian noise, in discrete or continuous time."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxkf.linalg.matrices import Matrix, Scalar, Vector
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.manifolds import Manifold
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import TracedFunction, Verb
from jaxkf.models.systems.draws import Draws, noise_root
from jaxkf.models.systems.drift import Drift
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.maps import Direct, Map, Perturbed
from jaxkf.models.systems.timed import Node, Timed, static


class Channel(Node):
    """One of several named sensors."""

    measurement: TracedFunction
    name: str = static()
    manifold: Manifold = static()
    every: int = static()
    places: tuple[int, int, int, int] = static()
    """The ends of its `entries` and of its `errors`."""

    @property
    def entries(self) -> slice:
        """In `y`."""
        return slice(*self.places[:2])

    @property
    def errors(self) -> slice:
        """In `R` and in the innovation."""
        return slice(*self.places[2:])


class NonlinearSystem(GaussianSystem):
    """A live step traces only the function that it calls, and the other is None."""

    dynamics: TracedFunction = None  # type: ignore[assignment]
    measurement: TracedFunction = None  # type: ignore[assignment]
    sensors: tuple[Channel, ...] = ()
    """In place of the `measurement`. `y` and `R` have those of all."""
    window: Scalar | None = None
    """The time over which a reading is averaged, if the model's `R` is an intensity."""

    FIELDS_OF: ClassVar[dict[Verb, tuple[str, ...]]] = {
        "start": ("m0", "P0"),
        "update": ("measurement", "R"),
        "predict": ("dynamics", "Q"),
    }

    def motion(self, variances: Vector) -> Map:
        if self.dt is None:
            return self._map(self.dynamics, self.Q, self.manifold)
        return Drift(
            function=self.dynamics.given(self.u),
            t=self.t,
            Q=self.Q,
            dt=self.dt,
            variances=variances,
            image=self.manifold,
            differentiable=self.plan.differentiable,
        )

    def sensor(self) -> Direct | Perturbed:
        if not self.sensors:
            return self._map(self.measurement, self.R, self.obs_manifold)
        maps: list = [self.of_sensor(channel).sensor() for channel in self.sensors]
        return maps[0]._replace(
            function=lambda x, t: jnp.concatenate([each(x) for each in maps]),
            noise=self.R,
            image=self.obs_manifold,
            is_affine=all(each.is_affine for each in maps),
        )

    def of_sensor(self, channel: Channel) -> Self:
        """One step of the system that has this sensor alone."""
        own = channel.errors
        return self.replace(
            sensors=(),
            measurement=channel.measurement,
            obs_manifold=channel.manifold,
            y=self.y[channel.entries],
            observed=self.observed[own],
            R=self.R[(own,) * self.R.ndim],
        )

    @property
    def functions(self) -> dict[str, TracedFunction]:
        named = {f"h of {each.name}": each.measurement for each in self.sensors if each.measurement}
        return super().functions | named

    def reading_uses_input(self) -> bool:
        return any(f.program.uses_input for k, f in self.functions.items() if k != "dynamics")

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        system = super().prepared(steps, gaps)
        if self.y is None and steps is not None and self.has_schedule:
            system = system.replace(observed=Timed(self._schedule(steps)))
        if system.window is None:
            return system
        return system.replace(R=timed.derived(jnp.divide, system.R, system.window), window=None)

    @property
    def has_schedule(self) -> bool:
        return any(each.every > 1 for each in self.sensors)

    def _schedule(self, steps: int) -> Bool[Array, "time m"]:
        """Which readings a simulation makes."""
        periods = [each.every for each in self.sensors for _ in range(*each.places[2:])]
        numbers = lax.iota(jnp.int32, steps)
        return jnp.stack([numbers % period == 0 for period in periods], axis=1)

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
        return Sum(self.manifold.retract(self.m0, self._draw_error(draws)), None)

    def draw_reading(self, x: Sum, draws: Draws) -> Sum:
        sensor = self.sensor()
        v = self._draw_v(draws if self.dt is None else _in_part(draws, 0))
        return Sum(_noisy(sensor, x.value, v), None)

    def draw_next(self, x: Sum, draws: Draws) -> Sum:
        motion = self.motion(jnp.zeros_like(self.manifold._sizes(x.value)))
        if isinstance(motion, Drift):
            return Sum(self.manifold.project(self._draw_flow(motion, x.value, draws)), None)
        return Sum(_noisy(motion, x.value, self._draw_w(draws)), None)  # type: ignore[arg-type]

    def _draw_flow(self, drift: Drift, x: Vector, draws: Draws) -> Vector:
        """Part by part: the exact flow, plus the noise that its linearization gathers."""
        parts = draws.substeps

        def advance(k: Array, x: Vector) -> Vector:
            part = drift._replace(t=drift.t + k * drift.dt / parts, dt=drift.dt / parts)
            x, _, noise = part.around(x, self.Q[:0])
            sources = _in_part(draws, k).disturbances(len(noise), self._noises)
            error = matmul(noise_root(noise, draws.sampler is not None), sources)
            return self.manifold._plus(x, error)

        return lax.fori_loop(0, parts, advance, x)

    def _map(self, traced: TracedFunction, noise: Matrix, image: Manifold) -> Direct | Perturbed:
        fields = traced.given(self.u), self.t, noise, self.manifold, image
        if traced.program.has_extra:
            return Perturbed(*fields)
        is_flat = self.manifold._is_flat and image._is_flat
        return Direct(*fields, is_affine=traced.program.is_affine and is_flat)


def _noisy(function: Direct | Perturbed, x: Vector, noise: Vector) -> Vector:
    if isinstance(function, Perturbed):
        return function.image.project(function(x, noise))
    image = function.image
    return image.retract(function(x) if image._is_flat else image.project(function(x)), noise)


def _in_part(draws: Draws, part: Array | int) -> Draws:
    return draws.replace(step=draws.step * draws.substeps + part)
