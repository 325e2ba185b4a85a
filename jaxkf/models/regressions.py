"""Regression on inputs and on the past: regression, ARMAX and plain white noise."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.equations import dlyap
from jaxkf.linalg.products import matmul
from jaxkf.models.components import (
    Component,
    Guess,
    Parameter,
    Structured,
    from_component,
    per_axis,
)
from jaxkf.models.readings import Readings, positive_or
from jaxkf.support.inputs import check_count


def regression(
    inputs: int = 1,
    *,
    dims: int = 1,
    coefficients: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
) -> Structured:
    """`y[t] = coefficients u[t] + v[t]`. For an intercept, add a level or a column of ones."""
    component = Regression(check_count("dims", dims), check_count("inputs", inputs))
    values = dict(coefficients=coefficients, noise_variance=noise_variance)
    return from_component(component, continuous, **values)


def white_noise(
    dims: int = 1, *, noise_variance: Any = None, continuous: bool = False
) -> Structured:
    """`y[t] = v[t]`: reading noise to add to `armax`, which alone has none."""
    component = Regression(check_count("dims", dims), 0)
    return from_component(component, continuous, noise_variance=noise_variance)


def armax(
    p: int = 1,
    q: int = 0,
    *,
    inputs: int = 0,
    input_lags: int = 1,
    delay: int = 1,
    ar: Any = None,
    ma: Any = None,
    input_coefficients: Any = None,
    mean: Any = 0,
    innovation_variance: Any = None,
) -> Structured:
    """A stationary ARMA(p, q) process `z`, driven by delayed inputs, and `y = mean + z`.

        z[t] = ar[0] z[t-1] + ... + b[0] u[t-delay] + b[1] u[t-delay-1] + ...
               + e[t] + ma[0] e[t-1] + ...

    `b` is `input_coefficients`, of shape `(input_lags, inputs)`. Inputs before the first reading
    count as zero. `mean=None` sets the mean free. A fit keeps `ar` stationary and `ma` invertible.
    """
    counts = dict(p=p, q=q, inputs=inputs, delay=delay)
    counts = {name: check_count(name, count, least=0) for name, count in counts.items()}
    component = Armax(lags=check_count("input_lags", input_lags), **counts)
    values = dict(ar=ar, ma=ma, input_coefficients=input_coefficients)
    for (name, value), count in zip(values.items(), ("p", "q", "inputs"), strict=True):
        if value is not None and not counts[count]:
            raise ValueError(f"{name} was given, but {count} is 0. Set {count} to match it.")
    return from_component(component, mean=mean, innovation_variance=innovation_variance, **values)


@dataclasses.dataclass(frozen=True)
class Regression(Component):
    dims: int = 1
    inputs: int = 0

    @property
    def states(self) -> tuple[str, ...]:
        return ()

    @property
    def parameters(self) -> dict[str, Parameter]:
        shape = (*per_axis(self.dims), self.inputs)
        return {"coefficients": Parameter("real", shape)} if self.inputs else {}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        return {"D": values["coefficients"].reshape(self.dims, -1)} if self.inputs else {}

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        if readings.u is None or not self.inputs:
            return {}
        unit = jnp.outer(jnp.sqrt(rest.noise), 1 / readings.input_size)
        arrays = (_on_changes(readings), least_squares(readings.u, readings.y).T, unit)
        shape = self.parameters["coefficients"].shape
        return {"coefficients": Guess(*(array.reshape(shape) for array in arrays))}

    def unexplained(self, readings: Readings) -> Readings:
        if readings.u is None or not self.inputs:
            return readings
        return readings._replace(y=readings.y - _apply(readings.u, _on_changes(readings).T))


@dataclasses.dataclass(frozen=True)
class Armax(Component):
    """Harvey's form: the first state is `z`, and the others are what the past adds to it later."""

    p: int = 0
    q: int = 0
    inputs: int = 0
    lags: int = 1
    delay: int = 1
    diffuse = False

    @property
    def states(self) -> tuple[str, ...]:
        size = max(self.p, self.q + 1, (self.delay + self.lags - 1) * bool(self.inputs))
        return ("arma", *(f"arma_ahead{k}" for k in range(1, size)))

    @property
    def parameters(self) -> dict[str, Parameter]:
        found = {
            "ar": Parameter("autoregressive", (self.p,)),
            "ma": Parameter("moving average", (self.q,)),
            "input_coefficients": Parameter("real", (self.lags, self.inputs)),
            "mean": Parameter("real"),
            "innovation_variance": Parameter("variance"),
        }
        return {name: spec for name, spec in found.items() if all(spec.shape)}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        size, variance = len(self.states), values["innovation_variance"]
        zeros = jnp.zeros(size, variance.dtype)
        ar = zeros.at[: self.p].set(values.get("ar", 0))
        loading = zeros.at[0].set(1).at[1 : self.q + 1].set(values.get("ma", 0))
        A = jnp.eye(size, k=1, dtype=variance.dtype).at[:, 0].set(ar)
        Q = variance * jnp.outer(loading, loading)
        fields = {"A": A, "C": np.eye(1, size), "Q": Q, "P0": dlyap(A, Q).X}
        if self.inputs:
            after = size + 1 - self.delay - self.lags
            by_lag = jnp.pad(values["input_coefficients"], [(self.delay, after), (0, 0)])
            fields["B"] = by_lag[1:] + ar[:, None] * by_lag[:1]
            fields |= {} if self.delay else {"D": by_lag[:1]}
        return fields | {"obs_offset": values["mean"][None]}

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """Least squares on the past readings and inputs."""
        z = rest.y - rest.mean[0]
        columns = [jnp.ones_like(z), *(_delayed(z, lag + 1) for lag in range(self.p))]
        if self.inputs and rest.u is not None:
            columns += [_delayed(rest.u, self.delay + lag) for lag in range(self.lags)]
        regressors = jnp.concatenate(columns, axis=2)
        found = least_squares(regressors, z)
        variance = positive_or(jnp.nanmean((z - _apply(regressors, found)) ** 2), rest.noise[0])
        ar, b = found[1 : 1 + self.p, 0], found[1 + self.p :].reshape(self.lags, self.inputs)
        persistence = jnp.maximum(1 - jnp.sum(ar), 0.05)
        deviation, mean = jnp.sqrt(variance), rest.mean[0] + found[0, 0] / persistence
        guesses = {
            "ar": Guess(ar, ar / 2),
            "ma": Guess(0.0, 0.3 ** np.arange(1, self.q + 1)),
            "mean": Guess(mean, mean, deviation / persistence),
            "innovation_variance": Guess(variance, variance, variance / rest.steps),
        }
        if self.inputs:
            guesses["input_coefficients"] = Guess(b, b, deviation / rest.input_size)
        return guesses

    def check(self, values: dict[str, np.ndarray]) -> None:
        for ar in values["ar"].reshape(-1, self.p) if self.p else ():
            if np.abs(np.roots([1, *-ar])).max() >= 1:
                raise ValueError(
                    f"ar must be stationary, but is {ar.tolist()}. For a unit root add local_level."
                )


