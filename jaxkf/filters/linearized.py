"""The extended and the unscented filter: linearize each map, then take the linear filter's step.

    h(x + d) = value + C d + noise          update with the innovation y - value, C and R
    f(x + d) = value + A d + noise          predict the mean `value`, and the covariance by A and Q

The smoother is the linear one, on the model that this makes for the filter's prediction errors.
In those coordinates nothing wraps, so angles need no care until the end.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters import smoother, stepwise
from jaxkf.filters.approximations import Extended, Unscented, linearized
from jaxkf.filters.drift import Drift
from jaxkf.filters.estimates import Estimates
from jaxkf.filters.factored import Factored
from jaxkf.filters.form import contradicts, reading_size
from jaxkf.filters.forward import Pass, Plan
from jaxkf.filters.maps import Affine, Direct, Linearization, Map, Perturbed, wrap
from jaxkf.filters.outliers import Rule, Surprise, Verdict
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.smoother import Smoothed
from jaxkf.filters.stepwise import Update
from jaxkf.linalg.factors import compress
from jaxkf.linalg.matrices import Matrix, Vector, diagonal
from jaxkf.linalg.products import matmul
from jaxkf.models.programs import Program
from jaxkf.support.random import Word


class Belief(NamedTuple):
    mean: Vector
    state: Any
    """The covariance, as the form holds it."""


class Expected(NamedTuple):
    """A reading, as that of a linear model of the prediction error."""

    given: Given
    """With the slope as `C`, and the noise as `R`."""
    value: Vector
    innovation: Vector
    """Zero where the reading is missing."""


@dataclasses.dataclass(frozen=True)
class Linearized:
    """The `Method`, and `Stepwise`. Without `f` and `h` it is the filter of a linear model."""

    f: Program | None = None
    h: Program | None = None
    state_angles: tuple[int, ...] = ()
    obs_angles: tuple[int, ...] = ()
    approximation: Extended | Unscented = dataclasses.field(default_factory=Extended)

    def pose(self, arrays: dict[str, Array]) -> Problem:
        return Problem.with_functions(arrays, "fh")

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        return stepwise.forward(self, problem, plan)[0]

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        run, ((C, R, shift), motion) = stepwise.forward(self, problem, plan)
        linear = {"A": motion.slope, "Q": motion.noise, "C": C, "R": R, "y": run.kept.innovations}
        linear |= {"m0": jnp.zeros_like(problem.m0), "P0": problem.P0}
        linear["state_offset"] = -lax.map(lambda pair: matmul(*pair), (motion.slope, shift))
        plan = dataclasses.replace(plan, outliers=None)
        errors, smoothed = smoother.smooth(Problem.of(linear), plan, lag)
        means = wrap(run.kept.predicted_means + smoothed.means, self.state_angles)
        run = run._replace(ok=run.ok & errors.ok, accurate=run.accurate & errors.accurate)
        return run, smoothed._replace(means=means)

    def start(self, problem: Problem, plan: Plan, run: Word | None = None) -> Belief:
        """Factors are kept triangular, so that every form has the same sigma points."""
        state = plan.form.start(problem.P0)
        if isinstance(plan.form, Factored):
            state = compress(state.basis, state.sources, len(problem.m0))[0]
        return Belief(wrap(problem.m0, self.state_angles), state)

    def update(self, belief: Belief, given: Given, plan: Plan) -> Update:
        expected = self.expect(belief, given, plan)
        plain = self.correct(belief, expected, plan)
        if (rule := plan.outliers) is None:
            return plain
        return self.reweigh(belief, expected, plan, plain, rule, rule._judge(plain.surprise))

    def predict(self, belief: Belief, given: Given, plan: Plan) -> tuple[Belief, Linearization]:
        motion = self.motion(given, diagonal(plan.form.cov(belief.state)), plan.differentiable)
        line = self._linearize(motion, belief, plan)
        state = plan.form.predict(belief.state, given._replace(A=line.slope, Q=line.noise))
        return Belief(wrap(line.value, self.state_angles), state), line

    def moments(self, belief: Belief, plan: Plan) -> tuple[Vector, Matrix]:
        return belief.mean, plan.form.cov(belief.state)

    def sensor(self, given: Given) -> Affine | Direct | Perturbed:
        if self.h is None:
            return Affine(given.reading, given.C, given.R)
        function = self.h.given(given.u, given.parameters["h"])
        if self.h.has_extra:
            return Perturbed(function, given.t[0], given.R, self.obs_angles)
        return Direct(function, given.t[0], given.R, self.obs_angles, self.h.is_affine)

    def motion(self, given: Given, variances: Vector, differentiable: bool) -> Map:
        if self.f is None:
            return Affine(given.next_state, given.A, given.Q)
        function = self.f.given(given.u, given.parameters["f"])
        if self.f.has_extra:
            return Perturbed(function, given.t[0], given.Q, self.state_angles)
        if given.dt is None:
            return Direct(function, given.t[0], given.Q, self.state_angles, self.f.is_affine)
        return Drift(function, given.t[0], given.Q, given.dt[0], variances, differentiable)

    def expect(self, belief: Belief, given: Given, plan: Plan) -> Expected:
        """Linearize the sensor: at the predicted mean, and then at each updated one."""

        def at(shift: Vector | None) -> Expected:
            around = belief if shift is None else belief._replace(mean=belief.mean + shift)
            line = self._linearize(self.sensor(given), around, plan)
            v = wrap(jnp.where(given.observed, given.y - line.value, 0), self.obs_angles)
            if shift is not None:
                v += jnp.where(given.observed, matmul(line.slope, shift), 0)
            return Expected(given._replace(C=line.slope, R=line.noise), line.value, v)

        def again(_: Array, shift: Vector) -> Vector:
            return self.correct(belief, at(shift), plan).memory[2]

        rule = self.approximation
        if isinstance(rule, Extended) and rule.iterations > 1:
            return at(lax.fori_loop(1, rule.iterations, again, jnp.zeros_like(belief.mean)))
        return at(None)

    def correct(self, belief: Belief, expected: Expected, plan: Plan) -> Update:
        """The linear update. Its memory is `C`, `R` and the shift of the mean before wrapping."""
        x, (given, value, v) = belief.mean, expected
        state, step = plan.form.update(belief.state, given)
        e, covs = matmul(step.gains.whitener, v), step.update
        surprise, shift = Surprise.of(step, e), matmul(step.gains.predictor, e)
        if not plan.trial:
            wrong = contradicts(step.gains, step.exact, e, reading_size(x, given))
            surprise = surprise._replace(nis=jnp.where(jnp.any(wrong), jnp.nan, surprise.nis))
        assert covs is not None
        mean, innovation = wrap(x + shift, self.state_angles), jnp.where(given.observed, v, jnp.nan)
        predictions = x, covs.predicted_cov, wrap(value, self.obs_angles), covs.innovation_cov
        return Update(
            Belief(mean, state),
            Estimates(*predictions, mean, covs.cov, innovation),
            surprise,
            surprise.log_likelihood,
            jnp.all(jnp.isfinite(mean + diagonal(covs.cov))),
            plan.form.is_accurate(state) & ~jnp.any(step.exact),
            {},
            memory=(given.C, given.R, shift),
        )

    def reweigh(
        self,
        belief: Belief,
        expected: Expected,
        plan: Plan,
        plain: Update,
        rule: Rule,
        verdict: Verdict,
    ) -> Update:
        """The update with the reading weighted, in place of the `plain` one."""
        given, F = expected.given, plain.estimates.innovation_covs
        given = given._replace(**rule._applied(given, verdict.weight, F))
        v = jnp.where(given.observed, expected.innovation, 0)
        update = self.correct(belief, Expected(given, expected.value, v), plan)
        return update._replace(
            estimates=update.estimates._replace(innovation_covs=F),
            log_likelihood=rule._log_likelihood(plain.surprise, verdict.weight),
            verdict=verdict,
        )

    def _linearize(self, function: Map, belief: Belief, plan: Plan) -> Linearization:
        return linearized(
            self.approximation, function, belief.mean, lambda: plan.form.root(belief.state)
        )


LINEAR = Linearized()
