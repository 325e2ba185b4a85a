"""One member's live step: from the arrays of a `Gaussian` to the filter's own belief, and back."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxkf.filters import live
from jaxkf.filters.factored import Factored
from jaxkf.filters.forward import Plan
from jaxkf.filters.linearized import Belief, Linearized
from jaxkf.filters.live import Reading
from jaxkf.filters.outliers import Rule
from jaxkf.filters.problem import Given, Problem, parameters_in
from jaxkf.filters.stepwise import Update
from jaxkf.linalg.factors import compress, factor
from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.matrices import Flag, Mask, Vector, symmetrize
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.gaussian import Factors

_Found = tuple[Vector, Factors, Reading | None, Flag]


@dataclasses.dataclass(frozen=True)
class LiveStep:
    verb: str
    method: Linearized | None
    """None for a linear model."""
    differentiable: bool
    outliers: Rule | None

    def __call__(self, arrays: dict[str, Array]) -> tuple[Vector, Factors, Vector | None, Flag]:
        known, fields = Factors._make(map(arrays.get, Factors._fields)), dict(arrays)
        fields |= {name: symmetrize(arrays[name]) for name in "QR" if name in arrays}
        if "y" in arrays:
            fields["observed"] = ~jnp.isnan(arrays["y"])
        step = self._exact if self.method is None else self._linearized
        mean, factors, reading, ok = step(Given.of(fields), known, arrays)
        ok &= jnp.all(jnp.isfinite(mean)) & jnp.all(jnp.isfinite(factors.weights))
        if reading is not None:
            ok &= jnp.isfinite(reading.log_likelihood)
            figures = [
                jnp.where(ok, part, jnp.nan) for part in figures_of(reading, fields["observed"])
            ]
            factors = factors.after(*figures)
        factors = factors._replace(weights=jnp.where(ok, factors.weights, jnp.nan))
        return jnp.where(ok, mean, jnp.nan), factors, reading and figures[0], ok

    def _exact(self, given: Given, known: Factors, arrays: dict[str, Array]) -> _Found:
        n, mean = len(known.basis), jnp.hstack([arrays["mean"], known.noise_mean])
        loadings, reading = jnp.vstack([known.basis, known.coupling]), None
        shed = None if Sum.of(mean).shed is None else known.shed
        finite = live.Finite(mean, loadings, known.weights, known.explained)
        belief = live.Belief(finite, known.diffuse, live.Head.unpacked(known.head), shed)
        if self.verb == "update":
            scales = {k: arrays[f"typical {k}"] for k in "AQ"} | {"C": given.C, "R": given.R}
            typical = Problem(arrays["mean"], known.weights, scales, {})
            belief, reading, ok = live.update(
                belief, given, typical, self.differentiable, self.outliers
            )
        else:
            belief, ok = live.predict(belief, given, self.differentiable)
        mean, loadings, weights, explained = belief.finite
        factors = Factors.plain(loadings[:n], weights, belief.diffuse)._replace(
            noise_mean=mean[n:],
            coupling=loadings[n:],
            explained=explained,
            head=belief.head.packed(),
            shed=Sum(mean[:n], belief.shed).rest,
        )
        return mean[:n], factors, reading, ok

    def _linearized(self, given: Given, known: Factors, arrays: dict[str, Array]) -> _Found:
        assert self.method is not None
        plan = Plan(
            Factored(self.differentiable),
            (),
            False,
            self.differentiable,
            False,
            outliers=self.outliers,
        )
        weights, reading = symmetrize(known.weights), None
        inner = factor(weights, self.differentiable)
        state = compress(matmul(known.basis, inner.basis), inner.sources, len(weights))[0]
        belief, dt = Belief(arrays["mean"], state), given.dt
        given = given._replace(t=given.t[None], parameters=parameters_in(arrays, "fh"))
        if self.verb == "update":
            given = given._replace(R=given.R if dt is None else given.R / dt)
            update = self.method.update(belief, given, plan)
            belief, reading = update.belief, reading_of(update)
        else:
            belief = self.method.predict(
                belief, given._replace(dt=None if dt is None else dt[None]), plan
            )[0]
        ok = is_semidefinite(given.Q if reading is None else given.R) & is_semidefinite(weights)
        basis, sources = belief.state
        factors = Factors.plain(basis, sources.matrix, jnp.zeros_like(basis))
        return belief.mean, factors, reading, ok & jnp.all(known.diffuse == 0)


def reading_of(update: Update) -> Reading:
    return Reading(
        update.estimates.innovations, update.surprise, update.log_likelihood, update.verdict
    )


def figures_of(reading: Reading, observed: Mask) -> list[Array]:
    """The innovation, the NIS, the log-likelihood, the weight and whether it was rejected."""
    innovation, surprise, value, verdict = reading
    if verdict is None:
        return [innovation, surprise.nis, value, jnp.ones_like(value), jnp.zeros_like(value)]
    weight = jnp.where(jnp.any(observed), verdict.weight, jnp.nan)
    return [innovation, verdict.nis, value, weight, verdict.is_rejected.astype(value.dtype)]
