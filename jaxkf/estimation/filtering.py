"""The filter and the forecast."""

import dataclasses

from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.estimation.covariances import Track
from jaxkf.estimation.joint import Joint, Run
from jaxkf.estimation.means import Likelihood, Moment, mean_pass
from jaxkf.estimation.step import Covariances, Wants
from jaxkf.estimation.tile import Plan, Series
from jaxkf.kernels.algebra import matmul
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
    can_join = is_one_way = True

    @property
    def wants(self) -> Wants:
        return Wants(filter_gain=True, covariances=self.covariances)

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, Covariances | None]:
        return track, track.steps.map(lambda step: step.covariances).full()

    def finish(
        self, track: Track, covs: Covariances | None, series: Series, plan: Plan
    ) -> tuple[Likelihood, PyTree]:
        likelihood, means = mean_pass(track, series, _filtered_means, plan)
        return likelihood, means | _filtered_covs(covs)

    def jointly(self, joint: Joint) -> Run:
        return joint.forward(
            self.wants, lambda now: _filtered_means(now) | _filtered_covs(now.step.covariances)
        )


def _filtered_means(now: Moment) -> dict[str, Array]:
    assert now.step.filter_gain is not None
    filtered = now.predicted + matmul(now.step.filter_gain, now.whitened)
    columns = {"means": filtered, "predicted_means": now.predicted, "innovations": now.innovation}
    return {name: column[:, 0] for name, column in columns.items()}


def _filtered_covs(covs: Covariances | None) -> dict[str, Array | None]:
    names = ("predicted_covs", "covs", "innovation_covs")
    return dict.fromkeys(names) if covs is None else dict(zip(names, covs, strict=True))


@dataclasses.dataclass(frozen=True)
class Extrapolate:
    """The task whose values are the arrays of `Forecast`: the last `steps` predictions."""

    steps: int
    wants = Wants(covariances=True)

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, Covariances]:
        covs = track.steps.map(lambda step: step.covariances).full()
        return track, Covariances(*(array[-self.steps :] for array in covs))

    def finish(
        self, track: Track, covs: Covariances, series: Series, plan: Plan
    ) -> tuple[Likelihood, PyTree]:
        likelihood, kept = mean_pass(track, series, lambda now: (now.predicted, now.expected), plan)
        means, obs_means = (array[-self.steps :, :, 0] for array in kept)
        return likelihood, {
            "means": means,
            "covs": covs.predicted,
            "obs_means": obs_means,
            "obs_covs": covs.innovation,
        }
