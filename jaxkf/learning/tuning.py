"""Tune a filter against true states: the public call, and its result."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxkf.learning import fitting, losses
from jaxkf.learning.driver import Settings, report, starting_points
from jaxkf.learning.free_fields import FreeFields
from jaxkf.learning.free_parameters import FreeNames, FreeParameters
from jaxkf.learning.kinds import Data, check_data
from jaxkf.learning.losses import Figures, Loss
from jaxkf.learning.objective import Objective, Points, Pull
from jaxkf.learning.preparation import prepare_fit
from jaxkf.learning.search import CONVERGED, FAILED, RUNNING, STALLED, Search, choose, minimize
from jaxkf.learning.summary import Summary, table
from jaxkf.learning.truth import as_truth, scored_entries, split_off
from jaxkf.learning.varying import FreeVarying
from jaxkf.learning.watching import Watched
from jaxkf.support.inputs import as_array, check_count, check_number
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

_CAUSES = {
    RUNNING: "it reached max_iterations. It gives the best values so far; tune again from those.",
    STALLED: (
        "no step lowered the loss, though its gradient is not zero. It gives the best values so "
        "far. Learn less, pass pull=, use float64, or lower an optax optimizer's learning rate."
    ),
    FAILED: (
        "the loss or its gradient is not finite at the start, so it gives the starting values. "
        "Check that model with filter, and that each series has a truth."
    ),
}


class Tuning(Result):
    """The result of `tune`. For a batch of tunings, its arrays have batch axes."""

    model: Any
    """The model with the best values in place."""
    params: dict[str, PyTree]
    loss: Float[Array, "*batch"]
    """Of that model, on the data that it was tuned on."""
    converged: Bool[Array, "*batch"]
    """Whether the search reached a minimum, or was stopped by the data that are held out."""
    iterations: Int[Array, "*batch"]
    """The number of evaluations up to the best."""
    history: Float[Array, "*batch iterations"]
    """The loss after each evaluation, without any penalty."""
    validation_loss: Float[Array, "*batch"] | None
    validation_history: Float[Array, "*batch iterations"] | None
    _figures: tuple[tuple[Figures, Figures], ...] = eqx.field(repr=False)
    """Before and after, for each set of data."""
    _calibrates: bool = eqx.field(static=True, repr=False)

    def summary(self, member: int | tuple[int, ...] | None = None) -> Summary:
        """The loss, the RMSE and the NEES before and after, on each set of data.

        For a batch it shows the medians, or just the tuning with the index `member`.
        """

        def own(array: Array) -> float:
            return float(np.median(array) if member is None else np.asarray(array)[member])

        rows = [["", "loss", "RMSE", "NEES", ""]]
        for name, pair in zip(("tuned on", "held out"), self._figures, strict=False):
            for when, figures in zip(("before", "after"), pair, strict=True):
                rows.append([f"{name}, {when}", *(f"{own(a):.5g}" for a in figures), ""])
            rows[-1][-1] = "WORSE" * (own(pair[1].loss) > own(pair[0].loss))
        if member is None and self.converged.ndim:
            head = f"{self.converged.sum()} of {self.converged.size} tunings converged; medians"
        else:
            outcome = "Converged" if own(self.converged) else "NOT CONVERGED"
            head = f"{outcome}, with the best values at evaluation {own(self.iterations):g}"
        notes = ["The NEES is for each degree of freedom, so a true covariance gives 1."]
        notes += ["The common scale of the noises was set by it."] * self._calibrates
        if self.validation_loss is None:
            notes.append("No data were held out, so these figures flatter. Pass validation=.")
        return Summary("\n".join([head, "", *table(rows), "", *notes]))


def tune(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    truth: Any,
    loss: Any = "rmse",
    learn: Any = None,
    states: Any = None,
    weights: Any = None,
    smooth: bool = False,
    validation: Any = None,
    patience: int = 10,
    pull: float = 0.0,
    calibrate: bool | None = None,
    method: Any = "lbfgs",
    pool: bool | None = None,
    starts: int = 1,
    max_iterations: int | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Change fields or parameters of `model` so that its filter comes closest to the `truth`.

    `truth` holds the true states `(..., T, n)`, or is a dict of some of them by name. NaN is not
    scored, and neither is a state that is still diffuse. The search starts from the model's values.

    - `loss`: "rmse" is the root of the weighted mean of the squared errors. "nll" is minus the
      log-density of the truth under the filter, for each scored number, and also calibrates the
      covariance. A function `loss(result, truth)` of one series is averaged over the series.
    - `states`: those to score, by index, by name or by the name of a part. `weights`: those of
      their squared errors, as numbers or as a dict by name, which scores only what it names.
    - `smooth`: True scores the smoother instead.
    - `validation`: data to hold out. It is the last share of each series' truth, or a dict with a
      "truth" and any of "y", "u", "times" and "features" that differ. The search returns the values
      that do best on those, and stops after `patience` others in a row.
    - `pull`: what it costs to change a standard deviation by a factor of e, as a share of the loss.
      It grows with the square of the logarithm, and 0.01 is a moderate value.
    - `calibrate`: whether to hold the NEES at its expectation. Errors depend only on the ratios
      between the noises, so by default it is True for "rmse" if all of them are learned.

    The other arguments are as in `fit`, but for `method="em"`. A search that fails gives a warning,
    `converged=False` and the best values so far.
    """
    if not (callable(loss) or (isinstance(loss, str) and loss in losses.NAMES)):
        raise ValueError(
            f'loss must be "rmse", "nll" or a function loss(result, truth), but is {loss!r}.'
        )
    if weights is not None and loss != "rmse":
        raise ValueError('weights= is for loss="rmse". To choose states, pass states=.')
    if isinstance(method, str) and method == "em":
        raise ValueError('method="em" maximizes a likelihood. Leave it out, or use fit.')
    if check_number("pull", pull) < 0:
        raise ValueError(f"pull must be zero or more, but is {pull}.")
    family = _near_its_values(fitting.family_of(model, learn))
    model = family.model

    def checked(name: str, y: Any, u: Any, truth: Any, **own: Any) -> Data:
        data = check_data(model, y, u, **(options | own))
        return data._replace(truth=as_truth(name, truth, model, data.y))

    data = checked("truth", y, u, truth)
    batch = fitting.batch_of(family, data, pool)
    scored, weights = scored_entries(model, data.truth, states, weights)  # type: ignore[arg-type]
    if calibrate is None:
        calibrate = loss == "rmse" and _frees_every_noise(family)
    chosen = fitting.settings_of(
        method, max_iterations, starts, batch_size, key, progress, data, batch
    )
    family = fitting.in_precision(family, data)
    sets = [(family, data)]
    if isinstance(validation, Mapping):
        given = {"y": y, "u": u} | dict(validation)
        if "truth" not in given or given.keys() - {"y", "u", "truth", "times", "features"}:
            raise ValueError(
                'validation needs a "truth", and may have "y", "u", "times" and "features", but '
                f"has {', '.join(map(repr, validation))}."
            )
        own = _with_features(family, given.pop("features", None), "y" in validation)
        sets.append((own, checked("The truth of validation", **given)))
        if fitting.batch_of(*sets[1], pool) != batch:
            raise ValueError(f"validation must have the batch axes of the tunings, {batch}.")
    elif validation is not None:
        halves = split_off(data.truth, check_number("validation", validation))  # type: ignore[arg-type]
        sets = [(family, data._replace(truth=half)) for half in halves]

    prepared = prepare_fit(family, sets[0][1], batch, sum(model.diffuse))
    first = prepared.starts[0]
    objective = dataclasses.replace(
        prepared.objective,
        readings=jnp.ones_like(prepared.objective.readings),
        loss=Loss(loss, jnp.asarray(weights, first.dtype), None, scored, bool(smooth), calibrate),
        pull=Pull(first, jnp.asarray(pull, first.dtype)) if pull else None,
    )
    # The search softens a gate, but its results are judged with the one that was asked for.
    hard = {"outliers": options.get("outliers")}
    judges = tuple(
        dataclasses.replace(objective, build=own, data=each._replace(options=each.options | hard))
        for own, each in sets
    )
    before = [_figures_of(each, first) for each in judges]
    if not isinstance(loss, str):
        unit = jnp.where(jnp.abs(before[0].loss) > 0, jnp.abs(before[0].loss), 1)
        objective = eqx.tree_at(lambda a: a.loss.unit, objective, unit, is_leaf=lambda a: a is None)
    search = _best_search(objective, judges, first, chosen, check_count("patience", patience))
    status = search.status
    if getattr(chosen.method, "batch_size", None):  # minibatches go on to the end
        status = jnp.where(status == RUNNING, CONVERGED, status)
    report("tune", prepared, status, _CAUSES)
    return _result(judges, search, before)


