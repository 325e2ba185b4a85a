"""Regression on inputs, with coefficients that are fixed or that drift, and plain white noise."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.linalg.products import matmul
from jaxkf.models.components import Structured, from_component
from jaxkf.models.readings import Readings, positive_or
from jaxkf.models.terms import Component, Guess, Parameter, per_axis
from jaxkf.support.inputs import check_count


def regression(
    inputs: int = 1,
    *,
    dims: int = 1,
    coefficients: Any = None,
    noise_variance: Any = None,
    continuous: bool = False,
    drifting: bool = False,
    coefficient_variance: Any = None,
) -> Structured:
    """Regression on the inputs: `y[t] = coefficients u[t] + v[t]`.

    For an intercept, add a `local_level` or give `u` a column of ones.

    With `drifting=True`, the coefficients are states. They start diffuse and follow random walks,
    each with its own `coefficient_variance`. If that is zero, the filter is recursive least
    squares.
    """
    dims, inputs = check_count("dims", dims), check_count("inputs", inputs)
    if not drifting:
        if coefficient_variance is not None:
            raise ValueError(
                "coefficient_variance is for coefficients that drift: give drifting=True."
            )
        values = dict(coefficients=coefficients, noise_variance=noise_variance)
        return from_component(Regression(dims, inputs), continuous, **values)
    if coefficients is not None:
        raise ValueError(
            "Drifting coefficients are states, which smooth estimates. Leave coefficients out."
        )
    if dims > 1 or continuous:
        raise ValueError(
            "drifting=True is for one series in discrete time. Leave out dims and continuous."
        )
    values = dict(coefficient_variance=coefficient_variance, noise_variance=noise_variance)
    return from_component(DriftingRegression(1, inputs), **values)


def white_noise(
    dims: int = 1, *, noise_variance: Any = None, continuous: bool = False
) -> Structured:
    """`y[t] = v[t]`: measurement noise to add to `armax`, `sarimax` or `var`, which have none."""
    component = Regression(check_count("dims", dims), 0)
    return from_component(component, continuous, noise_variance=noise_variance)


@dataclasses.dataclass(frozen=True)
class Regression(Component):
    dims: int = 1
    inputs: int = 0
    label = "regression"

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
        return readings._replace(y=readings.y - explained(readings.u, _on_changes(readings).T))


@dataclasses.dataclass(frozen=True)
class DriftingRegression(Regression):
    drifting = True

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(f"coefficient_{k}" for k in range(self.inputs))

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"coefficient_variance": Parameter("variance", (self.inputs,))}

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        A, C = self.layout()
        return {"A": A, "C": C, "D": C, "Q": jnp.diag(values["coefficient_variance"])}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        return np.eye(self.inputs), np.zeros((1, self.inputs))

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        size = rest.noise[0] / readings.input_size**2
        return {
            "coefficient_variance": Guess(
                size / 10, size / 1000, size * min(8 / rest.steps**2, 1e-3)
            )
        }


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


def explained(series: Array, coefficients: Array) -> Array:
    return jnp.sum(series[..., None] * coefficients[None, None], axis=2)
