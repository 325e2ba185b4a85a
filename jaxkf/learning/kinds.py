"""What fitting needs to know about a kind of model. Register another kind with these functions.

Beyond them, a model is an equinox module whose fields are named as in `learn=`. An array field has
the axes of the `LinearGaussian` field of the same name; any other field, such as a network, is
learned through all its floating-point arrays. `batch_shape` and `diffuse` are read if they exist.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.devices import mesh_of
from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.estimation import verbs
from jaxkf.estimation.likelihood import evaluate
from jaxkf.estimation.posing import choose, pose
from jaxkf.estimation.problem import Problem
from jaxkf.estimation.results import Filtered, Smoothed
from jaxkf.estimation.runner import Options, solve
from jaxkf.filters.outliers import softened
from jaxkf.models.base import Model
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.models.linear import LinearGaussian
from jaxkf.models.readings import positive_or
from jaxkf.models.systems.setting import Clock
from jaxkf.support.inputs import as_array, common_precision, on_device, warn_if_cut
from jaxkf.support.tracing import is_concrete


class Data(NamedTuple):
    y: Float[Array, "*batch time m"]
    u: Float[Array, "*batch time k"] | None
    options: dict[str, Any]
    """The keyword arguments of the likelihood. Leading axes of `times` are batch axes."""
    has_sensors: bool = False
    """Some of those may rightly be constant, as a velocity of zero is."""
    truth: Float[Array, "*batch time n"] | None = None

    def series(self) -> dict[str, Stack]:
        """The arrays that may differ between series."""
        given = self.options | self._asdict()
        cores = {"y": 2, "u": 2, "truth": 2, "times": 1, "dt": 0}
        return {k: Stack(given[k], core) for k, core in cores.items() if eqx.is_array(given.get(k))}

    def with_series(self, arrays: dict[str, Any]) -> "Data":
        own = {name: array for name, array in arrays.items() if name in self._fields}
        options = self.options | {k: array for k, array in arrays.items() if k not in own}
        return self._replace(**own, options=options)


@functools.singledispatch
def check_data(model: Any, y: Any, u: Any, **options: Any) -> Data:
    """The data as arrays of the fit's precision, checked against the model before compiling."""
    warn_if_cut("y", y)
    dtype = common_precision(y, u)

    def series(name: str, value: Any) -> Array:
        array = as_array(name, value)
        return on_device(array[:, None] if array.ndim == 1 else array, dtype)

    return Data(series("y", y), None if u is None else series("u", u), options)


@functools.singledispatch
def log_likelihood_of(
    model: Any, y: Array, u: Array | None, *, wanted: Array | None = None, **options: Any
) -> Array:
    """The log-likelihood of each series, NaN where it fails. It is called under `jit`.

    Where `wanted`, which broadcasts to the batch, is False, any value will do. A model with batch
    axes may be asked for only some `rows=` of the series.
    """
    return verbs.log_likelihood(model, y, u, **options)


@functools.singledispatch
def linearized(model: Any, **options: Any) -> LinearGaussian | None:
    """A discrete model whose `A` and `C` tell the states' units from the readings', if any."""
    return None


@check_data.register
def _(
    model: LinearGaussian,
    y: Any,
    u: Any,
    *,
    form: str = "auto",
    devices: Any = None,
    approximation: Any = None,
    outliers: Any = None,
    **others: Any,
) -> Data:
    if others:
        stamps = others.keys() & {"dt", "times"}
        raise TypeError(
            f"A fit of a LinearGaussian has no option {min(others)}=."
            + " Time stamps need a ContinuousLinearGaussian." * bool(stamps)
        )
    problem = pose(model, y, u, approximation)
    mesh = choose(model, problem, form, devices=devices, outliers=outliers).devices
    y = problem.y.value
    options = dict[str, Any](form=form, devices=mesh or mesh_of(problem))
    options |= dict(approximation=approximation, outliers=softened(outliers))
    if y.size > np.prod((*model.batch_shape, *y.shape[-2:])) and is_concrete(y):
        # Known beforehand, this spares compiling both cases.
        missing = np.isnan(np.asarray(y)).reshape(-1, *y.shape[-2:])
        options["same_gaps"] = bool((missing == missing[0]).all())
    return Data(y, None if u is None else problem.system.stacks["u"].value, options)