def _near_its_values(family: Any) -> Any:
    """The readings say nothing about how large a noise is that makes up for a wrong model."""
    if isinstance(family, FreeVarying):
        return dataclasses.replace(family, fields=family.fields and _near_its_values(family.fields))
    is_guessed = isinstance(family, FreeFields | FreeParameters)
    return dataclasses.replace(family, is_near=True) if is_guessed else family


def _frees_every_noise(family: Any) -> bool:
    if isinstance(family, FreeVarying):
        fields = family.fields or FreeFields(family.model, ())
        return fields.frees_every_noise(*family.varying)
    return (
        isinstance(family, FreeFields | FreeParameters | FreeNames) and family.frees_every_noise()
    )


def _with_features(family: Any, features: Any, has_own_readings: bool) -> Any:
    if not isinstance(family, FreeVarying) or (features is None and not has_own_readings):
        return family

    def own(name: str, old: Array) -> Array:
        given = features.get(name) if isinstance(features, Mapping) else features
        if given is None:
            raise ValueError(f'validation has its own "y", so it needs the "features" of {name}.')
        array = jnp.asarray(as_array("features", given), old.dtype)
        return array[:, None] if array.ndim == 1 else array

    return family.with_features(own)


def _best_search(
    objective: Objective,
    judges: tuple[Objective, ...],
    first: Points,
    chosen: Settings,
    patience: int,
) -> Search:
    size = getattr(chosen.method, "batch_size", None)
    every = 1 if size is None else math.ceil(len(objective.data.y) / size)
    method = Watched(chosen.method, judges, patience, every, chosen.max_iterations)
    best = None
    for start in starting_points([first], chosen):
        search = minimize(
            method, objective, start, chosen.max_iterations, chosen.progress, name="tune"
        )[0]
        search = search._replace(memory=search.memory._replace(inner=None))
        best = (
            choose(search.memory.best.loss < best.memory.best.loss, search, best)
            if best
            else search
        )
    assert best is not None
    return best


