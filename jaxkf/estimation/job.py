"""The function of one member that the engine runs, and the passes that it offers a task."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxkf.estimation import widening
from jaxkf.estimation.known import NOTHING, Known
from jaxkf.estimation.problem import Problem
from jaxkf.filters import associative, passes, univariate
from jaxkf.filters.assembly import assembled
from jaxkf.filters.base import Filter, Pass, Smoothed
from jaxkf.filters.kalman import KALMAN
from jaxkf.filters.outliers import Outliers
from jaxkf.filters.saved import Saved
from jaxkf.filters.score import score
from jaxkf.linalg.matrices import Matrix, diagonal
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import Plan

# How a linear filter goes through its series: a step, all steps or a scalar reading at a time.
Order = Literal["steps", "parallel", "univariate"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """One member, ready to be filtered."""

    filter: Filter
    """In its wrappers."""
    system: PyTree
    prior: Saved | None
    extra: PyTree
    order: Order

    def forward(self, *, first: int = 0, every: int = 1, **plan: bool) -> Pass:
        """It keeps the `Estimates` of every so many steps from `first`, if the plan wants any."""
        system = self.system.planned(**plan)
        keep = passes.estimates if system.plan.estimates else passes.nothing
        if self.order == "steps":
            return passes.forward(self.filter, system, keep, self.prior, first=first, every=every)
        if self.order == "univariate":
            return univariate.filter(system, self.prior, first)
        run, saved = associative.filter(system, keep, self.prior)
        return run._replace(kept=jax.tree.map(lambda rows: rows[first::every], run.kept), end=saved)

    def saved(self, run: Pass) -> Saved:
        """The belief at the end of a pass forward."""
        if self.order == "parallel":
            return run.end
        return (self.filter if self.order == "steps" else KALMAN)._save(run.end, self.system)

    def smooth(self, lag: int | None) -> tuple[Pass, Smoothed]:
        if self.order == "steps":
            return self.filter._smoothed(self.filter, self.system, lag)
        return (associative if self.order == "parallel" else univariate).smooth(self.system, lag)

    def score(
        self, names: list[str], by_step: Collection[str], stays_diagonal: bool
    ) -> tuple[Pass, dict[str, Array]]:
        if self.order == "univariate":
            return univariate.score(self.system, names, stays_diagonal)
        return score(self.filter, self.system, names, by_step)


# What to compute for one member. It is hashable, since it decides what is compiled.
Task = Callable[[Job], tuple[Pass, PyTree]]


class Answer(NamedTuple):
    log_likelihood: Array
    ok: Array
    values: PyTree
    """What the task returned, batch axes first. It is NaN for a member that is not `ok`."""


class Attempt(NamedTuple):
    answer: Answer
    accurate: Bool[Array, "*batch"]
    agrees: Bool[Array, "*batch"]
    """Whether the series has the gaps that it was taken to have."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Member:
    """One way to run a task."""

    task: Task
    plan: Plan
    outliers: Outliers | None = None
    order: Order = "steps"
    known: Known = NOTHING
    widens: bool = False
    """Whether float32 is filtered in float64."""

    @property
    def name(self) -> str:
        order = "" if self.order == "steps" else f"{self.order}, "
        return (
            f"{type(self.task).__name__} ({order}{self.plan.form} form{', float64' * self.widens})"
        )

    def __call__(self, arrays: tuple[Problem, Matrix | None]) -> Attempt:
        """The readings are taken to be missing where the second array is NaN, if there is one."""
        problem, gaps = arrays
        system = problem.system.replace(plan=self.plan)
        system = system.prepared(timed.count_steps(system.y), gaps)
        marked = {
            k: jax.tree.map(each.assume, getattr(system, k)) for k, each in self.known.patterns
        }
        system = system.replace(**marked)
        job = Job(
            filter=assembled(problem.filter, system, self.outliers),
            system=system,
            prior=problem.saved_prior(),
            extra=problem.extra,
            order=self.order,
        )
        run, values = self._in_float64(job) if self.widens else self.task(job)
        if self.order == "univariate":  # a dense check would cost more than all the steps
            system = system.replace(R=diagonal(system.R))  # type: ignore[attr-defined]
        ok = system.is_valid() & run.ok
        value, values = failed_unless(ok, (run.log_likelihood, values))
        return Attempt(Answer(value, ok, values), accurate=run.accurate, agrees=run.agrees)

    def _in_float64(self, job: Job) -> tuple[Pass, PyTree]:
        with widening.float64():
            system, prior, extra = widening.widened((job.system, job.prior, job.extra))
            run, values = self.task(
                dataclasses.replace(job, system=system, prior=prior, extra=extra)
            )
            value, values = widening.narrowed((run.log_likelihood, values))
            return run._replace(log_likelihood=value, ok=run.ok & widening.fits(run)), values


def failed_unless(ok: Bool[Array, ""], tree: PyTree) -> PyTree:
    """With NaN for each number, and False for each flag."""

    def masked(array: Array) -> Array:
        if array.dtype == bool:
            return array & ok
        return jnp.where(ok, array, jnp.nan) if array.dtype.kind == "f" else array

    return jax.tree.map(masked, tree)
