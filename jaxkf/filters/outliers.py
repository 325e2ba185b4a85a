"""Readings that are too far from their prediction: the gate, and Student's t.

A filter first finds the distance of a reading, by `d = v' F^-1 v`. A rule turns that into a
weight, and the weight into an ordinary reading: a missing one, or one with more noise. The rest of
the step, and the smoother, need to know nothing of it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.linalg.matrices import Flag, Matrix, Scalar, epsilon
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.maps import Perturbed
from jaxkf.support.inputs import check_count, check_number

# Clean readings are taken to end at this quantile. Cut off there, a variance loses about 1%.
_CLEAN = 0.999
# Beyond it the density of `m` readings falls as `|v|^-(m + _TAIL)`. It then hardly depends on `F`,
# so outliers do not draw the learned noise up, and a smaller `F` does not make them likelier.
_TAIL = 0.1


class Verdict(NamedTuple):
    weight: Scalar
    share: Scalar
    """How much the reading counts as evidence between the modes or the particles of a filter."""
    is_rejected: Flag


Sensed = TypeVar("Sensed", bound=GaussianSystem)


class _Weighing(eqx.Module):
    def _log_likelihood(self, found: ChiSquare, weight: Scalar) -> Scalar:
        raise NotImplementedError

    def _reported(self, plain: Innovation, weighted: Innovation, verdict: Verdict) -> Innovation:
        """The prediction is the plain one, and the rule gives the density of the reading."""
        log_likelihood = self._log_likelihood(plain.chi_square, verdict.weight)
        return weighted.replace(cov=plain.cov, log_likelihood=log_likelihood)


class Gate(_Weighing):
    """Reject a measurement that falls outside a chi-square gate, and treat it as missing.

        reject if  v' F^-1 v > the `probability` quantile of chi-square(m)

    Here `v` is the innovation of the `m` observed entries, and `F` is its covariance. So a valid
    measurement passes with that `probability`. The entries of `y[t]` are accepted or rejected
    together, with a weight of 1 or 0. A rejected measurement contributes a heavy-tailed density to
    the log-likelihood, proportional to `|v|^-(m + 0.1)` beyond the gate or the 99.9% quantile,
    whichever is larger.

    After `patience` rejections in a row of any one entry of `y`, the result has `lost=True`.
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

    def _judge(self, found: ChiSquare) -> Verdict:
        is_rejected = found.nis > found.quantile(self.probability)
        weight = (~is_rejected).astype(found.nis.dtype)
        return Verdict(weight=weight, share=weight, is_rejected=is_rejected)

    def _log_likelihood(self, found: ChiSquare, weight: Scalar) -> Scalar:
        edge = found.quantile(max(self.probability, _CLEAN))
        d = found.distance
        inner, excess = self._split(d, edge)
        growth = lax.cond(excess > 0, lambda: jnp.log(1 + excess / edge), lambda: 0 * excess)
        tail = inner + (found.dof.astype(d.dtype) + _TAIL) * growth
        return found.log_normalizer - (weight * d + (1 - weight) * tail) / 2

    def _split(self, d: Scalar, edge: Scalar) -> tuple[Scalar, Scalar]:
        """The parts of `d` below and above `edge`."""
        return jnp.minimum(d, edge), jnp.maximum(d - edge, 0)

    def _applied(self, system: Sensed, weight: Scalar, F: Matrix) -> Sensed:
        """With the ordinary reading that takes the place of this one."""
        return system.replace(observed=system.observed & (weight > 0))


class SoftGate(Gate):
    """The gate of a fit. Its edge is soft, which makes the likelihood smooth, and at least as wide
    as the clean readings, since a narrow one cuts off their tails and so shrinks their variance."""

    def _judge(self, found: ChiSquare) -> Verdict:
        margin = found.quantile(max(self.probability, _CLEAN)) - found.distance
        weight = jax.nn.sigmoid(margin)
        return Verdict(weight=weight, share=weight, is_rejected=margin < 0)

    def _split(self, d: Scalar, edge: Scalar) -> tuple[Scalar, Scalar]:
        return edge - jax.nn.softplus(edge - d), jax.nn.softplus(d - edge)

    def _applied(self, system: Sensed, weight: Scalar, F: Matrix) -> Sensed:
        """With `F / weight` for `F`, the gain is `weight` times the usual one."""
        matters = weight > epsilon(weight)
        more = 1 / jnp.where(matters, weight, 1) - 1
        if isinstance(system.sensor(), Perturbed):
            raise ValueError(
                "A fit with a Gate and a Filter of your own needs the noise of h to be additive. "
                "Use outliers=StudentT(dof)."
            )
        return _with_noise(system, matters, system.R + more * F, system.S)


class StudentT(_Weighing):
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
        self.dof = check_number("dof", dof)
        self.patience = check_count("patience", patience)
        if self.dof <= 0:
            raise ValueError(f"dof must be positive, such as 4, but is {dof}.")

    def _judge(self, found: ChiSquare) -> Verdict:
        d = found.distance
        weight = (self.dof + found.dof.astype(d.dtype)) / (self.dof + d)
        return Verdict(
            weight=weight, share=jnp.ones_like(d), is_rejected=d > found.quantile(_CLEAN)
        )

    def _log_likelihood(self, found: ChiSquare, weight: Scalar | None = None) -> Scalar:
        d = found.distance
        half = self.dof / 2
        constant = found.look_up(
            lambda m: math.lgamma(half + m / 2) - math.lgamma(half) - m / 2 * math.log(half)
        )
        power = half + found.dof.astype(d.dtype) / 2
        return found.log_normalizer + constant - power * jnp.log1p(d / self.dof)

    def _applied(self, system: Sensed, weight: Scalar, F: Matrix) -> Sensed:
        # Below this weight, `R / weight` could overflow.
        matters = weight > epsilon(weight) ** 2
        weight = jnp.where(matters, weight, 1)
        S = None if system.S is None else system.S / jnp.sqrt(weight)
        return _with_noise(system, matters, system.R / weight, S)


def _with_noise(system: Sensed, matters: Flag, R: Matrix, S: Matrix | None) -> Sensed:
    outdated = {"noise_factors": None} if isinstance(system, LinearSystem) else {}
    return system.replace(observed=system.observed & matters, R=R, S=S, **outdated)


Rule = Gate | StudentT


@dataclasses.dataclass(frozen=True)
class BySensor:
    rules: tuple[tuple[str, Rule], ...]


Outliers = Rule | BySensor
# As a user gives them.
GivenRules = Rule | Mapping[str, Rule | None]


def rule_for(outliers: Outliers | None, sensor: str) -> Rule | None:
    return dict(outliers.rules).get(sensor) if isinstance(outliers, BySensor) else outliers


def check_rule(outliers: Any) -> Outliers | None:
    if isinstance(outliers, Mapping):
        rules = tuple((name, rule) for name, rule in outliers.items() if rule is not None)
        if all(isinstance(rule, Rule) for _, rule in rules):
            return BySensor(rules) if rules else None
    if not isinstance(outliers, Outliers | None):
        raise TypeError(
            "outliers must be Gate(probability) or StudentT(dof), such as kf.Gate(0.999), or a "
            f"dict of those by sensor, but is {outliers!r}."
        )
    return outliers


def softened(outliers: Any) -> Outliers | None:
    """The rules by which a fit searches."""
    rule = check_rule(outliers)
    if isinstance(rule, BySensor):
        return check_rule({name: softened(each) for name, each in rule.rules})
    return SoftGate(rule.probability, patience=rule.patience) if isinstance(rule, Gate) else rule
