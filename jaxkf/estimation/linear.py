"""The calls of `verbs` for a discrete linear model."""

from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.estimation.filtering import Extrapolate, Filter, Filtered, Forecast
from jaxkf.estimation.likelihood import Evaluate, evaluate
from jaxkf.estimation.problem import choose, pose, report
from jaxkf.estimation.runner import solve
from jaxkf.estimation.smoothing import Sample, Smooth, Smoothed
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.inputs import check_count, check_key


def filter(
    model: LinearGaussian,
    y: Any,
    u: Any = None,
    *,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
) -> Filtered:
    stacks, options = pose(model, y, u), choose(model, form, devices=devices, parallel=parallel)
    value, ok, values = solve(Filter(bool(covariances)), stacks, options)
    report("filter", ok, stacks["y"].value, options)
    return Filtered(**values, log_likelihood=value, ok=ok)


def smooth(
    model: LinearGaussian,
    y: Any,
    u: Any = None,
    *,
    lag: int | None = None,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
) -> Smoothed:
    stacks = pose(model, y, u)
    options = choose(model, form, guarded=True, devices=devices, parallel=parallel)
    if lag is not None:
        lag = check_count("lag", lag, least=0)
        lag = lag if lag < stacks["y"].core_shape[0] else None
    value, ok, values = solve(Smooth(bool(covariances), lag), stacks, options)
    report("smooth", ok, stacks["y"].value, options)
    return Smoothed(**values, log_likelihood=value, ok=ok)


def log_likelihood(
    model: LinearGaussian,
    y: Any,
    u: Any = None,
    *,
    form: str = "auto",
    parallel: bool = False,
    devices: Any = None,
) -> Float[Array, "*batch"]:
    stacks, options = pose(model, y, u), choose(model, form, devices=devices, parallel=parallel)
    # The hand-written score runs in sequence, so the parallel scans are differentiated as they are.
    value, ok = solve(Evaluate(), stacks, options)[:2] if parallel else evaluate(stacks, options)
    report("log_likelihood", ok, stacks["y"].value, options)
    return value


def forecast(
    model: LinearGaussian, y: Any, u: Any = None, *, steps: int, form: str = "auto"
) -> Forecast:
    steps = check_count("steps", steps)
    stacks, options = pose(model, y, u, ahead=steps), choose(model, form)
    _, ok, values = solve(Extrapolate(steps), stacks, options)
    report("forecast", ok, stacks["y"].value, options)
    return Forecast(**values, ok=ok)


def sample_posterior(
    key: PRNGKeyArray, model: LinearGaussian, y: Any, u: Any = None, *, draws: int | None = None
) -> Float[Array, "*draws_and_batch time n"]:
    check_key(key)
    stacks, options = pose(model, y, u), choose(model, "factored")
    lead = () if draws is None else (check_count("draws", draws),)
    steps, size = stacks["y"].core_shape[0], model.state_size * (1 + any(model.diffuse))
    shape = (*lead, *batch_shape(stacks), steps + 1, size)
    stacks["normals"] = Stack(jax.random.normal(key, shape, stacks["y"].value.dtype), 2)
    _, ok, paths = solve(Sample(), stacks, options)
    unresolved = "the readings leave a state diffuse (give it a prior), " * any(model.diffuse)
    report("sample_posterior", ok, stacks["y"].value, options, unresolved)
    return paths
