"""The results of the filter and the forecast, and the tasks that give them."""

import dataclasses

from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.estimation.runner import Arrays, Member
from jaxkf.filters import associative
from jaxkf.filters.estimates import estimates
from jaxkf.filters.forward import Pass, forward
from jaxkf.filters.problem import Problem
from jaxkf.support.reporting import Result


class Filtered(Result):
    """Row `t` of `means` and `covs` is given `y[0..t]`; of the other arrays, given `y[0..t-1]`.

    An innovation is NaN where the reading is missing. A covariance is infinite where it is still
    diffuse, and None with `covariances=False`.
    """

    means: Float[Array, "*batch time n"]
    covs: Float[Array, "*batch time n n"] | None
    predicted_means: Float[Array, "*batch time n"]
    predicted_covs: Float[Array, "*batch time n n"] | None
    innovations: Float[Array, "*batch time m"]
    innovation_covs: Float[Array, "*batch time m m"] | None
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


class Forecast(Result):
    """Row `h` describes the state and the reading `h + 1` steps after the last reading."""

    means: Float[Array, "*batch steps n"]
    covs: Float[Array, "*batch steps n n"]
    obs_means: Float[Array, "*batch steps m"]
    obs_covs: Float[Array, "*batch steps m m"]
    ok: Bool[Array, "*batch"]


@dataclasses.dataclass(frozen=True)
class Filter:
    """The task whose values are the arrays of `Filtered`."""

    covariances: bool

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        plan = dataclasses.replace(member.plan, updates=True)
        run = (associative.filter if member.parallel else forward)(problem, plan, estimates)
        values = run.kept._asdict()
        del values["obs_means"]
        return run, {
            k: v if self.covariances or "covs" not in k else None for k, v in values.items()
        }


@dataclasses.dataclass(frozen=True)
class Extrapolate:
    """The task whose values are the arrays of `Forecast`: the last `steps` predictions."""

    steps: int

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        run = forward(problem, dataclasses.replace(member.plan, updates=True), estimates)
        last = (
            run.kept.predicted_means,
            run.kept.predicted_covs,
            run.kept.obs_means,
            run.kept.innovation_covs,
        )
        names = "means", "covs", "obs_means", "obs_covs"
        return run, {name: rows[-self.steps :] for name, rows in zip(names, last, strict=True)}
