"""The numbers of the exported test: a short run, and what jaxkf makes of it in float64."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.app.export import controllers
from jaxkf.app.export.filters import Filtering, in_precision
from jaxkf.app.export.routines import runner
from jaxkf.control.controller import Controller
from jaxkf.estimation.live_filter import LiveFilter
from jaxkf.models.fields import PerStep
from jaxkf.models.sensors import side_by_side
from jaxkf.models.switching import has_clock, modes_of
from jaxkf.models.systems.setting import as_series
from jaxkf.simulation.paths import simulate
from jaxkf.support.reporting import JaxkfWarning

STEPS = 40
_MOST_STEPS = 200
_DOUBLE = np.dtype(np.float64)


class Expected(NamedTuple):
    """Results, and by how much each entry of them may be off."""

    values: np.ndarray
    margins: np.ndarray

    def holds(self, found: np.ndarray) -> bool:
        with np.errstate(invalid="ignore"):
            return bool(np.all((found == self.values) | (abs(found - self.values) <= self.margins)))


class Vectors(NamedTuple):
    y: np.ndarray
    u: np.ndarray | None
    dt: float
    expected: dict[str, Expected]


def of_filter(filtering: Filtering, y: Any, u: Any) -> Vectors:
    """The reference is a `LiveFilter`, which always takes the factored form."""
    dt = (filtering.dt or 0.01) if has_clock(filtering.model) else None
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxkfWarning)
        model, approximation = in_precision((filtering.model, filtering.approximation), _DOUBLE)
        y, u = _run(model, y, u, filtering.inputs, dt)
        y, u = jax.tree.map(lambda a: a.astype(filtering.dtype).astype(float), (y, u))
        outliers: Any = filtering.outliers
        live = LiveFilter(model, dt=dt, approximation=approximation, outliers=outliers)
        means, covs = [], []
        for step, reading in enumerate(y):
            given = None if u is None else u[step]
            if step:
                live.predict(None if u is None else u[step - 1])
            if not live.ok:
                raise ValueError(
                    f"The filter fails in step {step} of the run that is to test the C code. Pass "
                    "a short run on which it works, as y= and u=. Nothing was written."
                )
            live.update(reading, given)
            means.append(live.mean)
            covs.append(live.cov)
    variances = np.diagonal(covs, 0, 1, 2)
    spreads = np.sqrt(np.where(np.isfinite(variances), variances, 0))
    # What has been measured exactly is only as near to zero as its largest variance allows.
    spreads += np.finfo(filtering.dtype).eps ** 0.5 * spreads.max(axis=0)
    share = _share(filtering.dtype)
    own = spreads if model.state_size == model._errors else spreads.min(axis=1, keepdims=True)
    expected = {
        "mean": _moving(np.array(means), own, filtering.dtype),
        "variance": Expected(variances, share * spreads**2),
        "cov": Expected(covs[-1], share * np.outer(spreads[-1], spreads[-1])),
    }
    return Vectors(y=y, u=u, dt=dt or 0.0, expected=expected)


def of_controller(controller: Controller, dtype: np.dtype) -> Vectors:
    """The loop is closed around the model, so that an unstable plant stays within range."""
    with jax.enable_x64(True):
        controller = in_precision(controller, _DOUBLE)
        model, state = controller.model, controller.start()
        noise = np.random.default_rng(0).normal(size=(STEPS, controllers.reading_size(controller)))
        rows = []
        for step, error in enumerate(noise):
            mean = np.asarray(state.mean)
            seen = mean if controller.information == "state" else np.asarray(model.C) @ mean
            y = (seen + error).astype(dtype).astype(float)
            y[0] = np.nan if step == STEPS // 2 else y[0]
            state, u = controller.step(state, y)
            rows.append((y, u, state.mean))
    y, inputs, means = map(np.array, zip(*rows, strict=True))
    expected = {"input": _moving(inputs, 0, dtype), "mean": _moving(means, 0, dtype)}
    return Vectors(y=y, u=None, dt=0.0, expected=expected)


def trial(filtering: Filtering, vectors: Vectors) -> tuple[bool, bool]:
    """Whether the exported steps pass the test here, and whether they vouch for their digits."""
    routines = filtering.routines()
    run = {verb: runner(routines[verb]) for verb in ("update", "predict", "mean", "cov")}
    state, is_accurate = filtering.start, True
    means, covs = [], []
    for step, y in enumerate(vectors.y):
        for verb, row in [("predict", step - 1)] * bool(step) + [("update", step)]:
            u = None if vectors.u is None else vectors.u[row]
            found = run[verb](state=state, y=y, u=u, dt=vectors.dt, **filtering.settings)
            if not found["ok"]:
                return False, False
            state = found["state"]
            is_accurate &= bool(found.get("accurate", True))
        means.append(run["mean"](state=state)["out"])
        covs.append(run["cov"](state=state)["out"])
    found = {"mean": np.array(means), "variance": np.diagonal(covs, 0, 1, 2), "cov": covs[-1]}
    return all(vectors.expected[name].holds(found[name]) for name in found), is_accurate


def _share(dtype: np.dtype) -> float:
    return 1e-8 if dtype == np.float64 else 5e-3


def _moving(values: np.ndarray, spreads: Any, dtype: np.dtype) -> Expected:
    """Right to a share of how far they move or are uncertain, and to the digits that they have."""
    digits = 16 * np.finfo(dtype).eps * np.abs(values).max(axis=0)
    margins = _share(dtype) * (np.ptp(values, axis=0) + spreads) + digits
    return Expected(values, np.broadcast_to(margins, values.shape))


def _run(model: Any, y: Any, u: Any, inputs: int, dt: float | None) -> tuple[Any, Any]:
    """The first steps of the user's run, or a simulated one with a gap and a missing entry."""
    fields = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, PerStep))
    stacks = (stack for mode in modes_of(model) for stack in mode._stacks().values())
    lengths = [stack.core_shape[0] for stack in stacks if stack.core > 2]
    lengths += [len(field.values) for field in fields if isinstance(field, PerStep)]
    if y is not None:
        y = _single("y", side_by_side(model, y), model.obs_size)
    if u is not None:
        u = _single("u", u, inputs)
    counts = [len(a) for a in (y, u) if a is not None]
    steps = min([_MOST_STEPS if counts else STEPS, *counts, *lengths])
    if u is None and inputs:
        # Small and positive, since an input may be the length of a step.
        u = np.random.default_rng(0).uniform(0.005, 0.015, (max([steps, *lengths]), inputs))
    if y is None:
        y = _simulated(model, max(lengths, default=steps), u, dt)
        y[min(5, steps - 1)] = np.nan
        if model._obs_space._is_flat:
            y[min(9, steps - 1), 0] = np.nan
    return y[:steps], None if u is None else u[:steps]


def _simulated(model: Any, steps: int, u: Any, dt: float | None) -> np.ndarray:
    if any(model.diffuse):
        model = model.replace(P0=1, diffuse=False)
    options: dict[str, Any] = {} if dt is None else {"dt": dt}
    given = None if u is None else u[:steps]
    return np.array(simulate(jax.random.key(0), model, steps, given, **options).observations)


def _single(name: str, rows: Any, size: int) -> np.ndarray:
    array = np.array(as_series(name, rows, size, f"entries of {name}"), float)
    if array.ndim != 2 or not len(array):
        raise ValueError(f"{name} must be one run (T, {size}), but has shape {array.shape}.")
    return array