def least_squares(
    regressors: Float[Array, "series time k"], targets: Float[Array, "series time m"]
) -> Float[Array, "k m"]:
    """The best coefficients, from the rows in which nothing is missing."""
    X, Y = (array.reshape(-1, array.shape[-1]) for array in (regressors, targets))
    whole = ~(jnp.isnan(X).any(axis=1) | jnp.isnan(Y).any(axis=1))[:, None]
    X, Y = jnp.where(whole, X, 0), jnp.where(whole, Y, 0)
    size = jnp.sqrt(positive_or(jnp.sum(X**2, axis=0, keepdims=True), 1))
    X = X / size
    return jnp.linalg.lstsq(matmul(X.T, X), matmul(X.T, Y))[0] / size.T


def _on_changes(readings: Readings) -> Float[Array, "m k"]:
    """Coefficients from differences, in which a drifting level does not pass for an effect."""
    assert readings.u is not None
    return least_squares(jnp.diff(readings.u, axis=1), jnp.diff(readings.y, axis=1)).T


def _apply(series: Array, coefficients: Array) -> Array:
    return jnp.sum(series[..., None] * coefficients[None, None], axis=2)


def _delayed(series: Array, lag: int) -> Array:
    return jnp.pad(series, [(0, 0), (lag, 0), (0, 0)], constant_values=jnp.nan)[
        :, : series.shape[1]
    ]
