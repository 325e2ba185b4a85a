"""The public calls on a whole series, for every kind of model, and the task of each."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.estimation.failures import report_notes, report_run
from jaxkf.estimation.job import Job
from jaxkf.estimation.likelihood import evaluate
from jaxkf.estimation.posing import choose, pose
from jaxkf.estimation.problem import Problem
from jaxkf.estimation.results import End, Filtered, Forecast, Smoothed
from jaxkf.estimation.runner import solve
from jaxkf.estimation.unseen import warn_of_new_inputs
from jaxkf.filters import sampler
from jaxkf.filters.base import Filter, Pass
from jaxkf.filters.ensemble import Ensemble
from jaxkf.filters.outliers import GivenRules
from jaxkf.manifolds.flat import PLAIN
from jaxkf.models.base import Model
from jaxkf.models.beliefs import Belief
from jaxkf.models.components import Structured
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import StateSpace
from jaxkf.models.systems.setting import Clock
from jaxkf.support.inputs import check_count, check_key
from jaxkf.support.memory import require_memory
from jaxkf.support.tracing import is_concrete


def filter(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    approximation: Filter | None = None,
    outliers: GivenRules | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
    prior: Gaussian | Belief | None = None,
    start: Any = 0,
    every: int = 1,
) -> Filtered:
    """The Kalman filter: the distribution of each state `x[t]` given `y[0..t]`.

    `y` has shape `(..., T, m)`, with NaN for missing measurements, and the input `u` has shape
    `(..., T, k)`. Their leading axes are batch axes, and broadcast with those of the model. For a
    model with `sensors`, `y` may be a dict of such arrays by name.

    - `times` `(..., T)` or `dt`: the time stamps of the measurements, or the fixed step between
      them. A continuous-time model needs one of the two.
    - `approximation`: the filter for a nonlinear model. It is `Extended()` (the default),
      `Unscented()`, `Particles(key, count)`, `Ensemble(key, count)` or a `Filter` of your own. The
      last three also accept linear models.
    - `outliers`: `Gate(probability)` rejects outliers, and `StudentT(dof)` reduces their weight.
      The result then has `weights`. A rule judges each of a model's `sensors` by itself, and a dict
      by name gives each its own.
    - `form`: how covariances are computed. It is "standard", "joseph", "factored" (a square-root
      filter, on LDL' factors) or "auto". "auto" runs the standard form, and repeats in the factored
      form any series for which that loses precision.
    - `covariances`: False makes the result's covariances None, which saves most of its memory.
    - `devices`: "all", a count, a list or a mesh of devices among which to split the batch. Sharded
      arrays are split among their own devices.
    - `parallel`: True parallelizes a linear filter over time by associative scans, which is meant
      for a long series on a GPU. It falls back to sequential steps if the scans lose precision, and
      with `form="factored"`.
    - `prior`, `start`: for a piece of a longer log, the distribution of its first state and the
      number of its first step. They are the `next_prior` of the piece before, and the count of the
      earlier rows. A `PerStep` field then covers either the piece or the whole log.
    - `every`: keeps only the rows `0, every, 2 every, ...` of the results, and never stores the
      others. The log-likelihood still covers all.
    """
    every = check_count("every", every)
    start = _check_start(start)
    is_piece = prior is not None or not (is_concrete(start) and start == 0)
    clock = Clock(times, dt)
    problem = pose(
        model, y, u, approximation, clock, prior=prior, start=start if is_piece else None
    )
    options = choose(model, problem, form, devices=devices, parallel=parallel, outliers=outliers)
    if every > 1:  # one reading at a time, every row would be stored
        options = dataclasses.replace(options, known=options.known._replace(diagonal=False))
    if covariances and isinstance(approximation, Ensemble):
        _check_room(model, problem, math.ceil(problem.steps / every))
    task = Estimate(bool(covariances), every, not problem.system.short_field(problem.steps))
    value, ok, values = solve(task, problem, options)
    report_run("filter", ok, model, problem, options)
    report_notes(values, options.outliers)
    return Filtered(**values, log_likelihood=value, ok=ok, **_spaces(model))


def smooth(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    lag: int | None = None,
    approximation: Filter | None = None,
    outliers: GivenRules | None = None,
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
    problem = pose(model, y, u, approximation, Clock(times, dt))
    options = choose(
        model, problem, form, guarded=True, devices=devices, parallel=parallel, outliers=outliers
    )
    if lag is not None:
        lag = check_count("lag", lag, least=0)
        lag = lag if lag < problem.steps else None
    value, ok, values = solve(Smooth(bool(covariances), lag), problem, options)
    report_run("smooth", ok, model, problem, options)
    report_notes(values, options.outliers)
    return Smoothed(**values, log_likelihood=value, ok=ok, **_spaces(model))


def log_likelihood(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    approximation: Filter | None = None,
    outliers: GivenRules | None = None,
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
    problem = pose(model, y, u, approximation, Clock(times, dt))
    options = choose(model, problem, form, devices=devices, parallel=parallel, outliers=outliers)
    value, ok, flags = evaluate(problem, options)
    report_run("log_likelihood", ok, model, problem, options)
    report_notes(flags, options.outliers)
    return value


def forecast(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    steps: int,
    approximation: Filter | None = None,
    outliers: GivenRules | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    covariances: bool = True,
    devices: Any = None,
) -> Forecast:
    """Forecast the states and the measurements of the `steps` steps that follow `y`.

    `u`, `times` and any `PerStep` field must cover both the past and the future, so they have
    `T + steps` rows. The other arguments are as in `filter`.
    """
    steps = check_count("steps", steps)
    problem = pose(model, y, u, approximation, Clock(times, dt), ahead=steps)
    options = choose(model, problem, form, devices=devices, outliers=outliers)
    if covariances and isinstance(approximation, Ensemble):
        _check_room(model, problem, steps)
    if isinstance(model, Structured) and any("coefficients" in name for name in model.free):
        _check_inputs_seen(model, problem, getattr(u, "columns", None))
    _, ok, values = solve(Extrapolate(steps, bool(covariances)), problem, options)
    report_run("forecast", ok, model, problem, options)
    report_notes(values, options.outliers)
    return Forecast(**values, ok=ok, **_spaces(model))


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
    problem = pose(model, y, u, None, Clock(times, dt))
    options = choose(model, problem, "factored")
    lead = () if draws is None else (check_count("draws", draws),)
    size = model.state_size * (1 + any(model.diffuse))
    shape = (*lead, *batch_shape(problem), problem.steps + 1, size)
    require_memory(
        3 * math.prod(shape) * problem.y.value.dtype.itemsize,
        f"Drawing {math.prod(shape[:-2]):,} paths of {problem.steps:,} steps",
        "Take fewer draws at a time, each time with another key.",
    )
    problem = problem.replace(extra=Stack(jax.random.normal(key, shape, problem.y.value.dtype), 2))
    _, ok, paths = solve(Sample(), problem, options)
    unresolved = "the readings leave a state diffuse (give it a prior), " * any(model.diffuse)
    report_run("sample_posterior", ok, model, problem, options, unresolved)
    return paths


def _spaces(model: Model) -> dict[str, Any]:
    """Tables and plots must know the manifolds that are curved, and `assess` any other too."""
    space = getattr(model, "manifold", None) or model._space
    return {
        "_space": None if space == PLAIN else space,
        "_obs_space": None if model._obs_space._is_flat else model._obs_space,
    }


def _check_start(start: Any) -> Any:
    if is_concrete(start):
        return check_count("start", start, least=0)
    if start.ndim or start.dtype.kind not in "iu":
        raise ValueError(f"start must be one whole number, but is {jax.typeof(start)}.")
    return start


def _check_inputs_seen(model: Structured, problem: Problem, names: Any) -> None:
    has_level = any(model.diffuse) or "mean" in model.free
    u = problem.system.stacks["u"].value
    warn_of_new_inputs(problem.y.value, u, names, has_level, is_pooled=not model.batch_shape)


def _check_room(model: Model, problem: Problem, steps: int) -> None:
    entries = (
        steps * math.prod(batch_shape(problem)) * (2 * model.state_size**2 + model.obs_size**2)
    )
    require_memory(
        2 * entries * problem.y.value.dtype.itemsize,
        f"Keeping the covariances of {model.state_size:,} states",
        "Pass covariances=False: the result still has the variances.",
    )


def _selected(values: dict[str, Any], covariances: bool) -> dict[str, Any]:
    return {k: v if covariances or "covs" not in k else None for k, v in values.items()}


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The task whose values are the arrays of `Filtered`."""

    covariances: bool
    every: int = 1
    reaches_next: bool = True

    def __call__(self, job: Job) -> tuple[Pass, PyTree]:
        run = job.forward(every=self.every)
        values = {name: rows for name, rows in run.kept._asdict().items() if name != "obs_means"}
        saved = job.saved(run)
        is_known = jnp.asarray(self.reaches_next)
        values["_end"] = End(mean=saved.state.moments()[0], saved=saved, is_known=is_known)
        return run, _selected(values | run.notes, self.covariances)


@dataclasses.dataclass(frozen=True)
class Smooth:
    """The task whose values are the arrays of `Smoothed`."""

    covariances: bool
    lag: int | None

    def __call__(self, job: Job) -> tuple[Pass, PyTree]:
        run, (means, covs, lag_one_covs) = job.smooth(self.lag)
        values = {"means": means, "covs": covs, "lag_one_covs": lag_one_covs[:-1]}
        return run, _selected(values | run.notes, self.covariances)


@dataclasses.dataclass(frozen=True)
class Extrapolate:
    """The task whose values are the arrays of `Forecast`: the last `steps` predictions."""

    steps: int
    covariances: bool

    def __call__(self, job: Job) -> tuple[Pass, PyTree]:
        # Leaving rows out compiles the step twice, which pays only where they are huge.
        are_huge = job.filter._TAKES_DIAGONALS or job.order == "univariate"
        first = len(job.system.y.rows) - self.steps if are_huge else 0
        run = job.forward(first=first, predicts_only=True)
        names = "means", "covs", "obs_means", "obs_covs"
        values = dict(zip(names, run.kept[:4], strict=True)) | run.notes
        values = {k: each for k, each in values.items() if k not in ("weights", "sensors")}
        values = jax.tree.map(lambda a: a[-self.steps :] if a.ndim else a, values)
        return run, _selected(values, self.covariances)


@dataclasses.dataclass(frozen=True)
class Sample:
    """The task that turns standard normals into a path. For the factored form."""

    def __call__(self, job: Job) -> tuple[Pass, PyTree]:
        return sampler.sample(job.filter, job.system, job.extra)
