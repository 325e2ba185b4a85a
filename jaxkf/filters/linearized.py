"""The extended and the unscented filter: linearize each map, then take the linear filter's step.

    h(x + d) = value + C d + noise          update with the innovation y - value, C and R
    f(x + d) = value + A d + noise          predict the mean `value`, and the covariance by A and Q

On a manifold, each sum is its `retract`, which makes this the error-state filter. An update moves
the mean, and so the covariance is reset to the tangent space there.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxkf.filters import corrections
from jaxkf.filters.base import BuiltIn, Filter, Pass, Smoothed
from jaxkf.filters.form import Form, Gains, chi_square, contradicts, reading_size
from jaxkf.filters.forms import form_of
from jaxkf.filters.outliers import Rule, Verdict
from jaxkf.filters.saved import Moments, Saved, plain_moments
from jaxkf.linalg.ldl import Root
from jaxkf.linalg.matrices import Matrix, Vector, diagonal, identity, sandwich
from jaxkf.linalg.patterns import symmetric
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.maps import Linearization, Map


class Normal(NamedTuple):
    mean: Vector
    state: PyTree
    """The covariance, as the form holds it."""

    def moments(self) -> tuple[Vector, Matrix]:
        return self.mean, self.state.cov


class Reading(NamedTuple):
    """As that of a linear model of the prediction error. It is the `details` of an innovation."""

    line: LinearSystem
    """With the slope as `C`, and the noise as `R`."""
    expected: Vector
    v: Vector
    shift: Vector | None = None
    """The error by which the update moves the mean."""
    reset: Matrix | None = None
    """From errors at the old mean to those at the new one, on a curved manifold."""


class Linearized(BuiltIn):
    """A subclass says how a map is linearized."""

    _HAS_FORMS = True
    _IS_EXACT_IF_LINEAR: ClassVar[bool] = True

    def start(self, system: GaussianSystem) -> Normal:
        return self._resume(Saved(state=plain_moments(system.m0, system.P0)), system)

    def update(self, belief: Normal, system: GaussianSystem) -> tuple[Normal, Innovation]:
        return self._corrected(belief, self._reading(belief, system))

    def _predict(self, belief: Normal, system: GaussianSystem) -> tuple[Normal, Linearization]:
        form = form_of(system.plan)
        motion = system.motion(diagonal(belief.state.cov))
        line = self._line(motion, belief.mean, lambda: form.root(belief.state))
        state = form.predict(belief.state, LinearSystem(m0=belief.mean, A=line.slope, Q=line.noise))
        return Normal(mean=system.manifold.project(line.value), state=state), line

    def _line(self, function: Map, x: Vector, root: Callable[[], Root]) -> Linearization:
        """The line that stands in for a map, for a state with the mean `x` and this root."""
        raise NotImplementedError

    def _reading(
        self, belief: Normal, system: GaussianSystem, shift: Vector | None = None
    ) -> Reading:
        """With the sensor linearized at the mean, plus any `shift`."""
        manifold = system.manifold
        x = belief.mean if shift is None else manifold._plus(belief.mean, shift)
        value, C, R = self._line(
            system.sensor(), x, lambda: form_of(system.plan).root(belief.state)
        )
        if shift is not None and not manifold._is_flat:
            C = matmul(C, manifold._reset(belief.mean, shift)[1])
        v = system.deviation(value)
        if shift is not None:
            v += jnp.where(system.observed, matmul(C, shift), 0)
        line = LinearSystem(
            m0=belief.mean,
            C=C,
            R=R,
            y=system.obs_manifold._sizes(system.y),
            observed=system.observed,
            manifold=manifold,
            plan=system.plan,
        )
        return Reading(line=line, expected=system.obs_manifold.project(value), v=v)

    def _prediction(self, belief: Normal, system: GaussianSystem) -> tuple[Vector, Vector, Matrix]:
        """The expected reading, the innovation and its covariance, without an update."""
        line, expected, v, *_ = Linearized._reading(self, belief, system)
        return expected, v, sandwich(line.C, symmetric(belief.state.cov)) + line.R

    def _reweighed(
        self, prior: Normal, system: GaussianSystem, plain: Innovation, rule: Rule, verdict: Verdict
    ) -> tuple[Normal, Innovation]:
        # The linearization stays as it is, so the weight acts on all the noise that it has.
        line = rule._applied(
            plain.details.line.replace(plan=system.plan), verdict.weight, plain.cov
        )
        reading = plain.details._replace(line=line, v=jnp.where(line.observed, plain.details.v, 0))
        posterior, weighted = self._corrected(prior, reading)
        return posterior, rule._reported(plain, weighted, verdict)

    def _save(self, belief: Normal, system: GaussianSystem) -> Saved:
        factors = form_of(system.plan).factors(belief.state)
        return Saved(state=Moments.of(Sum(belief.mean, None), *factors))

    def _resume(self, saved: Saved, system: GaussianSystem) -> Normal:
        state = form_of(system.plan).from_factors(saved.state.basis, saved.state.weights)
        return Normal(mean=system.manifold.project(saved.state.mean), state=state)

    def _smoothed(
        self, whole: Filter, system: GaussianSystem, lag: int | None
    ) -> tuple[Pass, Smoothed]:
        return corrections.smooth(whole, system, lag)

    def _corrected(self, belief: Normal, reading: Reading) -> tuple[Normal, Innovation]:
        """The linear update."""
        line = reading.line
        form = form_of(line.plan)
        state, step = form.update(belief.state, line)
        assert step.update is not None
        e = matmul(step.gains.whitener, reading.v)
        state, gain = self._applied(form, state, step.gains)
        shift = matmul(gain, e)
        found = chi_square(step, e)
        if not line.plan.trial:
            size = reading_size(line.manifold._sizes(belief.mean), line)
            is_wrong = contradicts(step.gains, step.exact, e, size)
            found = found._replace(nis=jnp.where(jnp.any(is_wrong), jnp.nan, found.nis))
        posterior, reset = self._moved(Normal(mean=belief.mean, state=state), shift, line)
        innovation = Innovation(
            value=reading.v,
            observed=line.observed,
            expected=reading.expected,
            cov=step.update.innovation_cov,
            chi_square=found,
            log_likelihood=found.log_likelihood,
            ok=jnp.isfinite(jnp.sum(posterior.mean) + jnp.sum(diagonal(step.update.cov))),
            accurate=form.is_accurate(state) & ~jnp.any(step.exact),
            details=reading._replace(shift=shift, reset=reset),
        )
        return posterior, innovation

    def _applied(self, form: Form, state: PyTree, gains: Gains) -> tuple[PyTree, Matrix]:
        """From the optimal update's covariance and gains to this filter's covariance and gain."""
        return state, gains.predictor

    def _moved(
        self, belief: Normal, shift: Vector, line: LinearSystem
    ) -> tuple[Normal, Matrix | None]:
        """With the mean moved by `shift`, and the matrix that resets the covariance."""
        manifold = line.manifold
        if manifold._is_flat:
            return belief._replace(mean=manifold.retract(belief.mean, shift)), None
        unit = identity(len(shift), shift)
        if not getattr(self, "reset", True):
            return belief._replace(mean=manifold.retract(belief.mean, shift)), unit

        def moved() -> tuple[Normal, Matrix]:
            mean, G = manifold._reset(belief.mean, shift)
            change = LinearSystem(m0=shift, A=G, Q=jnp.zeros_like(G))
            return Normal(mean=mean, state=form_of(line.plan).predict(belief.state, change)), G

        if not line.plan.skips_unread:
            return moved()
        return lax.cond(jnp.any(line.observed), moved, lambda: (belief, unit))


def iterated(filter: Linearized, belief: Normal, system: GaussianSystem, count: int) -> Reading:
    """With the sensor linearized so many times, each time at the latest updated mean."""

    def again(_: int, shift: Vector) -> Vector:
        reading = Linearized._reading(filter, belief, system, shift)
        return filter._corrected(belief, reading)[1].details.shift

    shift = lax.fori_loop(1, count, again, jnp.zeros_like(system.P0[0]))
    return Linearized._reading(filter, belief, system, shift)
