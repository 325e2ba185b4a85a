"""Several series that move together: the vector autoregression and the dynamic factor model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.linalg.matrices import identity, safe_sqrt
from jaxkf.linalg.products import matmul
from jaxkf.models import autoregression
from jaxkf.models.components import Structured, from_component
from jaxkf.models.readings import Readings, positive_or
from jaxkf.models.terms import NOISE, Component, Guess, Parameter, check_states, per_axis
from jaxkf.support.inputs import check_count


def var(
    p: int = 1, dims: int = 2, *, ar: Any = None, mean: Any = None, innovation_cov: Any = None
) -> Structured:
    """A stationary vector autoregression of `dims` series, with `y = mean + z`.

        z[t] = ar[0] z[t-1] + ... + ar[p-1] z[t-p] + e[t]        Cov(e) = innovation_cov

    `ar` has shape `(p, dims, dims)`, and a fit keeps it stationary. The mean is estimated unless
    you fix it, as with `mean=0`.
    """
    component = VectorAutoregression(check_count("p", p), check_count("dims", dims))
    check_states(component.lags * component.dims, "Lower p, or use dynamic_factor.")
    return from_component(component, ar=ar, mean=mean, innovation_cov=innovation_cov)


def dynamic_factor(
    factors: int = 1,
    dims: int = 2,
    order: int = 1,
    *,
    loadings: Any = None,
    ar: Any = None,
    mean: Any = None,
    noise_variance: Any = None,
) -> Structured:
    """A dynamic factor model: `dims` series share a few factors `f`, and have independent noises.

        y[t] = mean + loadings f[t] + v[t]
        f[t] = ar[0] f[t-1] + ... + ar[order-1] f[t-order] + e[t]        Cov(e) = I

    `loadings` has shape `(dims, factors)`. The factors are identifiable only up to a rotation, so a
    fit fixes the loadings above the diagonal at zero. It keeps `ar` stationary.
    """
    counts = dict(factors=factors, dims=dims, order=order)
    component = DynamicFactor(*(check_count(name, count) for name, count in counts.items()))
    if factors >= dims:
        raise ValueError(
            f"factors must be fewer than the {dims} series, but is {factors}. For as many, use var."
        )
    check_states(max(component.factors * component.lags, dims // 3), "Use fewer series or lags.")
    values = dict(loadings=loadings, ar=ar, mean=mean, noise_variance=noise_variance)
    return from_component(component, **values)


@dataclasses.dataclass(frozen=True)
class VectorAutoregression(Component):
    lags: int
    dims: int = 1
    diffuse = False
    label = "autoregression"

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(f"var{_lag(k)}_{j}" for k in range(self.lags) for j in range(self.dims))

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "ar": Parameter("vector autoregressive", (self.lags, self.dims, self.dims)),
            "mean": Parameter("real", (self.dims,)),
            "innovation_cov": Parameter("covariance", (self.dims, self.dims)),
        }

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        fields = autoregression.stationary(values["ar"], values["innovation_cov"])
        return fields | {"C": self.layout()[1], "obs_offset": values["mean"]}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        return autoregression.layout(self.lags, self.dims), np.eye(self.dims, len(self.states))

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        found = autoregression.estimate(rest.centred, self.lags)
        ar, root = jnp.stack(found.coefficients), found.error.factor
        # Series that are too short, or that repeat each other, leave the estimate singular.
        cov = matmul(root, root.T) + jnp.diag(rest.noise) / rest.steps
        return {
            "ar": Guess(ar, jnp.zeros_like(ar), cov[None]),
            "mean": Guess(rest.mean, rest.mean, jnp.sqrt(rest.variance)),
            "innovation_cov": Guess(cov, jnp.diag(rest.variance), cov),
        }

    def check(self, values: dict[str, np.ndarray]) -> None:
        autoregression.check_stationary("ar", values["ar"], "Model the differences of the series.")


@dataclasses.dataclass(frozen=True)
class DynamicFactor(Component):
    factors: int
    dims: int = 1
    lags: int = 1
    diffuse = False
    label = "common"

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(
            f"factor{j + 1}{_lag(k)}" for k in range(self.lags) for j in range(self.factors)
        )

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "loadings": Parameter("loadings", (self.dims, self.factors)),
            "ar": Parameter("vector autoregressive", (self.lags, self.factors, self.factors)),
            "mean": Parameter("real", per_axis(self.dims)),
        }

    def fields(self, values: dict[str, Array], continuous: bool) -> dict[str, Any]:
        fields = autoregression.stationary(values["ar"], identity(self.factors, values["ar"]))
        C = jnp.pad(values["loadings"], [(0, 0), (0, (self.lags - 1) * self.factors)])
        return fields | {"C": C, "obs_offset": values["mean"]}

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        C = np.zeros((self.dims, len(self.states)))
        C[:, : self.factors] = np.nan
        return autoregression.layout(self.lags, self.factors), C

    def guess(self, readings: Readings, rest: Readings) -> dict[str, Guess]:
        """The principal components of the standardized series, and an autoregression of those."""
        size = jnp.sqrt(rest.variance)
        z = jnp.nan_to_num(rest.centred / size[None, None]).reshape(-1, self.dims)
        axes = jnp.linalg.eigh(matmul(z.T, z))[1][:, ::-1][:, : self.factors]
        f = matmul(z, axes)
        left = jnp.mean((z - matmul(f, axes.T)) ** 2, axis=0)
        found = autoregression.estimate(f.reshape(-1, rest.steps, self.factors), self.lags)
        loadings = matmul(size[:, None] * axes, found.error.factor)
        turn, upper = jnp.linalg.qr(loadings[: self.factors].T)
        turn = turn * jnp.where(jnp.diagonal(upper) < 0, -1, 1)[None]
        there, back = matmul(turn.T, found.error.inverse), matmul(found.error.factor, turn)
        ar = autoregression.in_basis(jnp.stack(found.coefficients), there, back)
        loadings, noise = jnp.tril(matmul(loadings, turn)), jnp.maximum(left, 0.05) * rest.variance
        factor_size = positive_or(safe_sqrt(jnp.mean(matmul(f, there.T) ** 2, axis=0)), 1)
        return {
            "loadings": Guess(loadings, loadings / 2, jnp.outer(jnp.sqrt(noise), 1 / factor_size)),
            "ar": Guess(ar, jnp.zeros_like(ar), identity(self.factors, ar)[None]),
            "mean": Guess(rest.mean, rest.mean, size),
            NOISE: Guess(noise, rest.variance / 2, noise / 4),
        }

    def check(self, values: dict[str, np.ndarray]) -> None:
        autoregression.check_stationary("ar", values["ar"], "Model the differences of the series.")


def _lag(count: int) -> str:
    return f"_lag{count}" if count else ""
