"""The result of a study."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkf.models.parts import Parts, chosen, numbered
from jaxkf.simulation import percentiles, report
from jaxkf.simulation.kept import Paths, RunScores
from jaxkf.support.inputs import check_count
from jaxkf.support.reporting import Result


class Consistency(Result):
    """The chi-square test of one part's NEES, or of one sensor's NIS."""

    mean: Float[Array, "*batch time"]
    """Over the runs. A run in which the sensor is silent adds zero, here and to `dof`."""
    dof: Float[Array, "*batch time"]
    bounds: Float[Array, "*batch time 2"]
    consistent: Bool[Array, "*batch"]


class Study(Result):
    """The result of `monte_carlo` or `assess`: statistics over the runs, for each step.

    The error is the filtered mean minus the true state. For a correct filter, `error_covs` matches
    `filter_covs`, and `nees` and `nis` are near their degrees of freedom, `nees_dof` and `nis_dof`.
    `nees_bounds` and `nis_bounds` hold the lower and upper limits of their chi-square acceptance
    intervals.
    """

    rmse: Float[Array, "*batch time n"]
    bias: Float[Array, "*batch time n"]
    error_covs: Float[Array, "*batch time n n"]
    """The sample covariance of the error."""
    filter_covs: Float[Array, "*batch time n n"]
    """The filter's own covariance, averaged over the runs."""
    nees: Float[Array, "*batch time"]
    """The mean normalized estimation error squared."""
    nees_dof: Float[Array, "*batch time"]
    nees_bounds: Float[Array, "*batch time 2"]
    nis: Float[Array, "*batch time"]
    """The mean normalized innovation squared."""
    nis_dof: Float[Array, "*batch time"]
    nis_bounds: Float[Array, "*batch time 2"]
    consistent: Bool[Array, "*batch"]
    """Whether `nees`, `nis` and those of any `parts` and `sensors` always stay within their limits.

    A correct filter fails this test with a probability of at most `false_alarm`.
    """
    cost: Float[Array, "*batch"] | None
    """The mean cost of a run, if the study has a `cost`."""
    cost_error: Float[Array, "*batch"] | None
    """The standard error of `cost`."""
    stage_costs: Float[Array, "*batch time"] | None
    """The mean cost of each step, before any discount."""
    diverged: Int[Array, "*batch"]
    """The number of runs that diverged. They are left out of the averages."""
    ok: Bool[Array, "*batch"]
    paths: Paths | None
    """With `paths=`: the `states`, `observations`, `means`, `inputs`, `costs` and `errors`."""
    runs: int = eqx.field(static=True)
    false_alarm: float = eqx.field(static=True)
    rmse_bound: Float[Array, "*batch time n"] | None = None
    """The posterior Cramer-Rao bound: a lower bound on the `rmse` of any filter.

    It is None with `bound=False`, if the true noise is not Gaussian and additive, if each run has
    its own truth, or if `observed` is a function.
    """
    shared: tuple[tuple[int, int], ...] = eqx.field(static=True, default=(), repr=False)
    """For each of the `n` scored states, its index in the true and in the assumed model."""
    state_names: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)
    """Those of the scored states, if a model names them."""
    rmse_all: Float[Array, "*batch time n"] | None = None
    """If runs can diverge, the `rmse` with those included. One that gave NaN makes it infinite."""
    cost_all: Float[Array, "*batch"] | None = None
    """The same for `cost`."""
    parts: dict[str, Consistency] | None = None
    """For a state on a `Product`: the NEES of each part."""
    sensors: dict[str, Consistency] | None = None
    """For a filter with named sensors: the NIS of each."""
    scores: RunScores | None = None
    """With `scores=True`: each run's errors in brief, and the parameters that it drew."""
    counts: Int[Array, "*batch time"] | None = None
    """From `assess`: how many runs have a known truth at each step."""
    _parts: Parts = eqx.field(static=True, default=(), repr=False)

    def summary(self) -> str:
        """A report that says whether the filter is consistent, overconfident or pessimistic."""
        return report.summary(self)

    def percentile(self, q: Any, state: Any, step: int | slice | None = -1) -> np.ndarray:
        """The length of the error that `q` percent of the runs stay within, as `(*q, *batch)`.

        `state` is an index, a name, the name of a part, or a list of those. With the two states of
        a horizontal position, `q=50` gives the circular error probable (CEP). `step` may be a
        slice, or None for all steps, whose errors are then pooled.

        The runs are counted, the diverged ones too, if the study has their errors: at any step with
        `paths=True`, and at the last with `scores=True`. Otherwise the errors are taken to be
        Gaussian, with the study's `bias` and `error_covs`.
        """
        q = np.asarray(q, float)
        if not np.all((q >= 0) & (q <= 100)):
            raise ValueError(f"q must be a percentage, such as 95, but is {q}.")
        own = list(self._chosen(state))
        steps = self._steps(step)
        errors = self._kept_errors(step)
        bias, covs = np.asarray(self.bias), np.asarray(self.error_covs)

        def of_member(index: tuple[int, ...]) -> np.ndarray:
            if errors is None:
                cov = covs[index][np.ix_(steps, own, own)]
                return percentiles.gaussian(q, bias[index][np.ix_(steps, own)], cov)
            rows = np.moveaxis(errors, 0, -3)[index][..., own].reshape(-1, len(own))
            # In a log, NaN marks a step whose truth is not known.
            is_known = ~np.isnan(rows).any(axis=1) | (self.counts is None)
            return percentiles.counted(q, rows[is_known])

        found = np.stack([of_member(index) for index in np.ndindex(self.ok.shape)], axis=-1)
        return found.reshape(q.shape + self.ok.shape)[()]

    def worst(self, count: int = 1, state: Any = None) -> Int[np.ndarray, "count *batch"]:
        """The indices of the runs with the largest mean NEES, or the largest RMSE of `state`.

        The worst comes first. The study needs `scores=True`, and `runs=` replays the result.
        """
        if self.scores is None:
            raise ValueError("The study has kept no single runs. Make it with scores=True.")
        badness = np.asarray(self.scores.nees)
        if state is not None:
            errors = np.asarray(self.scores.rmse)[..., list(self._chosen(state))]
            badness = np.linalg.norm(errors, axis=-1)
        order = np.argsort(-np.where(np.isnan(badness), np.inf, badness), axis=0, kind="stable")
        first = order[: check_count("count", count)]
        return np.take_along_axis(np.asarray(self.scores.index, int), first, axis=0)

    @property
    def _names(self) -> tuple[str, ...]:
        return self.state_names or numbered(self.rmse.shape[-1])

    def _chosen(self, state: Any) -> tuple[int, ...]:
        return chosen("state", state, self._names, self._parts)

    def _tests(self) -> dict[str, Consistency]:
        """Those of the whole state and of all sensors together."""
        return {
            "NEES": Consistency(self.nees, self.nees_dof, self.nees_bounds, self.consistent),
            "NIS": Consistency(self.nis, self.nis_dof, self.nis_bounds, self.consistent),
        }

    def _steps(self, step: int | slice | None) -> np.ndarray:
        steps = np.arange(self.nees.shape[-1])
        is_step = isinstance(step, int | np.integer) and -len(steps) <= step < len(steps)
        if not (is_step or step is None or (isinstance(step, slice) and steps[step].size)):
            raise ValueError(
                f"step must be one of the {len(steps)} steps, a slice of them or None, but is "
                f"{step!r}."
            )
        return steps[step].ravel()

    def _kept_errors(self, step: int | slice | None) -> np.ndarray | None:
        """Those of all runs at these steps, as `(runs, *batch, steps, n)`."""
        steps = self._steps(step)
        if self.paths is not None and len(self.paths.means) == self.runs:
            return np.asarray(self.paths.errors)[..., steps, :]
        if self.scores is not None and steps.tolist() == [self.nees.shape[-1] - 1]:
            return np.asarray(self.scores.last_errors)[..., None, :]
        return None
