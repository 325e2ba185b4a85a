"""The result of the smoother, and the tasks that go back through a series."""

import dataclasses

from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.estimation.runner import Arrays, Member
from jaxkf.filters import associative, sampler, smoother
from jaxkf.filters.forward import Pass
from jaxkf.filters.problem import Problem
from jaxkf.support.reporting import Result


class Smoothed(Result):
    """Row `t` describes `x[t]` given all readings, or given `y[0..t+lag]`.

    Row `t` of `lag_one_covs`, which has `T - 1`, is `Cov(x[t+1], x[t])` given the same readings.
    A covariance is infinite where the readings never resolve a diffuse state.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    lag_one_covs: Float[Array, "*batch time-1 n n"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


@dataclasses.dataclass(frozen=True)
class Smooth:
    """The task whose values are the arrays of `Smoothed`."""

    covariances: bool
    lag: int | None

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        smooth = associative.smooth if member.parallel else smoother.smooth
        run, (means, covs, lag_one_covs) = smooth(problem, member.plan, self.lag)
        values = {"covs": covs, "lag_one_covs": lag_one_covs[:-1]}
        return run, {"means": means} | (values if self.covariances else dict.fromkeys(values))


@dataclasses.dataclass(frozen=True)
class Sample:
    """The task that turns standard normals into a path. For the factored form."""

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        return sampler.sample(problem, member.plan, arrays["normals"])
