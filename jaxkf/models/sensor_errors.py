"""The error of one axis of an inertial sensor, in the terms of a data sheet."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.models.components import Structured, from_component
from jaxkf.models.readings import Readings, positive_or
from jaxkf.models.terms import Component, Guess, Parameter
from jaxkf.models.trends import check_step


def sensor_error(
    *,
    dt: float,
    noise_density: Any = None,
    bias_stability: Any = None,
    bias_time: Any = None,
    random_walk: Any = None,
) -> Structured:
    """What a gyro or an accelerometer at rest reads on one axis, every `dt` seconds.

        y = drift + bias + white noise of variance noise_density^2 / dt

    `bias` is a Gauss-Markov process with the standard deviation `bias_stability` and the
    correlation time `bias_time`. `drift` is a random walk from an unknown start, whose standard
    deviation grows as `random_walk sqrt(t)`. Zero turns either off. With readings in rad/s,
    `noise_density` is in rad/s/sqrt(Hz), and `random_walk` in rad/s/sqrt(s).

    `fit` learns the parameters that are not given, and `kf.plot.allan` shows how well they fit.
    """
    return from_component(
        SensorError(check_step(dt, False) or 1.0),
        noise_density=noise_density,
        bias_stability=bias_stability,
        bias_time=bias_time,
        random_walk=random_walk,
    )


@dataclasses.dataclass(frozen=True)
class SensorError(Component):
    dt: float
    label = "bias"

    @property
    def states(self) -> tuple[str, ...]:
        return ("bias", "drift")

    @property
    def diffuse_states(self) -> tuple[bool, ...]:
        return (False, True)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "noise_density": Parameter("deviation"),
            "bias_stability": Parameter("deviation"),
            "bias_time": Parameter("positive"),
            "random_walk": Parameter("deviation"),
        }

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        density, stability, time, walk = (values[name] for name in self.parameters)
        rate = self.dt / time
        variances = jnp.stack([-(stability**2) * jnp.expm1(-2 * rate), walk**2 * self.dt])
        return {
            "A": jnp.diag(jnp.stack([jnp.exp(-rate), jnp.ones_like(rate)])),
            "C": np.ones((1, 2)),
            "Q": jnp.diag(variances),
            "R": (density**2 / self.dt).reshape(1, 1),
            "P0": jnp.diag(jnp.stack([stability**2, jnp.zeros_like(rate)])),
        }

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """The slow errors show in means over blocks, where the white noise has averaged out."""
        block = math.isqrt(rest.steps)
        y = rest.y[:, : rest.steps // block * block, 0]
        means = jnp.nanmean(y.reshape(len(y), -1, block), axis=-1)
        white = rest.noise[0] / block
        changes = jnp.nanmean(jnp.diff(means, axis=1) ** 2) / 2
        near = jnp.sqrt(jnp.fmax(changes - white, white / 4))
        far = jnp.sqrt(positive_or(jnp.nanmean(jnp.nanvar(means, axis=1)) - white, near**2))
        density = jnp.sqrt(rest.noise[0] * self.dt)
        span = rest.steps * self.dt
        least = jnp.sqrt(white * block / rest.steps)
        return {
            "noise_density": Guess(density, density, density / 8),
            "bias_stability": Guess(near, far, least),
            "bias_time": Guess(block * self.dt, span / 20, block * self.dt),
            "random_walk": Guess(far / span**0.5, far / span**0.5 / 4, least / span**0.5),
        }
