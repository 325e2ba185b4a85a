"""The extended and the unscented filter: linearize each map, then take the linear filter's step.

    h(x + d) = value + C d + noise          update with the innovation y - value, C and R
    f(x + d) = value + A d + noise          predict the mean `value`, and the covariance by A and Q

The smoother is the linear one, on the model that this makes for the filter's prediction errors.
In those coordinates nothing wraps, so angles need no care until the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxkf.filters import passes, smoother
from jaxkf.filters.base import BuiltIn, Filter, Pass, Row, Smoothed
from jaxkf.filters.form import chi_square, contradicts, reading_size
from jaxkf.filters.forms import form_of
from jaxkf.filters.kalman import KALMAN
from jaxkf.filters.outliers import Rule, Verdict
from jaxkf.filters.saved import Moments, Saved, plain_moments
from jaxkf.linalg.ldl import Root
from jaxkf.linalg.matrices import Matrix, Vector, diagonal
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems import timed
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.maps import Linearization, Map, wrap
from jaxkf.models.systems.timed import Timed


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
    """What the update adds to the mean, before wrapping."""


class Linearized(BuiltIn):
    """A subclass says how a map is linearized."""

    _HAS_FORMS = True

    def start(self, system: GaussianSystem) -> Normal:
        return self._resume(Saved(state=plain_moments(system.m0, system.P0)), system)

    def update(self, belief: Normal, system: GaussianSystem) -> tuple[Normal, Innovation]:
        return _corrected(belief, self._reading(belief, system))

    def _predict(self, belief: Normal, system: GaussianSystem) -> tuple[Normal, Linearization]:
        form = form_of(system.plan)
        motion = system.motion(diagonal(belief.state.cov))
        line = self._line(motion, belief.mean, lambda: form.root(belief.state))
        state = form.predict(belief.state, LinearSystem(m0=belief.mean, A=line.slope, Q=line.noise))
        return Normal(mean=wrap(line.value, system.state_angles), state=state), line

    def _line(self, function: Map, x: Vector, root: Callable[[], Root]) -> Linearization:
        """The line that stands in for a map, for a state with the mean `x` and this root."""
        raise NotImplementedError

    def _reading(
        self, belief: Normal, system: GaussianSystem, shift: Vector | None = None
    ) -> Reading:
        """With the sensor linearized at the mean, plus any `shift`."""
        x = belief.mean if shift is None else belief.mean + shift
        value, C, R = self._line(
            system.sensor(), x, lambda: form_of(system.plan).root(belief.state)
        )
        v = system.deviation(value)
        if shift is not None:
            v += jnp.where(system.observed, matmul(C, shift), 0)
        line = LinearSystem(
            m0=belief.mean,
            C=C,
            R=R,
            y=system.y,
            observed=system.observed,
            state_angles=system.state_angles,
            plan=system.plan,
        )
        return Reading(line=line, expected=wrap(value, system.obs_angles), v=v)

    def _reweighed(
        self, prior: Normal, system: GaussianSystem, plain: Innovation, rule: Rule, verdict: Verdict
    ) -> tuple[Normal, Innovation]:
        # The linearization stays as it is, so the weight acts on all the noise that it has.
        line = rule._applied(
            plain.details.line.replace(plan=system.plan), verdict.weight, plain.cov
        )
        reading = plain.details._replace(line=line, v=jnp.where(line.observed, plain.details.v, 0))
        posterior, weighted = _corrected(prior, reading)
        return posterior, rule._reported(plain, weighted, verdict)

    def _save(self, belief: Normal, system: GaussianSystem) -> Saved:
        factors = form_of(system.plan).factors(belief.state)
        return Saved(state=Moments.of(Sum(belief.mean, None), *factors))

    def _resume(self, saved: Saved, system: GaussianSystem) -> Normal:
        state = form_of(system.plan).from_factors(saved.state.basis, saved.state.weights)
        return Normal(mean=wrap(saved.state.mean, system.state_angles), state=state)

    def _smoothed(
        self, whole: Filter, system: GaussianSystem, lag: int | None
    ) -> tuple[Pass, Smoothed]:
        def keep(filter: Filter, row: Row) -> tuple[Vector, dict[str, Matrix]]:
            line, _, _, shift = row.innovation.details
            # The step after the last reading is not used, and need not even be finite.
            _, A, Q = jax.tree.map(lambda a: jnp.where(row.system.is_last, 0, a), row.memory)
            fields = {"A": A, "Q": Q, "C": line.C, "R": line.R, "y": row.innovation.with_gaps}
            return line.m0, fields | {"state_offset": -matmul(A, shift)}

        run = passes.forward(whole, system, keep)
        predicted, rows = run.kept
        errors = LinearSystem(
            m0=jnp.zeros_like(system.m0),
            P0=system.P0,
            plan=system.plan,
            **{name: Timed(each) for name, each in rows.items()},  # type: ignore[arg-type]
        )
        second, smoothed = smoother.smooth(KALMAN, errors.prepared(timed.count_steps(system)), lag)
        run = run._replace(ok=run.ok & second.ok, accurate=run.accurate & second.accurate)
        return run, smoothed._replace(means=wrap(predicted + smoothed.means, system.state_angles))


def _corrected(belief: Normal, reading: Reading) -> tuple[Normal, Innovation]:
    """The linear update."""
    line = reading.line
    form = form_of(line.plan)
    state, step = form.update(belief.state, line)
    assert step.update is not None
    e = matmul(step.gains.whitener, reading.v)
    shift = matmul(step.gains.predictor, e)
    found = chi_square(step, e)
    if not line.plan.trial:
        is_wrong = contradicts(step.gains, step.exact, e, reading_size(belief.mean, line))
        found = found._replace(nis=jnp.where(jnp.any(is_wrong), jnp.nan, found.nis))
    mean = wrap(belief.mean + shift, line.state_angles)
    innovation = Innovation(
        value=reading.v,
        observed=line.observed,
        expected=reading.expected,
        cov=step.update.innovation_cov,
        chi_square=found,
        log_likelihood=found.log_likelihood,
        ok=jnp.all(jnp.isfinite(mean + diagonal(step.update.cov))),
        accurate=form.is_accurate(state) & ~jnp.any(step.exact),
        details=reading._replace(shift=shift),
    )
    return Normal(mean=mean, state=state), innovation


def iterated(filter: Linearized, belief: Normal, system: GaussianSystem, count: int) -> Reading:
    """With the sensor linearized so many times, each time at the latest updated mean."""

    def again(_: int, shift: Vector) -> Vector:
        return _corrected(belief, Linearized._reading(filter, belief, system, shift))[
            1
        ].details.shift

    shift = lax.fori_loop(1, count, again, jnp.zeros_like(belief.mean))
    return Linearized._reading(filter, belief, system, shift)
