"""The public calls on a whole series, for every kind of model, and the task of each."""

import dataclasses
import math
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.estimation.failures import report, report_notes
from jaxkf.estimation.likelihood import evaluate
from jaxkf.estimation.nonlinear import Clock
from jaxkf.estimation.problem import Approximation, choose, pose
from jaxkf.estimation.results import Filtered, Forecast, Smoothed
from jaxkf.estimation.runner import Arrays, Member, Stacks, solve
from jaxkf.estimation.systems import Model
from jaxkf.filters import sampler
from jaxkf.filters.ensemble import Ensemble
from jaxkf.filters.forward import Pass
from jaxkf.filters.outliers import Rule
from jaxkf.filters.problem import Problem
from jaxkf.models.linear import StateSpace
from jaxkf.support.inputs import check_count, check_key
from jaxkf.support.memory import require_memory


def filter(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    approximation: Approximation | None = None,
    outliers: Rule | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
) -> Filtered:
    """The Kalman filter: the distribution of each state `x[t]` given `y[0..t]`.

    `y` has shape `(..., T, m)`, with NaN for missing measurements, and the input `u` has shape
    `(..., T, k)`. Their leading axes are batch axes, and broadcast with those of the model.

    - `times` `(..., T)` or `dt`: the time stamps of the measurements, or the fixed step between
      them. A continuous-time model needs one of the two.
    - `approximation`: the filter for a nonlinear model. It is `Extended()` (the default),
      `Unscented()`, `Particles(key, count)` or `Ensemble(key, count)`. The last two also accept
      linear models.
    - `outliers`: `Gate(probability)` rejects outliers, and `StudentT(dof)` reduces their weight.
      The result then has `weights`.
    - `form`: how covariances are computed. It is "standard", "joseph", "factored" (a square-root
      filter, on LDL' factors) or "auto". "auto" runs the standard form, and repeats in the factored
      form any series for which that loses precision.
    - `covariances`: False makes the result's covariances None, which saves most of its memory.
    - `devices`: "all", a count, a list or a mesh of devices among which to split the batch. Sharded
      arrays are split among their own devices.
    - `parallel`: True parallelizes a linear filter over time by associative scans, which is meant
      for a long series on a GPU. It falls back to sequential steps if the scans lose precision, and
      with `form="factored"`.
    """
    method, stacks = pose(model, y, u, approximation, Clock(times, dt))
    options = choose(model, method, form, devices=devices, parallel=parallel, outliers=outliers)
    if covariances and isinstance(approximation, Ensemble):
        _check_room(model, stacks, stacks["y"].core_shape[0])
    value, ok, values = solve(Filter(bool(covariances)), stacks, options)
    report("filter", ok, stacks["y"].value, model, options)
    report_notes(values, outliers)
    return Filtered(**values, log_likelihood=value, ok=ok)


def smooth(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    lag: int | None = None,
    approximation: Approximation | None = None,
    outliers: Rule | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
) -> Smoothed:
    """The smoother: the distribution of each `x[t]` given all of `y`, or given `y[0..t+lag]`.

    The other arguments are as in `filter`. Here every `form` falls back to the factored one if it
    loses precision, so that no variance is negative.

    For a nonlinear model this is the extended or unscented Rauch-Tung-Striebel smoother, which
    reuses the filter's linearizations. With `outliers` it reuses the filter's weights. `Particles`
    are smoothed by backward sampling. `Ensemble` has no smoother.
    """
    method, stacks = pose(model, y, u, approximation, Clock(times, dt))
    options = choose(
        model, method, form, guarded=True, devices=devices, parallel=parallel, outliers=outliers
    )
    if lag is not None:
        lag = check_count("lag", lag, least=0)
        lag = lag if lag < stacks["y"].core_shape[0] else None
    value, ok, values = solve(Smooth(bool(covariances), lag), stacks, options)
    report("smooth", ok, stacks["y"].value, model, options)
    report_notes(values, outliers)
    return Smoothed(**values, log_likelihood=value, ok=ok)