@check_data.register
def _(
    model: ContinuousLinearGaussian,
    y: Any,
    u: Any,
    *,
    dt: Any = None,
    times: Any = None,
    **rest: Any,
) -> Data:
    data = check_data(discretize(model, dt=dt, times=times), y, u, **rest)
    if times is None:
        clock = {"dt": as_array("dt", dt)}
    else:
        stamps = as_array("times", times)
        clock = {"times": stamps - stamps[..., :1]}
    clock = {name: on_device(array, data.y.dtype) for name, array in clock.items()}
    return data._replace(options=data.options | clock)


@check_data.register
def _(
    model: Model,
    y: Any,
    u: Any,
    *,
    approximation: Any = None,
    outliers: Any = None,
    times: Any = None,
    dt: Any = None,
    form: str = "auto",
    devices: Any = None,
    **others: Any,
) -> Data:
    if others:
        raise TypeError(f"A fit of a {type(model).__name__} has no option {min(others)}=.")
    problem = pose(model, y, u, approximation, Clock(times, dt))
    mesh = choose(model, problem, form, devices=devices, outliers=outliers).devices
    y = problem.y.value
    mesh = mesh or mesh_of(problem)
    # A compiled search knows `f` and `h` by their identity, but what they read may have changed.
    options = dict[str, Any](
        approximation=approximation,
        form=form,
        devices=mesh,
        traced=problem.system.identity,
    )
    options["outliers"] = softened(outliers)
    clock = {} if dt is None else {"dt": as_array("dt", dt)}
    if times is not None:
        # Counted from the first, large stamps keep their differences in the fit's precision.
        stamps = as_array("times", times)
        origin = stamps[..., 0].min()
        clock = {"times": stamps - origin, "origin": as_array("times", origin)}
    options |= {name: on_device(array, y.dtype) for name, array in clock.items()}
    inputs = None if u is None else problem.system.stacks["u"].value
    return Data(y, inputs, options, has_sensors=bool(getattr(model, "sensors", None)))


@log_likelihood_of.register
def _(model: Model, y: Array, u: Array | None, **options: Any) -> Array:
    return evaluate(*_posed(model, y, u, **options))[0]


def estimates_of(
    model: Model, y: Array, u: Array | None, smooth: bool, **options: Any
) -> Filtered | Smoothed:
    """As `log_likelihood_of`, but the whole result of the filter or of the smoother."""
    problem, chosen = _posed(model, y, u, guarded=smooth, **options)
    task = verbs.Smooth(True, None) if smooth else verbs.Estimate(True)
    value, ok, values = solve(task, problem, chosen)
    values = {name: each for name, each in values.items() if name != "_end"}
    return (Smoothed if smooth else Filtered)(**values, log_likelihood=value, ok=ok)


def _posed(
    model: Model,
    y: Array,
    u: Array | None,
    *,
    form: str,
    devices: Any,
    approximation: Any = None,
    outliers: Any = None,
    traced: Any = None,
    same_gaps: bool | None = None,
    wanted: Array | None = None,
    rows: Array | None = None,
    guarded: bool = False,
    **clock: Any,
) -> tuple[Problem, Options]:
    problem = pose(model, y, u, approximation, Clock(**clock))

    def chosen(stack: Stack) -> Stack:
        shape = stack.batch_shape
        has_series = len(shape) == y.ndim - 2 and shape[0] > 1
        return Stack(stack.value[rows], stack.core) if has_series else stack

    problem = problem if rows is None else map_stacks(chosen, problem)
    options = choose(model, problem, form, guarded=guarded, devices=devices, outliers=outliers)
    problem = problem.replace(wanted=None if wanted is None else Stack(wanted, 0))
    return problem, dataclasses.replace(options, same_gaps=same_gaps)


@linearized.register
def _(model: LinearGaussian, **options: Any) -> LinearGaussian:
    return model


@linearized.register
def _(model: ContinuousLinearGaussian, *, dt: Any = None, times: Any = None, **_: Any) -> Any:
    return discretize(model, dt=typical_step({"dt": dt, "times": times}))


def typical_step(options: dict[str, Any]) -> Float[Array, "*batch"]:
    """The mean time between the readings of each series, which is one for a discrete model."""
    if options.get("times") is not None:
        return positive_or(jnp.nanmean(jnp.diff(options["times"]), axis=-1), 1)
    return jnp.asarray(1.0 if options.get("dt") is None else options["dt"])
