"""Readings that are too far from their prediction: the gate, and Student's t.

A filter first finds how surprising a reading is, by `d = v' F^-1 v`. A rule turns that into a
weight, and the weight into an ordinary reading: a missing one, or one with more noise. The rest of
the step, and the smoother, need to know nothing of it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxkf.filters.form import Step, log_normalizer
from jaxkf.filters.problem import Given
from jaxkf.linalg.ldl import whiten
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Scalar, Vector, diagonal, epsilon, row
from jaxkf.linalg.products import matmul
from jaxkf.support.inputs import check_count, check_number

# Clean readings are taken to end at this quantile. Cut off there, a variance loses about 1%.
_CLEAN = 0.999
# Beyond it the density of `m` readings falls as `|v|^-(m + _TAIL)`. It then hardly depends on `F`,
# so outliers do not draw the learned noise up, and a smaller `F` does not make them likelier.
_TAIL = 0.1


class Surprise(NamedTuple):
    """A reading, compared with its prediction."""

    nis: Scalar
    log_normalizer: Scalar
    counted: Mask
    """One True for each degree of freedom of `nis`."""

    @classmethod
    def of(cls, step: Step, e: Vector) -> "Surprise":
        precisions = step.gains.precisions
        return cls(jnp.sum(e * precisions * e), step.log_normalizer, precisions > 0)

    @classmethod
    def between(
        cls, v: Vector, F: Matrix, observed: Mask, slack: Vector | None = None
    ) -> "Surprise":
        """An innovation beyond `slack` in a direction without variance is infinitely far."""
        floor = 16 * epsilon(F) * lax.stop_gradient(diagonal(F))
        W, variances, precisions = whiten(F, jnp.where(observed, floor, jnp.inf))
        e, counted = matmul(W, jnp.where(observed, v, 0)), precisions > 0
        nis = jnp.sum(e * precisions * e)
        if slack is not None:
            departs = observed & ~counted & (jnp.abs(e) > matmul(jnp.abs(W), slack))
            nis = jnp.where(jnp.any(departs), jnp.inf, nis)
        return cls(nis, log_normalizer(variances, counted), counted)

    @property
    def log_likelihood(self) -> Scalar:
        """As a Gaussian."""
        return self.log_normalizer - self.nis / 2

    @property
    def distance(self) -> Scalar:
        """`nis`, short of overflow: a fill value such as 1e36 is an outlier like any other."""
        return jnp.minimum(self.nis, jnp.finfo(self.nis.dtype).max ** 0.75)

    @property
    def dof(self) -> Int[Array, ""]:
        return jnp.sum(self.counted, dtype=jnp.int32)

    def look_up(self, function: Callable[[int], float]) -> Scalar:
        """`function(dof)`, from a table."""
        table = [function(count) for count in range(len(self.counted) + 1)]
        return row(jnp.asarray(np.array(table, self.nis.dtype)), self.dof)

    def quantile(self, probability: float) -> Scalar:
        """Of the chi-square distribution, which `nis` has if the reading is clean."""
        return self.look_up(functools.partial(_chi_square, probability))


class Verdict(NamedTuple):
    weight: Scalar
    share: Scalar
    """How much the reading counts as evidence between the modes or the particles of a filter."""
    is_rejected: Flag
    nis: Scalar
    """Of the reading before it was weighted."""


class Gate(eqx.Module):
    """Reject a measurement that falls outside a chi-square gate, and treat it as missing.

        reject if  v' F^-1 v > the `probability` quantile of chi-square(m)

    Here `v` is the innovation of the `m` observed entries, and `F` is its covariance. So a valid
    measurement passes with that `probability`. The entries of `y[t]` are accepted or rejected
    together, with a weight of 1 or 0. A rejected measurement contributes a heavy-tailed density to
    the log-likelihood.

    After `patience` rejections in a row, the result has `lost=True`.
    """

    probability: float = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(self, probability: float = 0.999, *, patience: int = 8) -> None:
        self.probability = check_number("probability", probability)
        self.patience = check_count("patience", patience)
        if not 0 < self.probability < 1:
            raise ValueError(
                "probability is that of a clean reading passing the gate, so it must lie between 0 "
                f"and 1, such as 0.999, but is {probability}."
            )

    def _judge(self, surprise: Surprise) -> Verdict:
        is_rejected = surprise.nis > surprise.quantile(self.probability)
        weight = (~is_rejected).astype(surprise.nis.dtype)
        return Verdict(weight, weight, is_rejected, surprise.nis)

    def _log_likelihood(self, surprise: Surprise, weight: Scalar) -> Scalar:
        edge, d = surprise.quantile(max(self.probability, _CLEAN)), surprise.distance
        inner, excess = self._split(d, edge)
        growth = lax.cond(excess > 0, lambda: jnp.log(1 + excess / edge), lambda: 0 * excess)
        tail = inner + (surprise.dof.astype(d.dtype) + _TAIL) * growth
        return surprise.log_normalizer - (weight * d + (1 - weight) * tail) / 2

    def _split(self, d: Scalar, edge: Scalar) -> tuple[Scalar, Scalar]:
        """The parts of `d` below and above `edge`."""
        return jnp.minimum(d, edge), jnp.maximum(d - edge, 0)

    def _applied(self, given: Given, weight: Scalar, F: Any) -> dict[str, Any]:
        """The fields of the ordinary reading that takes the place of `given`."""
        return {"observed": given.observed & (weight > 0)}


class SoftGate(Gate):
    """The gate of a fit. Its edge is soft, which makes the likelihood smooth, and at least as wide
    as the clean readings, since a narrow one cuts off their tails and so shrinks their variance."""

    def _judge(self, surprise: Surprise) -> Verdict:
        margin = surprise.quantile(max(self.probability, _CLEAN)) - surprise.distance
        weight = jax.nn.sigmoid(margin)
        return Verdict(weight, weight, margin < 0, surprise.nis)

    def _split(self, d: Scalar, edge: Scalar) -> tuple[Scalar, Scalar]:
        return edge - jax.nn.softplus(edge - d), jax.nn.softplus(d - edge)

    def _applied(self, given: Given, weight: Scalar, F: Any) -> dict[str, Any]:
        """With `F / weight` for `F`, the gain is `weight` times the usual one."""
        matters = weight > epsilon(weight)
        more = 1 / jnp.where(matters, weight, 1) - 1
        return {"observed": given.observed & matters, "R": given.R + more * F, "noise": None}


class StudentT(eqx.Module):
    """Reduce the weight of outliers smoothly, as if the noise had Student's t distribution.

        weight = (dof + m) / (dof + v' F^-1 v)        the noise covariance becomes R / weight

    Here `v` is the innovation of the `m` observed entries, and `F` is its covariance. The weight is
    near 1 for a typical measurement. A small `dof` expects many outliers, and a large one gives the
    ordinary filter. `R` is the scale matrix of the noise, not its covariance. In the
    log-likelihood, each innovation has a t density with the scale matrix `F`.

    After `patience` measurements in a row outside a 99.9% gate, the result has `lost=True`.
    """

    dof: float = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(self, dof: float = 4.0, *, patience: int = 8) -> None:
        self.dof, self.patience = check_number("dof", dof), check_count("patience", patience)
        if self.dof <= 0:
            raise ValueError(f"dof must be positive, such as 4, but is {dof}.")

    def _judge(self, surprise: Surprise) -> Verdict:
        d = surprise.distance
        weight = (self.dof + surprise.dof.astype(d.dtype)) / (self.dof + d)
        return Verdict(weight, jnp.ones_like(d), d > surprise.quantile(_CLEAN), surprise.nis)

    def _log_likelihood(self, surprise: Surprise, weight: Scalar | None = None) -> Scalar:
        d, half = surprise.distance, self.dof / 2
        constant = surprise.look_up(
            lambda m: math.lgamma(half + m / 2) - math.lgamma(half) - m / 2 * math.log(half)
        )
        power = half + surprise.dof.astype(d.dtype) / 2
        return surprise.log_normalizer + constant - power * jnp.log1p(d / self.dof)

    def _applied(self, given: Given, weight: Scalar, F: Any) -> dict[str, Any]:
        # Below this weight, `R / weight` could overflow.
        observed = given.observed & (matters := weight > epsilon(weight) ** 2)
        weight = jnp.where(matters, weight, 1)
        S = None if given.S is None else given.S / jnp.sqrt(weight)
        return {"observed": observed, "R": given.R / weight, "S": S, "noise": None}


Rule = Gate | StudentT


def check_rule(outliers: Any) -> Rule | None:
    if not isinstance(outliers, Rule | None):
        raise TypeError(
            "outliers must be Gate(probability) or StudentT(dof), such as kf.Gate(0.999), but is "
            f"{outliers!r}."
        )
    return outliers


def softened(rule: Rule | None) -> Rule | None:
    """The rule by which a fit searches."""
    return SoftGate(rule.probability, patience=rule.patience) if isinstance(rule, Gate) else rule


class Watch(NamedTuple):
    """Looks out for a run of rejections. A missing reading neither lengthens one nor ends it."""

    run: Int[Array, ""]
    lost: Flag

    @classmethod
    def start(cls, rule: Rule | None) -> "Watch | None":
        return None if rule is None else cls(jnp.zeros((), jnp.int32), jnp.zeros((), bool))

    def after(self, rule: Rule, verdict: Verdict, observed: Mask) -> tuple["Watch", Scalar]:
        """Also gives the weight to report, which is NaN for a missing reading."""
        is_read = jnp.any(observed)
        run = jnp.where(verdict.is_rejected, self.run + 1, jnp.where(is_read, 0, self.run))
        weight = jnp.where(is_read, verdict.weight, jnp.nan)
        return Watch(run, self.lost | (run >= rule.patience)), weight


@functools.cache
def _chi_square(probability: float, dof: int) -> float:
    from scipy.special import gammaincinv

    return 2 * float(gammaincinv(max(dof, 1) / 2, probability))
