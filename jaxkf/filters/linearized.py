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

from jaxkf.filters import smoother
from jaxkf.filters.approximations import Approximation, Extended, regress
from jaxkf.filters.drift import Drift
from jaxkf.filters.estimates import Estimates
from jaxkf.filters.factored import Factored
from jaxkf.filters.form import Step, contradicts, reading_size
from jaxkf.filters.forward import Pass, Plan
from jaxkf.filters.maps import Direct, Linearization, NoisyMap, wrap
from jaxkf.filters.problem import Given, Problem, without_padding
from jaxkf.filters.smoother import Smoothed
from jaxkf.linalg.factors import compress
from jaxkf.linalg.matrices import Matrix, Scalar, Vector, diagonal
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.programs import Program


class Belief(NamedTuple):
    mean: Vector
    state: Any
    """The covariance, as the form holds it."""


class Update(NamedTuple):
    belief: Belief
    reading: Linearization
    step: Step
    innovation: Vector
    """NaN where the reading is missing."""
    shift: Vector
    """From the predicted mean to the updated one, before any wrapping."""
    nis: Scalar

    @property
    def log_likelihood(self) -> Scalar:
        return self.step.log_normalizer - self.nis / 2


@dataclasses.dataclass(frozen=True)
class Linearized:
    """The `Method`. It holds the part of a model and its filter that decides what is compiled."""

    f: Program | None
    h: Program | None
    state_angles: tuple[int, ...]
    obs_angles: tuple[int, ...]
    approximation: Approximation

    def pose(self, arrays: dict[str, Array]) -> Problem:
        steps, own = len(arrays["y"]), dict(arrays)
        own.setdefault("t", jnp.arange(steps)[:, None])
        if (u := arrays.get("u")) is not None and len(u):
            # Zero may be outside the domain of f, whose unused derivatives must still be finite.
            u = jnp.pad(u, [(0, steps - len(u)), (0, 0)], "edge")
            own["u"] = without_padding(u, ~jnp.isnan(arrays["y"]), jnp.nan_to_num(u[:1]))
        problem = Problem.of(own)
        return problem._replace(fixed=problem.fixed | {"parameters": parameters_in(arrays)})

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        run = self._forward(problem, plan)
        return run._replace(kept=run.kept[0])

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        run = self._forward(problem, plan)
        (found, linear), start = run.kept, {"m0": jnp.zeros_like(problem.m0), "P0": problem.P0}
        errors, smoothed = smoother.smooth(Problem.of(linear | start), plan, lag)
        means = wrap(found.predicted_means + smoothed.means, self.state_angles)
        run = run._replace(ok=run.ok & errors.ok, accurate=run.accurate & errors.accurate)
        return run, smoothed._replace(means=means)

    def _forward(self, problem: Problem, plan: Plan) -> Pass:
        def advance(carry: tuple, given: Given, is_last: Array) -> tuple[tuple, tuple]:
            before, total, ok, _, inexact = carry
            update = self.update(before, given, plan)
            following, motion = self.predict(update.belief, given, plan)
            (mean, state), covs, reading = update.belief, update.step.update, update.reading
            assert covs is not None
            ok &= jnp.all(jnp.isfinite(mean + diagonal(covs.cov)))
            flags = ok, plan.form.is_accurate(state), inexact & ~jnp.any(update.step.exact)
            predictions = before.mean, covs.predicted_cov, wrap(reading.value, self.obs_angles)
            found = Estimates(*predictions, covs.innovation_cov, mean, covs.cov, update.innovation)
            linear = {"A": motion.slope, "Q": motion.noise, "C": reading.slope, "R": reading.noise}
            linear |= {"y": update.innovation, "state_offset": -matmul(motion.slope, update.shift)}
            # The step after the last reading is not used, and need not even be finite.
            for name in ("A", "Q", "state_offset"):
                linear[name] = jnp.where(is_last, 0, linear[name])
            return (following, total.add(update.log_likelihood), *flags), (found, linear)

        yes, last = jnp.ones((), bool), jnp.arange(problem.steps) == problem.steps - 1
        start = self.start(problem.m0, problem.P0, plan), Sum.empty(problem.m0[0]), yes, yes, yes
        (_, total, ok, accurate, inexact), kept = problem.scan(advance, start, last)
        ok &= jnp.isfinite(total.value)
        return Pass(total.value, ok, accurate & inexact, yes, kept, None, None)  # type: ignore[arg-type]

    def start(self, mean: Vector, cov: Matrix, plan: Plan) -> Belief:
        """Factors are kept triangular, so that every form has the same sigma points."""
        state = plan.form.start(cov)
        if isinstance(plan.form, Factored):
            state = compress(state.basis, state.sources, len(mean))[0]
        return Belief(wrap(mean, self.state_angles), state)

    def update(self, belief: Belief, given: Given, plan: Plan) -> Update:
        """From the belief about `x[t]` before its reading to the one after it."""
        rule, shift = self.approximation, None
        if isinstance(rule, Extended) and rule.iterations > 1:
            shift = lax.fori_loop(
                1,
                rule.iterations,
                lambda _, shift: self._update_at(shift, belief, given, plan).shift,
                jnp.zeros_like(belief.mean),
            )
        return self._update_at(shift, belief, given, plan)

    def predict(self, belief: Belief, given: Given, plan: Plan) -> tuple[Belief, Linearization]:
        """From the belief about `x[t]` to that about `x[t+1]`."""
        motion = self.motion(given, diagonal(plan.form.cov(belief.state)), plan.differentiable)
        line = self._linearize(motion, belief, plan)
        state = plan.form.predict(belief.state, given._replace(A=line.slope, Q=line.noise))
        return Belief(wrap(line.value, self.state_angles), state), line

    def sensor(self, given: Given) -> Direct:
        assert self.h is not None
        function = self.h.given(given.u, given.parameters["h"])
        return Direct(function, given.t[0], given.R, self.obs_angles, self.h.is_affine)

    def motion(self, given: Given, variances: Vector, differentiable: bool) -> NoisyMap:
        assert self.f is not None
        function = self.f.given(given.u, given.parameters["f"])
        if given.dt is None:
            return Direct(function, given.t[0], given.Q, self.state_angles, self.f.is_affine)
        return Drift(function, given.t[0], given.Q, given.dt[0], variances, differentiable)

    def _linearize(self, function: NoisyMap, belief: Belief, plan: Plan) -> Linearization:
        # Sigma points through an affine function find its tangent, at several times the cost.
        if isinstance(self.approximation, Extended) or getattr(function, "is_affine", False):
            return function.tangent(belief.mean)
        return regress(self.approximation, function, belief.mean, plan.form.root(belief.state))

    def _update_at(self, shift: Vector | None, belief: Belief, given: Given, plan: Plan) -> Update:
        """The update with the sensor linearized `shift` away from the predicted mean."""
        x, observed = belief.mean, given.observed
        around = belief if shift is None else belief._replace(mean=x + shift)
        line = self._linearize(self.sensor(given), around, plan)
        v = wrap(jnp.where(observed, given.y - line.value, 0), self.obs_angles)
        if shift is not None:
            v += jnp.where(observed, matmul(line.slope, shift), 0)
        given = given._replace(C=line.slope, R=line.noise)
        state, step = plan.form.update(belief.state, given)
        e = matmul(step.gains.whitener, v)
        squares = e * step.gains.precisions * e
        if not plan.trial:
            wrong = contradicts(step.gains, step.exact, e, reading_size(x, given))
            squares = jnp.where(wrong, jnp.nan, squares)
        shift = matmul(step.gains.predictor, e)
        belief = Belief(wrap(x + shift, self.state_angles), state)
        return Update(belief, line, step, jnp.where(observed, v, jnp.nan), shift, jnp.sum(squares))


def parameters_in(arrays: dict[str, Array]) -> dict[str, list[Array]]:
    """The arrays of `f` and of `h`, which travel beside the fields as "f 0000" and so on."""
    return {k: [arrays[name] for name in sorted(arrays) if name[:2] == f"{k} "] for k in "fh"}