def log_likelihood(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    approximation: Approximation | None = None,
    outliers: Rule | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """`log p(y)` for each batch member, differentiable in the model's fields and in the data.

    The constant `-log(2 pi) / 2` is included for every observed scalar. With `d` diffuse states,
    the value is the limit of `log p(y) + d log(k) / 2` as their prior variance `k` goes to
    infinity. For a nonlinear model, it is computed from the innovations of the approximate filter.
    The arguments are as in `filter`.
    """
    method, stacks = pose(model, y, u, approximation, Clock(times, dt))
    options = choose(model, method, form, devices=devices, parallel=parallel, outliers=outliers)
    value, ok, flags = evaluate(stacks, options)
    report("log_likelihood", ok, stacks["y"].value, model, options)
    report_notes(flags, outliers)
    return value


def forecast(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    steps: int,
    approximation: Approximation | None = None,
    outliers: Rule | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    covariances: bool = True,
) -> Forecast:
    """Forecast the states and the measurements of the `steps` steps that follow `y`.

    `u`, `times` and any `PerStep` field must cover both the past and the future, so they have
    `T + steps` rows. The other arguments are as in `filter`.
    """
    steps = check_count("steps", steps)
    method, stacks = pose(model, y, u, approximation, Clock(times, dt), ahead=steps)
    options = choose(model, method, form, outliers=outliers)
    if covariances and isinstance(approximation, Ensemble):
        _check_room(model, stacks, steps)
    _, ok, values = solve(Extrapolate(steps, bool(covariances)), stacks, options)
    report("forecast", ok, stacks["y"].value, model, options)
    report_notes(values, outliers)
    return Forecast(**values, ok=ok)


def sample_posterior(
    key: PRNGKeyArray,
    model: StateSpace,
    y: Any,
    u: Any = None,
    *,
    draws: int | None = None,
    times: Any = None,
    dt: Any = None,
) -> Float[Array, "*draws_and_batch time n"]:
    """Draw trajectories `x[0..T-1]` of a linear model from their joint distribution given `y`.

    With `draws`, the result has a first axis of that length. The other arguments are as in
    `filter`.
    """
    check_key(key)
    if isinstance(model, Model) and not isinstance(model, StateSpace):
        raise TypeError("sample_posterior needs a linear model. For any other use smooth.")
    method, stacks = pose(model, y, u, None, Clock(times, dt))
    options = choose(model, method, "factored")
    lead = () if draws is None else (check_count("draws", draws),)
    steps, size = stacks["y"].core_shape[0], model.state_size * (1 + any(model.diffuse))
    shape = (*lead, *batch_shape(stacks), steps + 1, size)
    stacks["normals"] = Stack(jax.random.normal(key, shape, stacks["y"].value.dtype), 2)
    _, ok, paths = solve(Sample(), stacks, options)
    unresolved = "the readings leave a state diffuse (give it a prior), " * any(model.diffuse)
    report("sample_posterior", ok, stacks["y"].value, model, options, unresolved)
    return paths


def _check_room(model: Model, stacks: Stacks, steps: int) -> None:
    entries = steps * math.prod(batch_shape(stacks)) * (2 * model.state_size**2 + model.obs_size**2)
    require_memory(
        2 * entries * stacks["y"].value.dtype.itemsize,
        f"Keeping the covariances of {model.state_size:,} states",
        "Pass covariances=False: the result still has the variances.",
    )


def _selected(values: dict[str, Any], covariances: bool) -> dict[str, Any]:
    return {k: v if covariances or "covs" not in k else None for k, v in values.items()}


@dataclasses.dataclass(frozen=True)
class Filter:
    """The task whose values are the arrays of `Filtered`."""

    covariances: bool

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        run = member.method.filter(problem, dataclasses.replace(member.plan, updates=True))
        values = {name: rows for name, rows in run.kept._asdict().items() if name != "obs_means"}
        return run, _selected(values | run.notes, self.covariances)


@dataclasses.dataclass(frozen=True)
class Smooth:
    """The task whose values are the arrays of `Smoothed`."""

    covariances: bool
    lag: int | None

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        plan = dataclasses.replace(member.plan, interim=self.lag is not None)
        run, (means, covs, lag_one_covs) = member.method.smooth(problem, plan, self.lag)
        values = {"means": means, "covs": covs, "lag_one_covs": lag_one_covs[:-1]}
        return run, _selected(values | run.notes, self.covariances)


@dataclasses.dataclass(frozen=True)
class Extrapolate:
    """The task whose values are the arrays of `Forecast`: the last `steps` predictions."""

    steps: int
    covariances: bool

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        run = member.method.filter(problem, member.plan.predicting(self.steps))
        names, predictions = ("means", "covs", "obs_means", "obs_covs"), run.kept[:4]
        values = dict(zip(names, predictions, strict=True)) | run.notes
        values = {k: a[-self.steps :] if a.ndim else a for k, a in values.items() if k != "weights"}
        return run, _selected(values, self.covariances)


@dataclasses.dataclass(frozen=True)
class Sample:
    """The task that turns standard normals into a path. For the factored form."""

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, PyTree]:
        return sampler.sample(problem, member.plan, arrays["normals"])