@eqx.filter_jit
def _figures_of(objective: Objective, points: Points) -> Figures:
    return objective.figures(points)


@eqx.filter_jit
def _built(objective: Objective, points: Points) -> tuple[Any, dict[str, PyTree]]:
    values = objective.values(points)
    return objective.build(values), values


def _result(judges: tuple[Objective, ...], search: Search, before: list[Figures]) -> Tuning:
    objective = judges[0]
    best, history = search.memory.best, search.memory.losses
    after = [_figures_of(each, best.point) for each in judges]
    figures = jax.tree.map(objective.unflatten, tuple(zip(before, after, strict=True)))
    # A member that has finished repeats its last value.
    steps = int(np.max(search.iterations)) if is_concrete(search.iterations) else history.shape[1]
    taken = jnp.minimum(jnp.arange(max(1, steps))[None], search.iterations[:, None] - 1)
    history = objective.unflatten(jnp.take_along_axis(history, taken[..., None], axis=1))
    model, params = _built(objective, best.point)
    assert objective.loss is not None
    return Tuning(
        model=model,
        params=params,
        loss=figures[0][1].loss,
        converged=objective.unflatten(search.status == CONVERGED),
        iterations=objective.unflatten(best.iterations),
        history=history[..., 0],
        validation_loss=figures[1][1].loss if judges[1:] else None,
        validation_history=history[..., 1] if judges[1:] else None,
        _figures=figures,
        _calibrates=objective.loss.calibrates,
    )
