"""What repeats: seasons of a known period, cycles, and the damped oscillator."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.models.components import Structured, from_component
from jaxkf.models.flow import exact_flow
from jaxkf.models.readings import Readings, positive_or
from jaxkf.models.terms import Component, Guess, Parameter, check_states
from jaxkf.models.trends import check_step
from jaxkf.support.inputs import check_count
from jaxkf.support.reporting import warn

_MOST_DUMMIES = 200


def seasonal(
    period: float,
    *,
    harmonics: int | None = None,
    seasonal_variance: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
) -> Structured:
    """A slowly changing pattern that repeats every `period` steps.

    By default it has dummy-variable form, in which `period` successive effects add up to noise:

        season[t+1] = -(season[t] + ... + season[t-period+2]) + w[t]

    With `harmonics`, it is a sum of sinusoids with the periods `period / j`, for `j` from 1 to
    `harmonics`. `period` may then be fractional, and is in units of time if the model is
    `continuous`. `seasonal_variance` is the variance of `w`, or of the noise on each state of the
    sinusoids. Zero makes the pattern constant.
    """
    if np.ndim(period) or not (0 if continuous else 2) <= period < np.inf or period == 0:
        raise ValueError(f"period must be a number of steps, 2 or more, but is {period!r}.")
    if harmonics is None and (continuous or period != int(period)):
        raise ValueError(
            f"Dummy seasons need a discrete model and a whole period, but it is {period}. Give "
            "harmonics=, such as 3, for sinusoids."
        )
    if harmonics is not None:
        harmonics = check_count("harmonics", harmonics)
        if not continuous and 2 * harmonics > period:
            raise ValueError(f"harmonics can be at most period / 2, but is {harmonics}.")
    remedy = "Give harmonics=, such as 3 to 10, for a smooth pattern of two states each."
    check_states(states := 2 * harmonics if harmonics else int(period) - 1, remedy)
    if harmonics is None and states > _MOST_DUMMIES:
        warn(
            f"seasonal({period:g}) has {states} states, so a fit may take hours: the work grows "
            f"with their cube. {remedy}"
        )
    values = dict(seasonal_variance=seasonal_variance, noise_variance=noise_variance)
    return from_component(Season(float(period), harmonics, bool(continuous)), continuous, **values)


def cycle(
    period: Any = None,
    *,
    damping: Any = None,
    cycle_variance: Any = None,
    noise_variance: Any = None,
    stationary: bool = True,
) -> Structured:
    """Harvey's stochastic cycle: a damped rotation of two states, once in `period` steps.

        c[t+1] = damping [[cos a, sin a], [-sin a, cos a]] c[t] + w[t]        a = 2 pi / period

    The first state is measured, and each entry of `w` has the variance `cycle_variance`. The states
    start from their stationary distribution. `stationary=False` makes them start diffuse, as in
    statsmodels; `damping=1` requires that.
    """
    values = dict(period=period, damping=damping, cycle_variance=cycle_variance)
    return from_component(Cycle(not stationary), noise_variance=noise_variance, **values)


def damped_oscillator(
    *,
    dt: float | None = None,
    frequency: Any = None,
    damping: Any = None,
    force_intensity: Any = None,
    noise_variance: Any = None,
    stationary: bool = True,
    continuous: bool = False,
) -> Structured:
    """A harmonic oscillator that is driven by white noise, with its position `x` measured.

        x'' + 2 damping frequency x' + frequency^2 x = white noise of `force_intensity`

    `frequency` is in radians per unit of time, and `damping` is the damping ratio. The model is
    discretized exactly for the step `dt` (by default 1), unless it is `continuous`. It starts from
    its stationary distribution. `stationary=False` makes the initial state diffuse (unknown), as
    for an oscillator that was struck or has no damping.
    """
    values = dict(frequency=frequency, damping=damping, force_intensity=force_intensity)
    oscillator = Oscillator(check_step(dt, continuous), not stationary)
    return from_component(oscillator, continuous, noise_variance=noise_variance, **values)


@dataclasses.dataclass(frozen=True)
class Season(Component):
    period: float
    harmonics: int | None
    continuous: bool
    label = "season"

    @property
    def states(self) -> tuple[str, ...]:
        if self.harmonics is None:
            return ("season", *(f"season_lag{k}" for k in range(1, int(self.period) - 1)))
        waves = [f"season_{w}{j + 1}" for j in range(self.harmonics) for w in ("cos", "sin")]
        # At two steps a cycle, no reading would ever see the sine.
        return tuple(
            waves[:-1] if 2 * self.harmonics == self.period and not self.continuous else waves
        )

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"seasonal_variance": Parameter("variance")}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        (A, C), variance = self.layout(), values["seasonal_variance"]
        driven = np.eye(len(A)) if self.harmonics else C.T * C
        return {"A": A, "C": C, "Q": variance * driven.astype(variance.dtype)}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.states)
        if self.harmonics is None:
            return np.vstack([-np.ones(size), np.eye(size - 1, size)]), np.eye(1, size)
        angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.period
        even, odd = (0 * angles, angles) if self.continuous else (np.cos(angles), np.sin(angles))
        A = np.kron(np.diag(even), np.eye(2)) + np.kron(np.diag(odd), [[0, 1], [-1, 0]])
        return A[:size, :size], 1 - np.arange(size)[None] % 2

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        size = rest.noise[0] / rest.dt / (self.harmonics or 1)
        least = 16 * (self.period if self.harmonics is None else 1) / rest.steps**2
        return {"seasonal_variance": Guess(size / 100, size / 1000, min(least, 0.01) * size)}


@dataclasses.dataclass(frozen=True)
class Cycle(Component):
    diffuse: bool = False
    label = "cycle"

    @property
    def states(self) -> tuple[str, ...]:
        return ("cycle", "cycle_sin")

    @property
    def parameters(self) -> dict[str, Parameter]:
        kinds = dict[str, Any](period="period", damping="fraction", cycle_variance="variance")
        return {name: Parameter(kind) for name, kind in kinds.items()}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        period, damping, variance = (values[name] for name in self.parameters)
        cos, sin = jnp.cos(2 * math.pi / period), jnp.sin(2 * math.pi / period)
        Q = variance * np.eye(2, dtype=variance.dtype)
        fields = {"A": damping * jnp.array([[cos, sin], [-sin, cos]]), "C": np.eye(1, 2), "Q": Q}
        return fields if self.diffuse else fields | {"P0": Q / (1 - damping**2)}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        return super().layout()[0], np.eye(1, 2)

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """The peaks of the spectrum, without a trend and with it."""
        y, noise = rest.y[..., 0] - rest.mean[0], rest.noise[0]
        changes = jnp.diff(y, prepend=y[:, :1])
        periods = (2 * math.pi / _peak(each) for each in (changes - jnp.nanmean(changes), y))
        return {
            "period": Guess(*periods),
            "damping": Guess(0.9, 0.9),
            "cycle_variance": Guess(noise / 4, noise, noise / rest.steps),
        }

    def check(self, values: dict[str, np.ndarray]) -> None:
        if not self.diffuse and np.any(values["damping"] == 1):
            raise ValueError("A cycle with damping=1 is not stationary. Give stationary=False.")


@dataclasses.dataclass(frozen=True)
class Oscillator(Component):
    dt: float | None
    diffuse: bool = False
    label = "oscillation"

    @property
    def states(self) -> tuple[str, ...]:
        return ("position", "velocity")

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "frequency": Parameter("positive"),
            "damping": Parameter("real" if self.diffuse else "positive"),
            "force_intensity": Parameter("variance"),
        }

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        w, zeta, q = (values[name] for name in self.parameters)
        zero = jnp.zeros_like(w)
        A, Q = (
            jnp.array([[zero, zero + 1], [-(w**2), -2 * zeta * w]]),
            jnp.diag(jnp.stack([zero, q])),
        )
        if self.dt is not None:
            A, _, Q = exact_flow(A, Q, zero + self.dt)
        fields = {"A": A, "C": np.eye(1, 2), "Q": Q}
        if not self.diffuse:
            fields["P0"] = jnp.diag(jnp.stack([q / w**2, q])) / (4 * zeta * w)
        return fields

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """The peak of the spectrum, and that of the differences, which a trend does not hide."""
        y, dt = rest.y[..., 0] - rest.mean[0], self.dt or rest.dt
        spread = positive_or(jnp.nanmean(y**2), 1)
        rates = [_peak(series) / dt for series in (y, jnp.diff(y, prepend=y[:, :1]))]
        sizes = (spread, jnp.minimum(spread, rest.noise[0] / (rates[1] * dt) ** 2))
        q = [0.4 * rate**3 * size for rate, size in zip(rates, sizes, strict=True)]
        return {
            "frequency": Guess(rates[0], rates[1], rates[0]),
            "damping": Guess(0.1, 0.1, 0.1),
            "force_intensity": Guess(q[0], q[1], jnp.minimum(*q) / rest.steps),
        }


def _peak(series: Array) -> Array:
    """The strongest frequency in radians a step, short of zero and of the Nyquist frequency."""
    length = 2 * max(series.shape[1], 4)
    power = jnp.sum(jnp.abs(jnp.fft.rfft(jnp.nan_to_num(series), length)) ** 2, axis=0)
    return (jnp.argmax(power[2:-1]) + 2).astype(series.dtype) * (2 * math.pi / length)
