"""The public calls on a whole series, for every kind of model."""

from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.estimation import linear
from jaxkf.estimation.filtering import Filtered, Forecast
from jaxkf.estimation.nonlinear import verbs as nonlinear
from jaxkf.estimation.nonlinear.approximations import Approximation
from jaxkf.estimation.nonlinear.problem import Clock
from jaxkf.estimation.smoothing import Smoothed
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.nonlinear import NonlinearStateSpace

Model = StateSpace | NonlinearStateSpace


def filter(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    approximation: Approximation | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
) -> Filtered:
    """The Kalman filter: the distribution of each `x[t]` given `y[0..t]`.

    `y` is `(..., T, m)`, with NaN for what is missing, and `u` is `(..., T, k)`. Their leading axes
    broadcast with the model's. A nonlinear model takes an `approximation`: `Extended()`, the
    default, or `Unscented()`. A continuous model needs the `times` `(..., T)` of the readings, or
    the step `dt` between them.

    `form` is "standard", "joseph", "factored" (LDL') or "auto", which runs the standard form and
    turns to the factored one if that loses digits. With `covariances=False` the result's
    covariances are None, which saves most of its memory.

    `devices` ("all", a count, a list or a mesh) share the batch, as do those of sharded arrays.
    `parallel=True` works through a linear model's time by associative scans, for a long series on a
    GPU. Where they would lose digits, and with `form="factored"`, it takes the steps in sequence.
    """
    if isinstance(model, NonlinearStateSpace):
        _refuse_parallel(parallel)
        call = nonlinear.Call(model, y, u, approximation, Clock(times, dt), form, devices)
        return nonlinear.filter(call, covariances)
    model = as_discrete_linear(model, approximation, times, dt)
    return linear.filter(
        model, y, u, form=form, parallel=parallel, covariances=covariances, devices=devices
    )


def smooth(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    lag: int | None = None,
    approximation: Approximation | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    covariances: bool = True,
    devices: Any = None,
) -> Smoothed:
    """The smoother: the distribution of each `x[t]` given all of `y`, or given `y[0..t+lag]`.

    The other arguments are those of `filter`. So that no variance comes out negative, every `form`
    turns to the factored one if it loses digits. For a nonlinear model this is the extended or the
    unscented Rauch-Tung-Striebel smoother, which keeps the filter's linearizations.
    """
    if isinstance(model, NonlinearStateSpace):
        _refuse_parallel(parallel)
        call = nonlinear.Call(model, y, u, approximation, Clock(times, dt), form, devices)
        return nonlinear.smooth(call, lag, covariances)
    model = as_discrete_linear(model, approximation, times, dt)
    return linear.smooth(
        model, y, u, lag=lag, form=form, parallel=parallel, covariances=covariances, devices=devices
    )


def log_likelihood(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    approximation: Approximation | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    parallel: bool = False,
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """`log p(y)` for each batch member, differentiable in the model's fields and in the data.

    Every observed scalar counts `-log(2 pi) / 2`. With `d` diffuse states of variance `k` the value
    is the limit of `log p(y) + d log(k) / 2`. For a nonlinear model it is the likelihood of the
    approximate filter's innovations. The arguments are those of `filter`.
    """
    if isinstance(model, NonlinearStateSpace):
        _refuse_parallel(parallel)
        call = nonlinear.Call(model, y, u, approximation, Clock(times, dt), form, devices)
        return nonlinear.log_likelihood(call)
    model = as_discrete_linear(model, approximation, times, dt)
    return linear.log_likelihood(model, y, u, form=form, parallel=parallel, devices=devices)


def forecast(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    steps: int,
    approximation: Approximation | None = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
) -> Forecast:
    """The states and the readings of the `steps` steps that follow `y`.

    `u`, `times` and any `PerStep` field cover the past and the future: `T + steps` rows. The other
    arguments are those of `filter`.
    """
    if isinstance(model, NonlinearStateSpace):
        call = nonlinear.Call(model, y, u, approximation, Clock(times, dt), form)
        return nonlinear.forecast(call, steps)
    model = as_discrete_linear(model, approximation, times, dt)
    return linear.forecast(model, y, u, steps=steps, form=form)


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
    """Joint draws of a linear model's path `x[0..T-1]` given all of `y`.

    `draws` adds a first axis. The other arguments are those of `filter`.
    """
    if isinstance(model, NonlinearStateSpace):
        raise TypeError("sample_posterior needs a linear model. For a nonlinear one use smooth.")
    if isinstance(model, StateSpace):
        model = as_discrete_linear(model, None, times, dt)
    return linear.sample_posterior(key, model, y, u, draws=draws)  # type: ignore[arg-type]


def check_kind(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a LinearGaussian, a NonlinearGaussian or a continuous form of either, "
            f"but is a {type(model).__name__}. It comes first."
        )


def as_discrete_linear(model: Any, approximation: Any, times: Any, dt: Any) -> LinearGaussian:
    """The discrete model of a linear model's readings, if the options suit it."""
    check_kind(model)
    if approximation is not None:
        raise ValueError(
            "approximation= is for a nonlinear model. The filter of a linear one is exact: leave "
            "it out."
        )
    if isinstance(model, ContinuousLinearGaussian):
        return discretize(model, dt=dt, times=times)
    if times is not None or dt is not None:
        raise ValueError(
            "times= and dt= need a ContinuousLinearGaussian, since a LinearGaussian has its step "
            "built in. Mark readings that were skipped with NaN."
        )
    return model


def _refuse_parallel(parallel: bool) -> None:
    if parallel:
        raise ValueError(
            "parallel=True needs a linear model: a nonlinear filter cannot linearize a step before "
            "it has taken the one before. Leave it out."
        )
