"""Factors that take each half step in the standard form, unless that would lose digits.

A series can be repeated in the factored form, but a live step cannot. So the choice is made in each
step, and its bound is tighter than that of a series.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxkf.filters.covariance import Covariance, next_size
from jaxkf.filters.factored import Factored
from jaxkf.filters.form import Step
from jaxkf.linalg.factors import Factors
from jaxkf.linalg.gram_schmidt import Sources
from jaxkf.linalg.ldl import invert_unit_lower, whiten
from jaxkf.linalg.matrices import Flag, Matrix, Vector, diagonal, magnitude
from jaxkf.models.systems.linear import LinearSystem

_QUICK = Covariance()


@dataclasses.dataclass(frozen=True)
class Guarded(Factored):
    """It has no derivatives."""

    def update(self, state: Factors, system: LinearSystem) -> tuple[Factors, Step]:
        before = _QUICK.start(state.cov)
        after, step = _QUICK.update(before, system)
        found, holds = _factors(after.P, before.peak)
        terms = magnitude(system.C, before.peak) + diagonal(system.R)
        holds &= jnp.all(terms * step.gains.precisions <= _most_loss(terms)) & ~jnp.any(step.exact)
        return lax.cond(holds, lambda: (found, step), lambda: Factored.update(self, state, system))

    def predict(self, state: Factors, system: LinearSystem) -> Factors:
        before = _QUICK.start(state.cov)
        found, holds = _factors(_QUICK.predict(before, system).P, next_size(before.P, system))
        return lax.cond(holds, lambda: found, lambda: Factored.predict(self, state, system))


def _factors(P: Matrix, terms: Vector) -> tuple[Factors, Flag]:
    """Also whether each pivot keeps its digits, if the variances were made of such `terms`."""
    W, variances, _ = whiten(P, jnp.zeros_like(terms))
    holds = jnp.all(terms <= _most_loss(terms) * variances)
    return Factors(basis=invert_unit_lower(W), sources=Sources(variances)), holds


def _most_loss(like: Vector) -> float:
    """An update can lose it twice, in `F` and in `P`, and is then good to 2e-10 (float32: 1e-4)."""
    return 1000 if like.dtype == jnp.float64 else 30
