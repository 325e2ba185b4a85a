"""Chains of integrators: levels and trends, and motion at a nearly constant rate."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.linalg.matrices import epsilon
from jaxkf.models.components import Structured, from_component
from jaxkf.models.readings import Readings
from jaxkf.models.terms import Component, Guess, Parameter, per_axis
from jaxkf.support.inputs import check_count


def local_level(
    dims: int = 1,
    *,
    level_variance: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
) -> Structured:
    """A random walk that is measured with noise, for each of the `dims` columns of `y`.

        level[t+1] = level[t] + w[t]        y[t] = level[t] + v[t]

    `w` has the variance `level_variance`, and `v` has `noise_variance`. With `continuous=True`,
    `level_variance` is per unit of time, and the measurements may be at any times.
    """
    chain = Chain(("level",), (("level_variance", 0),), check_count("dims", dims))
    values = dict(level_variance=level_variance, noise_variance=noise_variance)
    return from_component(chain, continuous, **values)


def local_linear_trend(
    dims: int = 1,
    *,
    level_variance: Any = None,
    slope_variance: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
) -> Structured:
    """A level whose slope is a random walk.

        level[t+1] = level[t] + slope[t] + w1[t]        y[t] = level[t] + v[t]
        slope[t+1] = slope[t] + w2[t]

    `w1` has the variance `level_variance`, and `w2` has `slope_variance`. `level_variance=0` gives
    a smooth trend.
    """
    driven = (("level_variance", 0), ("slope_variance", 1))
    chain = Chain(("level", "slope"), driven, check_count("dims", dims))
    values = dict(level_variance=level_variance, slope_variance=slope_variance)
    return from_component(chain, continuous, noise_variance=noise_variance, **values)


def damped_trend(
    dims: int = 1,
    *,
    damping: Any = None,
    level_variance: Any = None,
    slope_variance: Any = None,
    noise_variance: Any = None,
) -> Structured:
    """A level whose slope decays, so that forecasts level off. `0 <= damping < 1`.

        level[t+1] = level[t] + slope[t] + w1[t]        y[t] = level[t] + v[t]
        slope[t+1] = damping slope[t] + w2[t]

    The level starts diffuse, and the slope starts from its stationary distribution.
    """
    values = dict(damping=damping, level_variance=level_variance, slope_variance=slope_variance)
    driven = (("level_variance", 0), ("slope_variance", 1))
    trend = DampedTrend(("level", "slope"), driven, check_count("dims", dims))
    return from_component(trend, noise_variance=noise_variance, **values)


def constant_velocity(
    dims: int = 1,
    *,
    dt: float | None = None,
    acceleration_intensity: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
) -> Structured:
    """Nearly constant velocity along each of `dims` axes, with the positions measured.

    The acceleration is continuous white noise of intensity `q = acceleration_intensity`. The model
    is discretized exactly for the step `dt` (by default 1), unless it is `continuous`. For one
    axis,

        A = [[1, dt], [0, 1]]        Q = q [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]]

    The states are all the positions, followed by all the velocities.
    """
    driven, step = (("acceleration_intensity", 1),), check_step(dt, continuous)
    chain = Chain(("position", "velocity"), driven, check_count("dims", dims), step)
    values = dict(acceleration_intensity=acceleration_intensity, noise_variance=noise_variance)
    return from_component(chain, continuous, **values)


def constant_acceleration(
    dims: int = 1,
    *,
    dt: float | None = None,
    jerk_intensity: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
) -> Structured:
    """Like `constant_velocity`, with accelerations as further states and white-noise jerk."""
    levels, step = ("position", "velocity", "acceleration"), check_step(dt, continuous)
    chain = Chain(levels, (("jerk_intensity", 2),), check_count("dims", dims), step)
    values = dict(jerk_intensity=jerk_intensity, noise_variance=noise_variance)
    return from_component(chain, continuous, **values)


def check_step(dt: Any, continuous: bool) -> float | None:
    if continuous and dt is not None:
        raise ValueError("A continuous model has no dt: give dt= or times= to fit or discretize.")
    if dt is not None and not (np.ndim(dt) == 0 and 0 < dt < np.inf):
        raise ValueError(
            f"dt must be one positive number, but is {dt!r}. For uneven steps use continuous=True."
        )
    return None if continuous else float(1 if dt is None else dt)


@dataclasses.dataclass(frozen=True)
class Chain(Component):
    """Each of `levels` is the rate of the one before. The first is read."""

    levels: tuple[str, ...]
    driven: tuple[tuple[str, int], ...]
    """Each variance, with the level that its noise enters."""
    dims: int = 1
    dt: float | None = None
    """The step over which continuous noise is integrated. None adds it once in each step."""

    @property
    def label(self) -> str:
        return self.levels[0]

    @property
    def states(self) -> tuple[str, ...]:
        axes = [""] if self.dims == 1 else [f"_{axis}" for axis in range(self.dims)]
        return tuple(level + axis for level in self.levels for axis in axes)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: Parameter("variance", per_axis(self.dims)) for name, _ in self.driven}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        A, C = Chain.layout(self)
        Q = sum(
            jnp.kron(self._spread(level).astype(values[k].dtype), jnp.diag(values[k].ravel()))
            for k, level in self.driven
        )
        return {"A": np.eye(len(A), k=self.dims) if continuous else A, "C": C, "Q": Q}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        size, axes, dt = len(self.levels), np.eye(self.dims), self.dt or 1.0
        A = sum(np.eye(size, k=k) * dt**k / math.factorial(k) for k in range(size))
        return np.kron(A, axes), np.kron(np.eye(1, size), axes)

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        noise, guesses = rest.noise.reshape(per_axis(self.dims)), {}
        for name, level in self.driven:
            size = noise / (self.dt or rest.dt) ** (2 * level + 1)
            least = max(
                8 * 10**level / float(rest.steps) ** (2 * level + 2), epsilon(noise) ** 0.75
            )
            share = 0.25 if len(self.driven) == 1 else 0.25 * 0.01**level
            guesses[name] = Guess(share * size, share / 10 * size, min(least, share) * size)
        return guesses

    def _spread(self, level: int) -> np.ndarray:
        """The covariance that unit noise on one level leaves in all of them."""
        spread = np.zeros((len(self.levels),) * 2)
        if self.dt is None:
            spread[level, level] = 1
            return spread
        for i, j in np.ndindex(level + 1, level + 1):
            power, factorials = i + j + 1, math.factorial(i) * math.factorial(j)
            spread[level - i, level - j] = self.dt**power / (power * factorials)
        return spread


@dataclasses.dataclass(frozen=True)
class DampedTrend(Chain):
    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"damping": Parameter("fraction", per_axis(self.dims))} | super().parameters

    @property
    def diffuse_states(self) -> tuple[bool, ...]:
        return (True,) * self.dims + (False,) * self.dims

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        fields, damping = super().fields(values, continuous), values["damping"].ravel()
        variance = values["slope_variance"].ravel() / (1 - damping**2)
        change, P0 = (jnp.diag(jnp.pad(each, (self.dims, 0))) for each in (damping, variance))
        return fields | {"A": np.nan_to_num(self.layout()[0]).astype(P0.dtype) + change, "P0": P0}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        A, C = super().layout()
        np.fill_diagonal(A[self.dims :, self.dims :], np.nan)
        return A, C

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        guesses = super().guess(readings, rest)
        level = guesses["level_variance"]
        slope = Guess(level.first / 10, level.first, level.unit / 100)
        return guesses | {"damping": Guess(0.9, 0.5), "slope_variance": slope}

    def check(self, values: dict[str, np.ndarray]) -> None:
        if np.any(values["damping"] == 1):
            raise ValueError(
                "damping must be below 1. A slope that does not fade is that of local_linear_trend."
            )
