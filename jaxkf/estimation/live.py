"""One step at a time, for readings that arrive one by one."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.engine.batch import over_batch
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation.failures import report
from jaxkf.estimation.job import failed_unless
from jaxkf.estimation.posing import check_belief, check_takes
from jaxkf.estimation.problem import Problem, batch_of
from jaxkf.estimation.step import Request, Step, pose_step
from jaxkf.filters.base import Filter
from jaxkf.filters.outliers import GivenRules, Outliers
from jaxkf.filters.passes import first_belief
from jaxkf.filters.saved import published
from jaxkf.linalg.matrices import Flag, Vector
from jaxkf.models.base import Model, check_kind
from jaxkf.models.beliefs import Belief, Distribution, reading_row
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.systems.base import Plan, Verb


def update(
    model: Model,
    belief: Gaussian | Belief,
    y: Any,
    u: Any = None,
    *,
    t: Any = None,
    dt: Any = None,
    approximation: Filter | None = None,
    outliers: GivenRules | None = None,
) -> Any:
    """The measurement update: condition `belief`, the distribution of `x[t]`, on `y` `(..., m)`.

    Start from `model.prior`, and alternate with `predict`. NaN marks missing entries. Pass `u` if
    the measurement depends on it, and `t` if the model changes with time. A continuous-time model
    whose `R` is an intensity needs `dt`, the time over which the measurement is averaged.
    `approximation` and `outliers` are as in `filter`.

    The result is a `Gaussian`, or a `Belief` for a `Switching` model, `Particles`, an `Ensemble` or
    a `Filter` of your own. It also has the `innovation`, `nis`, `log_likelihood` and `weight` of
    this measurement.
    """
    return _take("update", model, belief, y, u, t, dt, approximation, outliers)


def predict(
    model: Model,
    belief: Gaussian | Belief,
    u: Any = None,
    *,
    t: Any = None,
    dt: Any = None,
    approximation: Filter | None = None,
) -> Any:
    """The time update: from `belief` about `x[t]` to the distribution of `x[t+1]` or `x(t + dt)`.

    Pass `u` `(..., k)` if the dynamics depend on it, `t` if they change with time, and `dt` for a
    continuous-time model. `t` is the step number, except that it is the time for a
    `ContinuousNonlinearGaussian`. If the model has correlated noise `S`, the prediction uses what
    the last `update` revealed about the process noise. `approximation` is as in `update`.
    """
    return _take("predict", model, belief, None, u, t, dt, approximation, None)


def _take(verb: Verb, model: Model, belief: Distribution, *arguments: Any) -> Distribution:
    check_kind(model)
    check_belief("belief", belief, model)
    request = pose_step(verb, model, belief.mean, *arguments)
    check_takes(request.filter, "belief", belief)
    found, innovation, ok = _advance(request, belief)
    report(verb, ok, np.zeros(()) if request.y is None else request.y, model)
    if innovation is not None:
        object.__setattr__(found, "_innovation", innovation)
    return found


@jax.jit
def _advance(
    request: Request, belief: Distribution
) -> tuple[Distribution, Array, Bool[Array, "*batch"]]:
    # What a belief holds is not known when compiling, so a linear filter is ready for anything.
    problem = request.problem(is_diffuse=True, is_correlated=True)
    problem = problem.replace(prior=belief._stacks()).astype(request.dtype)  # type: ignore[attr-defined]
    batch_of({"belief": problem.prior.mean} | problem.system.stacks)  # type: ignore[union-attr]

    def kernel(problem: Problem, differentiable: bool) -> tuple:
        return over_batch(LiveStep(request.verb, request.outliers, differentiable), problem)

    return call_batched(kernel, problem)


@dataclasses.dataclass(frozen=True)
class LiveStep:
    """For one member: from the caller's belief to the filter's own, a step, and back."""

    verb: Verb
    outliers: Outliers | None
    differentiable: bool

    def __call__(self, problem: Problem) -> tuple[Distribution, Vector | None, Flag]:
        prior = problem.saved_prior()
        step = Step.of(problem, self.outliers, prior, Plan(differentiable=self.differentiable))
        belief, figures, ok = step.take(self.verb, first_belief(step.filter, step.system, prior))
        saved = step.filter._save(belief, step.system)
        state, figures = failed_unless(ok, (saved.state, figures))
        row = figures and reading_row(step.system.m0, *figures)
        found = published(saved._replace(state=state), self.differentiable, row)
        return found, figures and figures.innovation, ok
